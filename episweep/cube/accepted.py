"""The accepted set of a region, visited one part at a time."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Floats
from episweep.cube.point_sets import KeptPoints, Points, ShardPoints
from episweep.storage import kept
from episweep.storage.layout import BEST_ERROR
from episweep.storage.reader import Cube, Reader
from episweep.storage.shards import RememberedShards
from episweep.study.thresholds import as_stored, just_above

T = TypeVar("T")
CubePart = int | kept.Page  # a shard, or a page of the kept points


@dataclass(frozen=True, eq=False)
class Accepted:
    """The points of a region with an error below `epsilon` for which `where` holds."""

    reader: Reader
    cube: Cube
    epsilon: float = math.inf
    where: str | None = None

    def below(self, epsilon: float) -> "Accepted":
        return replace(self, epsilon=epsilon)

    def remembering(self) -> "Accepted":
        """Return the same set with its chunks cached, for several passes.

        A cluster's workers read for themselves.
        """
        if self.reader.client:
            return self
        return replace(self, cube=replace(self.cube, shards=RememberedShards(self.cube.shards)))

    @property
    def _limit(self) -> float:
        return float(as_stored(self.epsilon, self.cube.study.precision))

    @property
    def shards(self) -> list[int]:
        """Only these can hold a point of the set: the index rules out the others unread."""
        return np.flatnonzero(self.cube.index[:, BEST_ERROR] < self._limit).tolist()

    @property
    def parts(self) -> Sequence[CubePart]:
        """The shards or pages that may hold its points.

        Both give the same points in the same order.
        """
        if not self.cube.shards.layout.has_columns:
            return self.shards
        return [page for page in self.cube.pages if page.least_error < self._limit]

    def visit(self, function: Callable[..., T], *arguments: Any) -> Iterator[T]:
        """`function(points, *arguments)` for each of `parts`, in order."""
        parts = self.parts
        if len(parts) == 1 and self.reader.client is None:  # a thread would cost more than it
            return iter([_visit(self._opener(parts[0]), self.where, function, arguments)])
        return self.visit_each(function, ((part, arguments) for part in parts))

    def visit_each(
        self, function: Callable[..., T], calls: Iterable[tuple[CubePart, tuple[Any, ...]]]
    ) -> Iterator[T]:
        """Call a function on the points of some parts, each with its own arguments."""
        visits = ((self._opener(x), self.where, function, arguments) for x, arguments in calls)
        return self.reader.map(_visit, visits)

    def _opener(self, part: CubePart) -> Callable[[], Points]:
        shards = self.cube.shards
        if isinstance(part, kept.Page):
            return partial(KeptPoints, shards, part, self.epsilon)
        return partial(ShardPoints, shards, part, self.cube.index[part], self.epsilon)

    def sample(self, size: int | None, *names: str) -> tuple[NDArray[np.int64], list[Floats], int]:
        """Draw up to `size` points evenly, with a fixed seed.

        Returns their lattice indices, each of `names` there, and the size of the whole set.
        """
        ends = np.cumsum([0, *self.visit(len)])
        total = int(ends[-1])
        if size is None or total <= size:
            ranks = np.arange(total)
        else:
            ranks = np.sort(np.random.default_rng(0).choice(total, size, replace=False))
        ranks_by_part = np.split(ranks, np.searchsorted(ranks, ends[1:-1]))
        calls = (
            (part, (chosen - before, names))
            for part, chosen, before in zip(self.parts, ranks_by_part, ends, strict=False)
            if len(chosen)
        )
        table = np.hstack([np.empty((1 + len(names), 0)), *self.visit_each(_pick, calls)])
        return table[0].astype(np.int64), list(table[1:]), total

    def top(self, count: int, *names: str) -> Floats:
        """Return rows of lattice index, error and `names` for the best points.

        Ties come in axis order.
        """
        chosen = self
        if self.where is None and count <= len(self.cube.index):
            # Each of so many shards has a point this good, so no worse point is needed.
            bound = np.partition(self.cube.index[:, BEST_ERROR], count - 1)[count - 1]
            chosen = self.below(min(self.epsilon, just_above(bound, self.cube.study.precision)))
        best = np.empty((2 + len(names), 0))
        for best_of_part in chosen.visit(top_of_shard, count, names):
            best = np.hstack([best, best_of_part])
            best = best[:, np.lexsort(best[:2])[:count]]
        if self.where and not best.size and self.epsilon > self.cube.ceiling:
            raise self.cube.beyond(f"the best point at which `{self.where}` holds")
        return best.T


def _visit(
    open_part: Callable[[], Points],
    where: str | None,
    function: Callable[..., T],
    arguments: tuple[Any, ...],
) -> T:
    points = open_part()
    if where:
        points.keep(points.values(where) != 0)
    return function(points, *arguments)


def _pick(points: Points, ranks: NDArray[np.int64], names: Iterable[str]) -> Floats:
    points.keep(ranks)
    return points.columns(names)


def top_of_shard(points: Points, count: int, names: Iterable[str]) -> Floats:
    if len(points) > count:
        errors = points["error"]
        points.keep(errors <= np.partition(errors, count - 1)[count - 1])
    return _pick(points, np.lexsort((points.indices, points["error"]))[:count], ["error", *names])
