"""A table's cells as tidy reports: a day, a value and a line for each region and part."""

import datetime as dt
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from episweep.core.arrays import Days, Floats, Indices
from episweep.core.errors import InputError, brief, listing
from episweep.core.messages import counted
from episweep.core.text import fold
from episweep.core.ticks import from_ordinal
from episweep.regions.files import vocabulary
from episweep.regions.files.columns.roles import Roles
from episweep.regions.files.columns.values import ValueColumn
from episweep.regions.files.columns.versions import version_days
from episweep.regions.files.columns.week_starts import Dating
from episweep.regions.files.formats.cells import Cell, text_of
from episweep.regions.files.formats.coded import Coded, first_rows, groups, zipped
from episweep.regions.files.increments import rows_add_up
from episweep.regions.files.numbers import Chooser, bounds_in, is_missing, read_numbers
from episweep.regions.files.published import REPORT, Published
from episweep.regions.files.triangles import days_after_delay, report_days
from episweep.regions.notes import Note
from episweep.study.inputs import Input
from episweep.study.sources import Source

_MIXER = np.int64(6364136223846793005)  # odd, and large enough to spread the bits
SINGLE = "all"  # the region of a file that names none


class Rows:
    """What each row says about its counts.

    Nothing dated or published after `until` is looked at, so it cannot shape how the rest is read.
    """

    def __init__(self, roles: Roles, source: Source, until: dt.date | None) -> None:
        self.roles = roles
        self.sheet = roles.sheet
        self.source = source
        self.labels: dict[str, str] = {}  # each region as first spelt, by folded name
        self.choices = list[str]()
        self.warnings = list[str]()
        self.censored = set[str]()  # the series with values such as <5
        self.settled: dict[str, Any] = {}  # the keys of `data` that say what was guessed
        self.published: list[int] = []  # every version in the file, up to `as_of`
        cut = min(filter(None, [until, source.as_of]), default=dt.date.max)
        self.as_of = None if cut == dt.date.max else cut.toordinal()
        self.versions = self._keep_published(cut)
        self.ordinals = self._read_times(cut)
        sheet = self.sheet
        places = roles.places
        self.days = roles.clock.texts(sheet).by_row(lambda x: self.ordinals.get(x, 0), np.int64)
        self.regions = Coded.repeat(SINGLE, len(sheet))
        if places.column is not None:
            self.regions = sheet.texts(places.column)
        spelt: dict[str, str] = {}

        def as_first_spelt(label: str) -> str:
            return spelt.setdefault(fold(label), label)

        parts = [sheet.texts(i).map(as_first_spelt) for i in places.parts]
        self.parts = zipped(parts, len(sheet))
        self._check_unnamed()

    def _keep_published(self, cut: dt.date) -> Days:
        sheet = self.sheet
        column = self.roles.version
        if column is None:
            return np.zeros(len(sheet), np.int64)
        if vocabulary.is_delay(sheet.header[column]):
            versions = days_after_delay(self.roles, self.source)
        elif self.source.is_line_list:
            versions, unknown = report_days(self.roles, self.source)
            if unknown:
                self.choices.append(
                    f"{counted(unknown, 'row')} without a report date take the usual delay"
                )
        else:
            versions = version_days(sheet, column, self.source)
        every = np.unique(versions[versions > 0]).tolist()
        self.published = [x for x in every if x <= (self.source.as_of or dt.date.max).toordinal()]
        known = (versions > 0) & (versions <= cut.toordinal())
        if not known.any():
            raise InputError(
                f"{sheet.name} holds nothing that was published by {cut}: its first version is of "
                f"{from_ordinal(min(every, default=1))}. Choose a later `as_of`."
            )
        self.sheet = sheet.only(known)
        versions = versions[known]
        latest = from_ordinal(int(versions.max()))
        self.choices.append(f"versions in '{sheet.header[column]}', as of {latest}")
        return versions

    def _read_times(self, cut: dt.date) -> dict[str, int]:
        sheet = self.sheet
        clock = self.roles.clock
        headed = {
            value.column or 0: value.date for value in self.roles.values.columns if value.date
        }
        lines = dict.fromkeys(headed.values(), sheet.header_line)
        ordinals, how = clock.ordinals(
            lines or sheet.first_lines(clock.texts(sheet)), sheet.name, self.source
        )
        self.settled |= clock.settled(how)
        if self.roles.dating.unsure:
            how += ", taken for each week's last day (set `dated: start` for its first)"
        if clock.columns:
            self.choices.insert(0, f"dates in '{clock.header}'{how}")
        elif self.roles.dating != Dating():
            self.choices.insert(0, f"dates{how}")
        self._check_repeated_headers({i: ordinals[text] for i, text in headed.items()})
        known = {text: day for text, day in ordinals.items() if day <= cut.toordinal()}
        if not known:
            raise InputError(
                f"{sheet.name} has no dated rows{f' up to {cut}' if ordinals else ''}."
            )
        return known

    def _check_repeated_headers(self, days: dict[int, int]) -> None:
        for day, times in Counter(days.values()).items():
            if times > 1 and not self.source.repeats:
                first, *others = (i for i in days if days[i] == day)
                same = all(self.sheet.cells(i).same_as(self.sheet.cells(first)) for i in others)
                names = listing(f"{i + 1} ('{self.sheet.header[i]}')" for i in (first, *others))
                error = InputError(
                    f"{self.sheet.name}: the columns {names} are all for {from_ordinal(day)}. "
                    "Correct the header, or remove the wrong column."
                )
                if not same:
                    raise error
                self.roles.if_added = error

    def _check_unnamed(self) -> None:
        sheet = self.sheet.only(self.regions.where(lambda region: not region))
        counts = np.zeros(len(sheet), dtype=bool)
        for value in self.roles.values.columns if len(sheet) else ():
            counts |= value.column is None or ~sheet.cells(value.column).where(is_missing)
        unnamed = sheet.lines()[counts].tolist()
        message = f"{self.sheet.name}: counts without a region on lines {listing(unnamed, 4)}"
        if len(unnamed) > len(self.regions) / 5 and not self.source.region_column:
            raise InputError(f"{message}. Fill in the region on every row.")
        if unnamed:
            self.warnings.append(f"{message} are left out.")

    def reports(self, columns: Sequence[ValueColumn], choose: Chooser | None = None) -> Published:
        """Return all versions of the reports.

        `choose` gives a number for a censored value, which is otherwise taken as suppressed.
        """
        rows, which, days, regions = self._cells(columns)
        records = np.empty(len(rows), REPORT)
        records["day"] = days
        records["line"] = self.sheet.lines()[rows]
        records["row"] = self._identities()[rows]
        line_list = self.source.is_line_list
        records["value"] = 1 if line_list else self._numbers(columns, which, rows, choose)

        keys = regions.map(fold)
        for key, first in zip(keys.values, keys.firsts, strict=True):
            self.labels.setdefault(key, " ".join(regions[first].split()))
        series = groups([keys, self.parts.codes[rows]], len(rows))
        versions = self.versions[rows]
        firsts = first_rows(series, int(series.max(initial=-1)) + 1)
        firsts = firsts[firsts < len(rows)].tolist()
        places = {series[first]: (keys[first], self.parts[rows[first]]) for first in firsts}
        published = Published(series, versions, records, places)
        if not choose:
            self._note_suppressed(columns, which, rows, published)
        return replace(published, is_additive=True) if self._adds_up(published) else published

    def _adds_up(self, published: Published) -> bool:
        if self.roles.version is None:
            return self.source.is_line_list
        if self.source.versions:
            return self.source.versions == "add"
        names_editions = vocabulary.is_version(self.sheet.header[self.roles.version])
        is_line_list = self.source.is_line_list
        return rows_add_up(published.entries, is_line_list, names_editions, self.sheet.name)

    def _note_suppressed(
        self, columns: Sequence[ValueColumn], which: Indices, rows: Indices, published: Published
    ) -> None:
        """Warn of values that are withheld, and note those that are censored."""
        places = np.flatnonzero(np.isinf(published.reports["value"]))
        if not len(places):
            return
        by_column = [self.sheet.cells(value.column or 0) for value in columns]
        cells = [by_column[which[i]][rows[i]] for i in places]
        is_censored = np.array([bool(bounds_in(cell)) for cell in cells], dtype=bool)
        if is_censored.any():
            self.censored.add(columns[0].series)
            marks = _marks(compress(cells, is_censored))
            self.choices.append(
                f"{marks} censored: a likelihood takes the range, and totals lack it"
            )
        hidden = places[~is_censored]
        if len(hidden):
            marks = _marks(compress(cells, ~is_censored))
            reports = published.reports[hidden]
            text = (
                f"{self._where(columns)}: {marks} stands for a suppressed value, and is taken as "
                f"missing ({counted(len(hidden), 'cell')}, the first on line "
                f"{reports['line'].min()}). Totals hold only the other values."
            )
            regions = [published.places[number][0] for number in published.series[hidden]]
            self.warnings.append(Note.on(reports["day"], text, regions))

    def _where(self, columns: Sequence[ValueColumn]) -> str:
        if len(columns) > 1:
            return self.sheet.name
        return f"{self.sheet.name}, column '{self.sheet.header[columns[0].column or 0]}'"

    def _cells(
        self, columns: Sequence[ValueColumn]
    ) -> tuple[Indices, Indices, Indices, Coded[str]]:
        """Return the row, the place in `columns`, the day and the region of each cell that is read.

        A cell's day and region are in its column's header, or else in its row.
        """
        names = Coded.of(["", *(v.region or "" for v in columns), *self.regions.values])
        above = names.codes[1 : len(columns) + 1, None]
        regions = np.where(above, above, names.codes[len(columns) + 1 :][self.regions.codes])
        days = np.maximum.outer([self.ordinals.get(v.date or "", 0) for v in columns], self.days)
        is_read = (regions > 0) & (days > 0)
        if self.roles.values.measure is not None:
            is_read &= self.sheet.folded(self.roles.values.measure).where(
                lambda x: x == columns[0].label
            )
        which, rows = np.array(np.nonzero(is_read), np.int32)
        return rows, which, days[is_read], Coded.tidied(names.values, regions[is_read])

    def _identities(self) -> Indices:
        """Return a hash of each row's cells."""
        hashes = np.zeros(len(self.sheet), np.int64)
        for column in self.sheet.table.columns:
            hashes *= _MIXER
            hashes += column.codes[self.sheet.rows]
        return hashes

    def _numbers(
        self, columns: Sequence[ValueColumn], which: Indices, rows: Indices, choose: Chooser | None
    ) -> Floats:
        sheet = self.sheet
        by_column = [sheet.cells(value.column or 0) for value in columns]
        pooled = Coded.of(cell for column in by_column for cell in column.values)
        starts = np.cumsum([0, *(len(column.values) for column in by_column)])
        codes = np.stack([column.codes for column in by_column])[which, rows] + starts[which]
        cells = Coded.tidied(pooled.values, pooled.codes[codes])
        lines = sheet.lines()[rows]
        first_lines = dict(zip(cells.values, lines[cells.firsts].tolist(), strict=True))
        are_counts = not isinstance(self.source, Input)
        numbers = read_numbers(first_lines, self._where(columns), self.source.decimal, are_counts)
        values = numbers.values
        if choose:
            values = values | {cell: choose(x) for cell, x in numbers.intervals.items()}
        elif numbers.note:
            self.choices.append(numbers.note)
            self.settled["decimal"] = numbers.mark
        return cells.by_row(values.__getitem__, float)


def _marks(cells: Iterable[Cell]) -> str:
    texts = dict.fromkeys(map(text_of, cells))
    return listing(map(brief, texts), 4)
