"""The chain-ladder method (Mack, 1993): what share of a count is in after each delay.

A *delay* counts the periods by which a report is older than the last. A *link* is a count in one
version over the same count in the next. The share after a delay is its usual link, times the share
at the link's other end. So the shares are found from the longest delay down.
"""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from episweep.core.arrays import Floats
from episweep.kernels.losses.targets import Target

_HALF_WEIGHT = 30  # a count of this size has half the weight of a large one
_TRUST = 3  # how many of a region's own links those of all regions are worth, for its scatter
_MAD_TO_SD = 1.4826
_REACH = 3  # a link that is more sds from the median is an accident
_LEAST_SHARE = 0.02  # a count with less in is left out
_STEADINESS = 10  # the gamma shape with which a count's mean follows from the one before
_PRIOR_LINKS = 5  # that the belief is worth that all delays are late together
_HABIT = 0.7  # of the links, in which counts must grow for that to be no restatement
_LEAST_GROWTH = 0.005
_LARGE_COUNT = 10_000
_SLIGHT = 1e-9


def longest_delay(versions: Mapping[int, Floats], shortest: int) -> int:
    """Double the delay that is looked at, for as long as older counts still grow by habit."""
    delays = shortest
    while delays < len(versions[0]):
        growths = []
        for new, old in pairwise(sorted(versions)):
            before = versions[old][delays : 2 * delays]
            after = versions[new][delays + old - new :][: len(before)]
            known = np.isfinite(before + after)
            if after[known].sum() > 0:
                growths.append((after - before)[known].sum() / after[known].mean() / known[0].size)
        grows = np.array(growths) > 0
        if len(growths) < 2 or grows.mean() < _HABIT or np.mean(growths) < _LEAST_GROWTH:
            break
        delays *= 2
    return min(delays, len(versions[0]))


@np.errstate(all="ignore")
def shares_by_delay(versions: Mapping[int, Floats], delays: int) -> tuple[Floats, Floats]:
    """Return the shares and their relative variances.

    All arrays are [delay, region], and versions are by periods ago.
    """
    shares = np.ones(versions[0].shape)
    variances = np.zeros(versions[0].shape)
    unit = _unit(versions[0])
    regions = versions[0].shape[1]
    residuals = np.zeros((delays, len(versions) - 1, regions))  # relative, by link
    added_sds = np.zeros((delays, regions))
    for delay in reversed(range(delays)):
        links = [
            (new, old) for new, old in pairwise(sorted(versions)) if delay < len(versions[old])
        ]
        later = [delay + old - new for new, old in links]
        before = np.array([versions[old][delay] for _, old in links]) / unit
        later_counts = [versions[new][age] for (new, _), age in zip(links, later, strict=True)]
        after = np.array(later_counts) / unit
        usable = np.isfinite(before + after) & (after > 0)
        if usable.any():
            ratios = np.where(usable, np.maximum(before / after, 0) * shares[later], 0)
            counts = np.where(usable, after, 0)
            shares[delay], added_variance, errors = _share(ratios, shares[later], counts)
            residuals[delay, : len(links)] = errors
            added_sds[delay] = np.sqrt(added_variance)
            variances[delay] = added_variance + variances[later].mean(axis=0)
    shares = np.where(shares >= _LEAST_SHARE, shares, 0)[:delays]
    sds = np.where(shares > 0, np.sqrt(variances[:delays]), 0)
    # Where one period's count is late, its neighbours' may be too, but a likelihood takes each by
    # itself. So each gets its covariance with all of them.
    together = _correlation(residuals, added_sds)
    return shares, sds * ((1 - together) * sds + together * sds.sum(axis=0))


def _correlation(residuals: Floats, sds: Floats) -> float:
    """Estimate how far the counts of one version are late together, from 0 to 1."""
    products = residuals.sum(axis=0) ** 2 - (residuals**2).sum(axis=0)
    if_wholly = sds.sum(axis=0) ** 2 - (sds**2).sum(axis=0)
    seen = np.nan_to_num(products.mean(axis=0).sum() / if_wholly.sum(), nan=1).clip(0, 1)
    links = len(products)
    return float((links * seen + _PRIOR_LINKS) / (links + _PRIOR_LINKS))


def _share(ratios: Floats, later: Floats, counts: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each region's share, its relative variance beyond chance, and the links' errors.

    The arrays are [link, region]: the share that each link implies, and the share and the count at
    its later end.
    """
    weights = counts / (counts + _HALF_WEIGHT)
    total_weight = weights.sum(axis=0)
    links = np.count_nonzero(weights, axis=0)

    def mean(values: Floats, trust: float = _SLIGHT) -> Floats:
        """Return each region's weighted mean, drawn toward that of all."""
        of_all = np.average(values, weights=weights)
        return np.asarray(
            ((weights * values).sum(axis=0) + trust * of_all) / (total_weight + trust)
        )

    def median(values: Floats) -> Floats:
        return np.quantile(values, 0.5, axis=0, weights=weights + _SLIGHT, method="inverted_cdf")

    def by_chance(shares: Floats) -> Floats:
        """Return the binomial variance of which cases happen to be in.

        A likelihood has that already.
        """
        return np.asarray(shares * np.abs(later - shares) / np.maximum(counts, 1))

    # Winsorised means, since a restatement of the past is no habit.
    centre = median(ratios)
    rough = mean(np.minimum(ratios, 2), _TRUST)
    robust_sd = _MAD_TO_SD * median(np.abs(ratios - centre))
    reach = _REACH * (robust_sd + np.sqrt(by_chance(rough)))
    ratios = ratios.clip(centre - reach, centre + reach)
    regional = mean(ratios)
    versions = int(weights.any(axis=1).sum())
    squares = (ratios - regional) ** 2 * versions / max(versions - 1, 1)
    variance = mean(squares, _TRUST)

    # Empirical Bayes: a region keeps its own share as far as regions differ by more than noise.
    usual = np.average(regional, weights=total_weight)
    between = np.average((regional - usual) ** 2, weights=total_weight)
    shares = usual + (regional - usual) * np.nan_to_num(between / (between + variance / links))

    beyond_chance = np.maximum(mean(squares - by_chance(shares), _TRUST), 0)
    of_the_mean = np.maximum(variance, mean(by_chance(shares), _TRUST)) / versions
    scale = np.maximum(shares, _LEAST_SHARE)
    errors = weights * (ratios - regional) / scale
    return shares, (beyond_chance + of_the_mean) / scale**2, errors


def _unit(values: Floats) -> float:
    """Return what one case is.

    Rates have no counting noise to go by, so they count as large numbers.
    """
    known = values[values > 0]
    are_counts = not np.any(known % 1)
    return 1.0 if are_counts else float(np.median(known)) / _LARGE_COUNT


def still_to_come(
    reported: Floats, shares: Floats, share_variances: Floats
) -> tuple[Floats, Floats]:
    """Estimate what each count lacks, and its variance, by a gamma-Poisson filter.

    Where little is in, a count's mean stays near the one before.
    """
    missing = np.zeros(len(reported))
    variances = np.zeros(len(reported))
    mean = 0.0
    unit = _unit(reported)
    for i in np.flatnonzero(reported >= 0):
        weight = 0.0  # the gamma shape that this count adds
        if shares[i] and mean:
            weight = 1 / (unit / (shares[i] * mean) + share_variances[i])
            mean += (reported[i] / shares[i] - mean) * weight / (weight + _STEADINESS)
        elif shares[i]:
            mean = reported[i] / shares[i]
        missing[i] = max((1 - shares[i]) * mean, -reported[i])
        trusted = weight / (weight + _STEADINESS) if weight else 1.0
        of_share = trusted * mean**2 * share_variances[i]
        of_mean = missing[i] ** 2 / (shares[i] * mean / unit + _STEADINESS)
        variances[i] = of_share + of_mean + unit * abs(missing[i])
    return missing, variances


def completed(target: Target) -> tuple[Floats, Floats]:
    """Return what each scored report should come to in the end, and the sd of that."""
    days = target.days
    reported = target.values[days]
    missing, variances = still_to_come(reported, target.shares[days], target.share_variances[days])
    return reported + missing, np.sqrt(variances)
