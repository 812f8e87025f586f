"""The one map from a parameter's bounds to free coordinates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from episweep.core.arrays import Floats

_DECADES = 20  # bounds more than so many times apart are searched by their logarithm


@dataclass(frozen=True)
class Bounds:
    """Maps a parameter to its *place*, from 0 at the lower bound to 1 at the upper.

    Optimisers move in places. Samplers move in their logits, which have no bounds.
    """

    low: float
    high: float

    @property
    def logarithmic(self) -> bool:
        return self.low > 0 and self.high > _DECADES * self.low

    def _scaled(self, value: Any) -> Any:
        return np.log(value) if self.logarithmic else value

    @property
    def _width(self) -> Any:
        return self._scaled(self.high) - self._scaled(self.low)

    def _unscaled(self, scaled: Floats) -> Floats:
        return np.clip(np.exp(scaled) if self.logarithmic else scaled, self.low, self.high)

    def place(self, value: Any) -> Floats:
        scaled = self._scaled(np.clip(value, self.low, self.high))
        return np.asarray((scaled - self._scaled(self.low)) / self._width)

    def at_place(self, place: Floats) -> Floats:
        return self._unscaled(self._scaled(self.low) + place * self._width)

    def slope(self, value: Floats) -> Floats:
        """d parameter / d place, where the parameter has this value."""
        return np.asarray(self._width * (value if self.logarithmic else np.ones_like(value)))

    def logit(self, value: Floats, margin: float) -> Floats:
        """Return the logit of a value's place, which is held `margin` away from 0 and 1."""
        place = np.clip(self.place(value), margin, 1 - margin)
        return np.asarray(np.log(place) - np.log1p(-place))

    def at_logit(self, logit: Floats) -> tuple[Floats, list[Floats]]:
        """Return the parameter, and the terms of the log Jacobian, ln |d parameter / d logit|."""
        small = np.exp(-np.abs(logit))  # in this form the logistic function cannot overflow
        scaled = self._scaled(self.low) + self._width * np.where(logit < 0, small, 1) / (1 + small)
        of_logistic = math.log(self._width) - np.abs(logit) - 2 * np.log1p(small)
        return self._unscaled(scaled), [of_logistic, scaled] if self.logarithmic else [of_logistic]


class Logistic:
    """`Bounds.at_logit` for a row each of several parameters, with its derivatives.

    A Hamiltonian sampler calls this at every step, so it takes few operations.
    """

    def __init__(self, bounds: Sequence[Bounds]) -> None:
        self._low = np.array([x._scaled(x.low) for x in bounds]).reshape(-1, 1)
        self._width = np.array([x._width for x in bounds]).reshape(-1, 1)
        self._logarithmic = np.array([x.logarithmic for x in bounds], bool).reshape(-1, 1)

    def __call__(self, logits: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the parameters, their slopes, and the slopes of the log Jacobian."""
        place = 1 / (1 + np.exp(-logits))
        rest = 1 - place
        above = self._width * place
        values = self._low + above
        slopes = above * rest
        of_jacobian = rest - place + slopes * self._logarithmic
        np.exp(values, out=values, where=self._logarithmic)
        np.multiply(slopes, values, out=slopes, where=self._logarithmic)
        return values, slopes, of_jacobian
