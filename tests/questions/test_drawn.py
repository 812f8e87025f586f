"""Every question on a fit with drawn parameters, against brute force on its table of points."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import episweep
from episweep.cube import statistics
from episweep.questions import polished
from episweep.questions.finer import write_study
from tests.studies.drawn import drawn_study
from tests.support import cli, counting_study, march

pytestmark = pytest.mark.slow

POISSON = {
    "name": "likelihood",
    "observables": {"deaths": {"distribution": "poisson", "values": "new"}},
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return episweep.run(drawn_study(precision="float64"), tmp_path_factory.mktemp("drawn"))


@pytest.fixture(scope="module")
def points(results):
    """Region B, as xarray gives it."""
    table = results["B"][["error", "projected"]].to_dataframe().reset_index()
    return table[np.isfinite(table.error)]


def test_best_query_and_points(results, points):
    columns = ["error", "R0", "I0", "alpha", "tau", "projected"]
    chosen = points[points.R0 > 4]
    best = results.best(top=5, regions="B", where="R0 > 4")
    np.testing.assert_allclose(best[columns], chosen.nsmallest(5, "error")[columns])
    listed = results.points(0.5, regions="B", where="R0 > 4").sort_values("error")
    accepted = chosen[chosen.error < 0.5].sort_values("error")
    np.testing.assert_allclose(listed[columns], accepted[columns])
    row = results.query(0.5, regions="B", where="R0 > 4", outcome="tau", quantiles=[0.3]).iloc[0]
    assert row["count"] == len(accepted) > 5
    assert row["q0.3"] == pytest.approx(accepted.tau.quantile(0.3))


@pytest.mark.parametrize("gather", [3, 10**6])
def test_by_an_axis(results, points, gather, monkeypatch):
    monkeypatch.setattr(statistics, "GATHER_LIMIT", gather)
    where = "alpha > 0.2 or R0 > 99"
    found = results.query([0.8, 0.4], regions="B", by="alpha", quantiles=[0.25], where=where)
    for epsilon, rows in found.groupby("epsilon"):
        groups = points[(points.error < epsilon) & (points.alpha > 0.2)].groupby("alpha").projected
        expected = groups.describe().reindex([0.2, 0.4, 0.6]).fillna({"count": 0})
        assert rows.alpha.tolist() == [0.2, 0.4, 0.6]
        np.testing.assert_allclose(
            rows[["count", "min", "max", "mean", "q0.25"]],
            expected[["count", "min", "max", "mean", "25%"]],
        )


@pytest.mark.parametrize(("by", "message"), [("R0", "R0 is drawn"), ("alhpa", "mean 'alpha'")])
def test_by_what_is_no_axis(results, by, message):
    assert message in cli("query", results.location, "--by", by, expect=2).stderr


@pytest.mark.parametrize("names", [["R0"], ["alpha"], ["tau", "alpha"], ["I0", "R0"]])
def test_profiles_bin_a_drawn_parameter(results, points, names):
    found = results.profile(names, 0.6, regions="B")
    assert len(found) == np.prod([3 if name == "alpha" else 8 for name in names])
    for row in found.to_dict("records"):
        inside = points
        for name in names:
            low, high = (row.get(f"{name}_{end}", row[name]) for end in ("from", "to"))
            inside = inside[inside[name].between(low, high)]
        assert row["error"] == (inside.error.min() if len(inside) else np.inf)
        assert row["count"] == (inside.error < 0.6).sum()


def counted(rate, parameters):
    """A Poisson count of about 50 a day."""
    study = counting_study(rate, parameters, loss=POISSON, samples=512)
    return episweep.run(study, data=march(new_deaths=np.random.default_rng(0).poisson(50, 30)))


def test_verdicts_do_not_mistake_sparse_samples_for_knowledge():
    wide = "loguniform(0.5, 200)"
    results = counted("a + 1e-9 * idle", {"a": wide, "idle": "uniform(1, 9)"})
    found = results.identify().set_index("parameter")
    assert found.verdict.to_dict() == {"a": "pinned down", "idle": "not identified"}
    accepted = results.points()
    assert found.loc["idle", ["low", "high"]].tolist() == [accepted.idle.min(), accepted.idle.max()]
    assert found.best["a"] == results.best().a[0]


def test_a_ridge_is_not_identified(monkeypatch):
    results = counted("a + b - c", dict.fromkeys("abc", "uniform(30, 80)"))
    assert set(results.identify().verdict) == {"not identified"}
    monkeypatch.setattr(polished, "_MOST_OPERATIONS", 1)
    assert set(results.identify().verdict) == {"too many parameters to tell"}


def test_joint_shares_a_drawn_parameter_exactly(results):
    errors = {code: results[code].error.compute() for code in "AB"}
    one_sample = sum(error.min("alpha") for error in errors.values()) / 2
    everything = results.joint(["R0", "I0", "tau"])
    assert everything.joint_error[0] == pytest.approx(float(one_sample.min()))
    found = results.joint(["R0", "alpha"])
    assert found.R0.nunique() == found.alpha.nunique() == 1
    assert found.I0.nunique() == 2
    assert found.joint_error[0] < float((sum(errors.values()) / 2).min())
    for row in found.itertuples():
        values = {name: getattr(row, name) for name in ("R0", "I0", "alpha", "tau")}
        deaths = episweep.simulate(results.study, values, regions=row.region).deaths
        assert deaths.iloc[-1] == pytest.approx(row.projected)


def test_keep_gives_the_same_answers(results):
    cut = episweep.run(drawn_study(precision="float64", keep="3x"))
    for ask in (lambda x: x.points("3x"), lambda x: x.sensitivity("error", regions="A")):
        pd.testing.assert_frame_equal(ask(cut), ask(results))
    np.testing.assert_allclose(cut.refine(starts=1).error, results.refine(starts=1).error)


def test_the_other_questions(results, points):
    best = results.best(regions="B").iloc[0]
    assert results.refine(regions="B", starts=2).error[0] < best.error
    assert results.drift(regions="B").iloc[-1].R0 == best.R0
    band = results.bands(0.5, regions="B").iloc[-1]
    assert band["max"] == pytest.approx(points[points.error < 0.5].projected.max())
    scenarios = results.scenarios(multiply={"alpha": 0.5}, epsilon=0.5, regions="B")
    assert scenarios.deaths_max[0] == pytest.approx(band["max"])
    assert scenarios.change_max[1] < 0
    sums = results.aggregate(0.5).set_index("region")["mean"]
    assert sums["sum"] == pytest.approx(sums["A"] + sums["B"])
    finer = results.finer_study()
    assert (finer.samples, finer.drawn) == (1024, ["R0", "I0", "tau"])
    again = episweep.load_study(write_study(finer, Path("finer.yaml")))
    assert again.lattice(again.regions[0]).drawn["R0"].prior.written.family == "lognormal"


def test_the_report_and_the_plots(results):
    results.sensitivity("error", regions="B")
    page = episweep.write_report(results, "r.html", regions="B").read_text()
    assert "Least error along R0" in page
    assert "What error is sensitive to" in page
    assert len(episweep.plots.profiles(results, "B").axes) == 4
    assert episweep.plots.pair_map(results, ["R0", "I0"], "B").axes[0].get_xlabel() == "R0"


def test_a_forecast_from_drawn_parameters(results):
    found = episweep.forecast(results.study, method="raw", days=2, regions="B")
    values = results.best(regions="B").iloc[0][["R0", "I0", "alpha", "tau"]].to_dict()
    new = episweep.simulate(results.study, values, regions="B").set_index("date").deaths.diff()
    assert found[found.target == "inc deaths"].value.iloc[-1] == pytest.approx(new["2020-04-02"])


def test_simulate_asks_for_a_value():
    with pytest.raises(episweep.InputError, match=r"--set R0=4\.\d+ --set I0=\d+\.0 "):
        episweep.simulate(drawn_study(), {"alpha": 0.4})


@pytest.mark.parametrize(
    ("counts", "prior", "verdict"),
    [
        ([2, 0, 1, 1, 0, 2, 1, 1, 0, 2], "loguniform(0.001, 1000)", "loosely bounded"),
        ([97] * 10, "lognormal(log(33), 0.5)", "pinned down"),
    ],
)
def test_a_verdict_is_not_as_coarse_as_the_bins(counts, prior, verdict):
    """The first interval is a factor of 3.5 inside one bin; the second lies in the last bin."""
    study = counting_study("a", {"a": prior}, loss=POISSON, samples=256)
    results = episweep.run(study, data=march(new_deaths=counts))
    assert results.identify().loc[0, ["verdict", "edge"]].tolist() == [verdict, ""]
