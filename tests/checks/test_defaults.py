"""Where episweep can tell what was meant, it does that. Otherwise it refuses."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import episweep
from episweep import InputError
from episweep.study.writing import study_text
from tests.studies.likelihoods import LINE, SLOPE, SLOPE_SD, assert_posterior, likelihood, line
from tests.support import case, cli, counting_study, march

pytestmark = pytest.mark.slow


def regions(*codes, **whole):
    parts = [{"code": code, "population": 1000} for code in codes]
    return [*parts, {"code": "Nation", "population": 1000 * len(codes)} | whole]


@pytest.mark.parametrize("whole", [{"whole": True}, {"sum_of": ["A", "B", "C"]}, {}])
def test_a_whole_is_not_fitted_with_its_parts(whole):
    study = line("a * N / 1000", {"a": {"shared": "uniform(1, 9)"}}, samples=64)
    study["regions"] = regions("A", "B", "C", **whole)
    parts = [LINE.assign(region=code) for code in "ABC"]
    nation = [] if "sum_of" in whole else [LINE.assign(region="Nation", y=3 * LINE.y)]
    results = episweep.run(study, data=pd.concat([*parts, *nation]))
    table = results.posterior()
    assert_posterior(table.query("region == 'all'"), {"a": (SLOPE, SLOPE_SD / np.sqrt(3))})
    assert_posterior(table.query("region == 'Nation'"), {"a": (SLOPE, SLOPE_SD / 3)})
    total = results.aggregate().set_index("region").sd["sum"]
    assert total == pytest.approx(60 * SLOPE_SD / np.sqrt(3), rel=0.1)
    assert results.draws()["posterior"].a.dims == ("chain", "draw", "region")


def test_regions_that_overlap_are_not_fitted_together():
    study = line("a", {"a": {"shared": "uniform(1, 9)"}}, samples=64)
    study["regions"] = [{"code": x, "sum_of": list(x), "population": 1000} for x in ("AB", "BC")]
    with pytest.raises(InputError, match="AB, BC overlap"):
        episweep.run(study, data=pd.concat([LINE.assign(region=code) for code in "ABC"]))


def test_a_parameter_with_only_a_prior_is_estimated():
    study = line("a", {"a": [1, 9]}, outcomes={"z": "b"}, priors={"b": "beta(20, 80)"}, samples=64)
    study["model"] |= {"parameters": ["a", "b"], "defaults": {"b": 1}}
    prior = stats.beta(20, 80)
    table = episweep.run(study, data=LINE).posterior()
    assert_posterior(table, {"a": (SLOPE, SLOPE_SD), "z": (prior.mean(), prior.std())})

    study["parameters"]["b"] = 1
    with pytest.raises(InputError, match=r"b has both a prior and a fixed value"):
        episweep.run(study, "other", data=LINE)


def rates(column):
    study = line("a", {"a": {"from": 1, "to": 9, "step": 0.25}}, loss="least-squares")
    study["data"] = study["data"] | {"columns": {"y": column}}
    study["regions"] = [
        {"code": "A", "population": 1000},
        {"code": "B", "population": 3000},
        {"code": "AB", "sum_of": ["A", "B"], "population": 4000},
    ]
    tables = [LINE.assign(region=code, y=LINE.day * x) for code, x in (("A", 2), ("B", 6))]
    return study, pd.concat(tables).rename(columns={"y": column})


def test_rates_per_head_are_averaged_over_the_people():
    study, data = rates("cases_per_100k")
    results = episweep.run(study, data=data)
    for outcome in ("projected", "Y", "new(y, 0, 20)"):
        means = results.aggregate("1x", outcome=outcome).set_index("region")["mean"]
        assert means.to_dict() == pytest.approx({"A": 40, "B": 120, "AB": 100, "sum": 100})


def test_other_ratios_are_not_added():
    study, data = rates("positivity")
    with pytest.raises(InputError, match="`sum_of` cannot add it up for AB"):
        episweep.run(study, data=data)
    results = episweep.run(study | {"regions": study["regions"][:2]}, data=data)
    assert np.isnan(results.aggregate("1x")["mean"].iloc[-1])


def test_a_likelihood_takes_new_counts_as_new():
    counts = [4, 6, 5, 3, 7, 5]
    study = counting_study(loss=likelihood(deaths="poisson"))
    best = episweep.run(study, data=march(new_deaths=counts)).refine().iloc[0]
    assert best.error == pytest.approx(-stats.poisson(5).logpmf(counts).sum())


@pytest.mark.slow
def test_the_best_of_a_walk_lies_in_the_middle_of_its_posterior():
    results = episweep.run(case("walk-best"))
    last_days = results.bands(name="Rt", quantiles=[0.1, 0.9]).iloc[:-14]
    assert last_days.best.between(last_days["q0.1"], last_days["q0.9"]).mean() > 0.95
    assert 47_117 < results.best().projected[0] < 51_624


def test_a_command_whose_posterior_did_not_converge_writes_everything_and_exits_with_4(caplog):
    study = episweep.load_study(case("not-converged"))
    Path("study.yaml").write_text(study_text(study))
    commands = [
        "run study.yaml --store s --posterior --report first.html",
        "posterior s",
        "query s",
        "points s --output points.csv",
        "aggregate s",
        "bands s --sample 10",
        "scenarios s --multiply r=0.5 --sample 10",
        "report s --output second.html",
    ]
    for command in commands:
        done = cli(*command.split(), expect=4)
        assert "posterior of town did not converge" in done.stderr
    assert all(Path(name).exists() for name in ("first.html", "second.html", "points.csv"))
    assert "town" in cli("best", "s").stdout  # the lattice's
    assert len(episweep.query("s")) == 1
    assert "town: the posterior did not converge" in caplog.text


def test_a_likelihood_that_overflows_is_no_perfect_fit():
    noise = {"distribution": "negative-binomial", "dispersion": 100, "values": "new"}
    study = line("4 * exp(a)", {"a": [0, 704.6]}, noise)
    study["data"]["counts"] = "new"
    best = episweep.run(study, data=LINE.assign(y=4)).best().iloc[0]
    assert best.a == 0
    assert best.error == pytest.approx(-len(LINE) * stats.nbinom(100, 100 / 104).logpmf(4))
