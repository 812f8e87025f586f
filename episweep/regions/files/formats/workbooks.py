"""Excel workbooks as tables."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from episweep.core.errors import InputError, suggest
from episweep.core.text import fold
from episweep.regions.files.formats.cells import NumberedRow, Table, as_cell, check_size, from_rows


def read_workbook(content: bytes, name: str, sheet: str | None) -> Table:
    try:
        import openpyxl
    except ImportError:
        raise InputError("Excel files need openpyxl. Run `pip install openpyxl`.") from None
    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
        check_size(0, name, sum(member.file_size for member in members))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        page = _choose_sheet(book, name, sheet)
        table = from_rows(name, _rows(page, name))
    except InputError:
        raise
    except Exception as error:  # a damaged file fails in many ways
        raise InputError(
            f"{name} is not a readable .xlsx workbook ({error}). Save it again."
        ) from None
    table.notes.append(f"sheet '{page.title}'")
    return table


def _rows(page: Any, name: str) -> Iterator[NumberedRow]:
    page.reset_dimensions()  # some writers state them wrongly
    cells = 0
    for line, row in enumerate(page.iter_rows(values_only=True), 1):
        cells += len(row)
        check_size(cells, name)
        yield line, [as_cell(value) for value in row]


def _choose_sheet(book: Any, name: str, sheet: str | None) -> Any:
    pages = {page.title: page for page in book.worksheets}
    if sheet is not None:
        titles = [title for title in pages if fold(title) == fold(sheet)]
    else:
        sizes = {title: _filled_rows(page) for title, page in pages.items()}
        titles = [title for title, size in sizes.items() if size > 1] or list(pages)[:1]
    if len(titles) != 1:
        problem = f"has no sheet '{sheet}'" if sheet else "has several tables, so set `sheet`"
        raise InputError(f"{name} {problem}. {suggest(sheet or '', titles or pages)}")
    return pages[titles[0]]


def _filled_rows(page: Any) -> int:
    rows = islice(page.iter_rows(values_only=True), 100)
    return sum(len(row) - row.count(None) > 1 for row in rows)
