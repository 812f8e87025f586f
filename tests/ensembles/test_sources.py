"""Which points an answer uses, against a posterior that is exactly normal."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import episweep
from episweep import InputError, plots
from episweep.report.words import Amounts
from tests.studies.likelihoods import LINE, SLOPE, SLOPE_SD, line
from tests.studies.varying import WALK, epidemic
from tests.support import cli, cli_rows

pytestmark = pytest.mark.slow

AXIS = {"a": {"from": 1, "to": 9, "step": 0.25}}
EXACT = stats.norm(SLOPE, SLOPE_SD)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return episweep.run(line("a", AXIS), tmp_path_factory.mktemp("line"), data=LINE, posterior=True)


def test_every_question_starts_from_the_kept_posterior(results):
    median = results.posterior().set_index("name")["q0.5"]["projected"]
    assert median == pytest.approx(20 * SLOPE, abs=2 * SLOPE_SD)
    answers = {
        "query": results.query()["q0.5"][0],
        "aggregate": results.aggregate()["q0.5"][0],
        "points": results.points().projected.median(),
        "bands": results.bands()["q0.5"].iloc[-1],
        "trajectories": float(results.trajectories().y.isel(date=-1).median()),
        "scenarios": results.scenarios(multiply={"a": 2}).y[0],
        "the command": float(cli_rows("query", results.location)[0]["q0.5"]),
        "the plot": plots.trajectory(results).axes[0].lines[0].get_ydata()[-1],
    }
    assert answers.pop("the plot") == pytest.approx(median, abs=4 * SLOPE_SD)  # of fewer draws
    assert answers == pytest.approx(dict.fromkeys(answers, median), rel=1e-12)
    assert results.best().a[0] == 4


def test_the_user_may_choose_other_points(results):
    assert results.query(best=True)["mean"][0] == pytest.approx(80)
    assert results.query("inf")["count"][0] == len(results.points("inf")) == 33
    results.refine()
    assert results.bands(refined=True)["mean"].iloc[-1] == pytest.approx(20 * SLOPE)
    assert results.scenarios(multiply={"a": 2}, best=True).change[1] == pytest.approx(40)
    page = episweep.write_report(results, "r.html", epsilon="95%CI").read_text()
    assert 'id="projection"' not in page
    with pytest.raises(InputError, match="--by divides an accepted set"):
        results.query(by="a", posterior=True)


def test_only_query_keeps_to_a_studys_own_thresholds():
    results = episweep.run(line("a", AXIS, epsilons=["99%CI"]), data=LINE, posterior=True)
    assert results.query().threshold[0] == "99%CI"
    assert results.query(posterior=True)["count"][0] == results.bands().accepted[0] == 8000


@pytest.mark.parametrize(
    "where", ["a > 4.1", "at(y, 10) > 41", "new(y, 25, 35) > 41", "peak(y, 2, 10) > 41"]
)
def test_the_chance_of_a_condition(results, where):
    row = results.query(where=where, outcome="a").iloc[0]
    assert row.chance == pytest.approx(EXACT.sf(4.1), abs=3 * row.chance_se)
    assert row.chance_se < 0.01
    assert row["mean"] == pytest.approx(EXACT.expect(lb=4.1, conditional=True), abs=0.005)
    assert len(results.points(where=where)) == row["count"]


def test_a_condition_that_no_draw_meets(results):
    row = results.query(where="a > 8").iloc[0]
    assert (row["count"], row.chance) == (0, 0)
    assert results.bands(where="a > 8")["mean"].isna().all()
    with pytest.raises(InputError, match="none that meets `where`"):
        results.scenarios(multiply={"a": 2}, where="a > 8")


def test_a_scenario_gives_the_chance_of_a_condition(results):
    table = results.scenarios(multiply={"a": 0.5}, outcome="new(y, 10, 30) > 41")
    np.testing.assert_allclose(table.chance, [1, EXACT.sf(4.1)], atol=0.02)


def test_each_region_answers_from_its_own_best_source():
    regions = [{"code": code, "population": 1000} for code in "AB"]
    data = pd.concat([LINE.assign(region=code) for code in "AB"])
    results = episweep.run(line("a", AXIS, regions=regions), data=data)
    results.posterior(regions="B")
    assert results.query().set_index("region")["count"].to_dict() == {"A": 1, "B": 8000}
    assert results.export_points("p.parquet") == 8001
    assert "epsilon" in results.aggregate()  # one sum is of one kind of points
    assert "B" in cli("scenarios", results.location, "--multiply", "a=2").stdout


def test_a_walk_answers_only_from_its_posterior():
    study = epidemic({"R": WALK | {"walk": 28}})
    unsampled = episweep.run(study, "s", posterior=False)
    for question in (unsampled.best, unsampled.query, unsampled.bands):
        with pytest.raises(InputError, match="Run `episweep posterior` first"):
            question()
    results = episweep.run(study, "s")
    row = results.query().iloc[0]
    assert row["q0.025"] < results.best().projected[0] < row["q0.975"]

    # A report's figures are of one set of draws, so they add up.
    page = episweep.write_report(results, "r.html").read_text()
    sentence = re.search(r'(?s)id="projection">(.*?)</p>', page)[1]
    to_come = results.query(outcome="new(cases, 2024-11-30, 2024-12-14)").iloc[0]
    intervals = [
        Amounts(True).about(x[["q0.025", "q0.5", "q0.975"]].tolist()) for x in (row, to_come)
    ]
    assert re.findall(r"\((\S+) to (\S+)\)", sentence) == [(x[0], x[2]) for x in intervals]

    with pytest.raises(InputError, match="needs a likelihood"):
        episweep.run(study | {"loss": "least-squares"}, "other")
