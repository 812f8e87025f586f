"""A likelihood store with its posterior, through every command that can read one."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from scipy import stats

import episweep
from episweep import InputError
from episweep.core.progress import listening
from episweep.inference.samplers import sampling
from tests.studies.likelihoods import DAYS, LINE, SLOPE, SLOPE_SD, Y, likelihood, line, sir
from tests.support import browser_page, cli, cli_rows, write

pytestmark = pytest.mark.slow
LEVELS = [0.025, 0.5, 0.975]
COLUMNS = [f"q{level}" for level in LEVELS]
Z = stats.norm.ppf(LEVELS)
TWO = pd.concat([LINE.assign(region="A"), LINE.assign(region="B", y=Y + DAYS)])


def two_lines(**changes):
    """The slopes' posteriors are normal, around SLOPE and SLOPE + 1."""
    regions = [{"code": code, "population": 1000} for code in "AB"]
    return line("a", {"a": [1, 4, 9]}, outcomes={"twice": "2 * a"}, regions=regions, **changes)


@pytest.fixture(scope="module")
def lines(tmp_path_factory):
    results = episweep.run(two_lines(), tmp_path_factory.mktemp("lines"), data=TWO)
    results.posterior()
    return results


def assert_normal(quantiles, mean, sd):
    mean, sd = np.reshape(mean, (-1, 1)), np.reshape(sd, (-1, 1))
    assert np.abs((np.array(quantiles, dtype=float) - mean) / sd - Z).max() < 0.15


def test_credible_and_predictive_bands(lines):
    days = np.arange(1, 21)
    options = {"regions": "A", "quantiles": LEVELS, "sample": 8000}
    assert_normal(
        lines.bands(posterior=True, **options)[COLUMNS][1:], SLOPE * days, SLOPE_SD * days
    )
    reported = lines.bands(predictive=True, **options)[COLUMNS][1:]
    assert_normal(reported, SLOPE * days, np.hypot(SLOPE_SD * days, 2))


def test_regions_are_added_draw_by_draw(lines):
    total = lines.aggregate(posterior=True).set_index("region").loc["sum"]
    assert_normal(total[COLUMNS], 20 * (2 * SLOPE + 1), 20 * SLOPE_SD * np.sqrt(2))
    slopes = lines.aggregate(posterior=True, outcome="a")
    assert_normal(slopes[COLUMNS][:2], [SLOPE, SLOPE + 1], SLOPE_SD)
    assert slopes[COLUMNS][2:].isna().all(axis=None)


def test_a_scenario_is_compared_draw_by_draw(lines):
    row = lines.scenarios(posterior=True, multiply={"a": 0.5}, regions="A").iloc[1]
    assert_normal(row[["change_q0.025", "change", "change_q0.975"]], -5 * SLOPE, 5 * SLOPE_SD)


def test_the_same_draws_on_any_cluster(lines):
    expected = lines.draws()
    for workers, processes in ((1, False), (2, True)):
        shutil.copytree(lines.location, f"on-{workers}", ignore=shutil.ignore_patterns("analyses"))
        with (
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=processes,
                host="127.0.0.1",
                protocol="tcp://",
                dashboard_address=None,
            ) as cluster,
            Client(cluster) as client,
        ):
            results = episweep.open(f"on-{workers}", cluster=client)
            xr.testing.assert_identical(results.draws(), expected)
            pd.testing.assert_frame_equal(results.intervals(), lines.intervals())
            assert any(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_a_region_has_the_same_draws_by_itself(lines):
    alone = episweep.run(two_lines(), data=TWO, regions="B").draws()["posterior"]["a"]
    np.testing.assert_array_equal(alone, lines.draws()["posterior"]["a"].sel(region="B"))


def test_the_posterior_is_kept_until_what_it_depends_on_changes(monkeypatch):
    calls, sample = [], sampling.replicate
    monkeypatch.setattr(sampling, "replicate", lambda *x: (calls.append(x), sample(*x))[1])

    def ask(seed=None, **changes):
        calls.clear()
        results = episweep.run(line("a", {"a": [1, 4, 9]}, **changes), "store", data=LINE)
        return results.posterior(seed=seed).iloc[0], bool(calls)

    first, _ = ask()
    assert ask()[0].equals(first)
    assert not ask(0)[1]
    other, redone = ask(7)
    assert redone
    assert other["mean"] != first["mean"]
    assert ask()[0].equals(other)
    wider, _ = ask(bounds={"a": [1, 17]})
    assert wider.log_evidence == pytest.approx(first.log_evidence - np.log(2), abs=0.05)
    pulled, _ = ask(priors={"a": f"normal({SLOPE + 0.2}, {SLOPE_SD})"})
    assert pulled["mean"] == pytest.approx(SLOPE + 0.1, abs=0.01)
    with pytest.raises(InputError, match="Run `episweep posterior` first"):
        episweep.run(line("a", {"a": [1, 4, 9]}), "store", data=LINE).bands(posterior=True)


def test_damaged_draws_are_made_again_with_progress(lines):
    shutil.copytree(lines.location, "copy")
    files = (x for x in Path("copy/analyses/posterior/A/draws").rglob("*") if x.is_file())
    chunk = max(files, key=lambda x: x.stat().st_size)
    chunk.write_bytes(chunk.read_bytes()[:-9])
    seen = []
    with listening(lambda progress: seen.append(progress.done / progress.points)):
        pd.testing.assert_frame_equal(episweep.posterior("copy"), lines.posterior())
    assert seen == [1 / 3, 2 / 3, 1]


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_the_draws(lines):
    arviz = pytest.importorskip("arviz")
    rows = cli_rows("posterior", lines.location, "--output", "draws.nc")
    assert ",".join(rows[0]) == (
        "region,name,mean,sd,q0.025,q0.5,q0.975,effective_draws,converged,log_evidence,r_hat,"
        "divergences"
    )
    read = arviz.from_netcdf("draws.nc")
    summary = arviz.summary(read, round_to="none")
    for row in rows:
        if row["name"] in ("growing", "growth", "doubling"):  # a line has no growth
            continue
        own = summary.loc[f"{row['name']}[{row['region']}]"]
        assert own["mean"] == pytest.approx(float(row["mean"]))
        assert own.r_hat < 1.01
        assert own.ess_bulk > 2000
    np.testing.assert_allclose(read.observed_data.y.sel(region="A"), Y)
    tree = lines.draws(regions="A")
    assert set(tree.children) > {"posterior", "prior", "sample_stats", "observed_data"}
    a = tree["posterior"]["a"]
    assert a.dims == ("chain", "draw")
    exact = stats.norm.logpdf(Y, a.values[..., None] * DAYS, 2).sum(axis=2) - np.log(8)
    np.testing.assert_allclose(tree["sample_stats"]["lp"], exact)
    np.testing.assert_allclose(tree["log_likelihood"]["y"].sum("date"), exact + np.log(8))
    noise = tree["posterior_predictive"]["y"] - a.values[..., None] * DAYS
    assert (float(noise.mean()), float(noise.std())) == pytest.approx((0, 2), abs=0.03)
    assert arviz.plot_ppc(read, num_pp_samples=5).lines


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("posterior", {"seed": -1}, "whole number"),
        ("posterior", {"seed": 1.5}, "whole number"),
        ("posterior", {"quantiles": [95]}, "between 0 and 1"),
        ("posterior", {"output": "draws.csv"}, r"\.nc"),
        ("posterior", {"regions": "C"}, "Choose from: A, B"),
        ("intervals", {"level": 95}, "between 0 and 1"),
        ("bands", {"posterior": True, "epsilon": 30}, "--epsilon and --posterior each choose"),
        ("bands", {"predictive": True, "name": "Y"}, "Only a fitted series"),
        ("query", {"best": True, "refined": True}, "--best and --refined each choose"),
        ("query", {"epsilon": "1.5x"}, "95%CI"),
    ],
)
def test_a_wrong_argument_is_refused(lines, method, options, message):
    with pytest.raises(InputError, match=message):
        getattr(lines, method)(**options)


def test_predictive_bands_of_weekly_counts_cover_the_reports():
    weeks = np.arange(1, 301) * 7
    counts = np.random.default_rng(0).negative_binomial(5, 5 / (5 + 70), len(weeks))
    noise = {"distribution": "negative-binomial", "dispersion": "1 / phi", "values": "new"}
    study = line("a", {"a": [2, 30], "phi": [0.01, 2]}, noise, horizon=2114)
    study["data"]["counts"] = "new"
    results = episweep.run(study, data=pd.DataFrame({"day": weeks, "y": counts}))
    results.posterior()
    band = results.bands(predictive=True)
    assert band.day.tolist() == [*weeks, 2107, 2114]
    assert 0.87 < ((band["q0.05"][:-2] <= counts) & (counts <= band["q0.95"][:-2])).mean() < 0.94


def test_predictive_bands_of_a_total_leave_out_unknown_counts():
    new = pd.DataFrame({"day": DAYS, "y": np.where(DAYS == 4, np.nan, 100)})
    study = line("a", {"a": [50, 150]})
    study["data"] |= {"counts": "new", "gaps": "unknown"}
    study["loss"] = study["loss"] | {"values": "cumulative"}
    results = episweep.run(study, data=new)
    results.posterior()
    median = results.bands(predictive=True).set_index("day")["q0.5"]
    np.testing.assert_allclose(median[[3, 5, 10, 20]], [300, 400, 900, 1900], atol=1)


def test_predictive_bands_use_each_days_trials():
    table = pd.DataFrame({"day": DAYS, "tested": [100, 10_000] * 5})
    table["y"] = table.tested * DAYS // 50
    study = line("a", {"a": [0.001, 0.04]}, {"distribution": "binomial", "trials": "tested"})
    study["data"]["columns"]["tested"] = "tested"
    results = episweep.run(study, data=table)
    results.posterior()
    band = results.bands(predictive=True, days=10).set_index("day").loc[DAYS]
    exact = stats.binom.ppf([[0.05], [0.95]], table.tested, DAYS / 50)
    np.testing.assert_allclose(band[["q0.05", "q0.95"]].T, exact, rtol=0.02, atol=1)
    assert "predictive band" in episweep.write_report(results, "report.html").read_text()


def outbreak():
    """Its errors are negative, and `phi` is a parameter that only the noise uses."""
    return {
        "name": "outbreak",
        "model": sir(20, observe={"cases": "N - S", "share": "I / N"}),
        "data": {"simulate": {"seed": 1, "truth": {"beta": 0.5, "gamma": 0.2, "phi": 0.05}}},
        "start": "2021-02-28",
        "fit_until": "2021-03-12",
        "horizon": 60,
        "solver": {"method": "rk4", "step": 0.5},
        "loss": likelihood(
            cases={"distribution": "negative-binomial", "dispersion": "1 / phi", "values": "new"},
            share={"distribution": "lognormal", "sd": 0.02},
        ),
        "parameters": {
            "beta": {"from": 0.4, "to": 0.6, "step": 0.005},
            "gamma": {"from": 0.1, "to": 0.3, "step": 0.005},
            "phi": {"from": 0.002, "to": 2, "points": 7, "scale": "log"},
        },
        "priors": {"phi": "exponential(5)"},
        "regions": [{"code": code, "population": 3000} for code in "AB"],
    }


@pytest.fixture(scope="module")
def negative(tmp_path_factory):
    results = episweep.run(outbreak(), tmp_path_factory.mktemp("negative"))
    assert (results.best().error < 0).all()
    return results


def test_the_cube_is_read_rightly_when_errors_are_negative(negative):
    error, only = negative["A"].error.load(), {"regions": "A"}
    least = float(error.min())
    inside = int((error <= least + stats.chi2.ppf(0.95, 1) / 2).sum())
    assert negative.best(**only).error[0] == pytest.approx(least)
    assert negative.query(**only)["count"][0] == len(negative.points(**only)) == inside > 1
    assert negative.query(least / 2, **only)["count"][0] == (error < least / 2).sum()
    assert negative.query("1%", **only)["count"][0] == pytest.approx(error.size / 100, abs=1)
    assert negative.bands(**only).accepted[0] == inside
    assert negative.scenarios(multiply={"beta": 2}, epsilon="95%CI", **only).accepted[0] == inside
    assert not negative.aggregate().fallback.any()
    np.testing.assert_allclose(negative.profile("phi", **only).error, error.min(["beta", "gamma"]))
    curve = negative.curve(**only)
    assert curve.epsilon.is_monotonic_increasing
    assert curve["count"].iloc[-1] == (error < curve.epsilon.iloc[-1]).sum() > inside
    assert negative.drift(**only).error.iloc[-1] == pytest.approx(least, abs=1e-4)
    assert negative.identify(**only).set_index("parameter").verdict["beta"] == "pinned down"
    both = error.min("phi") + negative["B"].error.min("phi")
    assert negative.joint(["beta", "gamma"]).error.sum() == pytest.approx(float(both.min()))


def test_refine_finds_the_estimate_of_intervals(negative):
    refined = negative.refine(regions="A").iloc[0]
    assert refined.error < negative.best().error[0]
    for row in negative.intervals(regions="A")[:3].itertuples():
        assert refined[row.name] == pytest.approx(row.estimate, rel=1e-3)
    assert negative.finer_study(regions="A").loss == negative.study.loss


def test_the_step_check_works_on_negative_errors(caplog):
    episweep.run(outbreak(), "fine", regions="A")
    assert "step" not in caplog.text
    episweep.run(outbreak() | {"solver": {"method": "euler", "step": 1}}, "coarse", regions="A")
    assert "step" in caplog.text


def test_a_study_with_a_noise_parameter_survives_being_written():
    cli("init", "copy", "--from", write(outbreak()))
    copied, study = episweep.load_study("copy/study.yaml"), episweep.load_study("study.yaml")
    assert copied.model_dump() == study.model_dump()


def test_a_date_and_regions_that_sweep_different_parameters():
    study = line(
        "a if t >= begin else 0",
        {"a": [1, 9], "begin": ["2021-03-02", "2021-03-12"]},
        start="2021-02-28",
        fit_until="2021-03-20",
        data={"simulate": {"truth": {"a": 4, "begin": "2021-03-06"}}},
        priors={"begin": "normal(2021-03-07, 3)"},
    )
    study["regions"].append({"code": "B", "population": 1000, "parameters": {"a": 4}})
    cli("run", write(study), "--store", "store")
    assert "begin: in days from the beginning of 2021-03-01" in cli("posterior", "store").stderr
    draws = episweep.open("store").draws()["posterior"]
    np.testing.assert_allclose(draws["begin"].mean(["chain", "draw"]), 5, atol=1)


def test_the_commands_take_the_posterior(lines):
    band = cli_rows("bands", lines.location, "--predictive", "--regions", "A")
    assert float(band[0]["q0.05"]) < -2
    assert "sd" in cli_rows("aggregate", lines.location, "--posterior")[0]
    assert "y_q0.975" in cli("scenarios", lines.location, "--posterior", "--set", "a=1").stdout
    row = cli_rows("intervals", lines.location, "--level", 0.9)[0]
    assert float(row["high"]) == pytest.approx(stats.norm.ppf(0.95, SLOPE, SLOPE_SD), abs=1e-4)


def test_the_report_keeps_the_posterior_apart_from_the_accepted_set(negative, browser):
    assert "95 % credible" not in episweep.write_report(negative, "a.html", regions="B").read_text()
    mean = negative.posterior(regions="B")["mean"][0]
    path = episweep.write_report(negative, "b.html", regions="B")
    with browser_page(browser) as page:
        page.goto(path.as_uri())
        page.evaluate("document.querySelectorAll('details').forEach(x => { x.open = true })")
        posterior, lattice = page.inner_text("body").split("The lattice and its accepted set")
        assert not page.outside
    for text in (f"{mean:.4g}", "predictive band", "pair by pair", "The prior (dashed)"):
        assert text in posterior
    assert "no credible or confidence intervals" in lattice
    assert "95 %" not in lattice
