"""The arrays that a kernel reads and writes."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from episweep.study.lattice import Floats


class Workspace:
    """Named arrays that are handed out again, for one thread.

    Fresh memory costs a page fault for every few kilobytes, which for a shard is as much as its
    arithmetic. A result that lives here holds until the workspace is used again.
    """

    def __init__(self) -> None:
        self._memory: dict[str, NDArray[np.uint8]] = {}
        self._filled: dict[str, tuple[object, list[bytes]]] = {}

    def empty(self, name: str, shape: tuple[int, ...], dtype: str = "float64") -> NDArray[Any]:
        """An array that starts on a cache line, so that no vector straddles two."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if name not in self._memory or len(self._memory[name]) < size:
            raw = np.empty(size + 64, dtype=np.uint8)
            self._memory[name] = raw[-raw.ctypes.data % 64 :][:size]
        return self._memory[name][:size].view(dtype).reshape(shape)

    def stack(self, name: str, columns: Mapping[str, Any], least: int) -> Floats:
        """Columns broadcast against each other, one a row; the last point repeats up to `least`."""
        n = length(columns)
        rows = self.empty(name, (len(columns), max(n, least)))
        shapes = (rows.shape, [np.shape(column) for column in columns.values()])
        contents = [np.asarray(column, dtype=float).tobytes() for column in columns.values()]
        old_shapes, old = self._filled.get(name, (None, []))
        self._filled[name] = shapes, contents
        for i, (row, column) in enumerate(zip(rows, columns.values(), strict=True)):
            if (
                shapes != old_shapes or contents[i] != old[i]
            ):  # most axes repeat from shard to shard
                row[:n].reshape(np.broadcast_shapes(*shapes[1]))[...] = column
                row[n:] = row[n - 1]
        return rows


def length(columns: Mapping[str, Any]) -> int:
    return math.prod(np.broadcast_shapes(*map(np.shape, columns.values())))
