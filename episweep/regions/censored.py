"""The ranges of reports such as `<5`, for a likelihood.

The data is read three times, with each such value at its lowest, its middle and its highest. Parts,
sums and scales then need no rules of their own.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.errors import InputError
from episweep.kernels.losses.censoring import MOST_COUNTS
from episweep.regions.files.numbers import Chooser, Interval
from episweep.regions.series.daily import Series

_OPEN = 1e6  # a range without an upper end is cut at so many times its lower one
_ROUNDING = 1e-9


class Choosers(NamedTuple):
    middle: Chooser
    low: Chooser
    high: Chooser


def choosers(are_counts: bool) -> Choosers:
    return Choosers(*(partial(choose, are_counts) for choose in (_middle, _low, _high)))


def _low(are_counts: bool, interval: Interval) -> float:
    if not are_counts:
        return interval.low
    least = math.floor(interval.low) + 1 if interval.excludes_low else math.ceil(interval.low)
    return min(least, _high(are_counts, interval))


def _high(are_counts: bool, interval: Interval) -> float:
    if interval.high == math.inf:
        return _OPEN * max(interval.low, 1)
    if not are_counts:
        return interval.high
    most = math.ceil(interval.high) - 1 if interval.excludes_high else math.floor(interval.high)
    return max(most, 0)


def _middle(are_counts: bool, interval: Interval) -> float:
    """Return what charts show, and what the methods without a likelihood forecast from."""
    low = _low(are_counts, interval)
    if interval.high == math.inf:
        return low
    middle = (low + _high(are_counts, interval)) / 2
    return math.floor(middle) if are_counts else middle


def ranges(
    at_lowest: Series, at_highest: Series, is_new: bool, are_counts: bool, what: str
) -> tuple[Floats, Floats] | None:
    """Return each day's lowest and highest report, with NaN where it is not censored."""
    low = _reports(at_lowest, is_new)
    high = _reports(at_highest, is_new)
    if are_counts:
        low = np.round(low)
        high = np.round(high)
    is_censored = np.abs(high - low) > _ROUNDING * np.abs(high)
    if not is_censored.any():
        return None
    lowest = np.where(is_censored, np.minimum(low, high), np.nan)
    highest = np.where(is_censored, np.maximum(low, high), np.nan)
    if are_counts and np.nanmax(highest - lowest) >= MOST_COUNTS:
        date = at_lowest.date(int(np.nanargmax(highest - lowest)))
        raise InputError(
            f"{what} on {date} is censored to a range of over {MOST_COUNTS} counts, which a "
            "likelihood of counts cannot add up. Use `lognormal`, or empty such cells."
        )
    return lowest, highest


def _reports(series: Series, is_new: bool) -> Floats:
    if not is_new:
        return series.values
    counts = np.diff(series.known_so_far(), prepend=np.nan)
    return np.where(np.isfinite(series.values), counts, np.nan)
