"""Parameters with several values that belong together: a walk in time, or a pool.

Both are an *anchor* plus normal *deviations*, on a scale such as the logarithm. A pool's anchor is
its centre, and each member deviates from that. A walk's anchor is its first value, and each later
one deviates from the one before.

A walk that *fades* is an autoregression of order 1. Its deviation is a normal *innovation*, less a
share of its distance from `toward`. `persistence` is the share of that distance that stays.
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
    persistence: str | None = None  # the name of a third, if the walk fades
    toward: float | None = None

    @property
    def scale(self) -> Scale:
        return SCALES[self.scale_name]

    def at(self, samples: NDArray[np.integer]) -> dict[str, Floats]:
        """Return the parameter's values at these samples of the sweep."""
        from scipy.special import ndtri

        known = {}
        for name, value in self.hyperparameters.items():
            known[name] = (
                value.at(samples) if isinstance(value, Drawn) else np.full(samples.shape, value)
            )
        shares = np.reshape([x.at(samples) for x in self.sobol], (len(self.sobol), *samples.shape))
        values = self.going_on(known[self.anchor], known[self.sd] * ndtri(shares), known)
        return dict(zip(self.cells, values, strict=True))

    def going_on(self, anchor: Floats, innovations: Floats, known: Mapping[str, Floats]) -> Floats:
        """Return the values that follow from these innovations. `known` has the persistence."""
        return self.values(anchor, self.deviations_from(anchor, innovations, known))

    def deviations_from(
        self, anchor: Floats, innovations: Floats, known: Mapping[str, Floats]
    ) -> Floats:
        if self.persistence is None:
            return innovations
        distance = self.distances(anchor)
        deviations = np.empty(innovations.shape)
        for i, innovation in enumerate(innovations):
            deviations[i] = innovation - (1 - known[self.persistence]) * distance
            distance = distance + deviations[i]
        return deviations

    def innovations(self, anchor: Floats, values: Floats, known: Mapping[str, Floats]) -> Floats:
        """Invert `going_on`."""
        deviations = self.deviations(anchor, values)
        if self.persistence is None:
            return deviations
        return np.asarray(deviations + (1 - known[self.persistence]) * self.distances(values[:-1]))

    def distances(self, values: Floats) -> Floats:
        """Return how far values lie from `toward`, on the walk's scale."""
        return np.asarray(self.scale.forward(values) - self.scale.forward(self.toward))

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
