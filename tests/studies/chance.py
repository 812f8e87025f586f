"""Small stochastic studies, and the exact answers of the chain that they describe."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

import episweep
from episweep.kernels.kernel import Kernel
from episweep.regions.files.fetching import ReadOnce
from episweep.regions.without_data import observe_if_given

ILL = [2, 3, 6, 5, 9, 11, 7, 8, 4, 2, 3, 0]


def outbreak(model=None, runs=2000, **changes):
    """One case among 50 people, and no data."""
    own = {
        "compartments": ["S", "I", "R"],
        "parameters": ["R0"],
        "initial": {"S": "N - 1", "I": 1, "R": 0},
        "transitions": [
            {"from": "S", "to": "I", "rate": "R0 / 4 * S * I / N"},
            {"from": "I", "to": "R", "rate": "I / 4"},
        ],
        "observe": {"cases": "N - S"},
        "outcomes": {"size": {"final": "N - S"}},
    }
    return {
        "model": own | (model or {}),
        "start": 0,
        "horizon": 200,
        "stochastic": {"runs": runs},
        "parameters": {"R0": [0.8, 1.5, 3]},
        "regions": [{"code": "ward", "population": 50}],
    } | changes


def ward(model=None, runs=2000, **changes):
    """For the reports of `ill`, among 30 people."""
    own = {
        "compartments": ["S", "I", "R"],
        "parameters": ["beta"],
        "initial": {"S": "N - 2", "I": 2, "R": 0},
        "transitions": [
            {"from": "S", "to": "I", "rate": "beta * S * I / N"},
            {"from": "I", "to": "R", "rate": "0.35 * I"},
        ],
        "observe": {"ill": "I + 0.2"},
    }
    return {
        "model": own | (model or {}),
        "data": {"columns": {"ill": "ill"}, "counts": "level"},
        "start": 0,
        "horizon": 16,
        "stochastic": {"step": 0.5, "runs": runs, "discrete": True},
        "loss": {"name": "likelihood", "observables": {"ill": {"distribution": "poisson"}}},
        "parameters": {"beta": [0.6, 1, 1.6]},
        "bounds": {"beta": [0.1, 4]},
        "priors": {"beta": "lognormal(0, 0.5)"},
        "regions": [{"code": "ward", "population": 30}],
    } | changes


def ill(values=ILL):
    return pd.DataFrame({"day": np.arange(1, len(values) + 1), "ill": values}).dropna()


def kernel_of(study, data=None):
    found = observe_if_given(episweep.load_study(study), ReadOnce(data), None)
    region = found.study.regions[0]
    return Kernel(found.study, region, found.series[region.code])


PEOPLE = 30
S, I = (x.ravel() for x in np.indices((PEOPLE + 1, PEOPLE + 1)))  # noqa: E741
S, I = S[S + I <= PEOPLE], I[S + I <= PEOPLE]  # noqa: E741
FIRST = ((S == 28) & (I == 2)) * 1.0


@cache
def half_a_day(beta):
    """The ward's transition matrix, from the scheme's definition."""
    infected = S[:, None] - S
    recovered = I[:, None] + infected - I
    counts = np.arange(PEOPLE + 1)
    infections = stats.binom.pmf(counts, S[:, None], -np.expm1(-0.5 * beta * I[:, None] / PEOPLE))
    recoveries = stats.binom.pmf(counts, I[:, None], -np.expm1(-0.5 * 0.35))
    possible = (infected >= 0) & (recovered >= 0) & (recovered <= PEOPLE)
    first = np.take_along_axis(infections, infected * possible, axis=1)
    return possible * first * np.take_along_axis(recoveries, recovered * possible, axis=1)


def exact_ward(beta, reports=ILL):
    """-ln L, and the mean of I on each day given all the reports: the forward-backward method."""
    step, forward = half_a_day(beta), [FIRST]
    weights = [1.0 if np.isnan(y) else stats.poisson.pmf(y, I + 0.2) for y in reports]
    for weight in weights:
        forward.append(forward[-1] @ step @ step * weight)
    backward = [np.ones(len(I))]
    for weight in weights[::-1]:
        backward.insert(0, step @ (step @ (weight * backward[0])))
    likelihood = forward[-1].sum()
    return -np.log(likelihood), (np.array(forward) * backward) @ I / likelihood
