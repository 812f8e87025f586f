"""Studies with walks and pools, and the answers that linear algebra alone gives for some."""

import numpy as np
import pandas as pd
from scipy import special, stats

from tests.studies.likelihoods import likelihood

WALK = {"walk": 7, "first": "lognormal(log(1.4), 0.1)", "sd": "halfnormal(0.1)"}
POOL = {"pooled": "region", "centre": "lognormal(log(1.5), 0.1)", "sd": "halfnormal(0.1)"}
TOWNS = [{"code": code, "population": 10**6} for code in "ABC"]


def epidemic(parameters, truth=None, model=None, **changes):
    """An SIR epidemic, with eight weeks of simulated counts and two weeks more."""
    return {
        "name": "epidemic",
        "model": {
            "compartments": ["S", "I", "Z"],
            "infected": ["I"],
            "parameters": ["R", "I0", "seen"],
            "initial": {"S": "N - I0", "I": "I0", "Z": 0},
            "transitions": [
                {"from": "S", "to": "I", "rate": "R / 4 * S * I / N"},
                {"from": "I", "to": "Z", "rate": "I / 4"},
            ],
            "observe": {"cases": "seen * Z"},
            "outcomes": {"attack": {"final": "1 - S / N"}},
        }
        | (model or {}),
        "data": {"simulate": {"truth": truth or {"R": 1.4, "I0": 100, "seen": 0.3}, "noise": 0}},
        "start": "2024-10-05",
        "fit_until": "2024-11-30",
        "horizon": 70,
        "solver": {"method": "rk4", "step": 1},
        "loss": likelihood(cases={"distribution": "poisson", "values": "new"}),
        "parameters": {"I0": "lognormal(log(100), 0.5)", "seen": 0.3} | parameters,
        "samples": 64,
        "regions": TOWNS[:1],
    } | changes


def by_age(risk, **changes):
    """Each age has its own chance of being counted."""
    model = {
        "strata": {"age": ["0-17", "18-64", "65+"]},
        "compartments": {"S": [], "I": [], "Z": [], "C": ["age"]},
        "parameters": {"R": [], "I0": [], "risk": ["age"]},
        "initial": {"S": "N - I0", "I": "I0", "Z": 0, "C": 0},
        "observe": {"cases": "C"},
    }
    truth = {"R": 1.4, "I0": 100, "risk": 0.1, "risk[65+]": 0.3}
    study = epidemic({}, truth, model, **changes)
    study["model"]["transitions"].append({"to": "C", "rate": "risk * I / 4"})
    return study | {"parameters": {"R": WALK, "I0": 100, "risk": risk}}


def level(form, regions="A", **changes):
    """`y` is the parameter itself, seen with the sd 1. On the linear scale all is Gaussian."""
    return {
        "name": "level",
        "model": {
            "compartments": ["Y"],
            "parameters": ["m"],
            "initial": {"Y": 0},
            "transitions": [{"to": "Y", "rate": "m"}],
            "observe": {"y": "m", "total": "Y"},
        },
        "data": {"date_column": "day", "columns": {"y": "y"}, "counts": "level"},
        "start": 0,
        "horizon": 1,
        "solver": {"method": "euler", "step": 1},
        "loss": likelihood(y={"distribution": "normal", "sd": 1}),
        "parameters": {"m": form | {"scale": "linear"}},
        "samples": 64,
        "regions": [{"code": code, "population": 1000} for code in regions],
    } | changes


def exact(y, structure):
    """For m = normal(20, 2) + halfnormal(1) times a normal with the covariance `structure`.

    The first values of m are seen, as `y`. It gives the log evidence, the mean and sd of the sd,
    and the mean and covariance of m, by quadrature over the sd.
    """
    sds, seen = (np.arange(2000) + 0.5) / 250, len(y)
    log_weights, means, squares = stats.halfnorm.logpdf(sds) - np.log(250), [], []
    for i, sd in enumerate(sds):
        prior = 4 + sd**2 * structure
        of_y = prior[:seen, :seen] + np.eye(seen)
        log_weights[i] += stats.multivariate_normal.logpdf(y, np.full(seen, 20), of_y)
        gain = np.linalg.solve(of_y, prior[:seen]).T
        means.append(20 + gain @ (y - 20))
        squares.append(prior - gain @ prior[:seen] + np.outer(means[-1], means[-1]))
    weights = special.softmax(log_weights)
    mean, of_sd = weights @ means, weights @ sds
    return (
        special.logsumexp(log_weights),
        (of_sd, np.sqrt(weights @ sds**2 - of_sd**2)),
        mean,
        np.tensordot(weights, squares, 1) - np.outer(mean, mean),
    )


def levels(y, regions=None):
    if regions:
        return pd.DataFrame(
            {
                "day": np.tile([1, 2], len(y)),
                "region": np.repeat(list(regions), 2),
                "y": np.repeat(y, 2),
            }
        )
    return pd.DataFrame({"day": np.arange(1, len(y) + 1), "y": y})
