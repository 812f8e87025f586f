"""Over runs and samples: the chance of a condition, and how much more of them might change it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.tables import Row
from episweep.cube.accepted import Accepted
from episweep.cube.point_sets import Points
from episweep.cube.quantities import split_condition
from episweep.cube.statistics import cells_of
from episweep.study.space.lattice import SAMPLE, Lattice

_BATCHES = 32  # of samples


def has_chances(lattice: Lattice) -> bool:
    return bool(lattice.runs or lattice.is_sampled)


def with_errors(
    accepted: Accepted, rows: Sequence[Row], outcome: str, by: Sequence[str]
) -> list[Row]:
    """`threshold_rows`, with mean_se if there are runs, and chance and chance_se of any `where`.

    The parts of `where` that choose values of axes say among which points the chance is.
    """
    lattice = accepted.cube.lattice
    cells = math.prod(lattice.dims[name] for name in by)
    found = []
    batches = min(lattice.samples, _BATCHES)
    for first in range(0, len(rows), cells):
        every = replace(accepted, epsilon=rows[first]["epsilon"], where=None)
        parts = every.visit(_sums, accepted.where, outcome, by, (cells, batches))
        sums = sum(parts, np.zeros((5, cells, batches)))
        for row, own in zip(rows[first : first + cells], sums.swapaxes(0, 1), strict=True):
            given, met, defined, total, squares = own
            more = {"mean_se": _standard_error(defined, total, squares)} if lattice.runs else {}
            if accepted.where:
                more["chance"] = met.sum() / given.sum() if given.any() else math.nan
                # To have seen no case, or no other, is not to know that there is none.
                floor = 1 / given.sum() if given.any() else math.nan
                more["chance_se"] = max(_standard_error(given, met, met), floor)
            found.append(row | more)
    return found


def _sums(
    points: Points, where: str | None, outcome: str, by: Sequence[str], shape: tuple[int, int]
) -> Floats:
    """[kind, cell, batch]: the epidemics that count, and those that meet `where`; and of those,
    how many have the outcome, its sum, and the sum of its squares."""
    lattice = points.layout.lattice
    counts = []

    def total(weights: Floats | None = None) -> Floats:
        batch = points.place(SAMPLE) * shape[1] // lattice.samples if lattice.is_sampled else 0
        places = cells_of(points, by) * shape[1] + batch
        return np.bincount(places, weights, math.prod(shape)).reshape(shape).astype(float)

    for tests in split_condition(points.layout.study, where):
        for test in tests:
            points.keep(points.evaluate(test) != 0)
        counts.append(total())
    values = points.values(outcome)
    defined = ~np.isnan(values)
    points.keep(defined)
    values = values[defined]
    return np.stack([*counts, total(), total(values), total(values**2)])


def mean_with_error(values: Floats, clusters: Floats) -> tuple[float, float]:
    """Of the values that are known. Those of one cluster are not independent."""
    known = np.isfinite(values)
    if not known.any():
        return math.nan, math.nan
    values = values[known]
    (_, numbers) = np.unique(clusters[known], return_inverse=True)
    sums = (
        np.bincount(numbers, x).astype(float) for x in (np.ones(len(values)), values, values**2)
    )
    return values.mean(), _standard_error(*sums) if numbers.any() else math.nan


def _standard_error(counts: Floats, totals: Floats, squares: Floats) -> float:
    """Of a mean, from sums by batch. The runs of one sample are alike, so if there are samples, it
    is the batches that count as independent (the method of batch means)."""
    count = counts.sum()
    batches = np.count_nonzero(counts)
    if count < 2:
        return math.nan
    mean = totals.sum() / count
    if batches > 1:
        return math.sqrt(((totals - mean * counts) ** 2).sum() * batches / (batches - 1) / count**2)
    return math.sqrt(max(squares.sum() / count - mean**2, 0) / (count - 1))
