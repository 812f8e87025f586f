"""The likelihood of a report that is known only to lie in a range, such as `<5`."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev

from episweep.core.arrays import Floats
from episweep.kernels.symbolic.graph import ONE, ZERO, Node, apply, constant

MOST_COUNTS = 31  # in one range; a kernel adds up their probabilities one by one
_DEGREE = 24  # of the series for erfc, which is then exact to 1e-14


def log_sum_of_counts(ratio: Callable[[Node], Node], low: Node, high: Node, width: int) -> Node:
    """Return ln of P(low ≤ Y ≤ high) / P(Y = low), by Horner's rule.

    `ratio(y)` is P(Y = y + 1) / P(Y = y), and no range is wider than `width`.
    """
    total = ONE
    for step in reversed(range(width)):
        count = low + step
        total = apply("where", apply("lt", count, high), ratio(count) * total, 0) + 1
    return apply("log", total)


def normal_between(exact: Node, mean: Node, sd: Node, low: Node, high: Node) -> Node:
    """Return −ln P(low < Y < high) for a normal Y; or `exact`, if the range is empty."""
    is_censored = apply("lt", low, high)
    # The branch that is not taken must stay finite, or its slope would spoil the gradient.
    below = apply("where", is_censored, (low - mean) / sd, -1)
    above = apply("where", is_censored, (high - mean) / sd, 0)
    # By symmetry the range lies mostly below the mean, where the tail loses no digits.
    near = _log_normal_cdf(apply("lower", above, ZERO - below))
    far = _log_normal_cdf(apply("lower", below, ZERO - above))
    share_between = ONE - apply("exp", apply("higher", far - near, -700))
    return apply("where", is_censored, ZERO - near - apply("log", share_between), exact)


def _log_normal_cdf(z: Node) -> Node:
    """Use erfc(x) = t exp(g(t) − x²), where t = 2 / (2 + x) and g is smooth."""
    x = apply("absolute", z) * math.sqrt(0.5)
    t = constant(2) / (x + 2)
    smooth_part = _clenshaw(_erfc_series(), t * 2 - 1)
    log_tail = apply("log", t * 0.5) + smooth_part - x * x
    tail = apply("exp", apply("higher", log_tail, -700))
    return apply("where", apply("gt", z, 0), apply("log", ONE - tail), log_tail)


@cache
def _erfc_series() -> Floats:
    from scipy.special import erfcx

    def smooth_part(t: Floats) -> Floats:
        x = 2 / t - 2
        return np.asarray(np.log(erfcx(x) / t))

    series = Chebyshev.interpolate(smooth_part, _DEGREE, (0, 1))
    return np.asarray(series.coef)


def _clenshaw(coefficients: Floats, x: Node) -> Node:
    following = ZERO
    current = ZERO
    for coefficient in coefficients[:0:-1].tolist():
        following, current = current, x * 2 * current - following + coefficient
    return x * current - following + float(coefficients[0])


def textbook_counts(term: Callable[[Any], Any], low: Any, high: Any) -> Any:
    """Return −ln P(low ≤ Y ≤ high) in NumPy, given each count's −ln P."""
    width = int(np.max(high - low))
    log_chances = []
    for step in range(width + 1):
        count = low + step
        log_chances.append(np.where(count <= high, -term(count), -np.inf))
    return -np.logaddexp.reduce(log_chances)


def textbook_normal(mean: Any, sd: Any, low: Any, high: Any) -> Any:
    from scipy.special import log_ndtr

    below = (low - mean) / sd
    above = (high - mean) / sd
    near = log_ndtr(np.minimum(above, -below))
    far = log_ndtr(np.minimum(below, -above))
    return -near - np.log1p(-np.exp(far - near))
