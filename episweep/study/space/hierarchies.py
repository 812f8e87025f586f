"""Parameters with several values that belong together: a walk in time, or a pool.

Both are an *anchor* plus normal *deviations*, on a scale such as the logarithm. A pool's anchor is
its centre, and each member deviates from that. A walk's anchor is its first value, and each later
one deviates from the one before.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Floats
from episweep.study.space.samples import Drawn, Sobol

ScaleName = Literal["linear", "log", "logit"]
REGION = "region"  # in `pooled: region`
ALL = "all"  # the region of a posterior's rows for what the regions have in common


class Scale(NamedTuple):
    forward: Callable[[Any], Any]
    back: Callable[[Any], Any]
    slope: Callable[[Any], Any]  # of `back`, given its result
    support: tuple[float, float]


SCALES: dict[ScaleName, Scale] = {
    "linear": Scale(np.positive, np.positive, np.ones_like, (-np.inf, np.inf)),
    "log": Scale(np.log, np.exp, np.positive, (0, np.inf)),
    "logit": Scale(
        lambda p: np.log(p / (1 - p)), lambda x: 1 / (1 + np.exp(-x)), lambda p: p * (1 - p), (0, 1)
    ),
}


@dataclass(frozen=True)
class Hierarchy:
    """One such parameter in one region."""

    kind: Literal["walk", "strata", "region"]
    scale_name: ScaleName
    anchor: str  # the names of its two hyperparameters, such as `R0_centre` and `R0_sd`
    sd: str
    cells: tuple[str, ...]  # the names of its values, such as `R[2024-10-06]`
    sobol: tuple[Sobol, ...]  # for each deviation
    hyperparameters: Mapping[str, Drawn | float]

    @property
    def scale(self) -> Scale:
        return SCALES[self.scale_name]

    def at(self, samples: NDArray[np.integer]) -> dict[str, Floats]:
        """Return the parameter's values at these samples of the sweep."""
        from scipy.special import ndtri

        def hyperparameter(name: str) -> Floats:
            value = self.hyperparameters[name]
            return value.at(samples) if isinstance(value, Drawn) else np.full(samples.shape, value)

        anchor = hyperparameter(self.anchor)
        sd = hyperparameter(self.sd)
        shares = np.reshape([x.at(samples) for x in self.sobol], (len(self.sobol), *samples.shape))
        return dict(zip(self.cells, self.values(anchor, sd * ndtri(shares)), strict=True))

    @np.errstate(over="ignore")  # such a point is invalid
    def values(self, anchor: Floats, deviations: Floats) -> Floats:
        """Return a row for each value, given a row for each deviation."""
        if self.kind != "walk":
            return np.asarray(self.scale.back(self.scale.forward(anchor) + deviations))
        later = self.scale.back(self.scale.forward(anchor) + np.cumsum(deviations, axis=0))
        return np.vstack([anchor, later])

    def deviations(self, anchor: Floats, values: Floats) -> Floats:
        """Invert `values`."""
        scaled = self.scale.forward(values)
        if self.kind == "walk":
            return np.asarray(np.diff(scaled, axis=0))
        return np.asarray(scaled - self.scale.forward(anchor))
