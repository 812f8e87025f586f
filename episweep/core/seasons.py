"""What earlier waves and other regions say of what comes next.

Counts are [period, region], up to the latest period, and NaN where they are unknown.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Floats

YEAR = 365.25
_YEARS_OF_PEAKS = 2
_YEARS_OF_SEASONS = 5
_DOUBTED_DAYS = 35  # of no seasonal growth, which shrink that of a short history
FEWEST_REGIONS = 5  # whose growth says more than one region's own


def usual_peak(counts: Floats, days: float) -> Floats:
    """Return the count of the period in which the average case of the last two years fell.

    It is 0 without half a year of counts, which could not hold an earlier wave. Each period has so
    many `days`.
    """
    recent = counts[-round(_YEARS_OF_PEAKS * YEAR / days) :]
    totals = np.nansum(recent, axis=0)
    is_long = np.isfinite(recent).sum(axis=0) * days >= YEAR / 2
    return np.asarray(is_long * np.nansum(recent**2, axis=0) / np.where(totals > 0, totals, 1))


def usual_growth(counts: Floats, middles: NDArray[Any], days: NDArray[Any]) -> Floats:
    """Return [day, region]: the daily growth at those days' time of year, in earlier years.

    It is the first harmonic of the growth between the periods, whose `middles` are days too. The
    regions share one, but for those whose season is the opposite. It is 0 without a year of counts.
    """
    recent = middles > middles[-1:] - _YEARS_OF_SEASONS * YEAR
    counts = counts[recent]
    middles = middles[recent]
    if len(middles) < 2 or middles[-1] - middles[0] < YEAR - 14:
        return np.zeros((len(days), counts.shape[1]))

    lengths = np.diff(middles)
    changes = np.nan_to_num(_log_changes(counts))
    harmonics = _harmonics(middles[1:] - lengths / 2)
    normal_matrix = (harmonics.T * lengths) @ harmonics + _DOUBTED_DAYS * np.eye(2)
    own = np.linalg.solve(normal_matrix, harmonics.T @ changes)
    common = own.mean(axis=1, keepdims=True)
    is_in_phase = (own * common).sum(axis=0) >= 0
    return np.asarray(_harmonics(days) @ np.where(is_in_phase, common, own))


def growth_of_all(counts: Floats, middles: NDArray[Any]) -> Floats:
    """Return the regions' median daily growth into each period, beyond that of the season.

    It is 0 where too few regions have reported.
    """
    lengths = np.diff(middles)
    usual = usual_growth(counts, middles, middles[1:] - lengths / 2)
    unusual = _log_changes(counts) / lengths[:, None] - usual
    has_enough = np.isfinite(unusual).sum(axis=1) >= FEWEST_REGIONS
    growth = np.zeros(len(counts))
    growth[1:][has_enough] = np.nanmedian(unusual[has_enough], axis=1)
    return growth


def _log_changes(counts: Floats) -> Floats:
    typical = np.nansum(counts, axis=0) / np.isfinite(counts).sum(axis=0).clip(1)
    floor = np.clip(typical / 10, 1e-12, 0.5)  # half a case, or less for a share
    return np.asarray(np.diff(np.log(counts + floor), axis=0))


def _harmonics(days: Floats) -> Floats:
    angles = 2 * np.pi / YEAR * days
    return np.column_stack([np.cos(angles), np.sin(angles)])
