"""The particle filter, and all that goes on from it, against the ward's exact chain."""

import logging
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import episweep
from episweep import InputError
from episweep.ensembles.ensemble import Ensemble
from tests.studies.chance import ILL, exact_ward, ill, kernel_of, ward
from tests.support import ROOT, cli, write

BETAS = (0.6, 1, 1.6)
WITH_GAPS = [np.nan, 3, np.nan, np.nan, 9, 11, 7, np.nan, 4, 2, 3, 0]


def test_the_exact_chain_gives_the_known_likelihoods():
    found = [exact_ward(beta)[0] for beta in BETAS]
    np.testing.assert_allclose(found, [26.680, 26.410, 27.397], atol=1e-3)


@pytest.mark.parametrize("reports", [ILL, WITH_GAPS])
def test_the_errors_are_those_of_the_exact_chain(reports):
    errors = episweep.run(ward(runs=20_000), data=ill(reports))["ward"].error
    assert errors.dims == ("beta",)
    np.testing.assert_allclose(errors, [exact_ward(x, reports)[0] for x in BETAS], atol=0.05)


@pytest.mark.parametrize("reports", [ILL, WITH_GAPS])
def test_few_particles_give_an_unbiased_likelihood_and_weighted_epidemics(reports):
    kernel, (error, means) = kernel_of(ward(runs=13), ill(reports)), exact_ward(1, reports)
    points = kernel.with_chance({"beta": np.ones(20_000), "run": np.arange(20_000)})
    weights = np.exp(error - kernel.at(points).error)
    assert weights.mean() == pytest.approx(1, abs=4 * weights.std() / len(weights) ** 0.5)
    curves = Ensemble.ranked(kernel, "accepted", points).trace(["I"], 12)["I"]
    np.testing.assert_allclose(curves @ weights / weights.sum(), means, atol=0.07)


def test_without_chance_in_the_model_the_filter_gives_the_plain_likelihood():
    """With two series, strata, new counts by uneven periods, a blank, and a weight on day 0."""
    model = {
        "strata": {"age": ["a", "b"]},
        "compartments": {"C": ["age"], "X": []},
        "parameters": ["beta"],
        "initial": {"C": 5, "X": 0},
        "transitions": [{"from": "X", "rate": "X"}],
        "events": [{"at": day + 0.3, "to": "C", "amount": 3 + day} for day in range(4)],
        "observe": {"cases": "beta * (sum(C) + t)", "ill": "C['a'] + t"},
    }
    noise = {"cases": {"distribution": "poisson", "values": "new"}, "ill": "poisson"}
    study = ward(
        model,
        runs=9,
        data={
            "columns": {"cases": "cases", "ill": "ill"},
            "counts": {"cases": "new", "ill": "level"},
        },
        loss={"name": "likelihood", "observables": noise},
        fit_from=0,
    )
    table = {"cases": [1, 7, 9, np.nan, 12, 3], "ill": [4, np.nan, 15, 20, 30, 28]}
    data = pd.DataFrame({"day": range(6), **table})
    plain = kernel_of(
        study | {"stochastic": None, "solver": {"method": "euler", "step": 0.5}}, data
    )
    found, expected = (x.sweep(x.lattice.full_box).error for x in (kernel_of(study, data), plain))
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_the_run_measures_the_noise_and_best_scores_its_leaders_again(caplog):
    caplog.set_level(logging.INFO, "episweep")
    axis = {"beta": {"from": 0.7, "to": 1.1, "points": 400}}
    results = episweep.run(ward(runs=12, parameters=axis), data=ill())
    sd, runs = re.search(
        r"noise \(sd\) of ([\d.]+), so chance .* `runs: (\d+)`", caplog.text
    ).groups()
    assert float(sd) == pytest.approx(float(results["ward"].error.std()), rel=0.5)

    best = results.best(top=5)
    exact = np.array([exact_ward(beta)[0] for beta in best.beta])
    assert (best.swept_error < exact - 0.7).all()
    assert abs((best.error - exact).mean()) < 0.3
    assert best.error.is_monotonic_increasing

    enough = episweep.run(ward(runs=int(runs), parameters=axis), "enough", data=ill())
    assert 0.15 < float(enough["ward"].error.std()) < 0.5


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return episweep.run(ward(runs=200), tmp_path_factory.mktemp("ward"), data=ill(), posterior=True)


def test_the_posterior_is_exact(results):
    row = results.posterior().set_index("name").loc["beta"]
    assert row.converged
    assert row["mean"] == pytest.approx(0.9581, abs=0.1 * 0.3160)
    assert row.sd == pytest.approx(0.3160, abs=0.1 * 0.3160)
    assert row.log_evidence == pytest.approx(-26.79, abs=0.1)


def test_bands_and_scenarios_go_on_from_the_filtered_states(results):
    betas = np.geomspace(0.25, 3.5, 15)
    errors, means = zip(*map(exact_ward, betas), strict=True)
    weights = np.exp(-np.array(errors)) * stats.norm.pdf(np.log(betas), 0, 0.5)
    expected = weights @ np.array(means) / weights.sum()
    bands = results.bands(name="I", posterior=True, sample=4000)
    np.testing.assert_allclose(bands["mean"][:13], expected, atol=0.15)
    assert bands["mean"][16] + 0.2 == pytest.approx(results.draws().posterior.projected.mean())

    table = results.scenarios(multiply={"beta": [1, 20]}, posterior=True, outcome="R")
    assert table.change_min[1] == table.change_max[1] == 0
    assert table.change_mean[2] > 5 * table.change_se[2]

    at_the_best = results.bands("1x", name="I")
    beta = float(results["ward"].error.idxmin())
    np.testing.assert_allclose(at_the_best["mean"][:13], exact_ward(beta)[1], atol=0.4)
    assert results.scenarios(multiply={"beta": 20}, best=True).points[0] == 400


@pytest.mark.slow
def test_the_other_questions_and_the_report(results):
    assert results.bands(predictive=True)["q0.95"][6] > results.bands(posterior=True)["q0.95"][6]
    means = results.posterior().set_index("name")["mean"]
    assert results.aggregate(posterior=True)["mean"][0] == means["projected"]
    assert results.profile("beta")["count"].sum() == len(results.points("95%CI")) == 3
    page = episweep.write_report(results, "report.html").read_text()
    assert "I in 30 single epidemics" in page
    assert "The distribution of ill at the horizon, in 4,000 epidemics" in page
    assert "has a noise (sd) of" in page

    plain = episweep.run(ward(stochastic=None, name="plain"), data=ill())
    table = episweep.compare([results, plain]).set_index("study")
    assert table.aic.isna().to_dict() == {"study": True, "plain": False}
    assert table.log_evidence["study"] == pytest.approx(-26.79, abs=0.1)


def counted(**changes):
    """Simulated daily cases, which a tally counts."""
    noise = {"cases": {"distribution": "poisson", "values": "new"}}
    own = {
        "data": {"simulate": {"seed": 3, "truth": {"beta": 0.6}}},
        "start": "2024-01-01",
        "fit_until": "2024-01-15",
        "horizon": 30,
        "loss": {"name": "likelihood", "observables": noise},
        "regions": [{"code": "A", "population": 2000}],
    }
    model = {"compartments": list("SIRC"), "observe": {"cases": "0.5 * C + 0.01 * t"}}
    study = ward(model, runs=100, **own | changes)
    study["model"]["initial"] = {"S": "N - 10", "I": 10, "R": 0, "C": 0}
    study["model"]["transitions"][0]["tally"] = "C"
    return study


@pytest.mark.slow
def test_a_forecast_is_the_posteriors_own_prediction():
    results = episweep.run(counted(), posterior=True)
    beta = results.posterior().set_index("name").loc["beta"]
    assert abs(beta["mean"] - 0.6) < 3 * beta.sd
    expected = results.bands(predictive=True).set_index("day").loc[17]

    observed = results["A"].observed_cases.to_series()
    data = pd.DataFrame({"date": observed.index[1:], "new_cases": observed.diff().values[1:]})
    forecast = episweep.forecast(counted(data=[]), method="posterior", days=3, data=data)
    found = (
        forecast.query("horizon == 3 and target == 'inc cases'").set_index("output_type_id").value
    )
    for level in (0.05, 0.5, 0.95):
        assert found[level] == pytest.approx(expected[f"q{level}"], rel=0.15, abs=1)
    with pytest.raises(InputError, match="`--method raw` cannot take a stochastic study"):
        episweep.forecast(counted(data=[]), method="raw", data=data)


@pytest.mark.repeat
def test_a_short_walk_converges_and_a_long_one_is_refused():
    walk = {"beta": {"walk": 6, "first": "lognormal(0, 0.5)", "sd": 0.3}}
    study = ward(runs=64, parameters=walk, samples=16, bounds={}, priors={})
    results = episweep.run(study, data=ill())
    table = results.posterior().set_index("name")
    assert table.converged.all()
    assert table.sd["beta[13]"] > table.sd["beta[7]"]
    means = results.bands(name="I", posterior=True)["mean"][:13]
    np.testing.assert_allclose(means, exact_ward(1)[1], atol=1)  # the reports all but settle them

    walk["beta"]["walk"] = 1
    with pytest.raises(InputError, match="the limit with chance is 20"):
        episweep.run(study | {"horizon": 24}, "long", data=ill(ILL * 2), posterior=True)


def test_a_filter_that_loses_all_its_particles_says_so(caplog):
    study = ward({"observe": {"ill": "I"}}, runs=20, parameters={"beta": [0.001, 0.002]})
    study["model"]["transitions"][1]["rate"] = "9 * I"
    assert episweep.run(study, data=ill()).best().error[0] == np.inf
    assert "no particle could have given one of the reports" in caplog.text


def test_keep_must_be_an_error():
    ill().to_csv("ill.csv", index=False)
    arguments = ("run", write(ward(runs=5000)), "--data", "ill.csv", "--keep")
    assert "which a filter only estimates" in cli(*arguments, "95%CI", expect=2).stderr
    cli(*arguments, 27)
    assert list(episweep.open("study.zarr").points(27).beta) == [0.6, 1]


def test_a_delay_is_refused_for_a_filter_and_serves_independent_runs():
    model = {"delays": {"late": {"of": "R", "mean": 3, "sd": 1}}, "observe": {"ill": "late + 1"}}
    with pytest.raises(InputError, match="A particle filter cannot take `delays`"):
        episweep.run(ward(model), data=ill())
    ends = episweep.simulate(ward(model), {"beta": 1}, runs=5, days=90).query("day == 90")
    np.testing.assert_allclose(ends.ill - 1, ends.R, rtol=1e-3)


@pytest.mark.repeat
def test_consett(data):
    study = episweep.load_study(ROOT / "examples/consett-measles.yaml").to_dict()
    study["stochastic"]["runs"] = 100_000
    kernel = kernel_of(study, data / "consett-measles-1948.csv")
    points = [
        [3.788, 2, 0.05785, 0.58846],
        [4, 2, 0.06, 0.55],
        [4, 2, 0.06, 0.6],
        [6, 2, 0.1, 0.38],
    ]
    errors = kernel.at(
        dict(zip(("Beta", "mu", "rho", "eta"), np.transpose(points), strict=True))
    ).error
    np.testing.assert_allclose(errors, [104.34, 104.54, 109.58, 106.07], atol=0.2)
