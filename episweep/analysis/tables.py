"""Result tables: from rows to DataFrames, and from there to files."""

import csv
import datetime as dt
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np

from episweep.errors import InputError
from episweep.storage.input_files import InputFiles
from episweep.storage.outputs import check_place, replacing
from episweep.study.loading import PathLike
from episweep.study.ticks import Tick

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]
# A table's attribute of this name gives its columns' types in a Parquet file, as Arrow names them.
PARQUET_TYPES = "parquet_types"


def frame(rows: Sequence[Mapping[str, Any]], simulated: bool = False) -> "pd.DataFrame":
    import pandas as pd  # late: a run that only prints should not wait for it

    table = pd.DataFrame(list(rows))
    for name in table.columns[table.dtypes.map(str) == "object"]:
        present = table[name].dropna()
        if len(present) and all(isinstance(value, dt.date) for value in present):
            table[name] = _as_times(table[name].tolist())
    table.attrs["simulated"] = simulated
    return table


def _as_times(values: list[Any]) -> Any:
    if any(isinstance(value, Tick) for value in values):
        return [value.number if isinstance(value, Tick) else math.nan for value in values]
    # In seconds, since nanoseconds do not reach back before 1678.
    return np.array([x if isinstance(x, dt.date) else None for x in values], "datetime64[s]")


def plain(value: Any) -> Any:
    """A cell as JSON can hold it: a date as text, a missing value as None."""
    if value is None or type(value).__name__ == "NAType" or value != value:
        return None
    if isinstance(value, Tick):
        return value.number
    if isinstance(value, dt.datetime) and value.time() != dt.time():
        return value.isoformat(timespec="seconds")
    if isinstance(value, dt.date):
        return value.isoformat()[:10]
    value = value.item() if hasattr(value, "item") else value
    return str(value) if isinstance(value, float) and math.isinf(value) else value


def records(table: "pd.DataFrame | Sequence[Row]") -> list[Row]:
    """Every row has every column."""
    rows: Sequence[Any] = table if isinstance(table, Sequence) else table.to_dict("records")
    columns = dict.fromkeys(name for row in rows for name in row)
    return [{str(name): plain(row.get(name)) for name in columns} for row in rows]


def readable(value: Any) -> str:
    """A cell for people: about four significant digits, and thousands apart."""
    value = plain(value)
    if isinstance(value, bool):
        return "yes" if value else ""
    if isinstance(value, int | float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"
    return "" if value is None else str(value)


def as_text(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return (
        f"'{text}"
        if text.lstrip()[:1] in ("=", "+", "-", "@") or text[:1] in ("\t", "\r")
        else text
    )


def write_csv(
    rows: Iterable[Row], columns: Sequence[str], file: TextIO, header: bool = True
) -> None:
    def cell(value: Any) -> Any:
        if isinstance(value, str) and value != "-inf":
            return as_text(value)
        return repr(value).removesuffix(".0") if isinstance(value, float) else value

    writer = csv.writer(file, lineterminator="\n")
    if header:
        writer.writerow(map(cell, columns))
    writer.writerows([cell(row.get(name)) for name in columns] for row in rows)


def check_page(path: PathLike, read: InputFiles) -> None:
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path} would hold an HTML page. End the name in .html.")
    check_place(path, read)


def check_output(path: PathLike, read: InputFiles) -> None:
    if Path(path).suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"Cannot tell the format of {path}. End the name in .csv or .parquet.")
    check_place(path, read)


def write_tables(tables: Iterable["pd.DataFrame"], path: PathLike) -> int:
    """Write tables with the same columns to one CSV or Parquet file; returns the rows written.

    A path that a user gave must have passed `check_output`.
    """
    count = 0
    with replacing(path) as draft:
        if Path(path).suffix.lower() == ".csv":
            with draft.open("w", encoding="utf-8", newline="") as file:
                for i, table in enumerate(tables):
                    write_csv(records(table), list(table.columns), file, header=not i)
                    count += len(table)
            return count
        import pyarrow as pa
        import pyarrow.parquet as pq

        writer = None
        for table in tables:
            batch = pa.Table.from_pandas(table, preserve_index=False)
            if types := table.attrs.get(PARQUET_TYPES):
                fields = [(name, types.get(name, "string")) for name in table.columns]
                batch = batch.cast(pa.schema(fields))
            writer = writer or pq.ParquetWriter(draft, batch.schema)
            writer.write_table(batch.cast(writer.schema))
            count += len(table)
        if writer:
            writer.close()
    return count
