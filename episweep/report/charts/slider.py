"""The thresholds of a report's slider, and trajectories that stand for each one's accepted set."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Floats
from episweep.core.errors import InputError
from episweep.cube import statistics
from episweep.cube.accepted import Accepted
from episweep.cube.point_sets import Points
from episweep.ensembles.ensemble import Ensemble
from episweep.ensembles.sources import thresholds_of
from episweep.kernels.kernel import Kernel
from episweep.study.thresholds import Threshold, as_stored

SAMPLE = 300  # about so many trajectories for each threshold
_LEVELS = np.array([0, 0.05, 0.95, 1])
_MOST_THRESHOLDS = 10  # besides the study's own
_ROUND = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)
_USUAL = {
    "x": (1.01, 1.02, 1.05, 1.1, 1.2, 1.3, 1.5, 2, 3, 5),
    "%": (0.01, 0.1, 0.5, 1, 5),
    "%CI": (50, 68, 80, 90, 95, 99, 99.9),
}


def slider_thresholds(sets: Sequence[Accepted], first: Threshold) -> list[Threshold]:
    """Return rising thresholds of the same kind as `first`, which is one of them.

    None is refused.
    """
    stated = [x.value for x in thresholds_of(sets[0].reader.study, None) if x.unit == first.unit]
    stated = [x for x in (*stated, first.value) if math.isfinite(x)]
    usual = _USUAL[first.unit] if first.unit else _round_errors(sets, stated)
    thresholds = [Threshold(float(x), first.unit) for x in sorted({*usual, *stated, first.value})]

    def can_be_answered(threshold: Threshold) -> bool:
        return threshold == first or all(_is_known(accepted, threshold) for accepted in sets)

    return list(filter(can_be_answered, thresholds))


def _is_known(accepted: Accepted, threshold: Threshold) -> bool:
    try:
        return not accepted.cube.is_cut or bool(statistics.resolve(accepted, threshold) < math.inf)
    except InputError:
        return False


def _round_errors(sets: Sequence[Accepted], stated: Sequence[float]) -> list[float]:
    bests = [accepted.cube.best[0] for accepted in sets if math.isfinite(accepted.cube.best[0])]
    if not bests:
        return []
    if sets[0].reader.study.loss.is_likelihood:
        highest = max([*stated, *bests]) + 5
        return [round(error, 1) for error in np.linspace(min(bests), highest, _MOST_THRESHOLDS)]
    high = 1.4 * max([*stated, float(np.median(bests)) * 1.5, 1e-12])
    low = max(min(bests), high / 1000)
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)))
    numbers = (float(f"{digits}e{power}") for power in powers for digits in _ROUND)
    in_range = [x for x in numbers if low < x <= high]
    every = max(1, math.ceil(len(in_range) / _MOST_THRESHOLDS))
    return in_range[::-every]  # from the top, so that the highest is kept


@dataclass(frozen=True)
class NestedSample:
    """Trajectories of the best fit, which comes first, and of a sample of each accepted set.

    Each point draws one random key. It is in a set's sample of `size` if its key times the set's
    count is below `size`. So the samples of nested sets share most of their points.
    """

    curves: dict[str, Floats]  # by expression: [day, trajectory]
    members: NDArray[np.bool_]  # [threshold, trajectory]
    shown: int  # the threshold that a page opens with
    indices: NDArray[np.int64]
    keys: Floats  # [threshold, trajectory]: it belongs to any sample that is larger than this

    @classmethod
    def of(
        cls, accepted: Accepted, rows: Sequence[dict[str, float]], shown: int = 0
    ) -> "NestedSample":
        """Draw the sample, which has no curves yet.

        `rows` are the `threshold_rows` of rising thresholds.
        """
        cube = accepted.cube
        limits = as_stored([row["epsilon"] for row in rows], cube.study.precision).astype(float)
        counts = np.array([max(1, row["count"]) for row in rows])
        ends = np.array([(row["min"], row["max"]) for row in rows])
        parts = accepted.below(limits[-1]).visit(_drawn, limits, counts, ends)
        least, index = cube.best
        best = np.vstack([index if least < math.inf else -1, least, 0])
        indices, errors, keys = np.hstack([best, *parts])
        keys = np.where(errors < limits[:, None], keys * counts[:, None], np.inf)
        return cls({}, keys < SAMPLE, shown, indices.astype(np.int64), keys)

    def traced(
        self, kernel: Kernel, expressions: Iterable[str], size: int = SAMPLE
    ) -> "NestedSample":
        days = kernel.study.horizon
        members = self.keys < size
        used = members.any(axis=0) | (np.arange(len(self.indices)) == 0)
        if self.indices[0] < 0:
            curves = {text: np.full((days + 1, 1), np.nan) for text in expressions}
        else:
            points = kernel.lattice.points(self.indices[used])
            curves = Ensemble.ranked(kernel, "accepted", points).trace(expressions).curves
        return replace(self, curves=curves, members=members[:, used])

    def quantiles(self, curves: Floats) -> list[Floats]:
        """Return for each threshold the min, 5 %, 95 % and max along the rows of `curves`."""
        by_threshold = []
        for members in self.members:
            ordered = np.full((len(curves), 1), np.nan)
            if members.any():
                ordered = np.sort(curves[:, members])
            by_threshold.append(
                ordered[:, np.round(_LEVELS * (ordered.shape[1] - 1)).astype(int)].T
            )
        return by_threshold


def _drawn(points: Points, limits: Floats, counts: Floats, ends: Floats) -> Floats:
    """Rows of index, error and key. A set's extremes are always drawn, so its band is whole."""
    errors = points["error"]
    projected = points.values("projected")
    first_set = np.searchsorted(limits, errors, "right")
    keys = np.random.default_rng(points.number).random(len(points))
    for end in ends.T:
        extreme = np.flatnonzero(projected == end[first_set])
        _, one_of_each_set = np.unique(first_set[extreme], return_index=True)
        keys[extreme[one_of_each_set]] = 0
    chosen = keys * counts[first_set] < SAMPLE
    points.keep(chosen)
    return np.stack([points.indices, errors[chosen], keys[chosen]])
