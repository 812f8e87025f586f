"""From reported counts to one value a day: repeats, parts, blanks and running totals."""

import datetime as dt
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from math import isnan
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from episweep.errors import InputError, listing
from episweep.regions.parts import Part, without_totals
from episweep.study.lattice import Floats
from episweep.study.sources import Counts


class Report(NamedTuple):
    day: int  # ordinal
    value: float  # NaN for a blank
    line: int
    row: int  # equal for rows that are equal in every cell


@dataclass
class Series:
    """Values by day from the ordinal `first`, NaN where missing, and what a reader should know."""

    first: int
    values: Floats
    notes: list[str] = field(default_factory=list)

    def date(self, index: int) -> dt.date:
        return dt.date.fromordinal(self.first + int(index))

    def between(self, first: int, days: int) -> Floats:
        index = np.arange(days) + first - self.first
        inside = (index >= 0) & (index < len(self.values))
        return np.where(inside, self.values[np.where(inside, index, 0)], np.nan)


def guess_counts(groups: Iterable[list[Report]]) -> Counts | None:
    """Running totals hardly ever fall; daily counts fall about as often as they rise."""
    steps = np.array(
        [
            b.value - a.value
            for reports in groups
            for a, b in pairwise(sorted(r for r in reports if not isnan(r.value)))
            if a.day != b.day
        ]
    )
    falls, rises = -steps[steps < 0], steps[steps > 0]
    often, far = len(falls) / max(len(falls) + len(rises), 1), falls.sum() / max(rises.sum(), 1)
    if often <= 0.05 or (far <= 0.15 and often <= 0.25) or (len(falls) == 1 and far <= 0.25):
        return "cumulative"
    return "daily" if len(falls) >= 3 and often >= 0.25 and far >= 0.3 else None


@dataclass(frozen=True)
class Assembly:
    """How one file's reports of one series become values."""

    file: str
    counts: Counts
    repeats: str | None
    first: int
    listed: NDArray[np.bool_]  # the days on which the file has any row
    strata: Sequence[bool]  # which of the dividing columns are ages or sexes

    def series(self, parts: Mapping[Part, list[Report]], what: str) -> Series:
        series = Series(self.first, np.full(len(self.listed), np.nan))
        values = {p: self._values(r, what, series, len(parts) > 1) for p, r in parts.items()}
        values, notes = without_totals(values, self.strata, f"{self.file}, {what}")
        series.notes += notes
        total = np.sum(list(values.values()), axis=0)
        if self.counts == "daily":  # a day on which no part has a row is no report
            days = np.array([r.day for reports in parts.values() for r in reports]) - self.first
            after = np.arange(len(total)) > days.min()
            total[after & ~np.isin(np.arange(len(total)), days)] = np.nan
        if len(values) > 1:
            members = {" ".join(filter(None, part)) or "(unnamed)": x for part, x in values.items()}
            series.notes += missing_members(members)
        series.values = total
        return series

    def _values(self, reports: list[Report], what: str, series: Series, is_part: bool) -> Floats:
        by_day: dict[int, list[Report]] = {}
        for report in reports:
            by_day.setdefault(report.day - self.first, []).append(report)
        values = np.full(len(self.listed), np.nan)
        for day, same in by_day.items():
            values[day] = same[0].value if len(same) == 1 else self._merge(same, what)
        if self.counts == "daily" and (repeated := sum(len(s) > 1 for s in by_day.values())):
            series.notes.append(
                f"has several rows on {days_text(repeated)}, taken as parts of a day"
            )
        if self.counts != "daily" and (values < 0).any():
            date = series.date(np.flatnonzero(values < 0)[0])
            series.notes.append(f"is negative on {date}, which is taken as missing")
            values[values < 0] = np.nan
        known = np.flatnonzero(np.isfinite(values))
        if not len(known):
            return values
        start = known[0]
        if self.counts == "daily":
            blanks = [day for day in by_day if day > start and isnan(values[day])]
            if blanks:
                series.notes.append(
                    f"is blank on {days_text(len(blanks))} from {series.date(min(blanks))}; "
                    "later totals count only what was reported"
                )
            values = np.where(self.listed, np.nancumsum(values), np.nan)
            values[blanks] = np.nan
        earlier = np.flatnonzero(self.listed[:start])
        week = known[known <= start + 7][-1]
        if (
            self.counts != "daily"
            and not is_part
            and values[start] > max(20, values[week] - values[start])
        ):
            # The count did not begin here, the reporting did. Days without a row stay missing.
            earlier = earlier[np.isin(earlier, list(by_day))]
            if len(earlier):
                series.notes.append(
                    f"starts at {values[start]:,.0f} on {series.date(start)}, and the blanks "
                    "before are taken as 0 (use `fit_from` to leave them out)"
                )
        values[earlier] = 0
        return values

    def _merge(self, same: list[Report], what: str) -> float:
        filled = [report for report in same if not isnan(report.value)]
        distinct = list({report.row: report for report in filled}.values())
        where = f"{self.file}, lines {listing((r.line for r in same), 4)}"
        day = dt.date.fromordinal(same[0].day)
        if not filled:
            return np.nan
        if self.repeats == "sum":
            return sum(report.value for report in filled)
        if self.counts == "daily" and self.repeats is None:
            if len([r for r in filled if r.value]) > len([r for r in distinct if r.value]):
                raise InputError(
                    f"{where}: the same row for {what} on {day} appears twice. Set `repeats: sum` "
                    "if they are parts of the day's count, or `repeats: drop` if they are copies."
                )
            return sum(report.value for report in filled)
        if len({report.value for report in filled}) > 1:
            raise InputError(
                f"{where}: conflicting duplicates for {what} on {day}: "
                f"{listing((f'{r.value:g}' for r in filled), 4)}. Remove the wrong row. If the "
                "rows are parts of one region, name what tells them apart in `part_columns`."
            )
        return filled[0].value


def missing_members(members: Mapping[str, Floats]) -> list[str]:
    """Why a sum is missing on days for which some of its members have a value."""
    someone = np.isfinite(list(members.values())).any(axis=0)
    gaps = {name: np.isnan(values) & someone for name, values in members.items()}
    if not (names := [name for name, gap in gaps.items() if gap.any()]):
        return []
    days = int(np.any(list(gaps.values()), axis=0).sum())
    return [f"is missing on {days_text(days)} because {listing(names, 5)} is missing"]


def falls(values: Floats) -> list[tuple[int, float, float]]:
    """The index of each report that is below the one before, with both values."""
    known = np.flatnonzero(np.isfinite(values))
    return [(int(b), values[a], values[b]) for a, b in pairwise(known) if values[b] < values[a]]


def repair_falls(values: Floats) -> Floats:
    """Lower each value to the least that follows it: a later revision is the better figure."""
    return np.where(np.isnan(values), np.nan, np.fmin.accumulate(values[::-1])[::-1])


def days_text(count: int) -> str:
    return f"{count} day{'s' * (count != 1)}"
