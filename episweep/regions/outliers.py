"""Reports that no epidemic explains: a backlog, a holiday's dip, or one wild value.

Infections change smoothly, so such reports leave the trend abruptly and come back to it. The trend
is a smoothing spline of the logarithms, with a factor for each weekday. Each short run of reports
is then tested as an intervention (de Jong and Penzer, 1998), and the clearest is taken out first.
"""

import datetime as dt
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from episweep.core.arrays import Days, Floats, Mask
from episweep.core.errors import listing
from episweep.core.tables import readable
from episweep.core.ticks import Tick, from_ordinal
from episweep.regions.notes import Note
from episweep.regions.nowcast.completeness import Completeness
from episweep.regions.series.daily import Series

DISCOUNTED = "is discounted"  # by which a page knows these notes from others
_REPORTS = 100  # the latest, which are looked at
_FEWEST_REPORTS = 8
_MOST_RUNS = 8
_LONGEST_RUN = 5  # days
_CLEAR = 4  # standard errors
_CLEAR_AT_HOLIDAYS = 2.5
_LEAST_RISE = 2.0  # times the trend
_LEAST_LAST_RISE = 3.0  # with no later report, it may be a wave that has begun
_LEAST_DIP = 1.3  # the trend, in times the report
_LEAST_EXCESS = 50  # cases; fewer may be one cluster
_ABRUPT = 0.6  # of a run's distance from the trend, that its edges must jump
_DAILY_BENDING = 0.02**2 / 7  # the variance that the growth rate gains in a day
_LEAST_NOISE = 0.03  # of a logarithm
_LARGE_COUNT = 1000  # what is no count is treated as one of this size


@dataclass(frozen=True)
class Reports:
    """Some reports of one series, in order."""

    ends: Days  # the ordinal of each one's last day
    spans: Days  # the days that each adds up; 1 for a level
    values: Floats
    variances: ArrayLike = 0.0  # relative ones, of values that a nowcast has completed

    def expected_in_outliers(self, least_dip: float = _LEAST_DIP) -> Floats:
        """Return what the trend gives in place of each outlier, and NaN for the other reports."""
        expected = np.full(len(self.values), np.nan)
        usable = np.flatnonzero(self.values >= 0)[-_REPORTS:]
        if len(usable) >= _FEWEST_REPORTS and self.values[usable].any():
            variances = np.broadcast_to(self.variances, self.values.shape)
            chosen = Reports(
                self.ends[usable], self.spans[usable], self.values[usable], variances[usable]
            )
            expected[usable] = _Screen(chosen, least_dip).expected()
        return expected

    def describe(self, expected: Floats) -> str:
        """Say which reports are discounted. The series' name goes before it."""
        places = np.flatnonzero(np.isfinite(expected))
        worst = places[np.abs(self.values - expected)[places].argmax()]
        dates = listing(map(from_ordinal, self.ends[places][::-1]), 6)
        reported, usual = (readable(float(f"{x[worst]:.3g}")) for x in (self.values, expected))
        return (
            f"{DISCOUNTED} on {dates}, as a backlog, a holiday or an error: about {reported} on "
            f"{from_ordinal(self.ends[worst])}, where the trend has {usual}. If that is real, set "
            "`outliers: keep` under `data`"
        )


class _Run(NamedTuple):
    strength: float  # its t statistic, over the least that would count
    first: int
    stop: int


class _Screen:
    def __init__(self, reports: Reports, least_dip: float) -> None:
        self._least_dip = least_dip
        self._reports = reports
        values = reports.values
        are_counts = np.all(np.abs(values - values.round()) < 1e-6) or np.any(reports.variances)
        self._scale = 1.0 if are_counts else _LARGE_COUNT / np.median(values[values > 0])
        self._counts = values * self._scale + 0.5
        self._logs = np.log(self._counts / reports.spans)
        self._period = float(np.median(np.diff(reports.ends)))

        noise, bending = self._roughness()
        weekdays = reports.ends % 7
        are_days = reports.spans < 7
        self._of_weekdays = (weekdays[:, None] == weekdays) * np.outer(are_days, are_days) * 1.0
        self._of_trend = _spline_covariance(reports.ends - reports.spans / 2, bending)
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(self._counts, 3, "reflect"), 7)
        around = np.median(windows, axis=1)
        self._noise = noise + 1 / np.sqrt(self._counts * around) + np.asarray(reports.variances)
        self._at_holidays = _at_holidays(reports.ends, reports.spans)

    def _roughness(self) -> tuple[float, float]:
        """Return the variances of the noise and of the trend's bending, which outliers leave be."""
        is_daily = self._period == 1 and len(self._logs) > 14
        lag = 7 if is_daily else 1
        second_differences = np.diff(self._logs[lag:] - self._logs[:-lag])
        variance = (1.48 * np.median(np.abs(second_differences))) ** 2
        if self._period < 7:
            return max(variance / 4, _LEAST_NOISE**2), _DAILY_BENDING
        variance = max(variance, 12 * _LEAST_NOISE**2)
        return variance / 12, variance / self._period**3

    def expected(self) -> Floats:
        left_out = np.zeros(len(self._logs), bool)
        covariance = self._of_trend + self._of_weekdays
        for _ in range(_MOST_RUNS):
            precision = np.linalg.inv(covariance + np.diag(self._noise + 1e6 * left_out))
            runs = self._runs(precision, left_out)
            if not runs:
                break
            _, first, stop = max(runs)
            left_out[first:stop] = True
        trend = np.exp(covariance @ precision @ self._logs) * self._reports.spans
        last_good = np.flatnonzero(~left_out)[-1]
        if self._period >= 7:  # the wave may have turned since
            trend[last_good:] = np.minimum(trend[last_good:], self._counts[last_good])
        return np.where(left_out, np.maximum(trend - 0.5, 0) / self._scale, np.nan)

    def _runs(self, precision: Floats, left_out: Mask) -> list[_Run]:
        """Return the runs that stand out from the trend of all the other reports."""
        count = len(self._logs)
        scores = precision @ self._logs
        adjusted = self._logs - self._of_weekdays @ scores
        runs = []
        for length in range(1, max(int(_LONGEST_RUN / self._period), 1) + 1):
            firsts = np.arange(1, count - length + 1)
            places = np.arange(count)
            members = (places >= firsts[:, None]) & (places < firsts[:, None] + length)
            information = ((members @ precision) * members).sum(axis=1)
            offsets = members @ scores / information
            is_holiday_dip = (offsets < 0) & (members @ self._at_holidays)
            needed = np.where(is_holiday_dip, _CLEAR_AT_HOLIDAYS, _CLEAR)
            strengths = np.abs(offsets) * np.sqrt(information) / needed
            for i in np.flatnonzero((strengths > 1) & ~(members @ left_out)):
                run = _Run(strengths[i], firsts[i], firsts[i] + length)
                if self._is_large(run, offsets[i]) and _is_abrupt(
                    run, offsets[i], adjusted, left_out
                ):
                    runs.append(run)
        return runs

    def _is_large(self, run: _Run, offset: float) -> bool:
        if offset < 0:
            return bool(np.exp(-offset) >= self._least_dip)
        counts = self._counts[run.first : run.stop]
        usual = counts * np.exp(-offset)
        if run.stop < len(self._counts):
            return bool(np.exp(offset) >= _LEAST_RISE and (counts - usual).sum() >= _LEAST_EXCESS)
        is_established = usual.mean() >= _LEAST_EXCESS / 10
        return bool(np.exp(offset) >= _LEAST_LAST_RISE and is_established)


def _is_abrupt(run: _Run, offset: float, logs: Floats, left_out: Mask) -> bool:
    """Tell whether all its reports stand apart from the next good ones on either side."""
    good = np.flatnonzero(~left_out)
    neighbours = [*good[good < run.first][-1:], *good[good >= run.stop][:1]]
    jumps = logs[run.first : run.stop, None] - logs[neighbours]
    shares = jumps / offset
    return bool(shares.mean(axis=0).min() >= _ABRUPT and shares.min() >= _ABRUPT * 2 / 3)


def _spline_covariance(times: Floats, bending: float) -> Floats:
    """Return that of an integrated random walk, from an unknown level and slope."""
    times = times - times[0]
    earlier = np.minimum.outer(times, times)
    later = np.maximum.outer(times, times)
    of_bending = bending * earlier**2 * (3 * later - earlier) / 6
    of_first_slope = 0.1 * earlier * later
    of_first_level = 400
    return np.asarray(of_bending + of_first_slope + of_first_level)


def _at_holidays(ends: Days, spans: Days) -> Mask:
    """Mark the reports that cover Christmas, New Year or Easter, which slow most offices."""
    from dateutil.easter import easter

    first = from_ordinal(ends[0])
    if isinstance(first, Tick):
        return np.zeros(len(ends), bool)
    holidays = []
    for year in range(first.year, from_ordinal(ends[-1]).year + 1):
        sunday = easter(year).toordinal()
        holidays += [sunday - 2, sunday + 1]
        holidays += [dt.date(year, *day).toordinal() for day in ((1, 1), (12, 25), (12, 26))]
    days_before_end = ends[:, None] - np.array(holidays)
    return np.asarray(((days_before_end >= 0) & (days_before_end < spans[:, None])).any(axis=1))


def without_outliers(series: Series, is_level: bool, late: Completeness | None) -> Series:
    """Make a series' outliers unknown. A report that is not final is judged as completed."""
    shares = np.ones(len(series.values))
    variances = np.zeros(len(series.values))
    if late:
        shares = late.by_day(late.shares, series, 1)
        variances = late.by_day(late.share_variances, series, 0)
    befores, ends, values = series.reports(is_level)
    with np.errstate(all="ignore"):
        completed = np.where(shares[ends] > 0, values / shares[ends], np.nan)
    reports = Reports(series.first + ends, ends - befores, completed, variances[ends])
    expected = reports.expected_in_outliers()
    is_outlier = np.isfinite(expected)
    if not is_outlier.any():
        return series

    days = np.zeros(len(series.values), bool)
    for before, end in zip(befores[is_outlier], ends[is_outlier], strict=True):
        days[before + 1 : end + 1] = True
    note = Note.on(reports.ends[is_outlier], reports.describe(expected))
    return replace(series.with_unknown(days, is_level), notes=[*series.notes, note])
