"""Each report by itself, under each posterior draw: its likelihood, and a replicate of it."""

from typing import NamedTuple

import numpy as np

from episweep.core.arrays import Floats
from episweep.ensembles.draws import Draws
from episweep.kernels.numeric import validity


class Pointwise(NamedTuple):
    """Both are [chain, draw, report]."""

    log_likelihood: Floats
    replicated: Floats


def pointwise(draws: Draws) -> dict[str, Pointwise]:
    """Return each fitted series' likelihoods and replicates."""
    kernel = draws.ensemble.kernel
    study = kernel.study
    curves = draws.ensemble.trace(validity.needed(study), study.window(kernel.region)[-1]).curves
    terms = validity.weighted_terms(study, kernel.targets, curves)
    rng = np.random.default_rng(draws.record["seed"])
    by_series = {}

    for name, target in kernel.targets.items():
        noise = validity.noise_of_reports(study, name, target, curves)
        replicated = noise.draw(rng, validity.expected_reports(study, name, target, curves))
        by_series[name] = Pointwise(draws.by_chain(-terms[name]), draws.by_chain(replicated))
    return by_series
