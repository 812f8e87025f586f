import json
from pathlib import Path

import hubdata
import numpy as np
import pandas as pd
import pytest

import episweep
from episweep.forecasting.history import LEVELS
from episweep.forecasting.methods.table import BY_PERIOD
from tests.conftest import NO_DATA
from tests.support import cli, cli_rows, counting_study, write

SATURDAYS = pd.date_range("2021-07-03", periods=130, freq="7D")
CODES = ["01", "02", "03", "04"]
AS_OF = "2023-11-15"  # a Wednesday


def study(**changes):
    regions = [{"code": code, "population": 10**6 * (i + 1)} for i, code in enumerate(CODES)]
    keys = {
        "data": {"series": "deaths", "counts": "new"},
        "start": "2021-06-26",
        "regions": regions,
    }
    return counting_study(**keys | {"target": "wk inc flu hosp", "horizon": 1000} | changes)


def winters(peak=5):
    season = np.exp(2 * np.cos(2 * np.pi * (SATURDAYS.day_of_year.to_numpy() - peak) / 365))
    counts = np.random.default_rng(0).poisson(30 * np.outer(season, [1, 2, 3, 4]))
    table = pd.DataFrame(counts, SATURDAYS.rename("date"), pd.Index(CODES, name="region"))
    return table.stack().rename("deaths").reset_index()


def versions(table):
    """Each week is first reported 20 % short, and in full a week later."""
    first = table.assign(as_of=table.date + pd.Timedelta(days=4), deaths=table.deaths * 4 // 5)
    return pd.concat([first, table.assign(as_of=table.date + pd.Timedelta(days=11))])


def hub(levels=(0.1, 0.5, 0.9), **ids):
    days = [str(day.date()) for day in SATURDAYS[100:]]
    optional = {"reference_date": days, "target": ["wk inc flu hosp"], "horizon": [-1, 0, 1, 2, 3]}
    optional |= {"location": CODES, "target_end_date": days}
    quantile = {"output_type_id": {"required": list(levels)}, "value": {"type": "integer"}}
    task = {
        "task_ids": {name: {"required": None, "optional": x} for name, x in optional.items()} | ids,
        "output_type": {"quantile": quantile},
        "target_metadata": [{"target_id": "wk inc flu hosp", "time_unit": "week"}],
    }
    Path("tasks.json").write_text(json.dumps({"rounds": [{"model_tasks": [task]}]}))
    return "tasks.json"


@pytest.mark.slow
@pytest.mark.parametrize("method", [name for name, x in BY_PERIOD.items() if x.by_default])
@pytest.mark.parametrize("versioned", [False, True])
def test_corrupting_the_future_changes_nothing(method, versioned):
    honest = versions(winters()) if versioned else winters()
    later = honest["as_of" if versioned else "date"] > AS_OF
    changed = honest.assign(deaths=honest.deaths.mask(later, 7 * honest.deaths + 100))
    options = {"method": method, "as_of": AS_OF}
    made = episweep.forecast(study(), data=honest, **options)
    pd.testing.assert_frame_equal(made, episweep.forecast(study(), data=changed, **options))

    # A backtest holds the later weeks in memory, and must not look at them either.
    scores = episweep.backtest(study(), AS_OF, AS_OF, methods=method, data=changed, truth=winters())
    truth = winters().set_index(["region", "date"]).deaths
    miss = (
        truth[list(zip(made.location, made.target_end_date, strict=True))].to_numpy() - made.value
    )
    pinball = np.maximum(made.output_type_id * miss, (made.output_type_id - 1) * miss)
    expected = 2 * pinball.groupby([made.location, made.horizon]).mean()
    found = scores[scores.method == method].set_index(["region", "horizon"]).wis
    assert found.to_dict() == pytest.approx(expected.to_dict())
    assert set(made.horizon) == {7, 14, 21, 28}


@pytest.mark.slow
@pytest.mark.parametrize(("days", "weeks"), [(6, 1), (7, 1), (8, 2), (None, 4)])
def test_days_ahead_become_the_weeks_that_hold_them(days, weeks):
    winters().to_csv("winters.csv", index=False)
    asked = {"days": days} if days else {}
    scores = episweep.backtest(study(), AS_OF, AS_OF, methods="naive", data="winters.csv", **asked)
    assert scores.horizon.max() == 7 * weeks
    flags = ["--from", AS_OF, "--to", AS_OF, "--method", "naive", "--data", "winters.csv"]
    rows = cli_rows("backtest", write(study()), *flags, *(["--days", days] if days else []))
    assert int(rows[-1]["horizon"]) == 7 * weeks


@pytest.mark.slow
@pytest.mark.parametrize("peak", [pytest.param(5, marks=pytest.mark.repeat), 190])
def test_the_ensemble_beats_the_baseline_in_either_hemisphere(peak):
    scores = episweep.backtest(
        study(), "2023-01-04", "2023-11-01", data=winters(peak), methods="ensemble", by=()
    )
    assert scores.relative_wis[0] < 0.7


def test_late_reports_are_allowed_for():
    options = {"as_of": AS_OF, "hub": hub(), "regions": "04"}
    table = episweep.forecast(study(), data=versions(winters()), **options)
    in_the_end = winters().set_index(["region", "date"]).deaths["04", "2023-11-11"]
    nowcast = table.query("horizon == -1 and output_type_id == 0.5").value.item()
    assert nowcast == pytest.approx(in_the_end, rel=0.03)


@pytest.mark.parametrize("method", ["ensemble", pytest.param("posterior", marks=pytest.mark.slow)])
def test_a_broken_version_is_passed_over(method, caplog):
    loss = {
        "name": "likelihood",
        "observables": {"deaths": {"distribution": "poisson"}},
        "values": "new",
    }
    options = {"method": method, "regions": "01"}
    table = versions(winters())
    broken = table[table.as_of == "2023-11-08"].assign(as_of=pd.Timestamp("2023-11-09"))
    mended = broken.assign(as_of=pd.Timestamp("2023-11-10"))
    table = pd.concat([table, broken, broken, mended])
    found, expected = (
        episweep.forecast(study(loss=loss), data=table, as_of=f"2023-11-0{x}", **options)
        for x in (9, 8)
    )
    pd.testing.assert_frame_equal(found, expected)
    assert "The version of 2023-11-09 is passed over" in caplog.text


def test_a_regions_forecast_does_not_depend_on_which_are_asked_for():
    every, one = (episweep.forecast(study(), data=winters(), regions=x) for x in (None, "02"))
    assert one.value.tolist() == every[every.location == "02"].value.tolist()


def test_days_add_up_to_whole_weeks_and_months_stay_months():
    days = pd.DataFrame({"date": pd.date_range("2021-06-27", "2023-11-15"), "region": "01"})
    options = {"method": "naive", "data": days.assign(deaths=10)}
    one = study(regions=study()["regions"][:1])
    table = episweep.forecast(one, hub=hub(), **options)
    assert (set(table.value), table.target_end_date.min()) == ({70}, pd.Timestamp("2023-11-11"))
    months = days[days.date.dt.is_month_end].assign(deaths=300)
    table = episweep.forecast(one, data=months, weeks=2).query("output_type_id == 0.5")
    assert table.target_end_date.dt.strftime("%m-%d").tolist() == ["11-30", "12-31"]
    assert table.value.tolist() == pytest.approx([300, 300], rel=0.2)


def test_awkward_series_give_sound_forecasts(caplog):
    table = winters().astype({"deaths": float})
    table.loc[table.region == "01", "deaths"] = 0
    table.loc[(table.region == "02") & (table.date > "2023-10-01"), "deaths"] = np.nan
    table.loc[(table.region == "03") & (table.date > "2023-11-05"), "deaths"] = np.nan
    for start in ("2021-06-26", "2023-10-07"):
        found = episweep.forecast(study(start=start), data=table, as_of=AS_OF)
        assert set(found.location) == {"01", "03", "04"}
        assert found.groupby(["location", "horizon"]).value.is_monotonic_increasing.all()
        assert found.value.between(0, 5000).all()
        assert found.query("location == '01' and output_type_id == 0.5").value.max() < 10
    assert "02: no forecast" in caplog.text


@pytest.mark.parametrize(
    ("ids", "changes", "options", "message"),
    [
        ({}, {"target": None}, {}, "no quantiles of 'wk inc deaths', only of: wk inc flu hosp"),
        ({}, {}, {"as_of": "2023-01-04"}, "no round on 2023-01-07"),
        ({}, {}, {"weeks": 5}, "Ask for fewer --weeks"),
        ({}, {}, {"method": "raw"}, "raw forecasts by day"),
        (
            {},
            {},
            {"data": winters().assign(date=lambda x: x.date + pd.Timedelta(days=1))},
            "end on Saturdays",
        ),
        ({"location": {"required": ["US"], "optional": CODES}}, {}, {}, "requires the location US"),
        ({"location": {"optional": ["DE"]}}, {}, {}, "the hub's codes"),
        ({"age": {"optional": ["young", "old"]}}, {}, {}, "by age"),
        ({"horizon": {"required": [0, 1, 2, 3]}}, {}, {"weeks": 2}, "requires the horizon 2, 3"),
        (
            {"target_end_date": {"optional": ["2023-11-18"]}},
            {},
            {},
            "no target_end_date 2023-11-11",
        ),
        ({"horizon": 3}, {}, {}, "not a hub's tasks.json"),
    ],
)
def test_what_cannot_be_met_is_refused(ids, changes, options, message):
    options = {"data": winters(), "as_of": AS_OF, "hub": hub(**ids), "output": "f.csv"} | options
    with pytest.raises(episweep.InputError, match=message):
        episweep.forecast(study(**changes), **options)
    assert not Path("f.csv").exists()


@pytest.mark.slow
def test_another_models_files_are_scored_like_our_own():
    options = {"data": winters(), "hub": hub(LEVELS)}
    episweep.forecast(
        study(), as_of=AS_OF, output="theirs/2023-11-18-<b>x.csv", regions="01,02", **options
    )
    scores = episweep.backtest(
        study(), "2023-11-08", AS_OF, by=(), compare="theirs", report="b.html", **options
    )
    scores = scores.set_index("method")
    assert scores.loc["<b>x"].tolist() == pytest.approx(scores.loc["ensemble"].tolist())
    page = Path("b.html").read_text()
    assert all(x in page for x in ("&lt;b&gt;x", "Calibration", "through time", "by region"))
    assert "<b>x" not in page


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_hubdata_reads_a_submission(data, suffix):
    Path("hub-config").mkdir()
    Path("hub-config/tasks.json").symlink_to(data / "flusight-tasks.json")
    Path("hub-config/admin.json").write_text(json.dumps({"file_format": [suffix]}))
    file = f"model-output/my-model/2025-01-11-my-model.{suffix}"
    cli(
        "forecast",
        "flusight",
        "--as-of",
        "2025-01-08",
        "--weeks",
        4,
        "--hub",
        ".",
        "--output",
        file,
    )
    table = hubdata.connect_hub(Path.cwd()).get_dataset().to_table().to_pandas()
    assert len(table) == 53 * 5 * 23
    assert not table.isna().any(axis=None)
    assert {"01", "US"} < set(table.location)
    assert set(table.reference_date.map(str)) == {"2025-01-11"}
    assert set(table.output_type_id.astype(float)) == set(LEVELS)
    days = pd.to_datetime(table.target_end_date) - pd.to_datetime(table.reference_date)
    assert (days.dt.days == 7 * table.horizon).all()


def flusight(data):
    """The options of a backtest against the hub's own models."""
    theirs_by_task = data.parent / "reference/flusight-scores.csv"
    if not theirs_by_task.exists():
        pytest.skip(f"{NO_DATA}, with the hub's scores beside it")
    return {
        "data": data / "flusight-revisions.csv",
        "truth": data / "flusight-admissions-2025-07.csv",
        "hub": data / "flusight-tasks.json",
        "compare": theirs_by_task,
    }


@pytest.mark.slow
@pytest.mark.repeat
@pytest.mark.parametrize(
    ("first", "last", "theirs"),
    [("2023-10-11", "2024-05-01", 0.740), ("2024-11-20", "2025-05-28", 0.669)],
)
def test_as_good_as_the_flusight_ensemble(data, first, last, theirs):
    scores = episweep.backtest("flusight", first, last, methods="ensemble", by=(), **flusight(data))
    scores = scores.set_index("method")
    assert scores.relative_wis["ensemble (compared)"] == pytest.approx(theirs, abs=0.001)
    assert scores.relative_wis["ensemble"] <= theirs
    assert 0.85 <= scores.coverage_90["ensemble"] <= 0.95


@pytest.mark.slow
@pytest.mark.repeat
@pytest.mark.parametrize("season", [("2023-10-11", "2024-05-01"), ("2024-11-20", "2025-05-28")])
def test_a_walk_beats_the_flusight_baseline(data, season):
    """In four large states, since all 52 locations take minutes."""
    scores = episweep.backtest(
        "flusight-walk",
        *season,
        methods="posterior",
        by=(),
        regions="06,12,36,48",
        **flusight(data),
    ).set_index("method")
    assert scores.relative_wis["posterior"] < scores.relative_wis["baseline"] == 1


def test_a_hubs_file_of_several_targets():
    table = winters().rename(columns={"deaths": "observation"}).assign(target="wk inc flu hosp")
    both = pd.concat([table.assign(target="wk inc flu prop ed visits", observation=0.01), table])
    found, expected = (episweep.forecast(study(), data=x) for x in (both, winters()))
    pd.testing.assert_frame_equal(found, expected)


def test_rates_are_forecast_as_well_as_counts():
    counts, rates = (
        episweep.forecast(study(), data=winters().assign(deaths=lambda x, k=k: x.deaths / k)).value
        * k
        for k in (1, 1000)
    )
    assert (rates / counts).median() == pytest.approx(1, abs=0.05)
    assert (rates / counts).between(0.5, 2).mean() > 0.95


def test_a_short_history_is_scored_without_the_autoregression(caplog):
    scores = episweep.backtest(
        study(start="2023-09-02"), "2023-11-01", AS_OF, data=winters(), by=()
    )
    assert scores.method.tolist() == ["ensemble", "lattice", "naive"]
    assert "An earlier `start`" in caplog.text


def test_a_region_that_lags_gets_wider_intervals():
    """Its last weeks are filled in from the others, which is less sure than a report."""
    table = winters().query("date <= @AS_OF")
    lacking = (table.region == "02") & (table.date > table.date.max() - pd.Timedelta(days=14))

    def width(data):
        made = episweep.forecast(study(), data=data, as_of=AS_OF, method="lattice")
        roots = made.assign(root=(made.value + 1) ** 0.25).query("location == '02'")
        by_level = roots.pivot(index="horizon", columns="output_type_id", values="root")
        return by_level[0.9] - by_level[0.1]

    np.testing.assert_allclose(width(table[~lacking]) / width(table), np.sqrt(3), rtol=0.15)
