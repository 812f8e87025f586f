"""All regions' new counts, period by period, as they were known on one day."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from episweep.forecasting.history import History
from episweep.regions.periods import Period
from episweep.study.arrays import Floats
from episweep.study.ticks import Tick

Days = NDArray[np.int64]

MOST_LAG = 3  # periods from a region's last count to the origin
YEAR = 365.25
_LATE_TRUST = 3  # how many of a region's own revisions those of all regions are worth
_LATE_LIMIT = 0.4  # a larger revision, in logarithms, is an accident and not a habit


@dataclass(frozen=True)
class Calendar:
    """The days on which periods end. Days are counted from `start`."""

    start: dt.date
    length: int  # 0 for calendar months
    anchor: int = 0  # any day on which a period ends

    @classmethod
    def of(cls, histories: Sequence[History], monthly: bool) -> "Calendar":
        """That of the reports. Its length is 1 if they are daily, or come at no fixed interval."""
        days = np.flatnonzero(np.isfinite([x.series[x.name] for x in histories]).any(axis=0))
        days = days[-30:]
        days = np.setdiff1d(days, Period.of(days).off_beat(days))
        length = 0 if monthly else max(1, int(np.gcd.reduce(np.diff(days))))
        return cls(histories[0].study.start, length, int(days[-1]))

    @property
    def noun(self) -> str:
        return {0: "month", 7: "week"}.get(self.length, f"{self.length} days")

    def ends(self, first: int, last: int) -> Days:
        if self.length:
            return np.arange(first + (self.anchor - first) % self.length, last + 1, self.length)
        tomorrow = np.datetime64(self.start) + np.arange(first, last + 1) + 1
        return np.flatnonzero(tomorrow == tomorrow.astype("datetime64[M]")) + first

    def after(self, day: int, count: int) -> Days:
        return self.ends(day + 1, day + count * (self.length or 31))[:count]

    def latest(self, day: int) -> int:
        return int(self.ends(day - (self.length or 31), day)[-1])

    def day_of_year(self, days: Days) -> Floats | None:
        if isinstance(self.start, Tick):
            return None
        dates = np.datetime64(self.start) + days
        return np.asarray((dates - dates.astype("datetime64[Y]")).astype(float) + 1)


@dataclass(frozen=True)
class Panel:
    calendar: Calendar
    codes: list[str]
    ends: Days
    counts: Floats  # [period, region]; NaN if unknown
    people: Floats
    parts: NDArray[np.bool_]  # the regions that are no sum of others
    late: Floats  # by how much each region's last count will be revised, to judge by earlier ones
    doubts: Floats  # as `History.doubt`

    @classmethod
    def of(cls, histories: Sequence[History], calendar: Calendar, day: int) -> "Panel":
        """Nothing after `day` is read."""
        ends = calendar.ends(0, min(day, histories[0].last_day))
        counts = np.transpose([each.per_period(ends, day) for each in histories])
        parts = np.array([not (x.region.whole or x.region.sum_of) for x in histories])
        parts |= not parts.any()
        # Where most parts have not reported, their total means nothing.
        reported = np.isfinite(counts[:, parts]).mean(axis=1) >= 0.5
        counts[np.ix_(~reported, ~parts)] = np.nan
        known = np.flatnonzero(reported)
        span = slice(known[0], known[-1] + 1) if len(known) else slice(0)
        people = np.array([each.region.population for each in histories], float)
        codes = [each.region.code for each in histories]
        late, doubts = np.ones(len(codes)), np.array([each.doubt for each in histories])
        return cls(calendar, codes, ends[1:][span], counts[span], people, parts, late, doubts)

    def learning_from(self, earlier: Sequence["Panel"]) -> "Panel":
        """With `late`, from how the last counts of earlier versions have been revised since."""
        pairs = []
        for version in earlier:
            if len(version.ends) and version.ends[-1] in self.ends[:-1]:
                today = self.counts[np.searchsorted(self.ends, version.ends[-1])]
                pairs.append((version.aligned(self.codes)[-1], today))
        first, now = np.reshape(pairs, (-1, 2, len(self.codes))).transpose(1, 0, 2)
        known = np.isfinite(first + now)
        if not known.any():
            return self
        change = np.where(known, np.log((now + 5) / (first + 5)), 0).clip(-_LATE_LIMIT, _LATE_LIMIT)
        # Each region's mean revision is shrunk toward that of all.
        usual = np.average(change[known], weights=np.sqrt(first[known] + 1))
        own = (change.sum(axis=0) + _LATE_TRUST * usual) / (known.sum(axis=0) + _LATE_TRUST)
        return replace(self, late=np.exp(own))

    def aligned(self, codes: Sequence[str]) -> Floats:
        """The counts of these regions; NaN for one that is not here."""
        places = {code: i for i, code in enumerate(self.codes)}
        padded = np.pad(self.counts, [(0, 0), (0, 1)], constant_values=np.nan)
        return np.asarray(padded[:, [places.get(code, -1) for code in codes]])

    def only(self, chosen: NDArray[np.bool_]) -> "Panel":
        codes = [code for code, kept in zip(self.codes, chosen, strict=True) if kept]
        parts = self.parts[chosen] | (not self.parts[chosen].any())
        own = self.counts[:, chosen], self.people[chosen], parts, self.late[chosen]
        return Panel(self.calendar, codes, self.ends, *own, self.doubts[chosen])

    def earlier(self, periods: int) -> "Panel":
        stop = len(self.ends) - periods
        return replace(self, ends=self.ends[:stop], counts=self.counts[:stop])

    @property
    def lags(self) -> Days:
        """For each region, the periods at the end that it lacks."""
        known = np.isfinite(self.counts[::-1])
        return np.where(known.any(axis=0), known.argmax(axis=0), 10**6)

    def completed(self) -> "Panel":
        """With late reports added, and no gap. A region that lags follows the others."""
        counts, periods = self.counts.copy(), np.arange(len(self.ends))
        counts[-1] *= self.late
        for column in counts.T:
            known = np.isfinite(column)
            column[:] = np.interp(periods, periods[known], column[known])
        trend = counts[:, self.lags == 0].sum(axis=1) + 1
        for column, lag in zip(counts.T, self.lags, strict=True):
            column[-1 - lag :] *= trend[-1 - lag :] / trend[-1 - lag]
        return replace(self, counts=counts)

    @property
    def weights(self) -> Floats:
        """Of the regions, in their common trend."""
        weights: Floats = np.sqrt(self.people) * self.parts
        return weights / float(weights.sum())

    @property
    def is_seasonal(self) -> bool:
        """Whether a year or more is known, with high periods far above the quiet ones."""
        quiet, high = np.quantile((self.counts / self.people) @ self.weights, [0.2, 0.95])
        return bool(self.ends[-1] - self.ends[0] >= 360 and high > 3 * quiet)


def root(counts: Floats) -> Floats:
    """The scale on which members give their centre and spread."""
    return np.asarray((np.maximum(counts, 0) + 1) ** 0.25)
