"""A sweep with `keep`, which gives up a block of points once all have passed the ceiling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Floats, Indices
from episweep.kernels.calls import blocks_in
from episweep.kernels.codegen.scoring import CEILING, only_grows
from episweep.kernels.codegen.stepping import FIRST_SCREEN
from episweep.kernels.kernel import Kernel
from episweep.kernels.losses.distances import definition
from episweep.kernels.symbolic.structure import operations_per_trajectory
from episweep.kernels.workspace import Workspace
from episweep.study.space.lattice import Box, box_shape

_SCREEN_OPERATIONS = 10  # for each term of the loss, over all screens


@dataclass(frozen=True)
class Survivors:
    """The points whose error is below the ceiling, in any order."""

    indices: Indices  # in the lattice
    errors: NDArray[Any]
    finals: dict[str, Floats]  # [point, strata]

    def __len__(self) -> int:
        return len(self.indices)


@dataclass(frozen=True)
class Screened:
    kernel: Kernel
    ceiling: float
    inner: Sequence[str]

    def sweep(self, box: Box, space: Workspace) -> Survivors:
        """Sweep a box that spans the inner axes."""
        errors, finals = self.kernel.score_box(box, self.inner, space, self.settings)

        # Only the blocks that survived were written.
        count = errors.shape[1]
        width = self.kernel.box_width
        survived = np.flatnonzero(space.empty("survivors", (blocks_in(count, width),)))
        places = (survived[:, None] * width + np.arange(width)).ravel()
        places = places[places < count]
        errors = errors.take(places, axis=1)
        has_kept = errors.min(axis=0, initial=np.inf) < self.ceiling
        places = places[has_kept]
        return self.survivors(box, places, errors[:, has_kept], finals.take(places, axis=1))

    def survivors(
        self, box: Box, places: Indices, errors: NDArray[Any], finals: Floats
    ) -> Survivors:
        """Return the points below the ceiling, of those trajectories that passed the screen.

        These have `places` among the box's trajectories. `errors` is [inner value, trajectory], and
        `finals` is [row, trajectory].
        """
        lattice = self.kernel.lattice
        trajectories, inner_values = np.nonzero(self.ceiling > errors.T)
        first_points = lattice.flat_indices(lattice.at_first(box, self.inner), places[trajectories])
        return Survivors(
            first_points + self._inner_offsets[inner_values],
            errors[inner_values, trajectories],
            self.kernel.finals_by_name(finals[:, trajectories]),
        )

    @cached_property
    def _inner_offsets(self) -> Indices:
        """How far each point of a trajectory lies from its first, in the lattice."""
        lattice = self.kernel.lattice
        box = lattice.at_first(lattice.full_box, lattice.dims.keys() - self.inner)
        return lattice.flat_indices(box, np.arange(math.prod(box_shape(box))))

    @cached_property
    def settings(self) -> dict[str, float]:
        """The screen adds the terms in another order, so it allows for rounding."""
        margin = 1e-6 * abs(self.ceiling)
        return {
            CEILING: self.ceiling + margin + self._rounding_below_zero(),
            FIRST_SCREEN: self._first_screen(),
        }

    def _rounding_below_zero(self) -> float:
        """Return how far below 0 rounding can take a term, since a deviance is a difference."""
        loss = self.kernel.study.loss
        targets = self.kernel.targets
        counts = [x.values for name, x in targets.items() if definition(loss, name).of_means]
        largest = [float(np.abs(values).max()) for values in counts]
        return 1e-12 * max(largest, default=0)

    def _first_screen(self) -> int:
        """Return the last fitted day, or an earlier one if stepping costs far more than
        screening."""
        kernel = self.kernel
        study = self.kernel.study
        last = study.window(kernel.region)[-1]
        stepping = operations_per_trajectory(study, kernel.system) * last / study.horizon
        terms = sum(len(target.days) for target in kernel.targets.values())
        terms *= math.prod(len(kernel.lattice.axes[name]) for name in kernel.inner)
        if only_grows(study) and stepping > _SCREEN_OPERATIONS * terms:
            return min(last, max(4, math.ceil(last / 8)))
        return last
