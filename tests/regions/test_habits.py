"""Ordinary habits of surveillance data, which must not be taken for the epidemic."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import episweep
from episweep.forecasting import panel
from episweep.kernels.kernel import Kernel
from episweep.regions.files.formats import reading as formats
from episweep.regions.observations import observe
from tests.support import CASES, case, counting_study, march

GROWING = np.round(40 * 1.04 ** np.arange(56))


def fitted(table, **data):
    """The running total that a fit sees, from day 0."""
    seen = observe(episweep.load_study(counting_study(horizon=70, data=data)), table)
    return seen.series["A"]["deaths"]


def next_week(study, **options):
    table = episweep.forecast(study, days=7, workers=1, **options)
    return table[table.target == "wk inc cases"].set_index("output_type_id").value


def in_batches(counts, silent):
    totals = pd.Series(np.cumsum(counts)).mask(silent).ffill()
    return march(total_deaths=totals).assign(new_deaths=totals.diff().fillna(totals[0]))


DAYS = np.arange(56)
BATCHES = {
    "weekly": (DAYS > 20) & (DAYS % 7 != 6),
    "weekends": np.isin(DAYS % 7, [4, 5]),
    "sundays": DAYS % 7 == 5,
    "twice a week": (DAYS > 20) & ~np.isin(DAYS % 7, [2, 6]),
}


@pytest.mark.parametrize("column", ["new_deaths", "total_deaths"])
@pytest.mark.parametrize("habit", BATCHES)
def test_a_batch_is_the_count_of_several_days(habit, column, caplog):
    table = in_batches(GROWING, BATCHES[habit])[["date", column]]
    expected = np.where(BATCHES[habit], np.nan, np.cumsum(GROWING))
    np.testing.assert_array_equal(fitted(table)[1:], expected)
    episweep.read_data(table)
    assert "reported in batches" in caplog.text
    assert np.isfinite(fitted(table, gaps="zero")[1:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("mean", [0.3, 1, 3, 30])
def test_chance_is_neither_a_batch_nor_a_drop(mean, caplog):
    for seed in range(20):
        counts = np.random.default_rng(seed).poisson(mean, 56) + (DAYS == 0)
        assert np.isfinite(fitted(march(new_deaths=counts))[1:]).all()
        episweep.read_data(march(new_deaths=counts))
    assert "drops suddenly" not in caplog.text


def test_the_fall_after_a_peak_is_no_sudden_drop(caplog):
    episweep.read_data(CASES / "data/weekly.csv")
    assert "drops suddenly" not in caplog.text


@pytest.mark.slow
def test_reporting_that_turns_weekly_is_fitted_and_forecast():
    best = episweep.run(case("turns-weekly")).best().iloc[0]
    assert (best.R0, best.reported) == (1.6, 0.1)
    assert next_week(case("turns-weekly"))[0.5] == pytest.approx(6213, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "periods"), [("late-reports", 4), ("last-day-zero", 1)])
def test_incomplete_counts_are_allowed_for_or_left_out(name, periods, caplog):
    unasked = next_week(case(name))
    assert unasked[0.1] < 3751 < unasked[0.9]
    caplog.clear()
    study = case(name)
    study["data"]["incomplete"] = periods
    assert next_week(study, method="raw")[0.5] == pytest.approx(3751, rel=0.02)
    quantiles = next_week(study)
    assert quantiles[0.1] < 3751 < quantiles[0.9]
    assert "incomplete" not in caplog.text


@pytest.mark.parametrize(
    ("header", "final", "open_"),
    [("provisional", "no", "yes"), ("status", "final", "preliminary"), ("is_final", "1", "0")],
)
def test_a_flag_for_provisional_rows_is_heeded(header, final, open_, caplog):
    table = march(new_deaths=GROWING, **{header: [final] * 53 + [open_] * 3})
    assert len(episweep.read_data(table)) == 53
    assert "marks the last 3 days" in caplog.text


def test_a_band_that_stops_reporting_is_unknown(caplog):
    seen = observe(episweep.load_study(case("part-stops")))
    target = Kernel(seen.study, seen.regions[0], seen.series["A"]).targets["cases"]
    assert target.days.tolist() == list(range(7, 50, 7))
    assert set(target.values[target.days]) == {40}
    episweep.read_data(CASES / "data/parts.csv")
    assert "lacks the part '65+'" in caplog.text


@pytest.mark.parametrize("name", ["contacts-long", "contacts-intervals"])
def test_a_contact_matrix_has_its_participants_in_the_rows(name, caplog):
    last = episweep.simulate(case(name)).iloc[-1]
    recovered = last[["R[0-14]", "R[15-64]", "R[65+]"]].astype(float)
    np.testing.assert_allclose(recovered, [10_554, 32_377, 5_282], atol=0.5)
    assert "wrong way round" not in caplog.text


def test_a_transposed_contact_matrix_is_noticed(caplog):
    study = case("contacts-long")
    study["inputs"]["contacts"] = [[6, 1.5, 0.4], [5, 8, 2.667], [0.4, 0.8, 3]]
    episweep.simulate(study)
    assert "wrong way round" in caplog.text


@pytest.mark.parametrize(
    "table",
    [
        {"week_start": ["2024-02-04", "2024-02-11", "2024-02-18"]},
        {"week commencing": ["2024-02-04", "2024-02-11", "2024-02-18"]},
        {"date": ["2024-02-04", "2024-02-11", "2024-02-18"], "epiweek": [202406, 202407, 202408]},
        {"week_ending": ["2024-02-10", "2024-02-17", "2024-02-24"]},
        {"week": ["2024-02-04/2024-02-10", "2024-02-11/2024-02-17", "2024-02-18/2024-02-24"]},
    ],
    ids=lambda table: "-".join(table),
)
def test_a_week_is_dated_by_its_last_day(table):
    found = episweep.read_data(pd.DataFrame(table | {"new_cases": [3, 9, 4]}))
    assert found.date.tolist() == list(pd.date_range("2024-02-10", periods=3, freq="7D"))


def test_an_unclear_week_says_how_it_is_read(caplog):
    table = pd.DataFrame(
        {"date": pd.date_range("2024-02-05", periods=4, freq="7D"), "new_cases": 3}
    )
    assert episweep.read_data(table).date[0] == pd.Timestamp("2024-02-05")
    assert "`dated: start`" in caplog.text
    assert episweep.read_data(table, dated="start").date[0] == pd.Timestamp("2024-02-11")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("week-starts.csv", {}),
        ("records.json", {}),
        ("week-ranges.csv", {}),
        ("one-value-column.csv", {}),
        ("weeks-across.csv", {"weeks": "iso"}),
    ],
)
def test_agencies_files_hold_396_cases(name, options):
    table = episweep.read_data(CASES / "data" / name, **options)
    first = table[table.region == table.region[0]]
    assert (len(first), first.series[0], first.value.iloc[-1]) == (10, "cases", 396)


def test_one_odd_date_leaves_a_series_weekly(caplog):
    caplog.set_level("INFO", "episweep")
    episweep.read_data(CASES / "data/one-odd-date.csv")
    assert "weekly, but 2024-01-24 is out of step" in caplog.text


@pytest.mark.parametrize("step", [1, -1])
def test_weeks_across_the_header_run_into_a_new_year(step):
    weeks, counts = ["week 51", "week 52", "week 1", "week 2"][::step], "1234"[::step]
    Path("x.csv").write_text(f"Weekly cases 2024\nstate,{','.join(weeks)}\nA,{','.join(counts)}\n")
    table = episweep.read_data("x.csv", weeks="iso", counts="new")
    assert table.date.tolist() == list(pd.date_range("2024-12-22", periods=4, freq="7D"))
    assert table.value.tolist() == [1, 3, 6, 10]


@pytest.mark.parametrize("serial", [False, True])
def test_successive_reports_are_not_added(serial):
    table = pd.read_csv(CASES / "data/late-reports.csv").set_axis(
        ["day", "report_date", "n"], axis=1
    )
    if serial:  # as a spreadsheet numbers its days
        table.report_date = (pd.to_datetime(table.report_date) - pd.Timestamp("1899-12-30")).dt.days
    found = episweep.read_data(table, date_column="day", columns={"cases": "n"}, counts="new")
    assert found.value.iloc[-1] == 2065


def test_a_rate_is_a_level():
    table = episweep.read_data(CASES / "data/rolling-rate.csv", series="cases")
    assert table.value.iloc[-1] == 2.05


def test_a_weekly_forecast_keeps_the_first_row(monkeypatch):
    counts, panels = [5.0, 9, 20, 31, 52, 80, 95, 120], []
    completed = panel.Panel.completed
    monkeypatch.setattr(panel.Panel, "completed", lambda x: panels.append(x) or completed(x))
    table = march(7, new_deaths=counts)
    episweep.forecast(counting_study(horizon=90), data=table, weeks=1, method="naive", workers=1)
    assert panels[0].counts[:, 0].tolist() == counts


def test_a_forecast_parses_its_file_once(monkeypatch):
    parsed, read = [], formats.read_delimited
    monkeypatch.setattr(formats, "read_delimited", lambda *x: parsed.append(x) or read(*x))
    episweep.forecast(case("late-reports"), weeks=1, method="naive", workers=1)
    assert len(parsed) == 1


def test_the_column_that_holds_a_studys_regions_is_the_region():
    dates = [dt.date(2021, 3, day) for day in range(1, 6)]
    rates = {"Black": 2, "White": 7}
    rows = [(x, race, rate * x.day) for x in dates for race, rate in rates.items()]
    table = pd.DataFrame(rows, columns=["date", "race", "total_deaths"])
    study = counting_study(regions=[{"code": race, "population": 10_000} for race in rates])
    best = episweep.run(study, data=table).best()
    assert dict(zip(best.region, best.rate, strict=True)) == rates
