"""Small studies with drawn parameters, or without data."""

import math

from tests.support import small_study

PI = f"uniform({-math.pi!r}, {math.pi!r})"


def function_study(formula, parameters, **changes):
    """No epidemic and no data: the outcome `y` is a formula of the parameters."""
    return {
        "name": "function",
        "model": {
            "compartments": ["X"],
            "parameters": list(parameters),
            "initial": {"X": 0},
            "transitions": [{"to": "X", "rate": 1}],
            "observe": {"x": "X"},
            "outcomes": {"y": {"final": formula}},
        },
        "start": "2024-01-01",
        "horizon": 1,
        "parameters": parameters,
        "regions": [{"code": "A", "population": 1}],
    } | changes


def ishigami(**changes):
    formula = "sin(a) * (1 + c ** 4 / 10) + 7 * sin(b) ** 2"
    return function_study(
        formula, dict.fromkeys("abc", PI) | changes.pop("parameters", {}), **changes
    )


def drawn_study(**changes):
    """`small_study` with three drawn parameters, one of which only scales what is observed."""
    parameters = {
        "t_I": 5,
        "R0": "lognormal(log(4), 0.2)",
        "I0": "loguniform(50, 2000)",
        "alpha": [0.2, 0.4, 0.6],
        "tau": "beta(20, 980)",
    }
    parameters |= changes.pop("parameters", {})
    return small_study(**{"samples": 256, "shard_points": 200} | changes, parameters=parameters)


def planning_study(**changes):
    """No data: two choices, and three unknowns of which one is a date."""
    parameters = {
        "alpha": [0.5, 1],
        "reported": [0.1, 0.2, 0.4],
        "R0": "uniform(1.5, 3)",
        "t_I": "gamma(40, 10)",
        "I0": 10,
        "t_alpha": "uniform(2024-01-10, 2024-02-10)",
    }
    return {
        "name": "planning",
        "model": "sir",
        "start": "2024-01-01",
        "horizon": 90,
        "samples": 200,
        "shard_points": 500,
        "parameters": parameters | changes.pop("parameters", {}),
        "regions": [{"code": "A", "population": 10**5}, {"code": "<i>B", "population": 10**6}],
    } | changes
