"""What earlier waves say of the next: how high they go, and when in the year they grow.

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

    It is the first harmonic of the growth between the periods, whose `middles` are days too. It is
    0 without a year of counts.
    """
    recent = middles > middles[-1:] - _YEARS_OF_SEASONS * YEAR
    counts = counts[recent]
    middles = middles[recent]
    if len(middles) < 2 or middles[-1] - middles[0] < YEAR - 14:
        return np.zeros((len(days), counts.shape[1]))

    lengths = np.diff(middles)
    typical = np.nansum(counts, axis=0) / np.isfinite(counts).sum(axis=0).clip(1)
    floor = np.clip(typical / 10, 1e-12, 0.5)  # half a case, or less for a share
    changes = np.nan_to_num(np.diff(np.log(counts + floor), axis=0))
    harmonics = _harmonics(middles[1:] - lengths / 2)
    normal_matrix = (harmonics.T * lengths) @ harmonics + _DOUBTED_DAYS * np.eye(2)
    return np.asarray(_harmonics(days) @ np.linalg.solve(normal_matrix, harmonics.T @ changes))


def _harmonics(days: Floats) -> Floats:
    angles = 2 * np.pi / YEAR * days
    return np.column_stack([np.cos(angles), np.sin(angles)])
