"""One data file, read: the reports of each series and region, and what was chosen on the way."""

import datetime as dt
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from itertools import chain, compress
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from episweep.errors import InputError, listing
from episweep.regions import vocabulary
from episweep.regions.columns import synonyms
from episweep.regions.dates import read_dates
from episweep.regions.layouts import SINGLE, Layout, ValueColumn, find_layout
from episweep.regions.numbers import is_missing, read_numbers
from episweep.regions.parts import Part
from episweep.regions.reports import REPORT, Assembly, Reports, Series, guess_counts
from episweep.regions.tables import Cell, Table
from episweep.study import limits
from episweep.study.lattice import Floats
from episweep.study.sources import Counts, Source
from episweep.study.text import fold

_ORDERS = {"dmy": ", day first", "mdy": ", month first", "ymd": ", year first", "": ""}
T = TypeVar("T")
Indices = NDArray[np.int64]
ByRegion = dict[str, dict[Part, Reports]]  # by folded region name


@dataclass
class DataFile:
    table: Table
    source: Source
    single: bool = False  # it names no regions
    labels: dict[str, str] = field(default_factory=dict)  # as first spelt, by folded name
    synonyms: dict[str, dict[str, str]] = field(default_factory=dict)
    reports: dict[str, ByRegion] = field(default_factory=dict)
    assemblies: dict[str, Assembly] = field(default_factory=dict)
    choices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def keys(self, names: Iterable[str]) -> list[str]:
        """The regions of this file that go by any of `names`."""
        folded = list(dict.fromkeys(map(fold, names)))
        if direct := [name for name in folded if name in self.labels]:
            return direct
        codes = {plain_code(name) for name in folded}
        found = [
            k
            for k, others in self.synonyms.items()
            if codes & set(map(plain_code, others.values()))
        ]
        return found if len(found) == 1 else [k for k in self.labels if plain_code(k) in codes]

    def series(self, name: str, keys: Collection[str]) -> Series | None:
        parts: dict[Part, Reports] = {}
        for key in keys:
            for part, reports in self.reports.get(name, {}).get(key, {}).items():
                parts[part] = np.concatenate([parts[part], reports]) if part in parts else reports
        if not parts:
            return None
        what = f"{name} in {listing(self.labels[key] for key in keys)}"
        return self.assemblies[name].series(parts, what)


def plain_code(name: str) -> str:
    """Spreadsheets drop the zero of `01`."""
    return fold(name).lstrip("0") if name.isdigit() else fold(name)


def read_file(
    table: Table, source: Source, wanted: Collection[str] | None, until: dt.date | None = None
) -> DataFile:
    """Rows after `until` are not looked at, so that they cannot shape how the rest is read."""
    layout = find_layout(table, source, wanted)
    sheet, places = layout.sheet, layout.places
    sheet.check_widths()
    file = DataFile(table, source, choices=[layout.description, *table.notes])
    ordinals, order = read_dates(_date_lines(layout), table.name, source.date_order)
    if not (days := [d for d in ordinals.values() if until is None or d <= until.toordinal()]):
        raise InputError(f"{table.name} has no dated rows{f' up to {until}' * bool(until)}.")
    first, last = min(days), max(days)
    listed = np.isin(np.arange(first, last + 1), days)
    if layout.date_column is not None:
        file.choices.append(f"dates in '{sheet.header[layout.date_column]}'{_ORDERS[order]}")
    if places.column is not None:
        file.choices.append(f"regions in '{sheet.header[places.column]}'")
        file.synonyms = synonyms(sheet, places)
    file.single = places.column is None and all(v.region is None for v in layout.values)
    rows = _Rows(file, layout, {text: day for text, day in ordinals.items() if day <= last})
    for name in dict.fromkeys(value.series for value in layout.values):
        columns = [value for value in layout.values if value.series == name]
        file.reports[name] = rows.reports(columns)
        counts = _counts(file, layout, name, columns)
        file.assemblies[name] = Assembly(
            table.name, counts, source.repeats, first, listed, places.strata(sheet)
        )
    if (
        len(listed) * sum(len(p) for r in file.reports.values() for p in r.values())
        > limits.DATA_CELLS
    ):
        raise InputError(
            f"{table.name} runs from {dt.date.fromordinal(first)} to "
            f"{dt.date.fromordinal(last)}: over {limits.DATA_CELLS:,} daily values in all. "
            "Look for a mistyped year, or keep only the regions you need."
        )
    if any(len(parts) > 1 for reports in file.reports.values() for parts in reports.values()):
        file.choices.append(f"summed over {listing(repr(sheet.header[i]) for i in places.parts)}")
    return file


def _date_lines(layout: Layout) -> dict[str, int]:
    sheet = layout.sheet
    if layout.date_column is None:
        return {value.date or "": sheet.header_line for value in layout.values}
    lines: dict[str, int] = {}
    for text, line in zip(sheet.texts(layout.date_column), sheet.lines(), strict=True):
        lines.setdefault(text, line)
    return lines


class _Rows:
    """What each row says about its counts."""

    def __init__(self, file: DataFile, layout: Layout, ordinals: dict[str, int]) -> None:
        self.file, self.sheet, self.ordinals = file, layout.sheet, ordinals
        sheet, places, count = layout.sheet, layout.places, len(layout.sheet.rows)
        self.regions = [SINGLE] * count if places.column is None else sheet.texts(places.column)
        self.dates = [""] * count if layout.date_column is None else sheet.texts(layout.date_column)
        spelt: dict[str, str] = {}
        parts = [[spelt.setdefault(fold(t), t) for t in sheet.texts(i)] for i in places.parts]
        self.parts = list(zip(*parts, strict=True)) if parts else [()] * count
        self.identities = [hash(tuple(row)) for _, row in sheet.rows]
        self._check_unnamed(layout)

    def _check_unnamed(self, layout: Layout) -> None:
        unnamed = [
            line
            for (line, row), region in zip(self.sheet.rows, self.regions, strict=True)
            if not region
            and not all(is_missing(row[v.column]) for v in layout.values if v.column < len(row))
        ]
        message = f"{self.sheet.name}: counts without a region on lines {listing(unnamed, 4)}"
        if len(unnamed) > len(self.regions) / 5 and not self.file.source.region_column:
            raise InputError(f"{message}. Fill in the region on every row.")
        if unnamed:
            self.file.warnings.append(f"{message} are left out.")

    def reports(self, columns: list[ValueColumn]) -> ByRegion:
        """A cell's day and region are in its column's header, or else in its row."""
        sheet = self.sheet
        names, numbers = _numbered(["", *(v.region or "" for v in columns), *self.regions])
        above, beside = numbers[1 : len(columns) + 1, None], numbers[len(columns) + 1 :]
        regions = np.where(above, above, beside)
        days = np.maximum.outer(
            [self.ordinals.get(v.date or "", 0) for v in columns],
            [self.ordinals.get(date, 0) for date in self.dates],
        )
        kept = (regions > 0) & (days > 0)
        regions, rows = regions[kept], np.nonzero(kept)[1]
        found = np.empty(len(rows), REPORT)
        found["day"], found["row"] = days[kept], np.array(self.identities)[rows]
        found["line"] = np.array(sheet.lines())[rows]
        cells = chain.from_iterable(sheet.cells(value.column) for value in columns)
        where = sheet.name + (f", column '{sheet.header[columns[0].column]}'" * (len(columns) == 1))
        found["value"] = self._numbers(compress(cells, kept.flat), found["line"], where)

        keys, key_of = _numbered(map(fold, names))
        parts, part_of = _numbered(self.parts)
        groups, reports = key_of[regions] * len(parts) + part_of[rows], ByRegion()
        for members in _grouped(groups):
            key, part = divmod(groups[members[0]], len(parts))
            self.file.labels.setdefault(keys[key], " ".join(names[regions[members[0]]].split()))
            reports.setdefault(keys[key], {})[parts[part]] = found[members]
        return reports

    def _numbers(self, cells: Iterable[Cell], lines: Indices, where: str) -> Floats:
        distinct, numbers = _numbered(cells)
        first_lines = lines[np.unique(numbers, return_index=True)[1]].tolist()
        values, note = read_numbers(
            dict(zip(distinct, first_lines, strict=True)), where, self.file.source.decimal
        )
        if note:
            self.file.choices.append(note)
        return np.array([values[cell] for cell in distinct])[numbers]


def _numbered(items: Iterable[T]) -> tuple[list[T], Indices]:
    """The distinct items in order of appearance, and each item's place among them."""
    places: dict[T, int] = {}
    numbers = np.fromiter((places.setdefault(item, len(places)) for item in items), np.int64)
    return list(places), numbers


def _grouped(numbers: Indices) -> list[Indices]:
    """The places of equal numbers, in order of appearance."""
    order = np.argsort(numbers, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(order) else []
    return sorted(groups, key=lambda places: places[0])


def _counts(file: DataFile, layout: Layout, name: str, columns: list[ValueColumn]) -> Counts:
    header = layout.sheet.header[columns[0].column] if len(columns) == 1 and layout.named else ""
    stated = file.source.counts_of(name) or vocabulary.counts_hint(header)
    guess = guess_counts(
        reports for parts in file.reports[name].values() for reports in parts.values()
    )
    # Beds in use rise and fall like daily counts; only a known measure rules that out.
    counts = stated or (
        guess if guess != "daily" or (layout.named and name in vocabulary.MEASURES) else None
    )
    if counts is None:
        raise InputError(
            f"{file.table.name}: {repr(header) if header else 'the series'} falls too often for a "
            "running total. Set `counts` (--counts) to daily, level or cumulative"
            + ("." if layout.named else ", and name the column to read (--column deaths=NAME).")
        )
    if (counts, guess) == ("cumulative", "daily"):
        file.warnings.append(f"{file.table.name}: {name} is read as cumulative but falls often.")
    origin = f" in '{header}'" if header else "" if layout.named else " (assumed: set `series`)"
    reason = "" if stated else " by its shape: set `counts` if not"
    file.choices.append(f"{name}{origin}, {counts}{reason}")
    return counts
