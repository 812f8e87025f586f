"""Sobol indices of a plain lattice, as exact sums over the cube.

For an axis i, the first-order index is the variance of the means at each of its values. The total
index is the mean variance along i, with every other axis held. Both are shares of the whole
variance.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice, product

import numpy as np
from numpy.typing import NDArray

from episweep.checks import horizon
from episweep.core.arrays import Floats
from episweep.cube.accepted import Accepted
from episweep.cube.point_sets import ShardPoints
from episweep.decisions.sensitivity.indices import SobolIndices, is_variance
from episweep.study.space.lattice import Box

Masks = list[NDArray[np.bool_]]  # for each axis, the values that count


@dataclass(frozen=True)
class _Outcome:
    name: str
    masks: Masks
    mean: float = 0.0

    def values(self, points: ShardPoints) -> Floats:
        """Return the outcome at those of a shard's points that count; NaN where it is not
        usable."""
        counting = [mask[part] for mask, part in zip(self.masks, points.box, strict=True)]
        values = points.dense_values(self.name)[np.ix_(*counting)]
        return np.where(np.isfinite(values), values, np.nan)

    def deviations(self, points: ShardPoints) -> Floats:
        """Return its deviations from the mean, which also stands in where it is not usable."""
        return np.nan_to_num(self.values(points) - self.mean)


def _totals(points: ShardPoints, outcome: _Outcome) -> Floats:
    """Return the number of usable points, their sum, and how many the horizon cuts off."""
    values = outcome.values(points)
    usable = ~np.isnan(values)
    test = horizon.condition(points.layout.study, outcome.name)
    cut_off = np.nansum(_Outcome(test, outcome.masks).values(points)) if test else 0
    return np.array([usable.sum(), values[usable].sum(), cut_off])


@dataclass(frozen=True)
class _Sums:
    box: Box
    squares: float
    by_value: list[Floats]  # for each axis, the sums at its values
    squared_lines: Floats  # for each axis, the sum of the squared sums along it


def _sums(points: ShardPoints, outcome: _Outcome) -> _Sums:
    values = outcome.deviations(points)
    axes = range(values.ndim)
    by_value = []
    for axis in axes:
        others = tuple(other for other in axes if other != axis)
        by_value.append(values.sum(axis=others))
    lines = np.array([(values.sum(axis=i) ** 2).sum() for i in axes])
    return _Sums(points.box, float((values**2).sum()), by_value, lines)


def _line_sums(points: ShardPoints, outcome: _Outcome, axis: int) -> Floats:
    return np.asarray(outcome.deviations(points).sum(axis=axis))


def _squared_lines(accepted: Accepted, outcome: _Outcome, axis: int) -> float:
    """Return the sum of the squared sums along an axis that shards divide.

    The shards along it are read in a row.
    """
    grid = accepted.cube.shards.layout.sharding.grid
    others = [range(length) for length in grid]
    others[axis] = range(1)
    stride = math.prod(grid[axis + 1 :])

    def shards() -> Iterator[int]:
        for position in product(*others):
            first = int(np.ravel_multi_index(position, grid))
            yield from range(first, first + grid[axis] * stride, stride)

    parts = accepted.visit_each(_line_sums, ((shard, (outcome, axis)) for shard in shards()))
    total = 0.0
    for _ in product(*others):
        total += float(np.sum(np.square(sum(islice(parts, grid[axis])))))
    return total


def exact_indices(
    accepted: Accepted,
    name: str,
    axes: Mapping[str, Floats],
    names: list[str],
    advance: Callable[[float], None],
) -> SobolIndices:
    """Sum the indices over the cube.

    `axes` holds the values that count. `advance` is told what further share is done.
    """
    lattice = accepted.cube.lattice
    sharding = accepted.cube.shards.layout.sharding
    masks = [np.isin(lattice.axes[axis], values) for axis, values in axes.items()]
    size = math.prod(map(len, axes.values()))
    places = [list(axes).index(axis) for axis in names]
    divided = [i for i in places if sharding.grid[i] > 1]
    each_pass = 1 / (2 + len(divided))

    usable, total, cut_off = sum(accepted.visit(_totals, _Outcome(name, masks)), np.zeros(3))
    outcome = _Outcome(name, masks, total / max(usable, 1))
    advance(each_pass)

    squares = 0.0
    lines = np.zeros(len(axes))
    by_value = [np.zeros(len(mask)) for mask in masks]
    for sums in accepted.visit(_sums, outcome):
        squares = squares + sums.squares
        lines = lines + sums.squared_lines
        for along_axis, mask, part, in_shard in zip(
            by_value, masks, sums.box, sums.by_value, strict=True
        ):
            along_axis[part][mask[part]] += in_shard
    advance(each_pass)
    for i in divided:
        lines[i] = _squared_lines(accepted, outcome, i)
        advance(each_pass)

    lengths = np.array([len(axes[axis]) for axis in names])
    squared_sums = np.array([(by_value[i] ** 2).sum() for i in places])
    of_means = squared_sums * lengths / size
    with np.errstate(all="ignore"):
        first = of_means / np.float64(squares)
        total_indices = 1 - lines[places] / lengths / squares
    precision = float(np.finfo(accepted.cube.study.precision).eps)

    def without_interval(indices: Floats) -> Floats:
        return np.asarray(np.clip(indices, 0, 1)[:, None].repeat(3, axis=1))

    return SobolIndices(
        names,
        without_interval(first),
        without_interval(total_indices),
        varies=is_variance(squares / size, outcome.mean, precision),
        unusable=1 - usable / size,
        cut_off=cut_off / size,
    )
