"""How often a series is reported, and so on which days a report is due."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Days

_MONTH = range(28, 32)


@dataclass(frozen=True)
class Period:
    days: int = 0  # 0 if reports come at no fixed interval
    monthly: bool = False

    @classmethod
    def of(cls, days: Days) -> "Period":
        """Find the period from the distinct days of some reports, in order."""
        steps = np.diff(days)
        if not len(steps):
            return cls(1)
        if np.isin(steps, _MONTH).mean() >= 0.5 and steps.min() >= 28 and np.any(steps % 28):
            return cls(30, monthly=True)
        common = int(np.gcd.reduce(steps))
        if np.mean(steps == common) >= 1 / 3:
            return cls(common)
        usual = cls(int(np.median(steps)))
        few_are_odd = len(usual.off_beat(days)) <= max(1, len(days) // 20)
        regular = len(days) >= 5 and np.mean(steps == usual.days) >= 0.5
        return usual if regular and few_are_odd else cls()

    @classmethod
    def of_latest(cls, days: Days) -> "Period":
        """Return the period of all the days, or else that of the last few."""
        period = cls.of(days)
        return period if period.days else cls.of(days[-4:])

    def off_beat(self, days: Days) -> Days:
        """Return the days that fall between those on which most reports come."""
        if self.days < 2 or self.monthly:
            return days[:0]
        phases = days % self.days
        return np.extract(phases != np.bincount(phases).argmax(), days)

    @property
    def noun(self) -> str:
        return "month" if self.monthly else {1: "day", 7: "week"}.get(self.days, "period")

    @property
    def adjective(self) -> str:
        if self.noun != "period":
            return {"day": "daily", "week": "weekly", "month": "monthly"}[self.noun]
        return f"every {self.days} days" if self.days else "irregular"

    def due(self, days: Days, first: int, last: int) -> Days:
        """Return the days from `first` to `last` on which a series with reports on `days` owes
        one."""
        if not self.days:
            return days
        if self.monthly:
            return _months(days, first, last)
        odd = self.off_beat(days)
        beat = np.setdiff1d(days, odd)[0]
        due = np.arange(first + (beat - first) % self.days, last + 1, self.days)
        if len(odd):  # an odd date takes the place of a report that is missing beside it
            replaced = (np.abs(due[:, None] - odd) < self.days).any(axis=1) & ~np.isin(due, days)
            return np.union1d(due[~replaced], odd)
        if self.days == 1:  # daily reporting often gives way to weekly
            weekly = np.convolve(np.diff(days, prepend=days[0]) == 7, np.ones(3), "full") == 3
            for end in np.flatnonzero(weekly):
                inside = (due > days[end - 3]) & (due < days[end])
                due = due[~inside | np.isin(due, days)]
        return due

    def before(self, day: int) -> int:
        """Return the day on which the period before `day`'s ended."""
        if self.monthly:
            date = dt.date.fromordinal(day)
            at_end = (date + dt.timedelta(days=1)).day == 1
            return day - (date.day if at_end else (date - dt.timedelta(days=date.day)).day)
        return day - max(self.days, 1)


def period_noun(days: int) -> str:
    if days in _MONTH:
        return "month"
    return {1: "day", 7: "week"}.get(days, f"{days} days")


def _months(days: Days, first: int, last: int) -> Days:
    """Return each report's own day, and the last day of each month without one."""
    epoch = dt.date(1970, 1, 1).toordinal()

    def months(ordinals: Days) -> NDArray[np.datetime64]:
        return (ordinals - epoch).astype("datetime64[D]").astype("datetime64[M]")

    lacking = np.setdiff1d(months(np.arange(first, last + 1)), months(days))
    ends = (lacking + 1).astype("datetime64[D]").astype(np.int64) + epoch - 1
    return np.union1d(days, ends[ends <= last])
