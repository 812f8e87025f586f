"""The ways to say which points are accepted."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Literal, TypeAlias

import numpy as np

from episweep.core.errors import InputError, brief

ThresholdLike = float | str
Epsilons: TypeAlias = ThresholdLike | Iterable[ThresholdLike] | None
Unit = Literal["", "x", "%", "%CI"]
_UNITS: tuple[Unit, ...] = ("%CI", "%", "x", "")


def half_chi_square(level: float) -> float:
    """Return how far −ln L rises at the ends of a profile interval of this level."""
    return NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2


def as_stored(epsilon: Any, precision: str) -> Any:
    """Thresholds are compared in the cube's own precision, as `ds.error < 0.3` does."""
    with np.errstate(over="ignore"):
        return np.asarray(epsilon).astype(precision)


def just_above(error: float, precision: str) -> float:
    """Return the threshold that accepts `error` and nothing worse."""
    stored = as_stored(error, precision)
    if float(stored) > error:
        return float(stored)
    return float(np.nextafter(stored, stored + np.inf))


@dataclass(frozen=True)
class Threshold:
    """`0.3`: error < 0.3. `1.2x`: error ≤ 1.2 × the best. `1%`: the best 1 % of the points.

    `95%CI`, for a likelihood: error ≤ the best + χ²₁(0.95) / 2.
    """

    value: float
    unit: Unit = ""

    @classmethod
    def parse(cls, given: ThresholdLike, likelihood: bool) -> "Threshold":
        text = str(given).lower().replace("×", "x").replace(" ", "")
        unit = next(unit for unit in _UNITS if text.endswith(unit.lower()))
        try:
            value = float(text.removesuffix(unit.lower()))
        except ValueError:
            value = math.nan
        allowed = {
            "": value > (-math.inf if likelihood else 0),
            "x": value == 1 if likelihood else 1 <= value < math.inf,
            "%": 0 < value <= 100,
            "%CI": likelihood and 0 < value < 100,
        }
        if allowed[unit]:
            return cls(value, unit)
        if likelihood:
            raise ValueError(
                f"{brief(given)} is not a threshold for a likelihood, whose error may be negative "
                "and has no meaningful multiples. Write a confidence level (95%CI), an error "
                "(61.5) or a share of the points (1%)."
            )
        raise ValueError(
            f"{brief(given)} is not a threshold{' for this loss' if unit == '%CI' else ''}. Write "
            "an error above 0 (0.3), a multiple of the best error (1.2x) or a share of the points "
            "(1%)."
        )

    def above(self, least: float, precision: str) -> float:
        """Return the epsilon of an `x` or `%CI` threshold, where the best error is `least`."""
        if self.unit == "x":
            return just_above(least * self.value, precision)
        return just_above(least + half_chi_square(self.value / 100), precision)

    def __str__(self) -> str:
        return repr(self.value).removesuffix(".0") + self.unit


def parse_thresholds(
    given: ThresholdLike | Iterable[ThresholdLike], likelihood: bool
) -> list[Threshold]:
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    try:
        return list(dict.fromkeys(Threshold.parse(item, likelihood) for item in items))
    except ValueError as error:
        raise InputError(f"epsilon: {error}") from None
