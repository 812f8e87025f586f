"""What the compiler and the reference need to know of a loss."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from episweep.core.arrays import Floats
from episweep.kernels.symbolic.graph import Node, apply
from episweep.study.loss import Weights


@dataclass(frozen=True, kw_only=True)
class Definition:
    """`term` is one day's share of the error, in the form that is cheapest for many points.

    It sees the model's value and two `coefficients`, which are worked out beforehand from the day's
    observation `y` and weight `w`. `textbook` is the same loss, unweighted, for NumPy.
    """

    textbook: Callable[[Any, Any], Any]
    coefficients: Callable[[Floats, Floats], tuple[Floats, Floats]]
    term: Callable[[Node, Node, Node], Node]
    usable: Callable[[Floats], Any]  # which observations it can score
    of_means: bool  # the model's value is a count's mean, so a negative one makes the point invalid
    never_negative: bool  # no term is below 0, so `keep` may give up a sum that passes its ceiling
    weights: Weights = "uniform"
    normalised: bool = False  # divided by the mean square of all observations


def not_a_fall(y: Floats) -> Any:
    """A fall is no count, and has no logarithm."""
    return y >= 0


def y_log_ratio(y: Any, mean: Any) -> Any:
    return np.where(y > 0, y * np.log(y / mean), 0.0)


def square(x: Node) -> Node:
    return x * x


def relative_entropy(y: Node, model: Node) -> Node:
    """y ln(y / model), and 0 where y is 0."""
    return apply("where", apply("gt", y, 0), y * apply("log", y / model), 0)
