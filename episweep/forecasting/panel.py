"""All regions' new counts, period by period, as they were known on one day."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Days, Floats
from episweep.core.calendar import Calendar
from episweep.core.errors import InputError
from episweep.core.periods import Period
from episweep.forecasting.history import History, scale_to_counts
from episweep.regions.outliers import Reports

_TOLD_PERIODS = 12  # an earlier outlier hardly moves a forecast
FEWEST_COUNTS = 3  # of a region that is forecast by period
MOST_PERIODS_BEHIND = 3  # from a region's last count to the origin


def calendar_of(histories: Sequence[History], monthly: bool) -> Calendar:
    """Return that of the reports. Its length is 1 if they are daily, or irregular."""
    days = np.flatnonzero(np.isfinite([x.series[x.name] for x in histories]).any(axis=0))
    days = days[-30:]
    monthly = monthly or Period.of_latest(histories[0].study.start.toordinal() + days).monthly
    days = np.setdiff1d(days, Period.of(days).off_beat(days))
    length = 0 if monthly else max(1, int(np.gcd.reduce(np.diff(days))))
    calendar = Calendar(histories[0].study.start, length, int(days[-1]))
    if monthly and not np.isin(days, calendar.ends(days[0], days[-1])).any():
        raise InputError(
            "A forecast by month needs whole months, but no report is dated on a month's last "
            "day. If each is dated on its month's first, set `dated: start` under `data`."
        )
    return calendar


@dataclass(frozen=True)
class Panel:
    calendar: Calendar
    codes: list[str]
    ends: Days
    counts: Floats  # [period, region]; NaN if unknown
    people: (
        Floats  # the regions' relative sizes: the populations behind counts, or else their means
    )
    parts: NDArray[np.bool_]  # the regions that are no sum of others
    nowcast_cvs: Floats  # as `History.nowcast_cv`
    histories: Mapping[str, History]

    @classmethod
    def of(cls, histories: Sequence[History], calendar: Calendar, day: int) -> "Panel":
        """Gather the regions' counts. Nothing after `day` is read."""
        ends = calendar.ends(0, min(day, histories[0].last_day))
        counts = np.transpose([history.per_period(ends, day) for history in histories])
        parts = np.array([not (x.region.whole or x.region.sum_of) for x in histories])
        parts |= not parts.any()
        # Where most parts have not reported, their total means nothing. Some have stopped for good.
        is_known = np.isfinite(counts[:, parts])
        reported = is_known[:, _still_reporting(is_known)].mean(axis=1) >= 0.5
        counts[np.ix_(~reported, ~parts)] = np.nan
        known = np.flatnonzero(reported)
        span = slice(0)
        if len(known):
            span = slice(known[0], known[-1] + 1)
        people = np.array([history.region.population for history in histories], float)
        if np.isnan(people).any() or not all(x.counts_people for x in histories):
            in_counts = counts * scale_to_counts(counts)
            people = np.nansum(in_counts, axis=0) / np.isfinite(counts).sum(axis=0).clip(1) + 1
        codes = [history.region.code for history in histories]
        nowcast_cvs = np.array([history.nowcast_cv for history in histories])
        by_code = dict(zip(codes, histories, strict=True))
        return cls(
            calendar, codes, ends[1:][span], counts[span], people, parts, nowcast_cvs, by_code
        )

    def aligned(self, codes: Sequence[str]) -> Floats:
        """Return the counts of these regions; NaN for one that is not here."""
        places = {code: i for i, code in enumerate(self.codes)}
        padded = np.pad(self.counts, [(0, 0), (0, 1)], constant_values=np.nan)
        return np.asarray(padded[:, [places.get(code, -1) for code in codes]])

    def only(self, chosen: NDArray[np.bool_]) -> "Panel":
        codes = [code for code, is_chosen in zip(self.codes, chosen, strict=True) if is_chosen]
        parts = self.parts[chosen] | (not self.parts[chosen].any())
        columns = self.counts[:, chosen], self.people[chosen], parts, self.nowcast_cvs[chosen]
        return Panel(self.calendar, codes, self.ends, *columns, self.histories)

    def earlier(self, periods: int) -> "Panel":
        stop = len(self.ends) - periods
        return replace(self, ends=self.ends[:stop], counts=self.counts[:stop])

    @property
    def lags(self) -> Days:
        """The number of periods that each region lacks at its end."""
        known = np.isfinite(self.counts[::-1])
        return np.where(known.any(axis=0), known.argmax(axis=0), 10**6)

    def completed(self) -> "Panel":
        """Return it without gaps. A region that lags follows the others."""
        counts = self.counts.copy()
        periods = np.arange(len(self.ends))
        for column in counts.T:
            known = np.isfinite(column)
            column[:] = np.interp(periods, periods[known], column[known])
        trend = counts[:, self.lags == 0].sum(axis=1) + 1
        for column, lag in zip(counts.T, self.lags, strict=True):
            column[-1 - lag :] *= trend[-1 - lag :] / trend[-1 - lag]
        return replace(self, counts=counts)

    def without_outliers(self) -> tuple["Panel", dict[str, str]]:
        """Return it with the trend in place of each outlier, and what to say of recent ones."""
        counts = self.counts.copy()
        ends = self.calendar.start.toordinal() + self.ends
        spans = np.diff(self.ends, prepend=self.calendar.latest(int(self.ends[0]) - 1))
        notes = {}
        for code, column, cv in zip(self.codes, counts.T, self.nowcast_cvs, strict=True):
            reports = Reports(ends, spans, column.copy(), (ends == ends[-1]) * cv**2)
            expected = reports.expected_in_outliers()
            is_outlier = np.isfinite(expected)
            column[is_outlier] = expected[is_outlier]
            expected[:-_TOLD_PERIODS] = np.nan
            if np.isfinite(expected).any():
                notes[code] = reports.describe(expected)
        return replace(self, counts=counts), notes

    @property
    def weights(self) -> Floats:
        """Each region's weight in their common trend."""
        weights: Floats = np.sqrt(self.people) * self.parts
        return weights / float(weights.sum())

    @property
    def is_seasonal(self) -> bool:
        """Whether a year or more is known, with high periods far above the quiet ones."""
        quiet, high = np.quantile((self.counts / self.people) @ self.weights, [0.2, 0.95])
        return bool(self.ends[-1] - self.ends[0] >= 360 and high > 3 * quiet)


def _still_reporting(is_known: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark the regions with a count in the last few periods in which any has one."""
    periods = np.flatnonzero(is_known.any(axis=1))
    if not len(periods):
        return np.ones(is_known.shape[1], bool)
    return np.asarray(is_known[max(periods[-1] - MOST_PERIODS_BEHIND, 0) :].any(axis=0))


def root(counts: Floats) -> Floats:
    """Return counts on the scale on which members give their centre and spread."""
    return np.asarray((np.maximum(counts, 0) + 1) ** 0.25)
