"""Walks that fade, the beta likelihood and a level's mean, against exact results."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import episweep
from episweep import InputError
from episweep.inference.density.posterior import Density
from tests.kernels.test_gradients import assert_matches_differences, kernel_of, some_points
from tests.support import counting_study, march, sir_study

pytestmark = pytest.mark.slow

SEEN = np.array([3.1, 3.4, 2.6, 2.9, 2.2, 2.4, 1.5, 2.0, 2.7, 3.0])


def fading(**keys):
    walk = {"walk": 1, "scale": "linear", "first": "normal(2, 1)", "sd": 0.4}
    walk |= {"toward": 1, "persistence": "beta(4, 2)"} | keys
    noise = {"level": {"distribution": "normal", "sd": 0.3}}
    study = counting_study("1", {"x": walk}, horizon=14, samples=64)
    study["model"]["observe"] = {"level": "x + 10"}
    return study | {
        "loss": {"name": "likelihood", "observables": noise},
        "data": {"counts": "level"},
    }


def prior_of_values(persistence, days=14):
    """The mean and covariance of that autoregression."""
    lags = np.subtract.outer(np.arange(days), np.arange(days))
    effects = np.tril(persistence ** np.abs(lags)) * np.append(1, np.full(days - 1, 0.4))
    return 1 + persistence ** np.arange(days), effects @ effects.T


def test_a_fading_walk_has_the_exact_posterior():
    grid = np.linspace(0.005, 0.995, 100)
    weights = []
    moments = []
    for persistence in grid:
        mean, covariance = prior_of_values(persistence)
        of_data = covariance[:10, :10] + 0.09 * np.eye(10)
        likelihood = stats.multivariate_normal(mean[:10], of_data).pdf(SEEN)
        weights.append(likelihood * stats.beta(4, 2).pdf(persistence))
        gain = np.linalg.solve(of_data, covariance[:10, -1])
        centre = mean[-1] + gain @ (SEEN - mean[:10])
        moments.append([centre, centre**2 + covariance[-1, -1] - gain @ covariance[:10, -1]])
    last, square = np.average(moments, axis=0, weights=weights)

    rows = episweep.run(fading(), data=march(level=SEEN + 10)).posterior().set_index("name")
    assert rows["mean"]["x_persistence"] == pytest.approx(
        np.average(grid, weights=weights), abs=0.01
    )
    assert rows["mean"]["x[2021-03-14]"] == pytest.approx(last, abs=0.04)
    assert rows["sd"]["x[2021-03-14]"] == pytest.approx(np.sqrt(square - last**2), rel=0.05)
    assert rows.log_evidence.iloc[0] == pytest.approx(np.log(np.mean(weights)), abs=0.1)


def test_its_prior_fades_in_a_sweep_and_past_the_horizon():
    study = fading(persistence=0.7) | {"data": [], "samples": 2048, "horizon": 7}
    results = episweep.run(study)
    mean, covariance = prior_of_values(0.7)
    for day in (7, 14):
        row = results.query(outcome=f"at(x, 2021-03-{day:02})", quantiles=[0.841]).iloc[0]
        assert row["mean"] == pytest.approx(mean[day - 1], abs=0.04)
        sd = np.sqrt(covariance[day - 1, day - 1])
        assert row["q0.841"] == pytest.approx(mean[day - 1] + sd, abs=0.06)


def test_its_gradient_on_the_log_scale():
    study = fading(scale="log", first="lognormal(0, 0.5)", sd="halfnormal(0.3)", toward=2)
    density = Density([kernel_of(study)])
    z = density.draw_prior(np.random.default_rng(0), 1)
    steps = 1e-5 * np.eye(density.dimensions)
    up, down = (density.log_densities(z + sign * steps)[1] for sign in (1, -1))
    np.testing.assert_allclose(density.gradients(z)[0], (up - down) / 2e-5, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"toward": None}, "needs both keys"),
        ({"persistence": 1.2}, "from 0 to 1"),
        ({"scale": "log", "toward": 0}, "must lie between"),
    ],
)
def test_what_a_walk_refuses(keys, message):
    with pytest.raises(InputError, match=message):
        episweep.load_study(fading(**keys))


@pytest.mark.parametrize("observed", ["k * I / N", "1 / (1 + N / (k * I))"])
def test_a_weekly_share_is_beta_around_the_mean_of_its_days(observed):
    noise = {"distribution": "beta", "dispersion": 300, "values": "mean"}
    parameters = {"R0": [2, 2.5], "t_I": [3, 4], "k": [0.5, 1]}
    study = sir_study({"share": observed}, parameters=parameters, horizon=28)
    study["model"]["parameters"] = list(parameters)
    study["loss"] = {"name": "likelihood", "observables": {"share": noise}}
    reports = {7: 0.001, 14: 0.004, 28: 0.1}
    shares = pd.Series(reports | {21: 0.0}).reindex(range(29)).to_numpy()  # 0 is left out
    kernel = kernel_of(study, {"share": shares})

    def exact(points):
        curve = kernel.trace(points, 28)["share"]
        means = np.array([curve[day - 6 : day + 1].mean(axis=0) for day in reports])
        seen = np.array(list(reports.values()))[:, None]
        return -stats.beta(300 * means, 300 * (1 - means)).logpdf(seen).sum(axis=0)

    points = some_points(kernel)
    np.testing.assert_allclose(kernel.at(points).error, exact(points), rtol=1e-8)
    swept = kernel.sweep(kernel.lattice.full_box).error.ravel()
    np.testing.assert_allclose(swept, exact(kernel.lattice.points(np.arange(8))), rtol=1e-5)
    assert assert_matches_differences(kernel).all()


def test_growth_is_given_for_any_model():
    """In `D`, counts grow by the factor exp(rate) a day. `I` has the growth (R0 − 1) / t_I."""
    counts = np.round(100 * np.exp(0.1 * np.arange(20)))
    noise = {"deaths": {"distribution": "poisson", "values": "new"}}
    parameters = {"rate": "normal(0, 0.2)", "size": "lognormal(5, 1)"}
    study = counting_study("size * exp(rate * t)", parameters, samples=64, horizon=20)
    study["loss"] = {"name": "likelihood", "observables": noise}
    rows = episweep.run(study, data=march(new_deaths=counts)).posterior().set_index("name")
    columns = ["q0.025", "q0.5", "q0.975"]
    growth = rows.loc["growth", columns].to_numpy(float)
    np.testing.assert_allclose(growth, rows.loc["rate", columns].to_numpy(float), rtol=1e-6)
    np.testing.assert_allclose(
        rows.loc["doubling", columns].to_numpy(float), np.log(2) / growth[::-1]
    )
    assert rows.loc["growing", "mean"] == 1
