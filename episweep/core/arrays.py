"""The types of most arrays, and points as rows or as columns."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Days = NDArray[np.int64]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]


def rows_of(columns: Mapping[str, Floats]) -> list[dict[str, float]]:
    """Turn an array for each name into a dict for each point."""
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def columns_of(rows: Sequence[Mapping[str, float]], names: Iterable[str]) -> dict[str, Floats]:
    """Turn a dict for each point into an array for each of `names`."""
    columns = {}
    for name in names:
        columns[name] = np.array([row[name] for row in rows])
    return columns
