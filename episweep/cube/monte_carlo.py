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
    """Add the column mean_se to `threshold_rows` if there are runs, and chance and chance_se of any
    `where`.

    The parts of `where` that choose values of axes say among which points the chance is.
    """
    lattice = accepted.cube.lattice
    cells = math.prod(lattice.dims[name] for name in by)
    extended = []
    batches = min(lattice.samples, _BATCHES)
    for first in range(0, len(rows), cells):
        every = replace(accepted, epsilon=rows[first]["epsilon"], where=None)
        parts = every.visit(_sums, accepted.where, outcome, by, (cells, batches))
        sums = sum(parts, np.zeros((5, cells, batches)))
        for row, sums_of_cell in zip(rows[first : first + cells], sums.swapaxes(0, 1), strict=True):
            given, met, defined, total, squares = sums_of_cell
            errors = {"mean_se": _standard_error(defined, total, squares)} if lattice.runs else {}
            if accepted.where:
                errors |= _chance(given, met)
            extended.append(row | errors)
    return extended


def _chance(given: Floats, met: Floats) -> dict[str, float]:
    """Return the chance and its error, from each batch's epidemics and those that meet `where`."""
    if not given.any():
        return {"chance": math.nan, "chance_se": math.nan}
    # To have seen no case, or no other, is not to know that there is none.
    floor = 1 / given.sum()
    error = _standard_error(given, met, met)
    return {"chance": met.sum() / given.sum(), "chance_se": max(error, floor)}


def _sums(
    points: Points, where: str | None, outcome: str, by: Sequence[str], shape: tuple[int, int]
) -> Floats:
    """Return five sums, each as [cell, batch].

    They are the epidemics that count, and those that meet `where`; and of the latter, how many have
    the outcome, its sum, and the sum of its squares.
    """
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
    """Return the mean of the known values, and its standard error.

    Those of one cluster are not independent.
    """
    known = np.isfinite(values)
    if not known.any():
        return math.nan, math.nan
    values = values[known]
    _, numbers = np.unique(clusters[known], return_inverse=True)
    if not numbers.any():  # one cluster says nothing of how clusters differ
        return values.mean(), math.nan
    counts = np.bincount(numbers).astype(float)
    totals = np.bincount(numbers, values).astype(float)
    squares = np.bincount(numbers, values**2).astype(float)
    return values.mean(), _standard_error(counts, totals, squares)


def _standard_error(counts: Floats, totals: Floats, squares: Floats) -> float:
    """Return the standard error of a mean, by the method of batch means.

    The runs of one sample are alike, so if there are samples, it is the batches that count as
    independent.
    """
    count = counts.sum()
    batches = np.count_nonzero(counts)
    if count < 2:
        return math.nan
    mean = totals.sum() / count
    if batches > 1:
        squared_residuals = ((totals - mean * counts) ** 2).sum()
        return math.sqrt(squared_residuals * batches / (batches - 1) / count**2)
    variance = max(squares.sum() / count - mean**2, 0)
    return math.sqrt(variance / (count - 1))
