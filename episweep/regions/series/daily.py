"""One region's observed series, day by day."""

import datetime as dt
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Days, Floats
from episweep.core.errors import listing
from episweep.core.messages import counted
from episweep.core.periods import Period
from episweep.core.ticks import from_ordinal


@dataclass
class Series:
    """Values by day from the ordinal `first`, NaN where missing. New counts are a running total."""

    first: int
    values: Floats
    notes: list[str] = field(default_factory=list)
    period: Period = field(default_factory=lambda: Period(1))
    due: NDArray[np.bool_] | None = None  # the days that owe a report; None for every day
    # Where new counts are unknown, the total of those that are known; NaN on all other days.
    gaps: Floats | None = None
    since: int | None = None  # for new counts, the last day before those that are counted
    late: bool = False  # the first count is so large that there must have been earlier ones
    batched: NDArray[np.bool_] | None = None  # the days whose counts come with a later report
    holidays: NDArray[np.bool_] | None = None
    is_final: bool = True  # or else its last counts are left out if they are plainly incomplete

    def date(self, index: int) -> dt.date:
        return from_ordinal(self.first + int(index))

    def between(self, first: int, days: int) -> "Series":
        """Return the same series on other days."""
        index = np.arange(days) + first - self.first
        inside = (index >= 0) & (index < len(self.values))

        def moved(values: NDArray[np.generic], outside: float) -> Floats:
            return np.where(inside, values[np.where(inside, index, 0)], outside)

        values = moved(self.values, np.nan)
        gaps = None if self.gaps is None else moved(self.gaps, np.nan)
        if (
            gaps is not None
            and self.gaps is not None
            and np.isfinite(self.gaps[: max(first - self.first, 0)]).any()
        ):
            # Every later total lacks those counts, so only the rise from the first one is known.
            anchor = np.flatnonzero(np.isfinite(values) | np.isfinite(gaps))[:1]
            gaps[anchor] = np.fmax(gaps, values)[anchor]
        due = None if self.due is None else moved(self.due, self.period.days == 1) > 0
        batched = None if self.batched is None else moved(self.batched, False) > 0
        return replace(
            self,
            first=first,
            values=values,
            notes=[*self.notes],
            due=due,
            gaps=gaps,
            batched=batched,
            holidays=None if self.holidays is None else moved(self.holidays, False) > 0,
        )

    def without(self, days: NDArray[np.bool_] | None) -> "Series":
        """Return the series with no report on these days, and none due.

        The next report then covers them.
        """
        if days is None:
            return self
        due = ~days if self.due is None else self.due & ~days
        return replace(self, values=np.where(days, np.nan, self.values), due=due)

    def with_unknown(self, days: NDArray[np.bool_], is_level: bool) -> "Series":
        """Return the series in which nothing is known of these days."""
        if is_level:
            return self.without(days)
        gaps = np.full(len(days), np.nan) if self.gaps is None else self.gaps
        return replace(self, gaps=np.where(days, self.known_so_far(), gaps))

    def reports(self, is_level: bool) -> tuple[Days, Days, Floats]:
        """Return each known report's day before, its last day, and its new count or level."""
        if is_level:
            days = np.flatnonzero(np.isfinite(self.values))
            return days - 1, days, self.values[days]
        totals = self.values if self.gaps is None else np.fmax(self.gaps, self.values)
        days = np.flatnonzero(np.isfinite(totals))
        is_known = np.ones(len(totals), bool) if self.gaps is None else np.isnan(self.gaps)
        chosen = is_known[days[1:]]
        return days[:-1][chosen], days[1:][chosen], np.diff(totals[days])[chosen]

    def unknown_before_counting(self) -> "Series":
        """Make the days before the first period a gap, so that the first count stands alone."""
        if self.since is None or not 0 <= self.since - self.first < len(self.values):
            return self
        gaps = np.full(len(self.values), np.nan) if self.gaps is None else self.gaps.copy()
        gaps[: self.since - self.first + 1] = 0
        return replace(self, gaps=gaps)

    @property
    def lacking(self) -> NDArray[np.bool_]:
        """The days on which a report is due and there is none."""
        return np.isnan(self.values) & (True if self.due is None else self.due)

    def known_so_far(self) -> Floats:
        """Return the total of what has been reported, on every day."""
        totals = self.values if self.gaps is None else np.fmax(self.gaps, self.values)
        latest = np.maximum.accumulate(np.where(np.isfinite(totals), np.arange(len(totals)), -1))
        return np.where(latest >= 0, totals[latest], 0.0)


def combine(
    members: Mapping[str, Series], formula: Callable[[Mapping[str, Floats]], Floats]
) -> Series:
    """Return a sum or other formula of series on the same days.

    It is unknown wherever one of them is.
    """
    parts = list(members.values())
    values = {name: series.values for name, series in members.items()}
    longest = max(parts, key=lambda series: series.period.days)
    result = replace(longest, values=formula(values), gaps=None)
    result.notes = missing_members(values, longest.period.noun)
    result.since = max((x.since for x in parts if x.since is not None), default=None)
    result.late = any(series.late for series in parts)
    result.is_final = any(series.is_final for series in parts)
    batched = [series.batched for series in parts if series.batched is not None]
    result.batched = np.any(batched, axis=0) if batched else None
    if batched:
        result.notes.append("has a part that is reported in batches, so it is fitted in those too")
    unknown = [np.isfinite(series.gaps) for series in parts if series.gaps is not None]
    if unknown:
        totals = formula({name: series.known_so_far() for name, series in members.items()})
        result.gaps = np.where(np.any(unknown, axis=0), totals, np.nan)
    return result


def missing_members(members: Mapping[str, Floats], noun: str) -> list[str]:
    """Why a sum is missing on days for which some of its members have a value."""
    someone = np.isfinite(list(members.values())).any(axis=0)
    gaps = {name: np.isnan(values) & someone for name, values in members.items()}
    names = [name for name, gap in gaps.items() if gap.any()]
    names = [name for name in names if np.isnan(members[name]).all()] or names
    if not names:
        return []
    days = int(np.any(list(gaps.values()), axis=0).sum())
    return [f"is missing on {counted(days, noun)} because {listing(names, 5)} is missing"]


def falls(values: Floats) -> list[tuple[int, float, float]]:
    """Return the index of each report that is below the one before, with both values."""
    known = np.flatnonzero(np.isfinite(values))
    before = values[known[:-1]]
    after = values[known[1:]]
    fell = after < before
    days = known[1:][fell]
    return list(zip(days.tolist(), before[fell], after[fell], strict=True))


def describe_falls(series: Series) -> str:
    """Describe a series' falls in words; empty if it never falls."""
    drops = falls(series.values)
    if not drops:
        return ""
    index, before, after = max(drops, key=lambda fall: fall[1] - fall[2])
    times = f"{len(drops)} times, most " if len(drops) > 1 else ""
    return f"falls {times}from {before:,.0f} to {after:,.0f} on {series.date(index)}"


def repair_falls(values: Floats) -> Floats:
    """Lower each value to the least that follows it: a later revision is the better figure."""
    return np.where(np.isnan(values), np.nan, np.fmin.accumulate(values[::-1])[::-1])
