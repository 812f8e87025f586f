"""A sweep with `keep`, which gives up a block of points once all have passed the ceiling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from episweep.kernels.calls import blocks_in
from episweep.kernels.codegen.scoring import CEILING, only_grows
from episweep.kernels.codegen.stepping import FIRST_SCREEN
from episweep.kernels.kernel import Block, Kernel
from episweep.kernels.losses.distances import definition
from episweep.kernels.symbolic.structure import operations_per_trajectory
from episweep.kernels.workspace import Workspace
from episweep.study.space.lattice import Box

_SCREEN_OPERATIONS = 10  # for each term of the loss, over all screens


@dataclass(frozen=True)
class Screened:
    kernel: Kernel
    ceiling: float

    def sweep(
        self, box: Box, inner: Sequence[str] | None = None, space: Workspace | None = None
    ) -> Block | None:
        """Sweep a box as `Kernel.sweep` does, with the ceiling for every error that is not below
        it.

        A trajectory with no error below it has NaN finals. None if no trajectory has one.
        """
        kernel = self.kernel
        space = space or Workspace()
        inner = kernel.inner if inner is None else inner
        errors, finals = kernel.score_box(box, inner, space, self._settings)

        # Only the blocks that survived were written. The last one overlaps the one before.
        count = errors.shape[1]
        width = kernel.width
        survivors = np.flatnonzero(space.empty("survivors", (blocks_in(count, width),)))
        starts = np.minimum(survivors * width, count - width)
        written = (starts[:, None] + np.arange(width)).ravel()
        written = written[written >= 0]
        kept = written[errors[:, written].min(axis=0) < self.ceiling]
        if not kept.size:
            return None

        kept_errors = np.minimum(errors[:, kept], self.ceiling)
        kept_finals = finals[:, kept]
        errors[...] = self.ceiling
        finals[...] = np.nan
        errors[:, kept] = kept_errors
        finals[:, kept] = kept_finals
        return kernel.as_block(box, inner, errors, finals)

    @cached_property
    def _settings(self) -> dict[str, float]:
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
