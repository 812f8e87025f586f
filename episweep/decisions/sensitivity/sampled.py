"""Sobol indices from samples, by the design of Saltelli et al. (2010).

A and B are two independent sets of points, and A_i is A with parameter i taken from B. Then
f(B) and f(A_i) share only parameter i, and f(A) and f(A_i) all the others. The estimates need only
sums, so memory does not grow with the samples.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from episweep.checks import horizon
from episweep.core.arrays import Floats
from episweep.cube.quantities import values_at
from episweep.decisions.sensitivity.indices import SobolIndices, is_variance
from episweep.kernels.kernel import Kernel
from episweep.kernels.symbolic.structure import operations_per_trajectory
from episweep.storage.reader import Reader
from episweep.study.space.samples import Sobol, sobol_sequence

_BLOCKS = 32  # of consecutive samples, which the jackknife leaves out in turn
FEWEST_SAMPLES = 2 * _BLOCKS
_TASK_VALUES = 2**19  # of the parameters and the state
_TASK_OPERATIONS = 10**10
_SHORTEST_TASK = 32  # samples; with hundreds of parameters, fewer would be all overhead


@dataclass(frozen=True)
class _Design:
    kernel: Kernel
    outcome: str
    axes: Mapping[str, Floats]  # the values that each axis may take
    names: list[str]  # the parameters that vary
    sobol: tuple[Sobol, ...]  # A's dimensions, and then B's
    centre: float = 0.0  # near the outcome's mean; squares are taken about it, to keep their digits

    def points(self, start: int, stop: int) -> dict[str, Floats]:
        """Return these samples of A, then of B, and then of each A_i."""
        lattice = self.kernel.lattice
        samples = np.arange(start, stop)
        count = len(self.names)
        size = (count + 2) * len(samples)
        held = {**lattice.fixed, **{name: values[0] for name, values in self.axes.items()}}
        points = {name: np.full(size, value) for name, value in held.items()}
        for i, name in enumerate(self.names):
            a, b = (self._values(name, self.sobol[j].at(samples)) for j in (i, count + i))
            column = np.tile(a, (count + 2, 1))
            column[[1, 2 + i]] = b
            points[name] = column.ravel()
        return points

    def _values(self, name: str, shares: Floats) -> Floats:
        if name in self.axes:
            return self.axes[name].take((shares * len(self.axes[name])).astype(np.intp))
        return self.kernel.lattice.drawn[name].prior.quantile(shares)


# The rows of what `_sums` gives. The first five are the same for every parameter.
_USABLE, _UNUSABLE, _CUT_OFF, _SUM, _SQUARES, _CHANGES, _PRODUCTS, _SQUARED_CHANGES = range(8)


@np.errstate(over="ignore", invalid="ignore")  # then there are no indices, and a warning
def _sums(design: _Design, start: int, stop: int) -> Floats:
    """Return the estimators' sums over these samples, as [row, parameter]."""
    is_cut_off = horizon.condition(design.kernel.study, design.outcome) or "0"
    points = design.points(start, stop)
    errors, values, cut_off = values_at(design.kernel, points, "error", design.outcome, is_cut_off)
    shape = (len(design.names) + 2, stop - start)
    values = np.where(errors < np.inf, values, np.nan).reshape(shape)
    finite = np.isfinite(values)

    usable = values[:, finite.all(axis=0)] - design.centre
    a = usable[0]
    b = usable[1]
    changes = usable[2:] - usable[0]
    sums = np.empty((8, len(design.names)))
    sums[_USABLE] = len(a)
    sums[_UNUSABLE] = (~finite).sum() / len(values)
    sums[_CUT_OFF] = np.sum(cut_off) / len(values)
    sums[_SUM] = (a.sum() + b.sum()) / 2
    sums[_SQUARES] = ((a**2).sum() + (b**2).sum()) / 2
    sums[_CHANGES] = changes.sum(axis=1)
    sums[_PRODUCTS] = (changes * b).sum(axis=1)
    sums[_SQUARED_CHANGES] = (changes**2).sum(axis=1)
    return sums


def _estimates(sums: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the first-order indices (Saltelli), the total ones (Jansen, 1999), and the
    variance."""
    with np.errstate(all="ignore"):
        means = sums / sums[_USABLE]
        variance = means[_SQUARES] - means[_SUM] ** 2
        first = (means[_PRODUCTS] - means[_SUM] * means[_CHANGES]) / variance
        return first, means[_SQUARED_CHANGES] / 2 / variance, variance


def sampled_indices(
    reader: Reader,
    kernel: Kernel,
    outcome: str,
    axes: Mapping[str, Floats],
    names: list[str],
    samples: int,
    advance: Callable[[float], None],
) -> SobolIndices:
    """Estimate the indices by running the model again.

    `advance` is told what further share is done.
    """
    sobol = sobol_sequence(2 * len(names), samples, kernel.study.sampling[1])
    design = _Design(kernel, outcome, axes, names, sobol)
    length = _task_length(design)
    pilot = _sums(design, 0, min(length, FEWEST_SAMPLES))[:, 0]
    design = replace(design, centre=pilot[_SUM] / max(pilot[_USABLE], 1))

    # The tasks depend only on the study, and are added in order, so workers change no digit.
    edges = [samples * i // _BLOCKS for i in range(_BLOCKS + 1)]
    blocks = list(pairwise(edges))
    tasks = [
        (block, start, min(start + length, stop))
        for block, (first, stop) in enumerate(blocks)
        for start in range(first, stop, length)
    ]
    by_block = np.zeros((_BLOCKS, 8, len(names)))
    calls = ((design, start, stop) for _, start, stop in tasks)
    for (block, start, stop), sums in zip(tasks, reader.map(_sums, calls), strict=True):
        by_block[block] += sums
        advance((stop - start) / samples)

    overall = by_block.sum(axis=0)
    first, total, variance = _estimates(overall)
    firsts, totals, _ = np.stack([_estimates(overall - block) for block in by_block], axis=1)
    return SobolIndices(
        names,
        _with_interval(first, firsts),
        _with_interval(total, totals),
        is_variance(variance[0], design.centre, 1e-12),
        overall[_UNUSABLE, 0] / samples,
        overall[_CUT_OFF, 0] / samples,
    )


def _task_length(design: _Design) -> int:
    kernel = design.kernel
    model = kernel.study.model
    values = len(kernel.rows) + len(model.shapes.flat(model.state))
    operations = operations_per_trajectory(kernel.study, kernel.system)
    points = min(_TASK_VALUES // values, _TASK_OPERATIONS // max(operations, 1))
    return max(points // (len(design.names) + 2), _SHORTEST_TASK)


def _with_interval(estimates: Floats, left_out: Floats) -> Floats:
    """Add a 95 % interval to each estimate, by the jackknife over blocks.

    It is usually on the wide side, as Sobol points make up for one another across the blocks.
    """
    from scipy.special import stdtrit

    error = np.sqrt((_BLOCKS - 1) * left_out.var(axis=0))
    reach = stdtrit(_BLOCKS - 1, 0.975) * error
    return np.clip(np.column_stack([estimates, estimates - reach, estimates + reach]), 0, 1)
