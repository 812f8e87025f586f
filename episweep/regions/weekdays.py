"""A first estimate of the weekdays' factors: each day's ratio to the moving average around it."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Floats
from episweep.kernels.losses.targets import Target
from episweep.study.schema import Study
from episweep.study.weekdays import factor_names

_TESTED = 3  # of the largest regions
_SIGNIFICANT = 0.001  # strict, since neighbouring ratios are not independent


def first_estimates(study: Study, targets: Mapping[str, Target]) -> dict[str, float]:
    estimates = dict[str, float]()
    for name in study.weekday_factors:
        factors = _factors([targets[cell] for cell in study.model.shapes.cells(name)])
        rounded = (float(f"{factor:.4g}") for factor in factors)
        estimates |= zip(factor_names(name, study.start), rounded, strict=True)
    return estimates


def _factors(targets: list[Target]) -> Floats:
    """Return the factors from the weekday of day 0 on.

    They average 1. `targets` are one observable's strata.
    """
    reported, usual = np.zeros((2, 7))
    for values in map(_by_day, targets):
        days, average = _moving_average(values)
        reported += np.bincount(days % 7, values[days], 7)
        usual += np.bincount(days % 7, average, 7)
    if not usual.any():
        return np.ones(7)
    slight = min(1, usual.mean() / 100)  # keeps a factor off 0, and one without reports at 1
    factors = (reported + slight) / (usual + slight)
    return np.asarray(factors / factors.mean())


def differ_by_weekday(regions: Sequence[Floats]) -> bool:
    """Test the ratios to the moving average by a one-way analysis of variance.

    Each region's values are by day, from one day on.
    """
    from scipy.special import fdtrc

    for values in sorted(regions, key=lambda values: -np.nansum(values))[:_TESTED]:
        days, average = _moving_average(values)
        ratios = values[days] / average
        weights = average / (average + 10)
        if len(days) < 14:
            continue
        sums = np.bincount(days % 7, weights * ratios, 7)
        means = (sums / np.maximum(np.bincount(days % 7, weights, 7), 1e-9))[days % 7]
        between = np.sum(weights * (means - np.average(ratios, weights=weights)) ** 2) / 6
        within = np.sum(weights * (ratios - means) ** 2) / (len(days) - 7)
        if fdtrc(6, len(days) - 7, between / (within + 1e-6)) < _SIGNIFICANT:
            return True
    return False


def _moving_average(values: Floats) -> tuple[NDArray[np.intp], Floats]:
    """Return the days in the middle of a week that is known and not all 0, and that week's mean."""
    means = np.zeros(0)
    if len(values) >= 7:
        means = np.convolve(values, np.ones(7) / 7, "valid")
    return np.flatnonzero(means > 0) + 3, means[means > 0]


def _by_day(target: Target) -> Floats:
    """Return the completed count of each day.

    A report of several days is spread over them evenly.
    """
    values = np.full(len(target.values), np.nan)
    assert target.weekdays is not None
    for day in target.days:
        span = np.count_nonzero(target.weekdays[day])
        if span < 7:
            completed = target.values[day] / target.shares[day]
            values[day - span + 1 : day + 1] = completed / span
    return values
