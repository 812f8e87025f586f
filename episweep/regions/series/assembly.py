"""From a region's reports to one value a day: repeats, parts, blanks and running totals."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Days, Floats, Mask
from episweep.core.errors import InputError, listing
from episweep.core.messages import counted
from episweep.core.periods import Period
from episweep.core.ticks import from_ordinal
from episweep.regions.files.published import PartLabels, ReportRecords
from episweep.regions.files.vocabulary import Ratio
from episweep.regions.notes import Note
from episweep.regions.series.batches import batched_days
from episweep.regions.series.daily import Series, missing_members
from episweep.regions.series.holidays import holidays_in
from episweep.regions.series.parts import Parts, is_remainder, label_of
from episweep.study.sources import Counts, Source

_LARGE = 5  # a first report of this many is not where the count began
_USUAL = 0.8  # a part with a row in this share of its region's reports owes one every time


@dataclass(frozen=True)
class Assembly:
    """How one file's reports of one series become values."""

    file: str
    counts: Counts
    source: Source
    listed: Days  # the days on which the file has any row
    parts: Parts
    ratio: Ratio | None  # what its column's title says
    is_tallied: bool = False  # from rows that each bring some cases, so that its zeros are real

    @property
    def first(self) -> int:
        return int(self.listed[0])

    @property
    def days(self) -> int:
        return int(self.listed[-1]) - self.first + 1

    @cached_property
    def period(self) -> Period:
        return Period.of(self.listed)

    def series(self, parts: Mapping[PartLabels, ReportRecords], region: str, what: str) -> Series:
        days = np.concatenate([reports["day"] for reports in parts.values()])
        series = self._calendar(np.unique(days))
        rows = {part: self._mask(reports["day"]) for part, reports in parts.items()}
        values = {part: self._by_day(reports, what, series) for part, reports in parts.items()}
        if self.counts == "new":
            self._add_up(series, values, rows, region)
        else:
            self._join(series, values, rows, region)
        series = self._without_incomplete(series)
        if self.counts != "level":
            self._find_batches(series)
            series.is_final = self.source.incomplete is not None or self.source.nowcast is not None
        if self.source.holidays:
            series.holidays = holidays_in(self.source.holidays, self.first, self.days)
        return series

    @cached_property
    def complete_days(self) -> int:
        """The days before the periods that `incomplete` leaves out."""
        if not self.source.incomplete:
            return self.days
        due = self.period.due(self.listed, self.first, self.first + self.days - 1)
        complete = due[: -self.source.incomplete]
        if not len(complete):
            return 0
        return int(complete[-1]) - self.first + 1

    def _without_incomplete(self, series: Series) -> Series:
        if not self.source.incomplete:
            return series
        left_out = np.arange(self.days) >= self.complete_days
        gaps = None if series.gaps is None else np.where(left_out, np.nan, series.gaps)
        return replace(series.without(left_out), gaps=gaps)

    def _find_batches(self, series: Series) -> None:
        if series.period.days != 1 or self.source.gaps == "zero" or self.is_tallied:
            return
        batched = batched_days(series.values)
        if batched.any():
            series.batched = batched
            text = (
                f"is reported in batches from {series.date(int(np.argmax(batched)))} on: "
                f"{counted(int(batched.sum()), 'day')} add nothing, and the next report makes up "
                "for them. Each such report is fitted and forecast as the count of several days. "
                "If those zeros are real, set `gaps: zero`"
            )
            series.notes.append(Note.on(self.first + np.flatnonzero(batched), text))

    def _mask(self, days: Days) -> Mask:
        mask = np.zeros(self.days, dtype=bool)
        mask[days - self.first] = True
        return mask

    def _calendar(self, days: Days) -> Series:
        """Return an empty series that knows when its reports are due.

        A region may have its own period.
        """
        period = Period.of(days)
        if len(days) < 4 or period.days < max(self.period.days, 7):
            period = self.period
            days = self.listed
        due = self._mask(period.due(days, self.first, int(self.listed[-1])))
        return Series(self.first, np.full(self.days, np.nan), period=period, due=due)

    def _by_day(self, reports: ReportRecords, what: str, series: Series) -> Floats:
        """Return a value for each day: NaN for a blank or no row, and inf for a suppressed
        value."""
        values = np.full(self.days, np.nan)
        reports = reports[np.argsort(reports["day"], kind="stable")]
        days, at, times = np.unique(
            reports["day"] - self.first, return_index=True, return_counts=True
        )
        values[days] = reports["value"][at]
        for i in np.flatnonzero(times > 1):
            of_one_day = reports[at[i] :][: times[i]]
            values[days[i]] = self._merge(of_one_day, what)
        if self.counts == "new" and (times > 1).any():
            repeated = counted(int((times > 1).sum()), series.period.noun)
            text = f"has several rows on {repeated}, taken as parts of its count"
            series.notes.append(Note.on(self.first + days[times > 1], text))
        if self.counts != "new" and (values < 0).any():
            date = series.date(np.flatnonzero(values < 0)[0])
            text = f"is negative on {date}, which is taken as missing"
            series.notes.append(Note.on(self.first + np.flatnonzero(values < 0), text))
            values[values < 0] = np.inf
        return values

    def _join(
        self,
        series: Series,
        values: dict[PartLabels, Floats],
        rows: dict[PartLabels, Mask],
        region: str,
    ) -> None:
        """Add up the parts of a running total or a level.

        The sum is missing wherever one of them is.
        """
        for part, by_day in values.items():
            if len(values) > 1 and is_remainder(part):
                by_day[np.isnan(by_day) & self._mask(self.listed)] = 0
            elif not self.parts.is_total(part) or len(values) == 1:
                self._fill_start(by_day, rows[part], series, len(values) > 1)
            by_day[np.isinf(by_day)] = np.nan
        members = self.parts.members(values, region, series.notes, self.file)
        series.values = np.sum(list(members.values()), axis=0)
        if len(members) > 1:
            named = {label_of(part): by_day for part, by_day in members.items()}
            series.notes += missing_members(named, series.period.noun)
        elif len(values) > 1 and np.isfinite(series.values).any():
            self._fill_start(series.values, np.any(list(rows.values()), axis=0), series, False)

    def _fill_start(self, values: Floats, rows: Mask, series: Series, is_part: bool) -> None:
        """Before its first report a total is 0, unless the reporting began later than the count."""
        known = np.flatnonzero(np.isfinite(values))
        if not len(known):
            return
        start = known[0]
        earlier = self._mask(self.listed) & np.isnan(values) & (np.arange(self.days) < start)
        if series.due is not None:
            earlier &= series.due
        if _is_large(values[start]):
            if (earlier & rows).any():
                series.notes.append(
                    f"starts at {values[start]:,.0f} on {series.date(start)}, so the blanks before "
                    "that are unknown, and are left out"
                )
            earlier &= is_part & ~rows  # a part that is not yet listed holds nobody
        values[earlier] = 0

    def _add_up(
        self,
        series: Series,
        values: dict[PartLabels, Floats],
        rows: dict[PartLabels, Mask],
        region: str,
    ) -> None:
        """Turn new counts into their running total, and find the gaps in it."""
        reported = np.any(list(rows.values()), axis=0)
        assert series.due is not None
        for part, by_day in values.items():
            sparse = rows[part].sum() < _USUAL * reported.sum() or is_remainder(part)
            if sparse and not self.parts.is_total(part):
                unlisted = reported & ~rows[part]
                lapsed = _lapses(part, by_day, rows, reported)
                by_day[unlisted & ~lapsed] = 0
                if lapsed.any():
                    date = series.date(int(np.argmax(lapsed)))
                    series.notes.append(f"lacks the part '{label_of(part)}' from {date} on")
            if len(values) > 1 and is_remainder(part):
                by_day[reported & np.isnan(by_day)] = 0
        members = self.parts.members(values, region, series.notes, self.file)
        counts = np.array(list(members.values()))
        empty = [
            label_of(part) for part, by_day in members.items() if not np.isfinite(by_day).any()
        ]
        if empty:
            if len(members) > 1:
                series.notes.append(f"is missing throughout because {listing(empty, 5)} is")
            return
        listed = np.array([rows[part] for part in members])
        suppressed = np.isinf(counts).any(axis=0)
        blank = (np.isnan(counts) & listed).any(axis=0)
        totals = np.cumsum(np.where(np.isfinite(counts), counts, 0).sum(axis=0))
        start = int(np.argmax(reported))
        series.late = _is_large(totals[np.argmax(np.isfinite(counts).all(axis=0))])
        before_first = series.due & (np.arange(self.days) < start)
        absent = series.due & np.isnan(counts).any(axis=0) & ~blank & ~before_first
        shown = reported & ~blank & ~suppressed
        unknown = suppressed | (before_first & series.late)
        if self.source.gaps == "zero":
            shown |= (blank | absent) & ~suppressed
        elif self.source.gaps != "carried":
            unknown |= blank | absent
        _describe_gaps(series, blank, absent, self.source.gaps)
        if self.source.gaps is None:  # a day without a row may well be in the next report
            unknown[_next(reported, absent & ~reported)] = True
        series.values = np.where(shown | (before_first & (not series.late)), totals, np.nan)
        ends = np.flatnonzero(series.due)
        series.since = series.period.before(self.first + int(ends[0]))
        if unknown.any():
            period_end = ends[
                np.minimum(np.searchsorted(ends, np.arange(self.days)), len(ends) - 1)
            ]
            series.gaps = np.where(unknown[period_end], totals, np.nan)

    def _merge(self, same: ReportRecords, what: str) -> float:
        filled = same[~np.isnan(same["value"])]
        values: list[float] = filled["value"].tolist()
        where = f"{self.file}, lines {listing(same['line'].tolist(), 4)}"
        day = from_ordinal(same["day"][0])
        if not values:
            return np.nan
        if self.source.repeats == "sum":
            return sum(values)
        if self.counts == "new" and self.source.repeats is None:
            rows = filled["row"][filled["value"] != 0]
            if len(rows) > len(set(rows)):
                raise InputError(
                    f"{where}: the same row for {what} on {day} appears twice. Set `repeats: sum` "
                    "if they are parts of the day's count, or `repeats: drop` if they are copies."
                )
            return sum(values)
        if len(set(values)) > 1:
            raise InputError(
                f"{where}: conflicting duplicates for {what} on {day}: "
                f"{listing((f'{value:g}' for value in values), 4)}. Remove the wrong row. If the "
                "rows are parts of one region, name what tells them apart in `part_columns`; if "
                "they are parts of a day's new counts, set `counts: new`."
            )
        return values[0]


def _lapses(
    part: PartLabels, counts: Floats, rows: Mapping[PartLabels, Mask], reported: Mask
) -> Mask:
    """Mark the reports for which a part has no row, though its counts before were too large to be
    0.

    A file may well leave out the rows of a small part when there is nothing to report.
    """
    lapsed = np.zeros(len(counts), dtype=bool)
    days = np.flatnonzero(reported)
    if is_remainder(part):
        return lapsed
    edges = np.diff(rows[part][days].astype(int), prepend=0, append=1)
    firsts = {int(np.argmax(has_row[days])) for has_row in rows.values()}
    for stop in np.flatnonzero(edges < 0):
        again = stop + int(np.argmax(edges[stop:] > 0))
        around = counts[np.append(days[max(stop - 3, 0) : stop], days[again : again + 1])]
        renamed = stop in firsts  # another part begins just then
        if stop > 1 and not renamed and np.all(around >= _LARGE):
            lapsed[days[stop:again]] = True
    return lapsed


def _is_large(first: float) -> bool:
    return bool(first >= _LARGE or first % 1)  # a fraction is no count, and implies no zeros


def _next(marked: Mask, days: Mask) -> NDArray[np.intp]:
    """Return for each of `days` the next one that is marked."""
    places = np.flatnonzero(marked)
    following = np.searchsorted(places, np.flatnonzero(days))
    return places[following[following < len(places)]]


def _describe_gaps(series: Series, blank: Mask, absent: Mask, meaning: str | None) -> None:
    for mask, state in ((blank, "is blank"), (absent, "has no row")):
        if meaning is None and mask.any():
            also = ", and so is the next report, which may hold them" if mask is absent else ""
            text = (
                f"{state} on {counted(int(mask.sum()), series.period.noun)} from "
                f"{series.date(int(np.argmax(mask)))}. Those counts are unknown, so they are left "
                f"out of a fit{also}; totals hold only what was reported. If the next report "
                "carries them, set `gaps: carried`; if there were none, `gaps: zero`"
            )
            series.notes.append(Note.on(series.first + np.flatnonzero(mask), text))
