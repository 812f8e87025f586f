"""The best fit of each prefix of the data, taken at its word."""

from collections.abc import Sequence

import numpy as np

from episweep.core.arrays import Floats
from episweep.cube.paths import over_time
from episweep.forecasting.history import MEDIAN, MOST_DAYS, MOST_LAG, History, Span
from episweep.kernels.kernel import Kernel
from episweep.kernels.step_choice import with_chosen_step
from episweep.kernels.windows import windows
from episweep.questions.drift import best_by_window
from episweep.study.space.lattice import Sharding

DAYS_NEEDED = 3
_SHARD_POINTS = 2**21


class Raw:
    levels = MEDIAN

    def __init__(self, history: History, last: int) -> None:
        """Fit every prefix up to day `last`, in one pass over the lattice."""
        reach = last + MOST_DAYS + MOST_LAG
        region = history.region.model_copy(update={"fit_until": history.study.date(last)})
        study = history.study.model_copy(update={"horizon": max(history.study.horizon, reach)})
        study = with_chosen_step(study)
        # Falls stay as reported: repairing them would let later days into earlier prefixes.
        kernel = Kernel(study, region, history.series)
        sharding = Sharding.of(kernel.lattice, _SHARD_POINTS, kernel.inner)
        errors, indices = best_by_window(
            windows(kernel, sharding.box(i)) for i in range(sharding.count)
        )
        path = kernel.trace(kernel.lattice.points(indices), reach)
        curves = over_time(study, path, history.name)
        self._curves = np.where(np.isfinite(errors), curves, np.nan)  # [day, end of the prefix]

    def rise(self, origins: Sequence[int] | np.typing.NDArray[np.int_], days: int) -> Floats:
        """Return what each origin's own best fit adds in the next `days` days."""
        at = np.asarray(origins, dtype=int)
        return np.asarray(self._curves[at + days, at] - self._curves[at, at])

    def rises(self, origin: int, spans: Sequence[Span]) -> Floats:
        return np.array([self.rise([origin], b) - self.rise([origin], a) for a, b in spans])
