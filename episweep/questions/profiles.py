"""The cube seen along one or two parameters: least error, and accepted points.

A drawn parameter is seen in bins, as `Lattice.binned` has them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from episweep.checks.opening import points_for
from episweep.core.arrays import Floats, rows_of
from episweep.core.errors import InputError, suggest
from episweep.core.options import documented
from episweep.core.tables import Row, frame
from episweep.cube.accepted import Accepted
from episweep.cube.point_sets import Points, ShardPoints
from episweep.ensembles.sources import at_threshold
from episweep.storage.reader import Cube, StoreLike
from episweep.study.model.strata import base_of
from episweep.study.regions import Regions
from episweep.study.space.lattice import SAMPLE, Box, Lattice, box_shape
from episweep.study.thresholds import ThresholdLike, as_stored

if TYPE_CHECKING:
    import pandas as pd

ProfiledNames = tuple[str, ...]
MOST_CELLS = 5_000_000


@dataclass(frozen=True)
class Profile:
    """Arrays over some axes, in the order in which they were named."""

    error: Floats
    accepted: NDArray[np.int64]


def check_axes(cube: Cube, names: Sequence[str]) -> None:
    axes = cube.lattice.binned.axes
    for name in (name for name in names if name not in axes):
        if base_of(name) in cube.lattice.hierarchies:
            raise InputError(
                f"{name} walks or is pooled, so it has no profile. Use `episweep posterior`."
            )
        raise InputError(f"'{name}' is not swept in {cube.code}. {suggest(name, axes)}")
    if not names or len(set(names)) < len(names):
        raise InputError(f"Name swept parameters, each once. {suggest('', axes)}")
    lengths = [float(len(axes[name])) for name in names]
    if np.prod(lengths) > MOST_CELLS:
        raise InputError(f"These axes span more than {MOST_CELLS:,} points. Name fewer of them.")


def profiles(accepted: Accepted, groups: Sequence[ProfiledNames]) -> dict[ProfiledNames, Profile]:
    """Return the profile over each group of parameters or dimensions, all from one pass."""
    lattice = accepted.cube.lattice
    lengths = lattice.dims | lattice.binned.dims
    shapes = [[lengths[name] for name in group] for group in groups]
    totals = [Profile(np.full(shape, np.inf), np.zeros(shape, np.int64)) for shape in shapes]
    of_part = _page if accepted.cube.shards.layout.has_columns else _shard
    for parts in accepted.below(np.inf).visit(of_part, groups, accepted.epsilon):
        for total, (part, profile) in zip(totals, parts, strict=False):
            total.error[part] = np.minimum(total.error[part], profile.error)
            total.accepted[part] += profile.accepted
    return dict(zip(groups, totals, strict=True))


def _page(
    points: Points, groups: Sequence[ProfiledNames], epsilon: float
) -> list[tuple[Box, Profile]]:
    """Return what `_shard` does, point by point."""
    if not len(points):
        return []
    lattice = points.layout.lattice
    errors = points["error"]
    places = {}
    inside = errors < as_stored(epsilon, points.layout.study.precision)
    for name in {name for group in groups for name in group}:
        is_drawn = name in lattice.drawn
        place = lattice.bin_of(name, points.place(SAMPLE)) if is_drawn else points.place(name)
        first = int(place.min())
        places[name] = place - first, slice(first, int(place.max()) + 1)

    parts = []
    for group in groups:
        box = tuple(places[name][1] for name in group)
        shape = box_shape(box)
        cells = np.zeros(len(points), np.intp)
        for name, length in zip(group, shape, strict=True):
            cells = cells * length + places[name][0]
        least = np.full(math.prod(shape), np.inf)
        np.minimum.at(least, cells, errors)
        count = np.bincount(cells[inside], minlength=len(least))
        parts.append((box, Profile(least.reshape(shape), count.reshape(shape))))
    return parts


def _shard(
    points: ShardPoints, groups: Sequence[ProfiledNames], epsilon: float
) -> list[tuple[Box, Profile]]:
    """Return for each group the part of its profile that this shard touches, and the values
    there."""
    lattice = points.layout.lattice
    errors = points.dense()
    box = dict(zip(lattice.dims, points.box, strict=True))
    inside = errors < as_stored(epsilon, errors.dtype.name)
    dims = [_dims_of(lattice, group) for group in groups]
    places = [tuple(map(list(box).index, its_dims)) for its_dims in dims]
    least = _reductions(errors, places, np.minimum, errors.dtype)
    counts = _reductions(inside, places, np.add, np.int32)

    parts = []
    for group, its_dims, error, count in zip(groups, dims, least, counts, strict=True):
        profile = Profile(error, count)
        if not lattice.drawn.keys().isdisjoint(group):
            profile = _into_bins(lattice, box[SAMPLE], group, its_dims, profile)
        parts.append((tuple(box.get(name, slice(None)) for name in group), profile))
    return parts


def _dims_of(lattice: Lattice, group: ProfiledNames) -> ProfiledNames:
    dims = [SAMPLE if name in lattice.drawn else name for name in group]
    return tuple(dict.fromkeys(dims))


def _into_bins(
    lattice: Lattice, samples: slice, group: ProfiledNames, dims: ProfiledNames, over_dims: Profile
) -> Profile:
    """Turn a profile over `dims`, one of which is these samples, into one over `group`."""
    grids = np.indices(over_dims.error.shape, sparse=True)
    places: dict[str, NDArray[np.intp]] = dict(zip(dims, grids, strict=True))
    lengths = {name: place.size for name, place in places.items()}
    for name in (name for name in group if name in lattice.drawn):
        places[name] = lattice.bin_of(name, places[SAMPLE] + samples.start)
        lengths[name] = lattice.bins
    shape = [lengths[name] for name in group]
    cells = np.ravel_multi_index([places[name] for name in group], shape).ravel()
    error = np.full(math.prod(shape), np.inf)
    count = np.zeros(math.prod(shape), np.int64)
    np.minimum.at(error, cells, over_dims.error.ravel().astype(float))
    np.add.at(count, cells, over_dims.accepted.ravel().astype(np.int64))
    return Profile(error.reshape(shape), count.reshape(shape))


def _reductions(
    values: NDArray[Any], places: list[tuple[int, ...]], how: np.ufunc, dtype: DTypeLike
) -> list[NDArray[Any]]:
    """Reduce `values` over all axes but those of each place.

    Partial results are shared, so few passes touch the whole shard. The axes that are slowest in
    memory go first, as NumPy then works on long rows.
    """
    known: dict[tuple[int, ...], NDArray[Any]] = {(): values}
    slowest = sorted(range(values.ndim), key=lambda axis: -values.strides[axis])
    results = []
    for place in places:
        dropped = tuple(axis for axis in slowest if axis not in place)
        for n in range(1, len(dropped) + 1):
            if dropped[:n] not in known:
                wider = known[dropped[: n - 1]]
                known[dropped[:n]] = how.reduce(wider, dropped[n - 1], dtype, keepdims=True)
        reduced = known[dropped].transpose([*place, *dropped])
        results.append(reduced.reshape(reduced.shape[: len(place)]))
    return results


@documented
def profile(
    store: StoreLike,
    parameters: str | Sequence[str],
    epsilon: ThresholdLike | None = None,
    *,
    regions: Regions = None,
    where: str | None = None,
) -> "pd.DataFrame":
    """How well the data can be fitted at each value of a parameter, or of a pair of them.

    Args:
        parameters: One swept parameter, or several.

    Returns:
        The columns region, the parameters, error (the least over all other axes), count (accepted
        points) and share (of the region's accepted points, from 0 to 1). With `keep`, the column
        lower_bound says where the error is only known to be at least the ceiling. A drawn parameter
        has a row for each of up to 64 equally likely bins: its column holds the bin's median, and
        those that end in `_from` and `_to` the bin's edges.
    """
    names = (parameters,) if isinstance(parameters, str) else tuple(parameters)
    columns = [f"accepted_{x}" if x in names else x for x in ("count", "share")]
    rows = []
    sets = points_for("profile", store, regions, where)
    for below in (at_threshold(accepted, epsilon) for accepted in sets):
        check_axes(below.cube, names)
        lattice = below.cube.lattice
        profiled = profiles(below, [names])[names]
        cells = product(*(_places(lattice, name) for name in names))
        total = profiled.accepted.sum() or np.nan
        ceiling = below.cube.ceiling
        for cell, error, count in zip(
            cells, profiled.error.flat, profiled.accepted.flat, strict=True
        ):
            row: Row = {"region": below.cube.code}
            for place in cell:
                row |= place
            row |= {"error": min(error, ceiling), columns[0]: count, columns[1]: count / total}
            if below.cube.is_cut:
                row["lower_bound"] = bool(error >= ceiling)
            rows.append(row)
    return frame(rows, sets[0].reader.study.simulated)


def _places(lattice: Lattice, name: str) -> list[Row]:
    """Return the columns that describe each value or bin of a parameter."""
    columns = {name: lattice.binned.axes[name]}
    if name in lattice.drawn:
        edges = lattice.bin_edges(name)
        columns |= {f"{name}_from": edges[:-1], f"{name}_to": edges[1:]}
    rows: list[Row] = rows_of(columns)
    for row in rows:
        row.update({column: lattice.shown(name, value) for column, value in row.items()})
    return rows
