"""`compare`, against closed forms and against ArviZ."""

import warnings

import numpy as np
import pytest
from scipy import stats

import episweep
from episweep import InputError
from episweep.inference.summaries.leave_one_out import leave_one_out
from tests.studies.likelihoods import DAYS, LINE, SLOPE, SLOPE_SD, Y, line
from tests.studies.varying import level, levels
from tests.support import ROOT, cli_rows

with warnings.catch_warnings(action="ignore"):
    import arviz

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.fixture(scope="module")
def straight(tmp_path_factory):
    return episweep.run(line("a", {"a": [1, 9]}), tmp_path_factory.mktemp("straight"), data=LINE)


def test_every_column_of_a_line_is_exact(straight):
    curved = episweep.run(line("a * t", {"a": [0.1, 9]}, name="curved"), data=LINE)
    rows = cli_rows("compare", curved.location, straight.location)
    assert (
        ",".join(rows[0])
        == "region,study,parameters,least_error,aic,log_evidence,elpd_loo,elpd_loo_se"
    )
    assert [row["study"] for row in rows] == ["line", "curved"]
    found = {name: float(x) for name, x in list(rows[0].items())[2:]}
    least = -stats.norm.logpdf(Y, SLOPE * DAYS, 2).sum()
    assert (found["least_error"], found["aic"]) == pytest.approx((least, 2 * least + 2), abs=1e-6)
    evidence = np.log(SLOPE_SD * np.sqrt(2 * np.pi) / 8) - least
    assert found["log_evidence"] == pytest.approx(evidence, abs=0.05)
    squares = DAYS @ DAYS - DAYS**2
    slopes = (DAYS @ Y - DAYS * Y) / squares
    left_out = stats.norm.logpdf(Y, slopes * DAYS, 2 * np.sqrt(1 + DAYS**2 / squares))
    assert found["elpd_loo"] == pytest.approx(left_out.sum(), abs=0.05)
    assert found["elpd_loo_se"] == pytest.approx(np.sqrt(10 * left_out.var()), rel=0.05)


@pytest.mark.parametrize(
    ("changes", "reports", "message"),
    [
        ({"fit_until": 9}, LINE, "one has 10 reports, and the other 9"),
        ({}, LINE.assign(y=Y + 1), "dates or values differ"),
        ({"loss": "least-squares"}, LINE, "needs a likelihood"),
        ({"regions": [{"code": "B", "population": 9}]}, LINE, "no region in common"),
    ],
)
def test_fits_of_other_reports_are_refused(straight, changes, reports, message):
    other = episweep.run(line("a", {"a": [1, 9]}, **changes), "other", data=reports)
    with pytest.raises(InputError, match=message):
        episweep.compare([straight, other])


def test_one_store_is_no_comparison(straight):
    for stores in (straight, [straight, straight.location]):
        with pytest.raises(InputError, match=r"two or more|twice"):
            episweep.compare(stores)


def test_pooled_regions_against_separate_ones():
    reports, regions = levels([21.5, 19.2, 20.4], "ABC"), "ABC"
    separate = level({}, regions, name="separate", horizon=2) | {
        "parameters": {"m": "normal(20, 2)"}
    }
    shared = separate | {"name": "shared", "parameters": {"m": {"shared": "normal(20, 2)"}}}
    table = episweep.compare([episweep.run(x, data=reports) for x in (separate, shared)])
    table = table.set_index(["study", "region"]).sort_index()
    y = reports.y.to_numpy()
    for study, together, count in (
        ("separate", np.kron(np.eye(3), np.ones((2, 2))), 3),
        ("shared", 1, 1),
    ):
        evidence = stats.multivariate_normal.logpdf(y, np.full(6, 20), np.eye(6) + 4 * together)
        assert table.log_evidence[study, "all"] == pytest.approx(evidence, abs=0.05)
        assert table.parameters[study, "all"] == count
        assert table.elpd_loo[study, "all"] == pytest.approx(table.elpd_loo[study][:3].sum())
    assert table.loc["shared"][["aic", "log_evidence"]][:3].isna().all(axis=None)


def test_leaving_one_out_gives_the_exact_predictions_of_a_normal_mean():
    rng = np.random.default_rng(0)
    reports = rng.normal(3, 1, 20)
    means = rng.normal(reports.mean(), 20**-0.5, (40_000, 1))
    constant = np.full((len(means), 1), -2.0)  # a report that every draw predicts alike
    found = leave_one_out(np.hstack([stats.norm.logpdf(reports, means), constant]), 1)
    others = (reports.sum() - reports) / 19
    exact = stats.norm.logpdf(reports, others, np.sqrt(1 + 1 / 19))
    np.testing.assert_allclose(found.elpd, [*exact, -2], atol=0.01)
    assert (found.shapes < 0.7).all()

    heavy = leave_one_out(-rng.exponential(1.2, (40_000, 1)), 1)
    assert heavy.shapes[0] == pytest.approx(1.2, abs=0.2)  # the weights are Pareto's


def test_arviz_takes_no_gap_for_a_report():
    study = line("a", {"a": [1, 9]}, regions=[{"code": x, "population": 1000} for x in "AB"])
    study["regions"][1]["fit_until"] = 7
    reports = LINE.merge(LINE[:2].assign(region=["A", "B"]).region, how="cross")
    episweep.run(study, data=reports).posterior(output="draws.nc")
    assert arviz.loo(arviz.from_netcdf("draws.nc")).n_data_points == 17


def test_three_models_of_the_boarding_school(data):
    studies = sorted((ROOT / "examples/boarding-school/compare").glob("*.yaml"))
    stores = {path.stem: episweep.run(path) for path in studies}
    table = episweep.compare(stores.values()).set_index("study")
    print(table.to_string())
    assert list(table.index) == ["staged", "seir", "sir"]
    assert table.aic.idxmin() == table.log_evidence.idxmax() == "staged"
    for name, results in stores.items():
        results.posterior(output="draws.nc")
        with arviz.rc_context({"data.load": "eager"}):
            loo = arviz.loo(arviz.from_netcdf("draws.nc"))
        assert table.elpd_loo[name] == pytest.approx(loo.elpd_loo, abs=0.05)
        assert table.elpd_loo_se[name] == pytest.approx(loo.se, abs=0.05)
