"""The compiled draws against SciPy's distributions."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from episweep.kernels.llvm import compiler, routines, translation
from tests.studies.chance import kernel_of, outbreak

COUNT = 400_000
TAILS = [3e-5, 3e-4, 3e-3]
LEVELS = [*TAILS, *np.linspace(0.02, 0.98, 25), *(1 - np.array(TAILS))]


@pytest.fixture(scope="module")
def draw():
    return one_step()


def one_step():
    """One discrete step, in which A and B each lose people, and P and Q each gain some."""
    model = {
        "compartments": list("ABPQ"),
        "parameters": ["n", "h"],
        "initial": {"A": "n", "B": "n", "P": 0, "Q": 0},
        "transitions": [
            *({"from": x, "rate": f"h * {x}"} for x in "AB"),
            *({"to": x, "rate": "n * h"} for x in "PQ"),
        ],
        "observe": {"cases": "P"},
        "outcomes": {},
    }
    chance = {"step": 1, "discrete": True, "runs": 1}
    kernel = kernel_of(outbreak(model, horizon=1, stochastic=chance, parameters={"n": 1, "h": 1}))
    return lambda n, h, count=COUNT: kernel.at({"n": n, "h": h, "run": np.arange(count)}).finals


def assert_follows(draws, distribution):
    """By Pearson's test, with narrow bins in the tails. Each of those is also held by itself."""
    edges = np.unique(distribution.ppf(LEVELS))
    expected = len(draws) * np.diff([0, *distribution.cdf(edges), 1])
    found = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert np.all(draws % 1 == 0)
    assert stats.poisson.cdf(found, expected).min() > 1e-5
    assert stats.poisson.sf(found - 1, expected).min() > 1e-5
    usual = expected > 5
    pearson = ((found - expected)[usual] ** 2 / expected[usual]).sum()
    assert stats.chi2.sf(pearson, usual.sum()) > 1e-4


# On both sides of each change of method, and where nearly all leave.
@pytest.mark.parametrize(
    ("n", "hazard"),
    [
        *((1, h) for h in (0.001, 0.7, 5)),
        (7, 0.3),
        (30, 1.6),
        (46, 0.69),
        (47, 0.69),
        (47, 0.7),
        (1000, 0.0319),
        (1000, 0.0321),
        (1000, 3),
        (1000, 9),
        (40_000, 0.2),
        *((1e9, h) for h in (1e-11, 3e-9, 1e-7, 0.01, 0.69, 2, 20)),
    ],
)
def test_binomial_draws(draw, n, hazard):
    assert_follows(n - draw(n, hazard)["A"], stats.binom(int(n), -np.expm1(-hazard)))


@pytest.mark.parametrize("mean", [0.001, 1, 12, 31.9, 32.1, 700, 1e9])
def test_poisson_draws(draw, mean):
    assert_follows(draw(1, mean)["P"], stats.poisson(mean))


def test_deciding_in_singles_changes_no_draw(draw, monkeypatch, tmp_path):
    """Against a kernel that takes every case for a close call."""
    rng = np.random.default_rng(0)
    hazard = 10 ** rng.uniform(-3, 0.5, COUNT)
    n = np.ceil(np.where(rng.random(COUNT) < 0.8, rng.uniform(0, 80, COUNT), 1e5) / hazard)
    usual = draw(n, hazard)

    source = routines.SOURCE.replace("nearest < 4e-5", "nearest < inf").replace("+ 0.002", "+ inf")
    assert source.count("inf") == routines.SOURCE.count("inf") + 2
    monkeypatch.setattr(routines, "SOURCE", source)
    monkeypatch.setattr(translation, "_routines", translation._routines.__wrapped__)
    monkeypatch.setattr(compiler, "_load", cache(compiler._load.__wrapped__))
    monkeypatch.setenv("EPISWEEP_KERNEL_CACHE", str(tmp_path))
    for name, exact in one_step()(n, hazard).items():
        np.testing.assert_array_equal(usual[name], exact)
    assert list(tmp_path.glob("*.o"))


def test_a_normal_approximation_would_fail():
    rounded = np.random.default_rng(0).normal(700, 700**0.5, COUNT).round()
    with pytest.raises(AssertionError):
        assert_follows(rounded, stats.poisson(700))


@pytest.mark.parametrize("n", [20, 1e6])
def test_equal_transitions_and_neighbouring_runs_are_independent(draw, n):
    found = draw(n, 0.5)
    columns = [*(found[x] for x in "ABPQ"), np.roll(found["A"], 1), draw(n, 0.5001)["A"]]
    assert np.abs(np.corrcoef(columns) - np.eye(6)).max() < 4.5 / COUNT**0.5


@pytest.mark.parametrize(
    ("n", "hazard", "left"), [(0, 1, 0), (9, 0, 9), (9, 1e3, 0), (9, -1, np.nan)]
)
def test_the_ends_of_the_range(draw, n, hazard, left):
    np.testing.assert_array_equal(draw(n, hazard, 50)["A"], left)
