"""Result tables: from rows to DataFrames, to text for people, and to CSV."""

import csv
import datetime as dt
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any, NamedTuple, ParamSpec, TextIO

import numpy as np

from episweep.core.ticks import Tick

if TYPE_CHECKING:
    import pandas as pd

P = ParamSpec("P")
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


class ResultRows(NamedTuple):
    """A table before it is a DataFrame."""

    rows: list[Row]
    simulated: bool


def as_frame(question: Callable[P, ResultRows]) -> Callable[P, "pd.DataFrame"]:
    """Return the question as Python offers it. A command takes the rows, and so starts sooner."""

    @wraps(question)
    def with_pandas(*arguments: P.args, **keywords: P.kwargs) -> "pd.DataFrame":
        return frame(*question(*arguments, **keywords))

    with_pandas.__annotations__ = question.__annotations__ | {"return": "pd.DataFrame"}
    return with_pandas


def _as_times(values: list[Any]) -> Any:
    if any(isinstance(value, Tick) for value in values):
        return [value.number if isinstance(value, Tick) else math.nan for value in values]
    # In seconds, since nanoseconds do not reach back before 1678.
    dates = [value if isinstance(value, dt.date) else None for value in values]
    return np.array(dates, "datetime64[s]")


def plain(value: Any) -> Any:
    """Return a cell as JSON can hold it: a date as text, a missing value as None."""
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
    """Return plain rows, each of which has every column."""
    rows: Sequence[Any] = table if isinstance(table, Sequence) else table.to_dict("records")
    columns = dict.fromkeys(name for row in rows for name in row)

    def filled(row: Row) -> Row:
        return {str(name): plain(row.get(name)) for name in columns}

    return list(map(filled, rows))


def readable(value: Any) -> str:
    """Return a cell for people: about four significant digits, and thousands apart."""
    value = plain(value)
    if isinstance(value, bool):
        return "yes" if value else ""
    if isinstance(value, int | float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"
    return "" if value is None else str(value)


def as_text(text: str) -> str:
    """Return text that a spreadsheet will not take for a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_formula else text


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
    for row in rows:
        writer.writerow(cell(row.get(name)) for name in columns)
