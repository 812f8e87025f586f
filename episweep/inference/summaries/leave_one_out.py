"""Leave-one-out cross-validation by Pareto-smoothed importance sampling (Vehtari, Gelman and
Gabry, 2017)."""

import math
from typing import NamedTuple

import numpy as np

from episweep.core.arrays import Floats

RELIABLE = 0.7  # the greatest shape of a Pareto tail at which a report's estimate is


class LeftOut(NamedTuple):
    """What leaving out each report in turn gives."""

    elpd: Floats  # the log density that the other reports predict for it
    shapes: Floats


def leave_one_out(log_likelihood: Floats, efficiency: float) -> LeftOut:
    """`log_likelihood` is [draw, report], and `efficiency` the effective share of the draws."""
    from arviz_stats.base import array_stats
    from scipy.special import logsumexp

    by_report = log_likelihood.T
    log_weights = np.full(by_report.shape, -math.log(len(log_likelihood)))
    shapes = np.zeros(len(by_report))
    # Smoothing needs a tail. It has none if many draws predict a report equally badly.
    has_tail = np.quantile(by_report, 0.01, axis=1) - by_report.min(axis=1) > 1e-9
    if has_tail.any():
        with np.errstate(divide="ignore", invalid="ignore"):
            smoothed = array_stats.psislw(by_report[has_tail], efficiency)
        log_weights[has_tail], shapes[has_tail] = smoothed
    shapes[np.isnan(shapes)] = np.inf  # repeated draws left too few values to fit a tail to
    return LeftOut(logsumexp(log_weights + by_report, axis=1), shapes)


def standard_error(pointwise: Floats) -> float:
    """Return the standard error of their sum."""
    return math.sqrt(len(pointwise) * pointwise.var())
