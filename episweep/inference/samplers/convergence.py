"""How well chains or replicates agree. Draws are [chain, draw].

`r_hat`, `bulk_draws` and `tail_draws` are those of Vehtari et al. (2021). The tests hold them to
ArviZ's.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from episweep.core.arrays import Floats, Indices


def r_hat(draws: Floats) -> float:
    """Return the rank-normalised R-hat: the greater of that of the draws, and of their distances
    from the median."""
    halves = _split(draws)
    folded = np.abs(halves - np.median(draws))
    return float(np.fmax(_r_hat(_normal_scores(halves)), _r_hat(_normal_scores(folded))))


def bulk_draws(draws: Floats) -> float:
    return _effective(_normal_scores(_split(draws)))


def tail_draws(draws: Floats) -> float:
    return min(_effective(_split(below)) for below in tails(draws))


def tails(draws: Floats) -> list[Floats]:
    """Return 1 for each draw up to the 5 % quantile and 0 for the others, and likewise for 95 %."""
    return [(draws <= quantile) * 1.0 for quantile in np.quantile(draws, [0.05, 0.95])]


def _split(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    """Return the normal scores of the ranks over all chains."""
    return np.asarray(_scores(draws.size)[_twice_the_ranks(draws)])


def _twice_the_ranks(draws: Floats) -> Indices:
    """Rank all the draws together, so that heavy tails do not matter.

    Equal draws share the mean of their ranks, which is whole once it is doubled.
    """
    _, places, counts = np.unique(draws, return_inverse=True, return_counts=True)
    of_distinct = 2 * np.cumsum(counts) - counts + 1
    return np.asarray(of_distinct[places].reshape(draws.shape))


@lru_cache(maxsize=4)
def _scores(count: int) -> Floats:
    """Return a table of normal scores, with Blom's offset. It is indexed by twice the rank."""
    from scipy.special import ndtri

    ranks = np.arange(2 * count + 1) / 2
    return np.asarray(ndtri((ranks - 3 / 8) / (count + 1 / 4)))


def _r_hat(chains: Floats) -> float:
    """Return the plain R-hat; NaN for a quantity that does not vary."""
    if not np.ptp(chains):
        return math.nan
    length = chains.shape[1]
    within = chains.var(axis=1, ddof=1).mean()
    between = chains.mean(axis=1).var(ddof=1)
    return math.sqrt((length - 1) / length + between / max(within, 1e-12))


def _effective(chains: Floats) -> float:
    """Return the effective sample size.

    The autocorrelations are added up by Geyer's initial monotone sequence.
    """
    if not np.ptp(chains):
        return float(chains.size)
    length = chains.shape[1]
    means = chains.mean(axis=1)
    padded = 2 ** (2 * length - 1).bit_length()
    spectrum = (np.abs(np.fft.rfft(chains - means[:, None], padded)) ** 2).mean(axis=0)
    covariances = np.fft.irfft(spectrum)[:length] / length
    within = covariances[0] * length / (length - 1)
    variance = covariances[0] + means.var(ddof=1)
    correlations = 1 - (within - covariances) / variance
    correlations[0] = 1

    pairs = correlations[: (length - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    has_died_out = pairs <= 0
    last = int(np.argmax(has_died_out)) if has_died_out.any() else len(pairs) - 1
    monotone = np.minimum.accumulate(pairs[:last])
    time = 2 * monotone.sum() - 1 + max(correlations[2 * last], 0)
    return float(chains.size / max(time, 1 / math.log10(chains.size)))


def apart(values: Floats) -> float:
    """Return how far the replicates, in rows, differ in place or in width.

    As in the rank-normalised and folded R-hat (Vehtari et al., 2021).
    """
    differences = [0.0]
    folded = np.abs(values - np.median(values))
    for ranks in map(_twice_the_ranks, (values, folded)):
        if ranks.std():
            differences.append(float(ranks.mean(axis=1).std(ddof=1) / ranks.std()))
    return max(differences)


def clustered_draws(values: Floats, ancestors: Any) -> float:
    """Return how many independent draws would place the quantiles as well.

    Particles with one ancestor are one cluster. If the replicates differ by more than that
    explains, their difference counts instead.
    """
    ranks = _twice_the_ranks(values)
    if not ranks.std():
        return float(values.size)
    scores = (ranks - ranks.mean()) / ranks.std()
    # The cluster-robust variance of the scores' sum.
    by_ancestor = [
        np.bincount(ancestor, row) for ancestor, row in zip(ancestors, scores, strict=True)
    ]
    variance_of_sum = sum((sums**2).sum() for sums in by_ancestor)
    within = values.size**2 / variance_of_sum
    between = len(scores) / max(scores.mean(axis=1).var(ddof=1), 1e-12)
    return float(min(values.size, within if within < 4 * between else between))
