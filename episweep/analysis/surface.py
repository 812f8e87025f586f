"""A region's error between the lattice's points, as the optimisers see it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from episweep.errors import InputError
from episweep.kernels.graph import compute
from episweep.kernels.kernel import Kernel
from episweep.kernels.margins import margins
from episweep.study.lattice import Floats

_TRIAL_STEPS = 10 ** np.arange(-10, 0.1, 0.5)
_TOUCHING = 1e-3  # of a coordinate's width


@dataclass(frozen=True)
class Space:
    """The free parameters mapped to the unit cube; by their logarithm if they span decades."""

    names: list[str]
    low: Floats
    high: Floats

    @classmethod
    def of(cls, kernel: Kernel) -> "Space":
        axes = kernel.lattice.axes
        limits = {n: kernel.study.bounds_of(n) or (x[0], x[-1]) for n, x in axes.items()}
        for name, (low, high) in limits.items():
            if low > axes[name][0] or high < axes[name][-1]:
                raise InputError(
                    f"The bounds of {name} cut into its axis in {kernel.region.code}, so the best "
                    "lattice point could lie outside them. Widen them, or narrow the axis."
                )
        limits = {name: (low, high) for name, (low, high) in limits.items() if low < high}
        return cls(list(limits), *np.array(list(limits.values()), dtype=float).reshape(-1, 2).T)

    def _warp(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.where(self._logarithmic, np.log(values), values)

    @property
    def _logarithmic(self) -> Any:
        return (self.low > 0) & (self.high > 50 * self.low)

    def unit(self, point: Mapping[str, float]) -> Floats:
        low, high = self._warp(self.low), self._warp(self.high)
        return np.clip(
            (self._warp(np.array([point[n] for n in self.names])) - low) / (high - low), 0, 1
        )

    def points(self, units: Floats, start: Mapping[str, float]) -> dict[str, Floats]:
        """Every parameter at each row of `units`; those that are not free stay as in `start`."""
        low, high = self._warp(self.low), self._warp(self.high)
        warped = low + units * (high - low)
        with np.errstate(over="ignore"):
            values = np.clip(
                np.where(self._logarithmic, np.exp(warped), warped), self.low, self.high
            )
        kept = {name: np.full(len(units), value) for name, value in start.items()}
        return kept | dict(zip(self.names, values.T, strict=True))


class Surface:
    """The error and the constraints over the unit cube. Points are the rows of `units`."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel, self.space = kernel, Space.of(kernel)
        self._others = kernel.lattice.point(0)  # for the parameters that are not free
        self._margins = margins(kernel.system.allowed)
        self._unconstrained = _without_constraints(kernel) if self._margins else kernel

    def points(self, units: Floats) -> dict[str, Floats]:
        return self.space.points(units, self._others)

    def error(self, units: Floats, _: Any = None) -> Floats:
        """Infinite where a constraint fails. This is an objective for `newton.minimise`."""
        shape = units.shape[:-1]
        rows = units.reshape(math.prod(shape), len(self.space.names))
        return np.reshape(self.kernel.at(self.points(rows)).error, shape)

    def values(self, units: Floats, names: Sequence[str]) -> Floats:
        """A column for each of `names`, such as `error` or an outcome, whatever the constraints."""
        end = self._unconstrained.at_horizon(self.points(units))
        return np.column_stack([np.broadcast_to(end[name], len(units)) for name in names])

    def margins(self, units: Floats) -> Floats:
        """A column for each constraint, which is 0 or more where it holds."""
        values = {**self.kernel.given, **self.points(units)}
        columns = [np.broadcast_to(compute(node, values), len(units)) for node in self._margins]
        return np.reshape(columns, (len(columns), len(units))).T

    def widths(self, unit: Floats, change: float) -> Floats:
        """How far each coordinate can move from this point before the error moves by `change`."""
        size = len(unit)
        moves = np.einsum("w,s,ij->wsij", [-1, 1], _TRIAL_STEPS, np.eye(size))
        trials = np.vstack([unit, np.clip(unit + moves, 0, 1).reshape(-1, size)])
        here, *errors = self.values(trials, ["error"])[:, 0]
        moved = np.reshape(np.abs(np.subtract(errors, here)), moves.shape[:3])
        too_far = np.any(np.isfinite(moved) & (moved > change), axis=0)  # [step, coordinate]
        return np.asarray(np.where(too_far, _TRIAL_STEPS[:, None], 1).min(axis=0))

    def touches(self, unit: Floats, change: float) -> tuple[list[str], bool]:
        """The parameters that are at a bound there, and whether a constraint binds."""
        reach = _TOUCHING * self.widths(unit, change)
        on_bound = (unit <= reach) | (unit >= 1 - reach)
        around = np.clip(unit + np.vstack([np.diag(reach), -np.diag(reach)]), 0, 1)
        bounded = [name for name, on in zip(self.space.names, on_bound, strict=True) if on]
        return bounded, bool(np.any(self.margins(around) < 0))


def _without_constraints(kernel: Kernel) -> Kernel:
    model = kernel.study.model.model_copy(update={"constraints": []})
    return replace(
        kernel, study=kernel.study.model_copy(update={"model": model, "constraints": []})
    )
