"""Exact statistics of an accepted set of any size, in bounded memory."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import product

import numpy as np
from numpy.typing import ArrayLike, NDArray

from episweep.core.arrays import Floats
from episweep.core.errors import InputError
from episweep.cube.accepted import Accepted
from episweep.cube.point_sets import Points
from episweep.cube.quantities import condition_at
from episweep.study.thresholds import Threshold, as_stored, just_above

GATHER_LIMIT = 4_000_000  # values held at once when looking for a quantile
_TAIL = 0.005  # of the draws
_DIGIT = 16  # bits of a value that one pass settles


@dataclass(frozen=True)
class Summary:
    """One entry for each threshold and cell. `defined` leaves out points whose outcome is NaN."""

    count: Floats
    defined: Floats
    total: Floats
    low: Floats
    high: Floats

    @classmethod
    def empty(cls, size: int) -> "Summary":
        return cls(*(np.full(size, value) for value in (0.0, 0.0, 0.0, np.inf, -np.inf)))

    def merge(self, other: "Summary") -> "Summary":
        sums = (self.count + other.count, self.defined + other.defined, self.total + other.total)
        return Summary(*sums, np.minimum(self.low, other.low), np.maximum(self.high, other.high))


def summarise(
    accepted: Accepted, epsilons: Sequence[float], outcome: str, by: Sequence[str] = ()
) -> list[list[dict[str, float]]]:
    """Return the count, min, max and mean of `outcome`, from one pass.

    The result is by epsilon, and then by *cell*: each combination of the values of the axes `by`.
    """
    limits, places = np.unique(
        as_stored(epsilons, accepted.cube.study.precision).astype(float), return_inverse=True
    )
    cells = math.prod(accepted.cube.lattice.dims[name] for name in by)
    parts = accepted.below(limits[-1]).visit(_summary, limits, outcome, by, cells)
    bands = reduce(Summary.merge, parts, Summary.empty(len(limits) * cells))

    def up_to_each(values: Floats, how: np.ufunc) -> Floats:
        return np.asarray(how.accumulate(values.reshape(len(limits), cells)))

    count, defined, total = (
        up_to_each(x, np.add) for x in (bands.count, bands.defined, bands.total)
    )
    low = up_to_each(bands.low, np.minimum)
    high = up_to_each(bands.high, np.maximum)

    def row(at: tuple[int, int]) -> dict[str, float]:
        counts: dict[str, float] = {"count": int(count[at]), "defined": int(defined[at])}
        if not defined[at]:
            return counts | dict.fromkeys(("min", "max", "mean"), math.nan)
        return counts | {"min": low[at], "max": high[at], "mean": total[at] / defined[at]}

    def by_cell(threshold: int) -> list[dict[str, float]]:
        return [row((threshold, cell)) for cell in range(cells)]

    return [by_cell(place) for place in places]


def of_values(values: Floats, levels: Sequence[float], with_sd: bool = False) -> dict[str, float]:
    """Return min, max, mean and the quantiles of values in memory, leaving out undefined ones."""
    known = values[~np.isnan(values)]
    if not len(known):
        known = np.full(1, np.nan)
    summary = {"min": known.min(), "max": known.max(), "mean": known.mean()}
    if with_sd:
        summary["sd"] = known.std(ddof=1) if len(known) > 1 else math.nan
    return summary | {f"q{level:g}": np.quantile(known, level) for level in levels}


def is_all_tail(draws: Floats) -> bool:
    """Tell whether the largest few draws outweigh all the others. A rare event's chance may."""
    if len(draws) * _TAIL < 1:
        return False
    sizes = np.sort(np.abs(draws))
    tail = sizes[-math.ceil(_TAIL * len(sizes)) :]
    cannot_be_a_chance = sizes[-1] > 1
    tail_outweighs_rest = 2 * tail.sum() > sizes.sum()
    return bool(cannot_be_a_chance and tail_outweighs_rest)


def cells_of(points: Points, by: Sequence[str]) -> NDArray[np.intp]:
    cells = np.zeros(len(points), np.intp)
    for name in by:
        cells = cells * points.layout.lattice.dims[name] + points.place(name)
    return cells


def _summary(
    points: Points, limits: Floats, outcome: str, by: Sequence[str], cells: int
) -> Summary:
    """Sum up the outcome by band and then by cell.

    Band i covers the errors from limit i - 1 up to limit i.
    """
    size = len(limits) * cells
    values = points.values(outcome)
    if size == 1:  # the usual question, which needs no sorting into entries
        known = values[~np.isnan(values)]
        ends = known.min(initial=np.inf), known.max(initial=-np.inf)
        return Summary(*np.array([[len(values), len(known), known.sum(), *ends]]).T)
    entry = cells_of(points, by)
    if len(limits) > 1:
        entry += cells * np.searchsorted(limits, points["error"], "right")
    summary = Summary.empty(size)
    summary.count[:] = np.bincount(entry, minlength=size)
    undefined = np.isnan(values)
    if undefined.any():
        entry = entry[~undefined]
        values = values[~undefined]
    summary.defined[:] = np.bincount(entry, minlength=size)
    summary.total[:] = np.bincount(entry, values, minlength=size)
    np.minimum.at(summary.low, entry, values)
    np.maximum.at(summary.high, entry, values)
    return summary


def resolve(accepted: Accepted, threshold: Threshold) -> float:
    """Return the epsilon that a threshold stands for in this region."""
    cube = accepted.cube
    if threshold.unit == "%" and cube.is_cut:
        raise cube.beyond(f"the number of valid points, which {threshold} needs")
    epsilon = _resolve(accepted, threshold)
    if as_stored(epsilon, cube.study.precision) > cube.ceiling:
        raise cube.beyond(f"all that ε = {threshold} accepts")
    return epsilon


def _resolve(accepted: Accepted, threshold: Threshold) -> float:
    cube = accepted.cube
    precision = accepted.cube.study.precision
    if not threshold.unit:
        return threshold.value
    if threshold.unit != "%":
        least = min(accepted.top(1)[:, 1], default=math.inf) if accepted.where else cube.best[0]
        return threshold.above(least, precision) if least < math.inf else math.inf
    valid = sum(accepted.visit(len)) if accepted.where else cube.lattice.size - cube.invalid
    if not valid:
        return math.inf
    rank = max(1, math.ceil(round(valid * threshold.value / 100, 6))) - 1
    return just_above(ranked(accepted, "error", valid, [rank])[0], precision)


def check_levels(levels: float | Iterable[float]) -> list[float]:
    levels = list(levels) if isinstance(levels, Iterable) else [levels]
    outside = [level for level in levels if not 0 <= level <= 1]
    if outside:
        raise InputError(f"The quantile {outside[0]} is not between 0 and 1. Write 0.95 for 95 %.")
    return [float(level) for level in levels]


def quantiles(accepted: Accepted, outcome: str, count: int, levels: Sequence[float]) -> list[float]:
    """Return the quantiles that `np.quantile` would, for a set with `count` defined values."""
    if not count or not levels:
        return [math.nan] * len(levels)
    return _interpolated(partial(ranked, accepted, outcome, count), count, levels)


def _interpolated(
    at_ranks: Callable[[list[int]], ArrayLike], count: int, levels: Sequence[float]
) -> list[float]:
    spots = np.array(levels) * (count - 1)
    ranks = [*np.floor(spots).astype(int), *np.ceil(spots).astype(int)]
    below, above = np.reshape(at_ranks(ranks), (2, -1))
    with np.errstate(invalid="ignore"):
        return list(np.where(below == above, below, below + (above - below) * (spots % 1)))


def quantiles_by(
    accepted: Accepted,
    outcome: str,
    by: Sequence[str],
    counts: Sequence[int],
    levels: Sequence[float],
) -> list[list[float]]:
    """Return the quantiles in each cell, which has so many defined values."""
    if not by:
        return [quantiles(accepted, outcome, counts[0], levels)]
    if not levels or not 0 < sum(counts) <= GATHER_LIMIT:
        cells = product(*(accepted.cube.lattice.axes[name] for name in by))
        tests = (condition_at(dict(zip(by, x, strict=True)), accepted.where) for x in cells)
        return [
            quantiles(replace(accepted, where=test), outcome, count, levels)
            for test, count in zip(tests, counts, strict=True)
        ]
    table = np.hstack(list(accepted.visit(_defined_by_cell, outcome, by)))
    ordered = table[0, np.lexsort(table)]
    by_cell = np.split(ordered, np.cumsum(counts)[:-1])
    undefined = [math.nan] * len(levels)
    return [_interpolated(x.take, len(x), levels) if len(x) else undefined for x in by_cell]


def _defined_by_cell(points: Points, outcome: str, by: Sequence[str]) -> Floats:
    """Return a row of values, and one of their cells."""
    table = np.stack([points.values(outcome), cells_of(points, by)])
    return table[:, ~np.isnan(table[0])]


def ranked(accepted: Accepted, outcome: str, count: int, ranks: Sequence[int]) -> list[float]:
    """Return the values at `ranks` in sorted order, by radix selection.

    Each pass counts the values by their next bits, which narrows down the bucket that a rank is
    in, until the buckets are small enough to sort.
    """
    searches = [(0, int(rank), count) for rank in ranks]  # leading bits, rank among them, how many
    for shift in range(64, 0, -_DIGIT):
        sizes = {prefix: size for prefix, _, size in searches}
        prefixes = list(sizes)
        if sum(sizes.values()) <= GATHER_LIMIT:
            parts = zip(*accepted.visit(_buckets, outcome, prefixes, shift), strict=True)
            keys = {p: np.sort(np.concatenate(x)) for p, x in zip(prefixes, parts, strict=True)}
            return [_value(int(keys[prefix][rank])) for prefix, rank, _ in searches]
        counts = reduce(np.add, accepted.visit(_histograms, outcome, prefixes, shift))
        for i, (prefix, rank, _) in enumerate(searches):
            row = counts[prefixes.index(prefix)]
            digit = int(np.searchsorted(np.cumsum(row), rank, "right"))
            in_lower_buckets = int(row[:digit].sum())
            longer_prefix = prefix << _DIGIT | digit
            searches[i] = (longer_prefix, rank - in_lower_buckets, int(row[digit]))
    return [_value(key) for key, _, _ in searches]


def _buckets(
    points: Points, outcome: str, prefixes: list[int], shift: int
) -> list[NDArray[np.uint64]]:
    values = points.values(outcome)
    bits = values[~np.isnan(values)].view(np.uint64)
    keys = np.where(bits >> 63, ~bits, bits | np.uint64(1 << 63))  # these sort as the floats do
    if shift == 64:  # no bit is settled yet
        return [keys for _ in prefixes]
    return [keys[keys >> shift == prefix] for prefix in prefixes]


def _histograms(points: Points, outcome: str, prefixes: list[int], shift: int) -> NDArray[np.int64]:
    buckets = _buckets(points, outcome, prefixes, shift)
    mask = 2**_DIGIT - 1
    digits = [(keys >> (shift - _DIGIT)) & mask for keys in buckets]
    return np.stack([np.bincount(x.astype(np.int64), minlength=2**_DIGIT) for x in digits])


def _value(key: int) -> float:
    """Return the float that `_buckets` turned into this key."""
    sign = 1 << 63
    all_bits = 2**64 - 1
    bits = key ^ sign if key & sign else ~key & all_bits
    return float(np.uint64(bits).view(np.float64))
