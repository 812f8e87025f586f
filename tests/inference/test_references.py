"""Posteriors and intervals against published answers, brute-force grids and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import episweep
from tests.studies.likelihoods import (
    DAYS,
    LINE,
    Y,
    assert_posterior,
    likelihood,
    line,
    moments,
    sir,
)

pytestmark = pytest.mark.slow
seeds = pytest.mark.parametrize("seed", [0, 1, 2])


def decades(low, high, points):
    return {"from": low, "to": high, "points": points, "scale": "log"}


@pytest.fixture(scope="module", params=["axes", "drawn"])
def school(request, data, tmp_path_factory):
    """Grinsztajn, Semenova, Margossian and Riou (2021), on points too coarse to resolve it."""
    study = {
        "name": "school",
        "model": sir(observe={"in_bed": "I"}, outcomes={"R0": {"final": "beta / gamma"}}),
        "data": {
            "path": str(data / "boarding-school-1978.csv"),
            "columns": {"in_bed": "in_bed"},
            "counts": "level",
        },
        "start": "1978-01-21",
        "horizon": 20,
        "solver": {"method": "rk4", "step": 0.125},
        "loss": likelihood(
            in_bed={"distribution": "negative-binomial", "dispersion": "1 / phi_inv"}
        ),
        "parameters": {
            "beta": {"from": 0.5, "to": 5, "step": 0.5},
            "gamma": {"from": 0.1, "to": 1.5, "step": 0.2},
            "phi_inv": decades(0.01, 2, 5),
        },
        "bounds": {"beta": [0, 8], "gamma": [0, 4], "phi_inv": [0, 4]},
        "priors": {
            "beta": "normal(2, 1)",
            "gamma": "normal(0.4, 0.5)",
            "phi_inv": "exponential(5)",
        },
        "regions": [{"code": "school", "population": 763}],
    }
    if request.param == "drawn":
        study["parameters"] = study.pop("priors")
    return episweep.run(study, tmp_path_factory.mktemp("school"))


@seeds
def test_the_boarding_school(school, seed):
    expected = {
        "beta": (1.7349, 0.0528),
        "gamma": (0.5420, 0.0454),
        "phi_inv": (0.1375, 0.0748),
        "R0": (3.222, 0.276),
    }
    assert_posterior(school.posterior(seed=seed), expected, -67.24)


def test_the_boarding_schools_profile_intervals(school):
    rows = school.intervals().set_index("name")[["estimate", "low", "high"]]
    np.testing.assert_allclose(rows.loc["beta"], [1.7266, 1.6416, 1.8216], atol=0.002, rtol=0)
    np.testing.assert_allclose(rows.loc["gamma"], [0.5410, 0.4701, 0.6297], atol=0.002, rtol=0)
    assert rows.estimate["phi_inv"] == pytest.approx(0.0835, abs=0.002)
    assert school.refine().error.min() == pytest.approx(60.835, abs=0.002)


@pytest.fixture(scope="module")
def lynx_and_hare(data, tmp_path_factory):
    """posteriordb's hudson_lynx_hare-lotka_volterra."""
    kinds = {  # the axis, the bounds and the prior
        ("alpha", "gamma"): (decades(0.2, 2, 8), [0, 4], "normal(1, 0.5)"),
        ("beta", "delta"): (decades(0.005, 0.15, 8), [0, 0.4], "normal(0.05, 0.05)"),
        ("U0", "V0"): (decades(2, 100, 6), [0.1, 1000], "lognormal(log(10), 1)"),
        ("sigma_hare", "sigma_lynx"): ([0.15, 0.4, 1], [0.005, 20], "lognormal(-1, 1)"),
    }
    study = {
        "name": "hudson",
        "model": {
            "compartments": ["U", "V"],
            "parameters": ["alpha", "beta", "gamma", "delta", "U0", "V0"],
            "initial": {"U": "U0", "V": "V0"},
            "transitions": [
                {"to": "U", "rate": "alpha * U"},
                {"from": "U", "rate": "beta * U * V"},
                {"to": "V", "rate": "delta * U * V"},
                {"from": "V", "rate": "gamma * V"},
            ],
            "observe": {"hare": "U", "lynx": "V"},
        },
        "data": {
            "path": str(data / "lynx-hare.csv"),
            "date_column": "time",
            "columns": {"hare": "hare", "lynx": "lynx"},
            "counts": "level",
        },
        "start": 0,
        "fit_from": 0,
        "horizon": 20,
        "solver": {"method": "rk4", "step": 0.125},
        "loss": likelihood(
            **{x: {"distribution": "lognormal", "sd": f"sigma_{x}"} for x in ("hare", "lynx")}
        ),
        "regions": [{"code": "hudson", "population": 1000}],
    }
    for i, key in enumerate(("parameters", "bounds", "priors")):
        study[key] = {name: kind[i] for names, kind in kinds.items() for name in names}
    return episweep.run(study, tmp_path_factory.mktemp("hudson"))


@seeds
def test_lynx_and_hare(lynx_and_hare, seed):
    expected = {
        "alpha": (0.5469, 0.0631),
        "beta": (0.02775, 0.00415),
        "gamma": (0.8001, 0.0894),
        "delta": (0.02409, 0.00353),
        "U0": (34.04, 2.92),
        "V0": (5.936, 0.531),
        "sigma_hare": (0.2481, 0.0433),
        "sigma_lynx": (0.2510, 0.0436),
    }
    assert_posterior(lynx_and_hare.posterior(seed=seed), expected)


# The SIR task of Lueckmann et al. (2021), sbi-benchmark/sbibm (MIT): y, beta, gamma, log evidence.
BENCHMARK = {
    "A": ([0, 1, 352, 40, 3, 0, 0, 0, 0, 0], (0.63252, 0.01257), (0.16948, 0.01222), -15.75),
    "B": ([0, 21, 373, 85, 17, 5, 0, 0, 0, 0], (0.68257, 0.00910), (0.09447, 0.00336), -21.81),
    "C": ([0, 72, 232, 34, 2, 0, 0, 0, 0, 0], (0.78007, 0.00683), (0.11801, 0.00392), -19.02),
    "D": ([0, 0, 8, 349, 222, 62, 17, 6, 1, 0], (0.36155, 0.00279), (0.08963, 0.00253), -26.29),
    "E": ([0, 0, 0, 23, 217, 165, 42, 17, 1, 1], (0.31123, 0.00355), (0.11582, 0.00388), -26.60),
}


def by_region(series, days):
    return pd.concat(pd.DataFrame({"region": c, "day": days, "y": y}) for c, y in series.items())


@pytest.fixture(scope="module")
def benchmark(tmp_path_factory):
    study = {
        "name": "benchmark",
        "model": sir(observe={"y": "I / N"}),
        "data": {"date_column": "day", "columns": {"y": "y"}, "counts": "level"},
        "start": 0,
        "fit_from": 0,
        "horizon": 160,
        "solver": {"method": "rk4", "step": 0.5},
        "loss": likelihood(y={"distribution": "binomial", "trials": 1000}),
        "parameters": {"beta": decades(0.1, 2, 10), "gamma": decades(0.05, 0.3, 6)},
        "bounds": {"beta": [0.02, 4], "gamma": [0.02, 0.6]},
        "priors": {"beta": "lognormal(log(0.4), 0.5)", "gamma": "lognormal(log(0.125), 0.2)"},
        "regions": [{"code": code, "population": 10**6} for code in BENCHMARK],
    }
    table = by_region({code: row[0] for code, row in BENCHMARK.items()}, np.arange(10) * 17)
    return episweep.run(study, tmp_path_factory.mktemp("benchmark"), data=table)


@seeds
def test_the_simulation_based_inference_benchmark(benchmark, seed):
    table = benchmark.posterior(seed=seed)
    for code, (_, beta, gamma, evidence) in BENCHMARK.items():
        assert_posterior(table[table.region == code], {"beta": beta, "gamma": gamma}, evidence)


def midpoints(low, high, count):
    return low + (np.arange(count) + 0.5) * (high - low) / count


def log_likelihood(slope, sd):
    return sum(stats.norm.logpdf(y, slope * day, sd) for day, y in zip(DAYS, Y, strict=True))


@seeds
def test_two_separate_modes_get_their_own_shares(seed):
    study = line(
        "(a - 5) ** 2",
        {"a": [0, 2.5, 5, 7.5, 10], "sigma": [0.5, 6]},
        {"distribution": "normal", "sd": "sigma"},
        priors={"a": "normal(6, 2)"},
    )
    results = episweep.run(study, data=LINE)
    a, sigma = midpoints(0, 10, 4000)[:, None], midpoints(0.5, 6, 150)
    grid = log_likelihood((a - 5) ** 2, sigma) + stats.truncnorm.logpdf(a, -3, 2, 6, 2)
    evidence = special.logsumexp(grid) + np.log(10 / grid.size)
    expected = {"a": moments(a, grid), "sigma": moments(sigma, grid)}
    assert_posterior(results.posterior(seed=seed), expected, evidence)
    draws = results.draws()["posterior"]["a"].values
    assert (draws < 5).mean() == pytest.approx(moments(a < 5, grid)[0], abs=0.02)
    for found, half in ((draws[draws < 5], slice(2000)), (draws[draws > 5], slice(2000, None))):
        mean, sd = moments(a[half], grid[half])
        assert abs(found.mean() - mean) < 0.1 * sd
        assert abs(found.std() - sd) < 0.1 * sd


@seeds
def test_a_ridge_on_which_only_a_product_is_identified(seed):
    growth, days = 0.2, np.arange(1, 21)
    shape = np.diff(np.exp(growth * np.arange(21)))
    deaths = np.random.default_rng(5).poisson(300 * 0.02 * shape)
    study = {
        "name": "ridge",
        "model": {
            "compartments": ["I"],
            "parameters": ["I0", "tau"],
            "initial": {"I": "I0"},
            "transitions": [{"to": "I", "rate": f"{growth} * I"}],
            "observe": {"y": "tau * (I - I0)"},
            "outcomes": {"product": {"final": "I0 * tau"}},
        },
        "data": {"date_column": "day", "columns": {"y": "y"}, "counts": "new"},
        "start": 0,
        "horizon": 20,
        "solver": {"method": "rk4", "step": 0.5},
        "loss": likelihood(y={"distribution": "poisson", "values": "new"}),
        "parameters": {"I0": decades(10, 5000, 6), "tau": [0.002, 0.02, 0.05]},
        "regions": [{"code": "A", "population": 10**6}],
    }
    results = episweep.run(study, data=pd.DataFrame({"day": days, "y": deaths}))
    # Without priors, I0 is uniform in its logarithm, and tau in itself.
    first = np.exp(midpoints(np.log(10), np.log(5000), 1000))[:, None]
    tau = midpoints(0.002, 0.05, 1000)
    product = first * tau
    grid = stats.poisson.logpmf(deaths, shape).sum()
    grid = grid + deaths.sum() * np.log(product) - (product - 1) * shape.sum()
    expected = {"I0": first, "tau": tau, "product": product}
    assert_posterior(
        results.posterior(seed=seed),
        {name: moments(values, grid) for name, values in expected.items()},
        special.logsumexp(grid) - np.log(grid.size),
    )


@pytest.mark.repeat
def test_intervals_cover_the_truth_as_often_as_they_say():
    rng, count, days = np.random.default_rng(0), 200, np.arange(1, 13)
    laws = {
        "I0": stats.uniform(5, 45),
        "growth": stats.truncnorm(-3, 3, 0.15, 0.05),
        "phi": stats.loguniform(0.02, 0.5),
    }
    truth = pd.DataFrame(
        {name: distribution.rvs(count, rng) for name, distribution in laws.items()}
    )
    truth.index = [f"R{i}" for i in range(count)]
    series = {
        code: rng.negative_binomial(1 / phi, 1 / (1 + phi * first * np.exp(growth * days)))
        for code, first, growth, phi in truth.itertuples()
    }
    study = line(
        "growth * Y",
        {"I0": [5, 20, 50], "growth": [0, 0.15, 0.3], "phi": decades(0.02, 0.5, 3)},
        {"distribution": "negative-binomial", "dispersion": "1 / phi"},
        priors={"growth": "normal(0.15, 0.05)"},
        horizon=12,
        regions=[{"code": code, "population": 10**6} for code in series],
    )
    study["model"]["initial"] = {"Y": "I0"}
    table = episweep.run(study, data=by_region(series, days)).posterior(quantiles=[0.05, 0.95])
    assert table.converged.all()
    for name in laws:
        rows = table[table.name == name].set_index("region").loc[truth.index]
        assert 0.85 <= truth[name].between(rows["q0.05"], rows["q0.95"]).mean() <= 0.95, name
