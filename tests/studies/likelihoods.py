"""Likelihood studies, and the answers that SciPy alone gives for them."""

import numpy as np
import pandas as pd


def likelihood(**observables):
    return {"name": "likelihood", "observables": observables}


def sir(first=1, **model):
    return {
        "compartments": ["S", "I", "R"],
        "parameters": ["beta", "gamma"],
        "initial": {"S": f"N - {first}", "I": first, "R": 0},
        "transitions": [
            {"from": "S", "to": "I", "rate": "beta * S * I / N"},
            {"from": "I", "to": "R", "rate": "gamma * I"},
        ],
    } | model


def line(slope, parameters, noise=None, outcomes=None, **changes):
    """`y` is `slope` times t, so that every likelihood has a closed form."""
    return {
        "name": "line",
        "model": {
            "compartments": ["Y"],
            "parameters": [name for name in parameters if name not in ("sigma", "phi")],
            "initial": {"Y": 0},
            "transitions": [{"to": "Y", "rate": slope}],
            "observe": {"y": "Y"},
            "outcomes": {name: {"final": x} for name, x in (outcomes or {}).items()},
        },
        "data": {"date_column": "day", "columns": {"y": "y"}, "counts": "level"},
        "start": 0,
        "horizon": 20,
        "solver": {"method": "rk4", "step": 1},
        "loss": likelihood(y=noise or {"distribution": "normal", "sd": 2}),
        "parameters": parameters,
        "regions": [{"code": "A", "population": 1000}],
    } | changes


DAYS = np.arange(1, 11)
Y = np.array([5.1, 6.9, 13.4, 14.2, 21.9, 25.0, 26.3, 33.6, 35.1, 41.0])
LINE = pd.DataFrame({"day": DAYS, "y": Y})
SLOPE, SLOPE_SD = DAYS @ Y / (DAYS @ DAYS), 2 / np.sqrt(DAYS @ DAYS)


def moments(values, log_density):
    """The mean and sd over an even grid."""
    weights = np.exp(log_density - log_density.max())
    values = np.broadcast_to(values, weights.shape)
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))


def assert_posterior(table, expected, log_evidence=None):
    """Means within 0.1 sd, sds within 10 %, and the log evidence within 0.2."""
    rows = table.set_index("name")
    assert rows.converged.all()
    for name, (mean, sd) in expected.items():
        assert abs(rows["mean"][name] - mean) < 0.1 * sd, name
        assert abs(rows.sd[name] - sd) < 0.1 * sd, name
    if log_evidence is not None:
        assert abs(rows.log_evidence.iloc[0] - log_evidence) < 0.2
