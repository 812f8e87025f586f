"""A sweep that fits nothing."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import episweep
from tests.studies.drawn import function_study, planning_study
from tests.support import browser_page, cli, cli_rows, march, sir_study, write

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    study = planning_study(constraints=["R0 * reported < 1"])
    return episweep.run(study, tmp_path_factory.mktemp("planning"))


def test_the_store_has_no_error_and_marks_invalid_points(results):
    plain = xr.open_zarr(results.location, group="regions/A").load()
    assert "error" not in plain
    assert plain.valid.dtype == bool
    allowed = (plain.R0 * plain.reported < 1).broadcast_like(plain.valid)
    assert (plain.valid == allowed).all()
    assert 0 < (~plain.valid).sum() == results.status(verify=True).invalid[0]
    assert (results["A"].projected.notnull() == plain.valid).all()


def test_an_invalid_trajectory_does_not_enter_a_plain_mean():
    results = episweep.run(function_study("a", {"a": [1, 2, 9]}, constraints=["a < 5"]))
    assert xr.open_zarr(results.location, group="regions/A").y.mean() == 1.5


def test_a_stored_point_is_its_simulation(results):
    row = results.points(regions="A").iloc[17]
    values = {name: row[name] for name in results.study.model.parameters}
    values["t_alpha"] = str(row.t_alpha.round("s"))
    path = episweep.simulate(results.study, values, regions="A")
    assert row.projected == pytest.approx(path.cases.iloc[-1], rel=1e-5)
    assert "error" not in row


def test_policies_are_compared(results, caplog):
    found = results.query(by="alpha,reported", regions="A", quantiles=[0.9])
    assert list(found) == ["region", "alpha", "reported", "count", "min", "max", "mean", "q0.9"]
    projected = results["A"].projected.transpose("alpha", "reported", "sample").load()
    np.testing.assert_allclose(found["mean"], projected.mean("sample").values.ravel())
    np.testing.assert_allclose(found["q0.9"], projected.quantile(0.9, "sample").values.ravel())
    assert "are invalid, and every result leaves them out" in caplog.text
    assert "`R0 * reported < 1` does not hold" in caplog.text


def test_an_axis_with_the_name_of_a_column():
    results = episweep.run(function_study("mean * epsilon", {"mean": [1, 2], "epsilon": [3]}))
    found = results.query(by=["mean", "epsilon"], outcome="y")
    assert found[["by_mean", "epsilon", "mean"]].to_numpy().tolist() == [[1, 3, 3], [2, 3, 6]]


def test_bands_sums_and_scenarios(results):
    where, projected = "alpha == 1 and reported == 0.1", results["A"].projected.load()
    own = projected.sel(alpha=1, reported=0.1)
    band = results.bands(where=where, regions="A").iloc[-1]
    assert "best" not in band
    assert band["q0.5"] == pytest.approx(float(own.median()))
    total = own + results["<i>B"].projected.sel(alpha=1, reported=0.1).load()
    sums = results.aggregate(where=where, quantiles=[0.05]).set_index("region").loc["sum"]
    np.testing.assert_allclose(sums, [total.min(), total.max(), total.mean(), total.quantile(0.05)])
    # From day 1 on, a scenario is the other policy.
    changed = results.scenarios(values={"alpha": 0.5}, where=where, regions="A").iloc[1]
    paired = projected.sel(alpha=0.5, reported=0.1) - own
    assert changed.change == pytest.approx(float(paired.median()), rel=1e-4)


@pytest.mark.parametrize(
    "command",
    [
        "best",
        "curve",
        "profile --parameters R0",
        "identify",
        "joint --shared alpha",
        "refine",
        "drift",
        "posterior",
        "intervals",
        "query --epsilon 1%",
        "query --outcome error",
        "points --where error<1",
        "bands --posterior",
        "aggregate --posterior",
        "scenarios --multiply alpha=2 --refined",
        "sensitivity --outcome error",
        "report --data later.csv",
    ],
)
def test_a_question_that_needs_an_error_is_refused(results, command):
    name, *flags = command.split()
    assert "a study without data has none" in cli(name, results.location, *flags, expect=2).stderr


def test_so_are_such_plots_and_options(results):
    for plot in (episweep.plots.fit, episweep.plots.projection, episweep.plots.profiles):
        with pytest.raises(episweep.InputError, match=f"plots.{plot.__name__}` needs"):
            plot(results, "A")
    for flags in (["--keep", 1], ["--posterior"], ["--epsilon", 1], ["--fit-until", "latest"]):
        assert "without data" in cli("run", write(planning_study()), *flags, expect=2).stderr
    assert "has no `data`" in cli("forecast", "study.yaml", expect=2).stderr
    assert not Path("planning.zarr").exists()


def test_forgetting_the_data_is_told_and_costs_nothing():
    study = write(sir_study())
    assert "so its `loss` cannot be used" in cli("run", study).stderr
    march(cases=range(10, 20)).to_csv("d.csv", index=False)
    assert "different study" in cli("run", study, "--data", "d.csv", expect=2).stderr
    fitted = episweep.run(episweep.open("sir.zarr").study, "fitted", data="d.csv")
    pd.testing.assert_frame_equal(fitted.best(), episweep.run(study, "new", data="d.csv").best())


def test_a_step_that_is_too_long_is_told(results, caplog):
    results.query()
    assert "solver's step" not in caplog.text
    episweep.run(planning_study(solver={"method": "euler", "step": 1}), regions="A")
    assert "the result depends on the solver's step" in caplog.text


def test_strata_inputs_and_a_file_of_populations():
    Path("people.csv").write_text("region,population\ntown,3000\n")
    study = function_study("sum(X)", {"a": "uniform(0, 1)"}, samples=16, regions=["town"])
    study["model"] |= {
        "strata": {"age": ["young", "old"]},
        "compartments": {"X": ["age"]},
        "inputs": {"share": ["age"]},
        "initial": {"X": "N * share"},
        "transitions": [{"to": "X", "rate": "a"}],
    }
    study |= {"inputs": {"share": [0.75, 0.25]}, "populations": "people.csv"}
    town = episweep.run(study)["town"]
    np.testing.assert_allclose(town.state_X.sel(age="old"), 750 + town.a)


def test_plan(results):
    total = cli_rows("plan", write(planning_study()), "--workers", 1)[-1]
    assert (total["points"], total["trajectories"]) == ("2400", "800")


def test_the_report(results, browser):
    results.scenarios(multiply={"alpha": 0.5}, regions="A", sample=10)
    with browser_page(browser) as page:
        page.goto(episweep.write_report(results, "r.html").as_uri())
        text = page.inner_text("body")
        assert page.locator("figure svg").count() > 12
    for part in ("Outcomes by policy", "Trajectories", "Scenarios", "<i>B", "uniform(1.5, 3)"):
        assert part in text
    assert "indices are meaningless" in text
    assert "best fit" not in text
    assert (
        episweep.plots.trajectory(results, "A").axes[0].get_legend_handles_labels()[1][-1]
        == "median"
    )
    assert len(episweep.plots.ranges(results).axes[0].get_yticks()) == 3
    assert "nothing: the study has no data" in repr(results)


def test_equal_policies_get_equal_bands_in_the_report():
    study = planning_study(samples=2000, parameters={"alpha": 1, "reported": [0.1, 0.2]})
    page = episweep.write_report(episweep.run(study, regions="A"), "r.html").read_text()
    first, second = re.findall(r'aria-label="I for reported[^>]*>(.*?)</figure>', page)
    assert first.partition("<figcaption>")[0] == second.partition("<figcaption>")[0]


def test_how_often_an_event_happens_is_shown():
    study = function_study("a", {"a": "uniform(0, 1)", "limit": [0.25, 0.5]}, samples=64)
    study["model"]["outcomes"] = {"first": {"first_day": "a < limit"}}
    results = episweep.run(study)
    assert results.query(by="limit", outcome="first").defined.tolist() == [16, 32]
    assert "only the 25 to 50 % at which" in episweep.write_report(results, "r.html").read_text()


def test_moving_an_event_that_has_happened_at_most_points(caplog):
    study = function_study("X", {"when": "uniform(0, 10)"}, samples=64, horizon=20)
    study["model"]["events"] = [{"at": "when", "to": "X", "amount": 100}]
    changed = episweep.run(study).scenarios(values={"when": 30}, start="2024-01-09").iloc[1]
    assert (changed.change, changed.change_min) == (0, pytest.approx(-100))
    assert "no effect at many of the points" in caplog.text
    assert "none afterwards" not in caplog.text
