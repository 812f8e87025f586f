"""The chain-ladder method (Mack, 1993): what share of a count is in after each delay.

A *delay* counts the periods by which a report is older than the last. A *link* is a count in one
version over the same count in the next. The share after a delay is its usual link, times the share
at the link's other end. So the shares are found from the longest delay down.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from episweep.core.arrays import Floats
from episweep.kernels.losses.targets import Target

_HALF_WEIGHT = 30  # a count of this size has half the weight of a large one
_TRUST = 3  # how many of a region's own links those of all regions are worth, for its scatter
_MAD_TO_SD = 1.4826
_REACH = 3  # a link that is more sds from the median is an accident
_LEAST_SHARE = 0.02  # a count with less in is left out
_STEADINESS = 10  # the gamma shape with which a count's mean follows from the one before
_PRIOR_LINKS = 2  # that the belief is worth that all delays are late together
_HABIT = 3  # links in which counts grow, for each in which they fall: no mere restatement
_LEAST_GROWTH = 0.001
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
                usual_count = after[known].mean() * len(known[0])  # of all regions together
                growths.append((after - before)[known].sum() / usual_count)
        rises = sum(1 for growth in growths if growth > 0)
        falls = sum(1 for growth in growths if growth < 0)
        if rises < _HABIT * max(falls, 1) or np.mean(growths) < _LEAST_GROWTH:
            break
        delays *= 2
    return min(delays, len(versions[0]))


@np.errstate(all="ignore")
def shares_by_delay(versions: Mapping[int, Floats], delays: int) -> tuple[Floats, Floats]:
    """Return the shares and their relative variances.

    All arrays are [delay, region], and versions are by periods ago.
    """
    shares = np.ones(versions[0].shape)
    scatter = np.zeros(shares.shape)  # the relative variance of a count's share, beyond chance
    of_estimate = np.zeros(shares.shape)  # and that of the usual share
    # [delay, link, region]: the relative error from that link on, as far as it has been seen.
    errors = np.zeros((len(shares), len(versions) - 1, len(shares[0])))
    unit = _unit(versions[0])
    for delay in reversed(range(delays)):
        links = [
            (new, old) for new, old in pairwise(sorted(versions)) if delay < len(versions[old])
        ]
        later = [delay + old - new for new, old in links]
        before = np.array([versions[old][delay] for _, old in links]) / unit
        later_counts = [versions[new][age] for (new, _), age in zip(links, later, strict=True)]
        after = np.array(later_counts) / unit
        usable = np.isfinite(before + after) & (after > 0)
        if not usable.any():
            continue
        ratios = np.where(usable, np.maximum(before / after, 0) * shares[later], 0)
        estimate = _share(ratios, shares[later], np.where(usable, after, 0))
        shares[delay] = estimate.shares
        of_estimate[delay] = estimate.variances + of_estimate[later].mean(axis=0)
        # A count that is slow at one delay is slow at the next ones too.
        afterward = np.zeros(estimate.errors.shape)
        afterward[1:] = errors[later[1:], np.arange(len(links) - 1)]
        covariance = (estimate.errors * afterward).sum(axis=0) / max(len(links) - 1, 1)
        covariance = (covariance + covariance.mean()) / 2
        scatter[delay] = estimate.scatter + 2 * covariance + scatter[later].mean(axis=0)
        errors[delay, : len(links)] = estimate.errors + afterward
    shares = np.where(shares >= _LEAST_SHARE, shares, 0)[:delays]
    sds = np.sqrt(np.maximum(scatter[:delays], 0)) * (shares > 0)
    # Where one period's count is late, its neighbours' may be too, but a likelihood takes each by
    # itself. So each gets its covariance with all of them.
    together = _correlation(errors[:delays] * (shares > 0)[:, None], sds)
    of_counts = sds * ((1 - together) * sds + together * sds.sum(axis=0))
    step = int(np.median(np.diff(sorted(versions))))
    return shares, of_counts + _with_covariances(of_estimate[:delays] * (shares > 0), step)


def _with_covariances(variances: Floats, step: int) -> Floats:
    """Add to each share's variance its covariances with those that rest on the same links."""
    sums = np.zeros(variances.shape)
    for first in range(min(step, len(variances))):
        chain = variances[first::step]
        shorter_delays = np.arange(len(chain))[:, None]
        sums[first::step] = shorter_delays * chain + np.cumsum(chain[::-1], axis=0)[::-1]
    return sums * (variances > 0)


def _correlation(errors: Floats, sds: Floats) -> float:
    """Estimate how far the counts of one version are late together: 0 if not, and 1 if wholly.

    It may pass 1, since the covariances are measured better than the sds.
    """
    products = errors.sum(axis=0) ** 2 - (errors**2).sum(axis=0)
    if_wholly = sds.sum(axis=0) ** 2 - (sds**2).sum(axis=0)
    seen = np.nan_to_num(products.mean(axis=0).sum() / if_wholly.sum(), nan=1)
    links = len(products)
    return float(np.clip((links * seen + _PRIOR_LINKS) / (links + _PRIOR_LINKS), 0, 2))


class _Estimate(NamedTuple):
    """One delay's share in each region. The rest is relative to that."""

    shares: Floats
    variances: Floats  # of those
    scatter: Floats  # the variance of a link beyond chance; by luck it may be negative
    errors: Floats  # [link, region]


def _share(ratios: Floats, later: Floats, counts: Floats) -> _Estimate:
    """Estimate one delay's shares.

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
    reach = _REACH * (robust_sd + np.sqrt(by_chance(rough))) + later / np.maximum(counts, 1)
    ratios = ratios.clip(centre - reach, centre + reach)
    regional = mean(ratios)
    versions = int(weights.any(axis=1).sum())
    squares = (ratios - regional) ** 2 * versions / max(versions - 1, 1)
    variance = mean(squares, _TRUST)

    # Empirical Bayes: a region keeps its own share as far as regions differ by more than noise.
    usual = np.average(regional, weights=total_weight)
    between = np.average((regional - usual) ** 2, weights=total_weight)
    shares = usual + (regional - usual) * np.nan_to_num(between / (between + variance / links))

    beyond_chance = mean(squares - by_chance(shares), _TRUST)
    if versions <= 2:  # so few cannot show even the scatter of chance
        variance = variance + mean(by_chance(shares))
    of_the_mean = variance / versions
    scale = np.maximum(shares, _LEAST_SHARE)
    errors = np.sqrt(weights / weights.mean()) * (ratios - regional) / scale
    return _Estimate(shares, of_the_mean / scale**2, beyond_chance / scale**2, errors)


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
    share_variance = 0.0  # what the mean has taken in of them
    unit = _unit(reported)
    for i in np.flatnonzero(reported >= 0):
        trusted = 0.0  # how far this count moves the mean
        if shares[i] and mean:
            weight = 1 / (unit / (shares[i] * mean) + share_variances[i])
            trusted = weight / (weight + _STEADINESS)
        elif shares[i]:
            trusted = 1.0
        if trusted:
            mean += trusted * (reported[i] / shares[i] - mean)
        missing[i] = max((1 - shares[i]) * mean, -reported[i])
        share_variance += trusted * (share_variances[i] - share_variance)
        of_share = mean**2 * share_variance
        of_mean = missing[i] ** 2 / (shares[i] * mean / unit + _STEADINESS)
        variances[i] = of_share + of_mean + unit * abs(missing[i])
    return missing, variances


def completed(target: Target) -> tuple[Floats, Floats]:
    """Return what each scored report should come to in the end, and the sd of that."""
    days = target.days
    reported = target.values[days]
    missing, variances = still_to_come(reported, target.shares[days], target.share_variances[days])
    return reported + missing, np.sqrt(variances)
