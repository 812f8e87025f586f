"""What the error's gradient costs beside the error alone, on one core."""

from functools import partial

import numpy as np

from benchmarks import strata
from benchmarks.measure import in_turn, line, one_core, seconds
from episweep.kernels.kernel import Kernel
from episweep.study.loading import load_study

POINTS = 256
STUDIES = {
    "seiqrdc": "spain-confinement",
    "seir-vital, with the times of its switches": "buenos-aires-2020",
    "cir, with delays": "spain-cir",
    "seir-age, with 16 bands": strata.study(16),
}


def compare(label, given):
    study = load_study(given)
    region, rng = study.regions[0], np.random.default_rng(0)
    counts = np.round(1.3 ** np.linspace(8, 36, study.window(region).stop))
    kernel = Kernel(study, region, dict.fromkeys(study.fitted, counts)).to_last_fitted_day()
    lattice = kernel.lattice
    points = lattice.points(rng.integers(0, lattice.size, POINTS))
    # Between the lattice's points, as a search has them.
    points |= {name: points[name] * rng.uniform(0.99, 1, POINTS) for name in lattice.swept}
    calls = {
        "value": partial(kernel.at, points),
        "gradient": partial(kernel.gradient, points, lattice.swept),
    }
    times = in_turn({name: partial(seconds, call) for name, call in calls.items()}, 41)
    line(
        f"{label}: {len(lattice.swept)} parameters",
        1e6 * times["gradient"] / POINTS,
        "µs",
        times["gradient"] / times["value"],
        "aim: at most 4",
    )


def main():
    print("An error with its gradient, for each point, and against the error alone")
    with one_core():
        for label, given in STUDIES.items():
            compare(label, given)
