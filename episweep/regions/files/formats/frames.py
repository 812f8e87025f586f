"""DataFrames and Parquet files as tables."""

import hashlib
import io
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep.core.errors import InputError
from episweep.regions.files.formats.cells import (
    BATCH_ROWS,
    Cell,
    Table,
    as_cell,
    check_size,
    from_columns,
)
from episweep.regions.files.formats.coded import Coded

if TYPE_CHECKING:
    import pandas as pd

_CAUTIOUS_ROWS = 64


def from_frame(frame: "pd.DataFrame", name: str) -> Table:
    check_size(frame.size, name)
    if frame.index.dtype.kind not in "iu" or any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    titles = map(_title, frame.columns)
    columns = [_column(as_cell(title), frame.iloc[:, i]) for i, title in enumerate(titles)]
    lines = np.arange(1, len(frame) + 2)
    return from_columns(name, columns, lines, np.full(len(lines), len(columns), np.int32))


def _title(name: object) -> object:
    """Join the levels of a MultiIndex."""
    return " ".join(map(str, name)) if isinstance(name, tuple) else name


def _column(title: Cell, series: "pd.Series[Any]") -> Coded[Cell]:
    try:
        codes, distinct = series.factorize()
    except TypeError:  # cells that are lists
        codes, distinct = series.astype(str).factorize()
    # A missing value has the code -1, and the title comes first.
    if distinct.dtype.kind == "f" and title and isinstance(title, str):  # distinct as they are
        return Coded.tidied([title, "", *distinct.tolist()], np.append(0, codes + 2))
    cells = Coded.of([title, "", *map(as_cell, distinct.tolist())])
    return Coded.tidied(cells.values, cells.codes[np.append(0, codes + 2)])


def checksum_of(table: Table) -> str:
    """Return the checksum of a table without a file: that of its rows' `repr`, which earlier
    stores have recorded."""
    digest = hashlib.sha256(b"[")
    written = [np.array(list(map(repr, column.values)), object) for column in table.columns]
    for first in range(0, len(table), BATCH_ROWS):
        batch = slice(first, first + BATCH_ROWS)
        cells = (texts[x.codes[batch]] for texts, x in zip(written, table.columns, strict=True))
        rows = zip(
            table.lines[batch].tolist(), map(", ".join, zip(*cells, strict=True)), strict=True
        )
        text = ", ".join(f"({line}, [{row}])" for line, row in rows)
        digest.update(f"{', ' if first else ''}{text}".encode())
    digest.update(b"]")
    return digest.hexdigest()


def read_parquet(content: bytes, name: str) -> Table:
    import pyarrow as pa

    try:
        frame = _arrow_table(content, name).to_pandas(date_as_object=False, use_threads=False)
        pa.default_memory_pool().release_unused()
        table = from_frame(frame, name)
        del frame
        pa.default_memory_pool().release_unused()
        return table
    except InputError:
        raise
    except Exception as error:  # a damaged file fails in many ways
        raise InputError(f"{name} is a damaged Parquet file ({error}). Export it again.") from None


def _arrow_table(content: bytes, name: str) -> Any:
    """Read Parquet.

    Text stays a dictionary, since one long string in every row would fill the memory.
    """
    import pyarrow as pa
    import pyarrow.parquet as pq

    metadata = pq.read_metadata(io.BytesIO(content))
    groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    chunks = [group.column(i) for group in groups for i in range(metadata.num_columns)]
    cells = sum(chunk.num_values for chunk in chunks)
    unpacked = sum(group.total_byte_size for group in groups)
    check_size(cells, name, unpacked)

    leaves = [metadata.schema.column(i) for i in range(metadata.num_columns)]
    by_delta = {chunk.path_in_schema for chunk in chunks if "DELTA" in " ".join(chunk.encodings)}
    texts = [leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"]
    file = pq.ParquetFile(io.BytesIO(content), read_dictionary=sorted({*texts} - by_delta))
    may_swell = by_delta.intersection(texts) or any(
        leaf.max_repetition_level or leaf.path != leaf.name or (leaf.length or 0) > 64
        for leaf in leaves
    )
    if not may_swell:
        return file.read(use_threads=False)
    batches = []
    size = 0
    for batch in pq.ParquetFile(io.BytesIO(content)).iter_batches(
        _CAUTIOUS_ROWS, use_threads=False
    ):
        size += batch.nbytes
        check_size(0, name, size)
        batches.append(batch)
    return pa.Table.from_batches(batches)
