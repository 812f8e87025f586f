"""Each report by itself, under each posterior draw: its likelihood, and a replicate of it."""

from typing import NamedTuple

import numpy as np

from episweep.analysis.draws import Draws
from episweep.analysis.paths import traced
from episweep.kernels.numeric import validity
from episweep.study.arrays import Floats


class Pointwise(NamedTuple):
    """Both are [chain, draw, report]."""

    log_likelihood: Floats
    replicated: Floats


def pointwise(draws: Draws) -> dict[str, Pointwise]:
    """By fitted series."""
    kernel, study = draws.cube.kernel(), draws.cube.study
    points = draws.sample()
    curves = traced(kernel, points, validity.needed(study), study.window(kernel.region)[-1])
    terms = validity.weighted_terms(study, kernel.targets, curves)
    rng, found = np.random.default_rng(draws.about["seed"]), {}

    for name, target in kernel.targets.items():
        noise = validity.noise_of_reports(study, name, target, curves)
        replicated = noise.draw(rng, validity.expected_reports(study, name, target, curves))
        found[name] = Pointwise(draws.by_chain(-terms[name]), draws.by_chain(replicated))
    return found
