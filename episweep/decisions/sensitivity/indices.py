"""Sobol indices, as both ways of computing them give them."""

from dataclasses import dataclass

from episweep.core.arrays import Floats


@dataclass(frozen=True)
class SobolIndices:
    """Shares of an outcome's variance. Each name has a row of estimate, low and high.

    `first` is what a parameter explains alone, and `total` what it has any part in.
    """

    names: list[str]
    first: Floats
    total: Floats
    varies: bool  # whether the outcome has a variance at all
    unusable: float  # the share of the points that are invalid, or whose outcome is undefined
    cut_off: float  # the share at which the horizon cuts the outcome off


def is_variance(variance: float, mean: float, precision: float) -> bool:
    """Whether it is more than rounding errors of this relative size would give."""
    return bool(variance > (precision * mean) ** 2)
