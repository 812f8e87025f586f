"""Leave-one-out cross-validation by Pareto-smoothed importance sampling (Vehtari, Gelman and
Gabry, 2017). The tests hold it to ArviZ's."""

import math
from typing import NamedTuple

import numpy as np

from episweep.inference.mixtures import log_sum
from episweep.study.arrays import Floats

RELIABLE = 0.7  # the greatest shape of a Pareto tail at which a report's estimate is


class LeftOut(NamedTuple):
    """For each report."""

    elpd: Floats  # the log density that the other reports predict for it
    shapes: Floats


def leave_one_out(log_likelihood: Floats, efficiency: float) -> LeftOut:
    """`log_likelihood` is [draw, report], and `efficiency` the effective share of the draws."""
    count = len(log_likelihood)
    tail = math.ceil(min(count / 5, 3 * math.sqrt(count / efficiency)))
    found = np.empty((2, log_likelihood.shape[1]))
    for i, own in enumerate(log_likelihood.T):
        log_weights, found[1, i] = _smoothed(own.min() - own, tail)
        found[0, i] = log_sum(log_weights + own) - log_sum(log_weights)
    return LeftOut(*found)


def standard_error(pointwise: Floats) -> float:
    """Of their sum."""
    return math.sqrt(len(pointwise) * pointwise.var())


def _smoothed(log_weights: Floats, length: int) -> tuple[Floats, float]:
    """The largest weights become the quantiles of a generalised Pareto distribution that is fitted
    to them. The greatest weight is 1, and none may exceed it."""
    order = np.argsort(log_weights)
    cutoff = max(log_weights[order[-length - 1]], math.log(np.finfo(float).tiny))
    tail = order[log_weights[order] > cutoff]
    excess = np.exp(log_weights[tail]) - math.exp(cutoff)
    if not len(tail) or excess[-1] < 1e-9:  # no draw predicts this report any worse than others
        return log_weights, 0.0
    if len(tail) < 5 or not excess[len(tail) // 4 - 1] > 0:
        return log_weights, math.inf
    shape, scale = _pareto(excess)
    levels = (np.arange(len(tail)) + 0.5) / len(tail)
    quantiles = scale * np.expm1(-shape * np.log1p(-levels)) / shape
    smoothed = log_weights.copy()
    smoothed[tail] = np.minimum(np.log(quantiles + math.exp(cutoff)), 0)
    return smoothed, shape


def _pareto(ordered: Floats) -> tuple[float, float]:
    """The shape and the scale, by the empirical Bayes method of Zhang and Stephens (2009)."""
    count, nodes = len(ordered), 30 + math.isqrt(len(ordered))
    quartile = ordered[int(count / 4 + 0.5) - 1]
    rates = 1 / ordered[-1] + (1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * ordered).mean(axis=1)
    profile = count * (np.log(-rates / shapes) - shapes - 1)
    rate = float(rates @ np.exp(profile - log_sum(profile)))
    shape = float(np.log1p(-rate * ordered).mean())
    return (count * shape + 10 * 0.5) / (count + 10), -shape / rate  # shrunk a little towards 0.5
