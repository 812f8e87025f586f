"""Epidemics in continuous time beside a scalar Gillespie in C, and the cost of choosing a step."""

import ctypes
import sys
import tempfile
from functools import partial

import numpy as np

import episweep
from benchmarks.measure import in_turn, line, one_core, run, seconds
from benchmarks.peers.c import compiled, has_compiler
from episweep.kernels.kernel import Kernel
from episweep.kernels.workspace import Workspace
from episweep.regions.files.fetching import ReadOnce
from episweep.regions.without_data import observe_if_given

R0, STAY, HORIZON = 1.5, 4, 200
SIR = {
    "compartments": ["S", "I", "R"],
    "parameters": ["R0", "first"],
    "initial": {"S": "N - first", "I": "first", "R": 0},
    "transitions": [
        {"from": "S", "to": "I", "rate": f"R0 / {STAY} * S * I / N"},
        {"from": "I", "to": "R", "rate": f"I / {STAY}"},
    ],
    "observe": {"cases": "N - S"},
}
SMOOTH = {
    "model": "sir",
    "start": 0,
    "horizon": 200,
    "parameters": {
        "R0": {"from": 1.2, "to": 3, "points": 100},
        "t_I": {"from": 4, "to": 10, "points": 100},
        "I0": {"from": 10, "to": 100, "points": 10},
    },
    "regions": [{"code": "town", "population": 10**6}],
}
_CHOOSING = """
import time, episweep, episweep.kernels.llvm.compiler
from episweep.kernels.step_choice import with_chosen_step
study = episweep.load_study({study})
began = time.perf_counter()
with_chosen_step(study)
open({output!r}, "w").write(str(time.perf_counter() - began))
"""


def sweep_of(study):
    study = observe_if_given(episweep.load_study(study), ReadOnce(None), None).study
    kernel = Kernel(study, study.regions[0])
    return study, partial(kernel.sweep, kernel.lattice.full_box, None, Workspace())


def beside_c(label, people, first, runs, aim):
    _, ours = sweep_of(
        {
            "model": SIR,
            "start": 0,
            "horizon": HORIZON,
            "stochastic": {"runs": runs},
            "parameters": {"R0": R0, "first": first},
            "regions": [{"code": "A", "population": people}],
        }
    )
    function = compiled("gillespie", "-fno-math-errno")
    function.argtypes = [*[ctypes.c_double] * 5, ctypes.c_int64, ctypes.c_void_p]
    sizes = np.empty(runs)
    in_c = partial(function, R0 / STAY, 1 / STAY, people, first, HORIZON, runs, sizes.ctypes.data)
    in_c()
    difference = people - ours().finals["S"].mean() - sizes.mean()
    if abs(difference) > 5 * sizes.std() * np.sqrt(2 / runs):
        sys.exit(f"The mean sizes differ by {difference}, so the times do not compare.")
    times = in_turn({"ours": partial(seconds, ours), "C": partial(seconds, in_c)})
    line(f"{label}, episweep", times["ours"] / runs * 1e6, "µs")
    line(f"{label}, scalar C", times["C"] / runs * 1e6, "µs", times["C"] / times["ours"], aim)


def choosing():
    study, chosen = sweep_of(SMOOTH)
    _, stated = sweep_of(SMOOTH | {"solver": {"step": 0.5}})
    chosen(), stated()
    times = in_turn({"chosen": partial(seconds, chosen), "stated": partial(seconds, stated)})
    label = f"a sweep at the chosen step, {study.scheme.step:g}, against 0.5"
    line(label, times["chosen"], "s", times["chosen"] / times["stated"], "aim: at most 1")
    with tempfile.TemporaryDirectory() as folder:
        script = _CHOOSING.format(study=SMOOTH, output=f"{folder}/seconds")
        for label in ("choosing it, with its kernel compiled", "choosing it again"):
            run(sys.executable, "-c", script, EPISWEEP_KERNEL_CACHE=folder)
            with open(f"{folder}/seconds") as file:
                line(label, float(file.read()), aim="aim: under 0.3 s")


def main():
    with one_core():
        if has_compiler():
            print(f"One SIR epidemic with R0 = {R0}, in continuous time, one core")
            beside_c("one case in a ward of 50", 50, 1, 200_000, "aim: 1")
            beside_c("one case in a town of 100,000", 100_000, 1, 1000, "aim: 20")
            beside_c("100 cases in that town", 100_000, 100, 500, "aim: 20")
        print("The step, for 100,000 points of `sir`")
        choosing()
