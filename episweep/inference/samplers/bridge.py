"""The evidence from Markov chains, by bridge sampling (Meng and Wong, 1996)."""

import math

import numpy as np

from episweep.core.arrays import Floats
from episweep.inference.density.posterior import Density
from episweep.inference.density.recentring import Recentring
from episweep.inference.samplers import convergence
from episweep.inference.samplers.hmc import log_ratios
from episweep.inference.samplers.mixtures import Mixture, log_sum

_MOST_ERROR = 0.1  # the standard error of a sound estimate
_ITERATIONS = 200


def log_evidence(density: Density, recentring: Recentring, z: Floats, seed: list[int]) -> Floats:
    """Return one estimate, or none if it is too rough. `z` is [draw, coordinate, chain].

    Half of the chains shape the proposal, and the others are compared with it.
    """
    rng = np.random.default_rng(seed)
    by_chain = z.transpose(1, 2, 0).reshape(density.dimensions, -1)
    shaping, compared = np.split(recentring.inverse(by_chain).T, 2)
    proposal = Mixture.fit(rng.permutation(shaping), rng, closely=True)

    at_draws, at_proposed = (
        log_ratios(density, recentring, points, proposal)
        for points in (compared, proposal.draw(rng, len(compared)))
    )
    estimate = float(np.median(at_draws))
    for _ in range(_ITERATIONS):
        of_proposed = at_proposed - np.logaddexp(at_proposed, estimate)
        of_draws = estimate - np.logaddexp(at_draws, estimate)
        change = float(log_sum(of_proposed) - log_sum(of_draws))
        estimate += change
        if not abs(change) > 1e-6:
            break

    # The relative error, after Frühwirth-Schnatter (2004).
    effective = convergence.bulk_draws(of_draws.reshape(-1, len(z)))
    variance = (
        _squared_variation(of_proposed) / len(compared) + _squared_variation(of_draws) / effective
    )
    sound = abs(change) <= 1e-6 and math.sqrt(variance) <= _MOST_ERROR
    return np.array([estimate] if sound else [])


@np.errstate(invalid="ignore")
def _squared_variation(logarithms: Floats) -> float:
    values = np.exp(logarithms - logarithms.max())
    return float(values.var() / values.mean() ** 2)
