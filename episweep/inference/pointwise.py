"""Each report by itself, under each posterior draw: its likelihood, and a replicate of it."""

from typing import NamedTuple

import numpy as np

from episweep.analysis.draws import Draws
from episweep.analysis.paths import traced
from episweep.kernels.losses.likelihoods import distribution
from episweep.kernels.numeric import validity
from episweep.study.arrays import Floats
from episweep.study.strata import base_of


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

    def by_chain(values: Floats) -> Floats:
        """`Draws.points` takes one draw from each chain in turn."""
        return np.asarray(values, float).reshape(len(values), *draws.values.shape[1::-1]).T

    for name, target in kernel.targets.items():
        spread = validity.spread_on_days(study, name, target, curves)
        noise = distribution(study.loss.likelihoods[base_of(name)].distribution, spread)
        replicated = noise.draw(rng, target.compared(curves[name]))
        found[name] = Pointwise(by_chain(-terms[name]), by_chain(replicated))
    return found
