"""CSV and its kin: finding the separator, and splitting the text into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import accumulate, chain, islice
from typing import Any

import numpy as np

from episweep.core.errors import InputError
from episweep.regions.files.dates import looks_like_date
from episweep.regions.files.formats.cells import (
    BATCH_ROWS,
    Batch,
    Cell,
    Table,
    check_size,
    from_batches,
    from_columns,
)
from episweep.regions.files.formats.coded import Coded

_SEPARATORS = "\t;|,"  # on a tie the comma loses: it may be a decimal mark
_BLOCK = 2**20  # characters
_LARGE = 2**20  # characters
_SHORTEST_LINE = 8  # on average; below that, most rows are blank
_LINE_END = re.compile(r"\r\n?|\n")


def read_delimited(text: str, name: str) -> Table:
    declared = re.match(r'"?sep=([^\r\n"])"?\s*\n', text[:20], re.IGNORECASE)
    separator = declared[1] if declared else max(_SEPARATORS, key=partial(_merit, text))
    check_size(text.count(separator), name)
    table = _read_rectangle(text, separator, name) if len(text) > _LARGE else None
    return table or from_batches(name, _batches(text, separator, name), str.strip)


def _read_rectangle(text: str, separator: str, name: str) -> Table | None:
    """Read with pyarrow, which is several times faster. None unless each line is one full row.

    Titles, short rows and cells that span lines are left to `csv`, which knows their lines.
    """
    import pyarrow as pa
    from pyarrow import compute
    from pyarrow import csv as arrow_csv

    ending = text[-_BLOCK:]
    rows = text.count("\n") + 1 - ending[len(ending.rstrip("\r\n")) :].count("\n")
    if f'{separator} "' in text or '\n "' in text or len(text) < _SHORTEST_LINE * rows:
        return None
    if "\r" in text and text.count("\r") != text.count("\r\n"):
        return None
    try:
        names = [str(i) for i, _ in enumerate(next(_reader(text, separator)))]
        options = (
            arrow_csv.ReadOptions(column_names=names, use_threads=False),
            arrow_csv.ParseOptions(delimiter=separator),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
        pieces: list[list[Any]] = [[] for _ in names]
        for block in _blocks(text):
            read = arrow_csv.read_csv(pa.BufferReader(block.encode()), *options)
            for chunks, cells in zip(pieces, read.columns, strict=True):
                chunks += compute.utf8_trim_whitespace(cells).dictionary_encode().chunks
    except (ValueError, csv.Error):
        return None
    if len(names) < 2 or sum(map(len, pieces[0])) != rows:
        return None
    columns: list[Coded[Cell]] = []
    while pieces:  # each is freed as soon as it is coded
        coded = pa.chunked_array(pieces.pop(0)).combine_chunks()
        pa.default_memory_pool().release_unused()
        columns.append(Coded.tidied(coded.dictionary.to_pylist(), np.array(coded.indices)))
    lines = np.arange(1, rows + 1, dtype=np.int32)
    return from_columns(name, columns, lines, np.full(rows, len(names), np.int32))


def _batches(text: str, separator: str, name: str) -> Iterator[Batch]:
    reader = _reader(text, separator)
    done = 0
    while True:
        rows: list[list[str]] = []
        try:
            rows.extend(islice(reader, BATCH_ROWS))  # on an error, it holds the rows before that
        except csv.Error as error:
            raise _misquoted(name, _lines(rows, done, separator, name)[-1], str(error)) from None
        if not rows:
            return
        one_line_each = reader.line_num - done == len(rows)
        lines = range(done + 1, done + 1 + len(rows))
        if any(map(any, rows)):
            yield lines if one_line_each else _lines(rows, done, separator, name)[:-1], rows
        done = reader.line_num


def _lines(rows: list[list[str]], done: int, separator: str, name: str) -> list[int]:
    """Return the line on which each row begins, and the one after the last: a cell may span
    lines."""
    spans = [1 + len(_LINE_END.findall(" ".join(row))) for row in rows]
    lines = list(accumulate(spans, initial=done + 1))
    for line, span, row in zip(lines, spans, rows, strict=False):
        if span > 1 and _swallows_rows(row, separator):
            raise _misquoted(name, line, "a quote is never closed")
    return lines


def _misquoted(name: str, line: int, problem: str) -> InputError:
    return InputError(f"{name}, line {line}: {problem}. Check the quotation marks on that line.")


def _reader(text: str, separator: str) -> Any:
    lines = chain.from_iterable(io.StringIO(block, newline="") for block in _blocks(text))
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _blocks(text: str) -> Iterator[str]:
    """Whole lines, a block at a time: StringIO takes four bytes for each character."""
    start = 0
    while start < len(text):
        end = _LINE_END.search(text, start + _BLOCK)
        stop = end.end() if end else len(text)
        if stop - start > 20 * _BLOCK:
            raise csv.Error("a line never ends")
        yield text[start:stop]
        start = stop


def _swallows_rows(row: list[str], separator: str) -> bool:
    """Whether a cell that spans lines holds rows of the table, and not just a long note."""
    lines = (line.split(separator) for cell in row for line in cell.splitlines()[1:])
    later_cells = (cell.strip() for cells in lines for cell in cells[1:])
    return any(cell.isdigit() or looks_like_date(cell) for cell in later_cells)


def _merit(text: str, separator: str) -> tuple[int, int]:
    try:
        head = islice(_reader(text[:100_000], separator), 100)
        rows = [row for row in head if len(row) > 1]
    except csv.Error:
        return 0, 0

    def has_date(row: list[str]) -> bool:
        return any(looks_like_date(cell.strip()) for cell in row[:60])

    dated = sum(map(has_date, rows))
    return dated, max(Counter(map(len, rows)).values(), default=0)
