"""The cube seen along one or two parameters: least error, and accepted points."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from episweep.analysis.accepted import Accepted, Points
from episweep.analysis.arguments import shared_arguments
from episweep.analysis.queries import accepted_sets
from episweep.analysis.tables import frame
from episweep.errors import InputError, suggest
from episweep.storage.reader import Cube, StoreLike
from episweep.study.lattice import Box, Floats
from episweep.study.regions import Regions
from episweep.study.thresholds import ThresholdLike, as_stored

if TYPE_CHECKING:
    import pandas as pd

Names = tuple[str, ...]
MOST_CELLS = 5_000_000


@dataclass(frozen=True)
class Profile:
    """Arrays over some axes, in the order in which they were named."""

    error: Floats
    accepted: NDArray[np.int64]


def check_axes(cube: Cube, names: Sequence[str]) -> None:
    axes = cube.lattice.axes
    for name in (name for name in names if name not in axes):
        raise InputError(f"'{name}' is not swept in {cube.code}. {suggest(name, axes)}")
    if not names or len(set(names)) < len(names):
        raise InputError(f"Name swept parameters, each once. {suggest('', axes)}")
    if np.prod([float(len(axes[name])) for name in names]) > MOST_CELLS:
        raise InputError(f"These axes span more than {MOST_CELLS:,} points. Name fewer of them.")


def profiles(accepted: Accepted, groups: Sequence[Names]) -> dict[Names, Profile]:
    """The profile over each group of axes, all from one pass."""
    axes = accepted.cube.lattice.axes
    places = [tuple(list(axes).index(name) for name in group) for group in groups]
    shapes = [[len(axes[name]) for name in group] for group in groups]
    totals = [Profile(np.full(shape, np.inf), np.zeros(shape, np.int64)) for shape in shapes]
    for box, errors, counts in accepted.below(np.inf).visit(_shard, places, accepted.epsilon):
        for total, place, error, count in zip(totals, places, errors, counts, strict=True):
            part = tuple(box[axis] for axis in place)
            total.error[part] = np.minimum(total.error[part], error)
            total.accepted[part] += count
    return dict(zip(groups, totals, strict=True))


def _shard(points: Points, places: list[tuple[int, ...]], epsilon: float) -> tuple[Box, Any, Any]:
    errors = points.dense()
    inside = (errors < as_stored(epsilon, errors.dtype.name)).astype(np.int32)
    return points.box, _reductions(errors, places, np.minimum), _reductions(inside, places, np.add)


def _reductions(
    values: NDArray[Any], places: list[tuple[int, ...]], how: np.ufunc
) -> list[NDArray[Any]]:
    """Long axes go first and partial results are shared, so few passes touch the whole shard."""
    known: dict[tuple[int, ...], NDArray[Any]] = {(): values}
    longest = sorted(range(values.ndim), key=lambda axis: -values.shape[axis])
    results = []
    for place in places:
        dropped = tuple(axis for axis in longest if axis not in place)
        for n in range(1, len(dropped) + 1):
            if dropped[:n] not in known:
                known[dropped[:n]] = how.reduce(
                    known[dropped[: n - 1]], dropped[n - 1], keepdims=True
                )
        kept = known[dropped].transpose([*place, *dropped])
        results.append(kept.reshape(kept.shape[: len(place)]))
    return results


@shared_arguments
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
        {store}
        parameters: One swept parameter, or a list of them.
        {epsilon}
        {regions}
        {where}

    Returns:
        The columns region, the parameters, error (the least over all other axes), count (accepted
        points) and share (of the region's accepted points, from 0 to 1). With `keep`, the column
        lower_bound says where the error is only known to be at least the ceiling.
    """
    names = (parameters,) if isinstance(parameters, str) else tuple(parameters)
    columns = [f"accepted_{x}" if x in names else x for x in ("count", "share")]
    rows = []
    sets = accepted_sets(store, epsilon, regions, where)
    for each in sets:
        check_axes(each.cube, names)
        lattice, found = each.cube.lattice, profiles(each, [names])[names]
        values = product(*([lattice.shown(name, x) for x in lattice.axes[name]] for name in names))
        total, ceiling = found.accepted.sum() or np.nan, each.cube.ceiling
        rows += [
            {"region": each.cube.code, **dict(zip(names, point, strict=True))}
            | {"error": min(error, ceiling), columns[0]: count, columns[1]: count / total}
            | ({"lower_bound": bool(error >= ceiling)} if each.cube.is_cut else {})
            for point, error, count in zip(
                values, found.error.flat, found.accepted.flat, strict=True
            )
        ]
    return frame(rows, sets[0].cube.study.simulated)
