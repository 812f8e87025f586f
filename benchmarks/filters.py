"""The particle filter on the Consett measles, beside scalar C, NumPy and pypomp, on one core."""

import ctypes
import math
import os
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.special import gammaln, xlogy

import episweep
from benchmarks.measure import in_turn, line, one_core, seconds
from benchmarks.peers.c import compiled, has_compiler
from episweep.kernels.kernel import Kernel
from episweep.regions.observations import observe

HERE = Path(__file__).resolve().parent
POINT = {"Beta": 3.788, "mu": 2.0, "rho": 0.05785, "eta": 0.58846}
PEOPLE, DISPERSION, WEEKS = 38_000, 10, 42
PARTICLES, FILTERS = 2000, 20


def in_c(reports, invert_below):
    function = compiled("consett", "-fno-math-errno", f"-DINVERT_BELOW={invert_below}")
    function.argtypes = [*[ctypes.c_double] * 6, ctypes.c_void_p, *[ctypes.c_int64] * 3]
    function.restype = ctypes.c_double
    given = (*POINT.values(), PEOPLE, DISPERSION, reports.ctypes.data, WEEKS, PARTICLES)
    return lambda: [function(*given, seed) for seed in range(FILTERS)]


def in_numpy(reports, seed):
    beta, mu, rho, eta = POINT.values()
    rng, error, k = np.random.Generator(np.random.SFC64(seed)), 0.0, DISPERSION
    susceptible, infected = np.full(PARTICLES, round(eta * PEOPLE)), np.ones(PARTICLES, int)
    for y in reports:
        recovered = 0
        for _ in range(7):
            new = rng.binomial(susceptible, -np.expm1(-beta / 7 / PEOPLE * infected))
            gone = rng.binomial(infected, -math.expm1(-mu / 7))
            susceptible, infected = susceptible - new, infected + new - gone
            recovered = recovered + gone
        mean, ways = rho * recovered, gammaln(y + k) - gammaln(k) - gammaln(y + 1)
        sums = np.exp(ways + k * math.log(k) + xlogy(y, mean) - (k + y) * np.log(k + mean)).cumsum()
        error -= math.log(sums[-1] / PARTICLES)
        positions = (rng.random() + np.arange(PARTICLES)) * (sums[-1] / PARTICLES)
        ancestors = np.searchsorted(sums, positions)
        susceptible, infected = susceptible[ancestors], infected[ancestors]
    return error


def main():
    file = Path(os.environ.get("EPISWEEP_DATA_DIR", ""), "consett-measles-1948.csv")
    if not file.exists():
        print(f"The part `filters` needs {file.name} in EPISWEEP_DATA_DIR.")
        return
    found = observe(episweep.load_study(HERE.parent / "examples/consett-measles.yaml"), file)
    kernel = Kernel(found.study, found.regions[0], found.series["Consett"])
    reports = kernel.targets["cases"].values[kernel.targets["cases"].days]
    points = POINT | {"run": np.arange(FILTERS)}

    sides = {"episweep": lambda: kernel.at(points).error}
    if has_compiler():
        sides |= {f"C {limit}": in_c(reports, limit) for limit in (15, 30, 50)}
    sides["NumPy"] = lambda: [in_numpy(reports, seed) for seed in range(FILTERS)]
    print(f"The filter on Consett: {FILTERS} runs of {PARTICLES:,} particles, one core")
    with one_core():
        if find_spec("pypomp"):
            from benchmarks.peers.pomp import in_pypomp

            sides["pypomp"] = in_pypomp(reports, POINT, PEOPLE, DISPERSION, PARTICLES, FILTERS)
        errors = {
            name: -np.log(np.exp(-np.array(run(), float)).mean()) for name, run in sides.items()
        }
        if np.ptp(list(errors.values())) > 0.5:
            sys.exit(f"The likelihoods differ, so the times do not compare: {errors}")
        times = in_turn({name: partial(seconds, run) for name, run in sides.items()})

    of_c = [times.pop(name) for name in list(times) if name.startswith("C ")]
    times |= {"scalar C, with its best change of method": min(of_c)} if of_c else {}
    for name, own in times.items():
        aim = {"scalar": "aim: 5, at least 2.5", "NumPy": "aim: 8, at least 4"}.get(name.split()[0])
        each = own / (FILTERS * PARTICLES * 7 * WEEKS) * 1e9
        line(f"{name}, a particle and step", each, "ns", own / times["episweep"], aim or "")
