"""A file as columns of cells, before anything is known about their meaning."""

import datetime as dt
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import count, islice, zip_longest
from typing import Any

import numpy as np

from episweep.core import limits
from episweep.core.arrays import Indices
from episweep.core.errors import InputError
from episweep.regions.files.formats.coded import Coded

Cell = str | float  # a float where the file itself says that the cell is a number
NumberedRow = tuple[int, list[Cell]]  # with its line number
Batch = tuple[Iterable[int], Sequence[Sequence[Any]]]  # some lines, and their rows

BATCH_ROWS = 5000


@dataclass(eq=False)
class Table:
    """A file's cells, without its blank rows. Titles and the header are rows like any other."""

    name: str
    columns: list[Coded[Cell]]  # "" beyond the end of a short row
    lines: Indices
    lengths: Indices  # of the rows as they were written, with any empty cells at their ends
    sha256: str = ""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, at: int) -> NumberedRow:
        cells = [column[at] for column in self.columns[: self.lengths[at]]]
        return int(self.lines[at]), padded(cells, int(self.lengths[at]))

    def head(self, rows: int | None = None) -> list[NumberedRow]:
        return [self.row(at) for at in range(len(self))[:rows]]

    def head_texts(self, rows: int) -> list[list[str]]:
        return [list(map(text_of, row)) for _, row in self.head(rows)]

    def has_cell(self, cell: Cell) -> bool:
        return any(cell in column.values for column in self.columns)


def padded(cells: list[Cell], length: int) -> list[Cell]:
    return cells + [""] * (length - len(cells))


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def as_cell(value: Any) -> Cell:
    if value is None or value != value:
        return ""
    if isinstance(value, dt.date):
        return value.isoformat()[:10]
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return str(value).strip()


def check_size(cells: int, name: str, unpacked: int = 0) -> None:
    if cells > limits.DATA_CELLS or unpacked > limits.DATA_BYTES:
        raise InputError(
            f"{name} is over the limit of {limits.DATA_CELLS:,} cells or "
            f"{limits.DATA_BYTES // 2**20} MiB unpacked. Keep only what the study needs."
        )


def from_columns(name: str, columns: list[Coded[Cell]], lines: Indices, lengths: Indices) -> Table:
    filled = np.zeros(len(lines), dtype=bool)
    for column in columns:
        filled |= column.codes != (column.values.index("") if "" in column.values else -1)
    if not filled.all():
        columns = [x.take(filled) for x in columns]
        lines = lines[filled]
        lengths = lengths[filled]
    return Table(name, columns, lines, lengths)


def from_rows(name: str, rows: Iterable[NumberedRow]) -> Table:
    def batches() -> Iterable[Batch]:
        remaining = iter(rows)
        while batch := list(islice(remaining, BATCH_ROWS)):
            yield [line for line, _ in batch], [cells for _, cells in batch]

    return from_batches(name, batches(), lambda cell: cell)


def from_batches(name: str, batches: Iterable[Batch], clean: Callable[[Any], Cell]) -> Table:
    """Gather a table, holding only one batch as Python's rows at a time.

    `clean` is applied to distinct values.
    """
    places: list[defaultdict[Any, int]] = []
    pieces: list[list[Indices]] = []
    lines = [np.zeros(0, np.int32)]
    lengths = [np.zeros(0, np.int32)]
    rows_so_far = 0
    for line_numbers, rows in batches:
        lines.append(np.fromiter(line_numbers, np.int32, len(rows)))
        lengths.append(np.fromiter(map(len, rows), np.int32, len(rows)))
        width = _filled_width(rows, lengths[-1], len(places))
        check_size((rows_so_far + len(rows)) * width, name)
        while len(places) < width:
            places.append(defaultdict(count(1).__next__, {"": 0}))
            pieces.append([np.zeros(rows_so_far, np.int32)])
        cells = zip_longest(*rows, fillvalue="")
        for known, codes in zip(places, pieces, strict=True):
            column = next(cells, [""] * len(rows))
            codes.append(np.fromiter(map(known.__getitem__, column), np.int32, len(rows)))
        rows_so_far += len(rows)
    columns = []
    for known, codes in zip(places, pieces, strict=True):
        coded = Coded.tidied(list(known), np.concatenate(codes))
        columns.append(coded.map(clean))
    return from_columns(name, columns, np.concatenate(lines), np.concatenate(lengths))


def _filled_width(rows: Sequence[Sequence[Any]], lengths: Indices, least: int) -> int:
    """Return the columns that these rows need. Empty cells at their ends need none."""
    for at in np.flatnonzero(lengths > least).tolist():
        row = rows[at]
        length = len(row)
        while length > least and row[length - 1] == "":
            length -= 1
        least = max(least, length)
    return least
