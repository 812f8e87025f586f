"""`episweep run` and `episweep posterior` beside NumPyro's NUTS, as whole processes."""

import compileall
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measure import episweep, in_turn, line, run
from benchmarks.studies import fresh_run, scratch
from episweep import posterior
from episweep.inference.samplers.convergence import bulk_draws

HERE = Path(__file__).resolve().parent
DATA = {"school": "boarding-school-1978.csv", "lynx-hare": "lynx-hare.csv"}
FEWEST_DRAWS = 2000
MOST_APART = 0.1  # in posterior sds; chance alone gives about 0.03


def ours(name, data, cache):
    study = HERE / "posterior_studies" / f"{name}.yaml"
    sweep = fresh_run(study, "--data", data, EPISWEEP_KERNEL_CACHE=cache)[0]
    return sweep + episweep("posterior", "s.zarr", EPISWEEP_KERNEL_CACHE=cache)[0]


def in_one_command(name, data, cache):
    study = HERE / "posterior_studies" / f"{name}.yaml"
    return fresh_run(study, "--data", data, "--posterior", EPISWEEP_KERNEL_CACHE=cache)[0]


def nuts(name, data, cache):
    command = (sys.executable, HERE / "peers/nuts.py", name, data, "nuts.npz")
    return run(*command, JAX_COMPILATION_CACHE_DIR=cache)[0]


def compare(name, data):
    caches = {}

    def first(side):
        caches[side] = tempfile.mkdtemp(dir=os.getcwd())
        return again(side)

    def again(side):
        return side(name, data, caches[side])

    sides = ours, in_one_command, nuts
    times = in_turn({(how, x): partial(how, x) for how in (first, again) for x in sides}, 3)
    for how, label, aim in (first, "compiling", "aim: 4"), (again, "compiled before", ""):
        own, other = times[how, ours], times[how, nuts]
        line(f"episweep run and posterior, {label}", own, ratio=1)
        line(f"NumPyro with two chains, {label}", other, ratio=other / own)
        single = times[how, in_one_command]
        line("the same against episweep run --posterior", single, ratio=other / single, aim=aim)

    theirs = {key: x for key, x in np.load("nuts.npz").items() if key != "diverging"}
    own = posterior("s.zarr").set_index("name").loc[list(theirs)]
    fewest = {
        "episweep": own.effective_draws.min(),
        "NumPyro": min(map(bulk_draws, theirs.values())),
    }
    apart = max(abs(own["mean"][key] - x.mean()) / x.std() for key, x in theirs.items())
    for side, count in fewest.items():
        line(f"least effective draws, {side}", count, "", aim=f"at least {FEWEST_DRAWS:,}")
    line("greatest difference of the means", apart, "sd", aim=f"at most {MOST_APART}")
    if min(fewest.values()) < FEWEST_DRAWS or apart > MOST_APART or not own.converged.all():
        sys.exit(f"The two posteriors of {name} are not alike, so their times do not compare.")


def main():
    # pip did this for NumPyro. A checkout lacks it where PYTHONDONTWRITEBYTECODE is set.
    compileall.compile_dir(HERE.parent / "episweep", quiet=1)
    with scratch():
        for name, file in DATA.items():
            data = Path(os.environ.get("EPISWEEP_DATA_DIR", "."), file)
            if data.is_file():
                print(f"The posterior of {name}, {os.cpu_count()} cores")
                compare(name, data)
            else:
                print(f"The posterior of {name}: skipped, as EPISWEEP_DATA_DIR has no {file}")
