"""The outline of a series: which stretch of it is one epidemic, and how fast that grew."""

from dataclasses import dataclass

import numpy as np

from episweep.core.arrays import Floats
from episweep.regions.series.daily import Series

_YEAR = 365
_QUIET = 0.03  # of the peak


@dataclass(frozen=True)
class Outline:
    """The stretch of a series to fit. Days are counted from the series' first."""

    first: int  # the first report to fit
    last: int
    growth: float  # a day, on the way up
    size: float  # all that was counted in the stretch; for a level, its peak
    one_of_many: bool  # the series holds earlier waves
    has_peaked: bool


def outline(series: Series, level: bool) -> Outline | None:
    """Outline a series; None if nothing above 0 is reported."""
    days = np.flatnonzero(np.isfinite(series.values))
    values = series.values[days]
    if not np.any(values > 0):
        return None
    begins = int(np.argmax(values > 0))
    days = days[begins:]
    values = values[begins:]
    step = series.period.days or 1
    rates = values
    if not level:
        first = values[:1] if series.since is not None else np.diff(values[:2])
        counts = np.concatenate([first if len(first) else values, np.diff(values)])
        rates = np.maximum(counts, 0) / np.diff(days, prepend=days[0] - step)
    if not level or len(days) > 40:
        rates = _smoothed(days, rates)
    low = 0
    high = len(days) - 1
    several = days[-1] - days[0] > 1.2 * _YEAR
    if several:
        low, high = _latest_wave(days, rates)
    wave = slice(low, high + 1)
    counted_before = values[low - 1] if low and not level else 0
    size = float(max(values[wave].max() - counted_before, 1))
    growth = _growth(days[wave], rates[wave])
    has_peaked = bool(rates[high] < 0.7 * rates[wave].max())
    return Outline(int(days[low]), int(days[high]), growth, size, bool(low), has_peaked)


def _smoothed(days: np.typing.NDArray[np.intp], rates: Floats) -> Floats:
    """Return the mean over the week around each report."""
    low = np.searchsorted(days, days - 3)
    high = np.searchsorted(days, days + 3, "right")
    sums = np.concatenate([[0], np.cumsum(rates)])
    return np.asarray((sums[high] - sums[low]) / (high - low))


def _latest_wave(days: np.typing.NDArray[np.intp], rates: Floats) -> tuple[int, int]:
    """Return the reports around the last year's peak, out to where it is quiet or quietest."""
    peak = int(np.argmax(np.where(days > days[-1] - _YEAR, rates, -1)))
    floored = np.maximum(rates, _QUIET * rates[peak])
    from_peak = days - days[peak]
    is_near = np.abs(from_peak) <= _YEAR / 2
    before = np.flatnonzero(is_near & (from_peak <= 0))[::-1]
    after = np.flatnonzero(is_near & (from_peak >= 0))
    first = before[floored[before].argmin()]
    last = after[floored[after].argmin()]
    return int(first), int(last)


def _growth(days: np.typing.NDArray[np.intp], rates: Floats) -> float:
    """Return the slope of the logarithm until it first comes near the peak; else about one
    wave's."""
    top = int(np.argmax(rates >= 0.7 * rates.max()))
    rising = np.flatnonzero(rates[: top + 1] > 0)
    slowest = 3 / max(days[-1] - days[0], 10)
    if len(rising) < 3:
        return float(2 * slowest)
    return float(np.clip(np.polyfit(days[rising], np.log(rates[rising]), 1)[0], slowest, 2))
