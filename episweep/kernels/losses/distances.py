"""The losses. A new one is its name in `study.loss`, and one entry in `definition`."""

from typing import Any, assert_never

import numpy as np

from episweep.kernels.losses.definition import (
    Definition,
    not_a_fall,
    relative_entropy,
    square,
    y_log_ratio,
)
from episweep.kernels.losses.likelihoods import distribution
from episweep.kernels.symbolic.graph import apply
from episweep.study.loss import Loss


def definition(loss: Loss, name: str, spread: Any = None, share_variance: Any = None) -> Definition:
    """Return the loss of one observable.

    `spread` and `share_variance` are as `distribution` takes them.
    """
    match loss.name:
        case "likelihood":
            likelihood = loss.likelihood_of(name)
            assert likelihood
            return distribution(likelihood.distribution, spread, share_variance)
        case "weighted-relative" if loss.denominator == "observed":
            return Definition(
                textbook=lambda model, y: np.abs((model - y) / y),
                coefficients=lambda y, w: (w / np.where(y > 0, y, 1), w),
                term=lambda model, a, b: apply("absolute", a * model - b),
                usable=lambda y: y > 0,
                weights="time",
                of_means=False,
                never_negative=True,
            )
        case "weighted-relative":
            return Definition(
                textbook=lambda model, y: np.abs((model - y) / model),
                coefficients=lambda y, w: (w, w * y),
                term=lambda model, a, b: apply("absolute", a - b / model),
                weights="time",
                usable=not_a_fall,
                of_means=False,
                never_negative=True,
            )
        case "least-squares" | "normalised-least-squares":
            return Definition(
                textbook=lambda model, y: (model - y) ** 2,
                coefficients=lambda y, w: (np.sqrt(w), np.sqrt(w) * y),
                term=lambda model, a, b: square(a * model - b),
                usable=np.isfinite,
                normalised=loss.name == "normalised-least-squares",
                of_means=False,
                never_negative=True,
            )
        case "logarithmic":
            return Definition(
                textbook=lambda model, y: (np.log1p(model) - np.log1p(y)) ** 2,
                coefficients=lambda y, w: (w, np.log1p(y)),
                term=lambda model, w, log_y: w * square(apply("log", model + 1) - log_y),
                usable=not_a_fall,
                of_means=False,
                never_negative=True,
            )
        case "poisson":
            return Definition(
                textbook=lambda model, y: 2 * (y_log_ratio(y, model) - y + model),
                coefficients=lambda y, w: (2 * w, y),
                term=lambda model, w, y: w * (relative_entropy(y, model) + (model - y)),
                of_means=True,
                usable=not_a_fall,
                never_negative=True,
            )
        case "negative-binomial":
            k = loss.dispersion or 0.0
            return Definition(
                textbook=lambda m, y: 2 * (y_log_ratio(y, m) - y_log_ratio(y + k, m + k)),
                coefficients=lambda y, w: (2 * w, y),
                term=lambda model, w, y: (
                    w * (relative_entropy(y, model) - relative_entropy(y + k, model + k))
                ),
                of_means=True,
                usable=not_a_fall,
                never_negative=True,
            )
    assert_never(loss.name)
