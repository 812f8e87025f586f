"""Telling a file's format by its content, and reading it as a table."""

import hashlib
from pathlib import Path
from typing import TYPE_CHECKING

from episweep.core import limits
from episweep.core.errors import InputError
from episweep.core.text import decode, read_bytes
from episweep.regions.files.formats.archives import unpack
from episweep.regions.files.formats.cells import Table
from episweep.regions.files.formats.delimited import read_delimited
from episweep.regions.files.formats.frames import checksum_of, from_frame, read_parquet
from episweep.regions.files.formats.records import is_json, read_records
from episweep.regions.files.formats.workbooks import read_workbook
from episweep.study.inputs import Input
from episweep.study.sources import File

if TYPE_CHECKING:
    import pandas as pd


def read_table(path: Path, file: File) -> Table:
    name = path.name
    notes = list[str]()
    content = read_bytes(path, limits.DATA_BYTES, "data file")
    sha256 = hashlib.sha256(content).hexdigest()
    content = unpack(content, name, file.member, notes)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or locked Excel file. Save it as .xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        table = read_workbook(content, name, file.sheet)
    elif content.startswith(b"PAR1"):
        table = read_parquet(content, name)
    else:
        _check_lines(content, name)
        text = decode(content, name, file.encoding)
        if not (file.encoding or text.isascii()) and len(text.encode()) > len(content):
            notes.append("not UTF-8 (set `encoding` if names look wrong)")
        del content
        table = (
            read_records(text, name, file.member) if is_json(text) else read_delimited(text, name)
        )
    table.sha256 = sha256
    table.notes = notes + table.notes
    return _checked(table, 1 if isinstance(file, Input) else 2)


def frame_table(frame: "pd.DataFrame") -> Table:
    table = from_frame(frame, "the DataFrame")
    table.sha256 = checksum_of(table)
    return _checked(table, 2)


def _check_lines(content: bytes, name: str) -> None:
    if max(content.count(b"\n"), content.count(b"\r")) > limits.DATA_LINES:
        raise InputError(
            f"{name} is over the limit of {limits.DATA_LINES:,} lines. Keep only what the study "
            "needs."
        )


def _checked(table: Table, least: int) -> Table:
    if len(table) < least:
        raise InputError(f"{table.name} holds no table. It needs a header row, and rows of data.")
    return table
