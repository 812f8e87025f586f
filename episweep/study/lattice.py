"""One region's parameter lattice, and its division into shards."""

import datetime as dt
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from episweep.study.expressions import time_to_date

Floats = NDArray[np.float64]
Box = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Lattice:
    """Swept axes in the model's order, and fixed values. Dates are held as times in days."""

    axes: Mapping[str, Floats]
    fixed: Mapping[str, float]
    dated: frozenset[str]
    start: dt.date

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.axes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def whole(self) -> Box:
        return tuple(slice(0, length) for length in self.shape)

    def point(self, index: int) -> dict[str, float]:
        """Every parameter's value at a flat index, counted in axis order."""
        values = self.points(np.array([index]))
        return {name: float(column[0]) for name, column in values.items()}

    def points(self, indices: NDArray[np.int64]) -> dict[str, Floats]:
        places = np.unravel_index(indices, self.shape) if self.axes else ()
        swept = {name: self.axes[name][i] for name, i in zip(self.axes, places, strict=True)}
        return swept | {name: np.full(len(indices), x) for name, x in self.fixed.items()}

    def grid(self, box: Box) -> dict[str, Floats]:
        """Every parameter's values in `box`, shaped to broadcast against each other."""
        ranges = [values[part] for values, part in zip(self.axes.values(), box, strict=True)]
        swept = dict(zip(self.axes, np.meshgrid(*ranges, indexing="ij", sparse=True), strict=True))
        return swept | {name: np.asarray(value) for name, value in self.fixed.items()}

    def flat_indices(self, box: Box, within: NDArray[np.int64]) -> NDArray[np.int64]:
        """Lattice indices of points given by their flat indices inside `box`."""
        if not box:
            return within
        places = np.unravel_index(within, box_shape(box))
        moved = tuple(place + part.start for place, part in zip(places, box, strict=True))
        return np.asarray(np.ravel_multi_index(moved, self.shape))

    def edges(self, point: Mapping[str, float]) -> list[str]:
        """The swept parameters for which `point` sits at an end of the axis."""
        return [
            name
            for name, values in self.axes.items()
            if len(values) > 1 and not values[0] < point[name] < values[-1]
        ]

    def shown(self, name: str, value: float) -> float | dt.date:
        """A value as the study wrote it: a number or a date."""
        return time_to_date(value, self.start) if name in self.dated else float(value)


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


@dataclass(frozen=True)
class Sharding:
    """A regular grid of boxes over a lattice. Boxes are worked out on demand, never listed."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]

    @classmethod
    def of(cls, lattice: Lattice, points: int, unsplit: Collection[str] = ()) -> "Sharding":
        """Shards of at most about `points` points that span the `unsplit` axes."""
        room = max(1, points // math.prod(len(lattice.axes[name]) for name in unsplit))
        chunks: list[int] = []
        for name, values in reversed(list(lattice.axes.items())):
            length = len(values)
            if name not in unsplit:
                length = _extent(length, room)
                room //= length
            chunks.insert(0, length)
        return cls(lattice.shape, tuple(chunks))

    @cached_property
    def grid(self) -> tuple[int, ...]:
        return tuple(-(-n // chunk) for n, chunk in zip(self.shape, self.chunks, strict=True))

    @property
    def count(self) -> int:
        return math.prod(self.grid)

    def position(self, shard: int) -> tuple[int, ...]:
        places = []
        for length in reversed(self.grid):
            shard, place = divmod(shard, length)
            places.append(place)
        return tuple(reversed(places))

    def box(self, shard: int) -> Box:
        return tuple(
            slice(i * chunk, min((i + 1) * chunk, length))
            for i, chunk, length in zip(self.position(shard), self.chunks, self.shape, strict=True)
        )

    def points(self, shard: int) -> int:
        return math.prod(box_shape(self.box(shard)))

    def points_before(self, shard: int) -> int:
        """In all shards with a lower number."""
        if shard == self.count:
            return math.prod(self.shape)
        total, across = 0, 1
        for i, part in enumerate(self.box(shard)):
            total += across * part.start * math.prod(self.shape[i + 1 :])
            across *= part.stop - part.start
        return total

    def runs(self, most: int) -> tuple[int, ...]:
        """The shape, in shards, of boxes of at most `most` shards with consecutive numbers."""
        shape: list[int] = []
        for length in reversed(self.grid):
            shape.insert(0, _extent(length, most))
            most = most // length if shape[0] == length else 1
        return tuple(shape)


def _extent(length: int, room: int) -> int:
    """A chunk length up to `room` that wastes little: Zarr pads the last chunk to full size."""
    fewest = -(-length // room)
    extents = (-(-length // pieces) for pieces in range(fewest, min(length, 2 * fewest) + 1))
    return min(extents, key=lambda extent: (-length % extent * 50 // length, -extent))
