"""Exact statistics of an accepted set of any size, in bounded memory."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from episweep.analysis.accepted import Accepted, Points
from episweep.errors import InputError
from episweep.study.lattice import Floats
from episweep.study.thresholds import Threshold, as_stored, just_above

GATHER_LIMIT = 4_000_000  # values held at once when looking for a quantile
_DIGIT = 16  # bits of a value that one pass settles


@dataclass(frozen=True)
class Summary:
    """One entry for each threshold. `defined` leaves out points whose outcome is NaN."""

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
    accepted: Accepted, epsilons: Sequence[float], outcome: str
) -> list[dict[str, float]]:
    """Count, min, max and mean of `outcome` below each epsilon, from one pass."""
    limits, places = np.unique(
        as_stored(epsilons, accepted.cube.study.precision).astype(float), return_inverse=True
    )
    parts = accepted.below(limits[-1]).visit(_summary, limits, outcome)
    bands = reduce(Summary.merge, parts, Summary.empty(len(limits)))
    count, defined, total = map(np.cumsum, (bands.count, bands.defined, bands.total))
    low, high = np.minimum.accumulate(bands.low), np.maximum.accumulate(bands.high)
    rows = []
    for i in places:
        row: dict[str, float] = {"count": int(count[i]), "defined": int(defined[i])}
        if defined[i]:
            rows.append(row | {"min": low[i], "max": high[i], "mean": total[i] / defined[i]})
        else:
            rows.append(row | dict.fromkeys(("min", "max", "mean"), math.nan))
    return rows


def _summary(points: Points, limits: Floats, outcome: str) -> Summary:
    """By band: entry i covers the errors from limit i - 1 up to limit i."""
    size, values = len(limits), points.values(outcome)
    band = (
        np.searchsorted(limits, points["error"], "right")
        if size > 1
        else np.zeros(len(points), int)
    )
    summary = Summary.empty(size)
    summary.count[:] = np.bincount(band, minlength=size)
    undefined = np.isnan(values)
    if undefined.any():
        band, values = band[~undefined], values[~undefined]
    summary.defined[:] = np.bincount(band, minlength=size)
    summary.total[:] = np.bincount(band, values, minlength=size)
    np.minimum.at(summary.low, band, values)
    np.maximum.at(summary.high, band, values)
    return summary


def resolve(accepted: Accepted, threshold: Threshold) -> float:
    """The epsilon that a threshold stands for in this region."""
    cube = accepted.cube
    if threshold.unit == "%" and cube.is_cut:
        raise cube.beyond(f"the number of valid points, which {threshold} needs")
    epsilon = _resolve(accepted, threshold)
    if as_stored(epsilon, cube.study.precision) > cube.ceiling:
        raise cube.beyond(f"all that ε = {threshold} accepts")
    return epsilon


def _resolve(accepted: Accepted, threshold: Threshold) -> float:
    cube, precision = accepted.cube, accepted.cube.study.precision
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
    """As `np.quantile` would give them, for a set with `count` defined values."""
    if not count or not levels:
        return [math.nan] * len(levels)
    spots = np.array(levels) * (count - 1)
    ranks = [*np.floor(spots).astype(int), *np.ceil(spots).astype(int)]
    below, above = np.reshape(ranked(accepted, outcome, count, ranks), (2, -1))
    with np.errstate(invalid="ignore"):
        return list(np.where(below == above, below, below + (above - below) * (spots % 1)))


def ranked(accepted: Accepted, outcome: str, count: int, ranks: Sequence[int]) -> list[float]:
    """The values at `ranks` in sorted order, by radix selection.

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
            searches[i] = (prefix << _DIGIT | digit, rank - int(row[:digit].sum()), int(row[digit]))
    return [_value(key) for key, _, _ in searches]


def _buckets(
    points: Points, outcome: str, prefixes: list[int], shift: int
) -> list[NDArray[np.uint64]]:
    values = points.values(outcome)
    bits = values[~np.isnan(values)].view(np.uint64)
    keys = np.where(bits >> 63, ~bits, bits | np.uint64(1 << 63))  # these sort as the floats do
    return [keys if shift == 64 else keys[keys >> shift == prefix] for prefix in prefixes]


def _histograms(points: Points, outcome: str, prefixes: list[int], shift: int) -> NDArray[np.int64]:
    buckets = _buckets(points, outcome, prefixes, shift)
    digits = [(keys >> (shift - _DIGIT)) & (2**_DIGIT - 1) for keys in buckets]
    return np.stack([np.bincount(x.astype(np.int64), minlength=2**_DIGIT) for x in digits])


def _value(key: int) -> float:
    """The float that `_buckets` turned into this key."""
    sign = 1 << 63
    bits = key ^ sign if key & sign else ~key & (2**64 - 1)
    return float(np.uint64(bits).view(np.float64))
