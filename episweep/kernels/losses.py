"""Each loss as one day's term, in the form that is cheapest to repeat for many points.

A term sees the model's value and two numbers that are worked out beforehand from the day's
observation `y` and weight `w`. `reference.loss_terms` has the same losses as textbooks write them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from episweep.kernels.graph import Node, apply
from episweep.study.lattice import Floats
from episweep.study.loss import Loss


class Form(NamedTuple):
    coefficients: Callable[[Floats, Floats], tuple[Floats, Floats]]
    term: Callable[[Node, Node, Node], Node]


def form(loss: Loss) -> Form:
    match loss.name:
        case "weighted-relative" if loss.denominator == "observed":
            return Form(
                lambda y, w: (w / np.where(y > 0, y, 1), w),
                lambda model, a, b: apply("absolute", a * model - b),
            )
        case "weighted-relative":
            return Form(
                lambda y, w: (w, w * y), lambda model, a, b: apply("absolute", a - b / model)
            )
        case "least-squares" | "normalised-least-squares":
            return Form(
                lambda y, w: (np.sqrt(w), np.sqrt(w) * y),
                lambda model, a, b: _square(a * model - b),
            )
        case "logarithmic":
            return Form(
                lambda y, w: (w, np.log1p(y)),
                lambda model, w, log_y: w * _square(apply("log", model + 1) - log_y),
            )
        case "poisson":
            return Form(
                lambda y, w: (2 * w, y), lambda model, w, y: w * (_entropy(y, model) + (model - y))
            )
        case "negative-binomial":
            k = loss.dispersion or 0.0
            return Form(
                lambda y, w: (2 * w, y),
                lambda model, w, y: w * (_entropy(y, model) - _entropy(y + k, model + k)),
            )


def _square(x: Node) -> Node:
    return x * x


def _entropy(y: Node, model: Node) -> Node:
    return apply("where", apply("gt", y, 0), y * apply("log", y / model), 0)
