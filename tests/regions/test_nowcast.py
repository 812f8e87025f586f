"""Completing the last reports from a file's versions."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import episweep
from episweep import InputError
from episweep.forecasting.archive import Archive
from episweep.regions.files.fetching import ReadOnce
from episweep.regions.observations import observe
from tests.studies.weekly import DELAYS, date, in_versions, walking_study, weekly_versions
from tests.support import CASES, case, cli_rows, march, repeats

LATE = {"path": str(CASES / "data/late-reports.csv"), "nowcast": True}
ONE_REGION = [{"code": "A", "population": 10**6}]


def completeness(table, code="A", **keys):
    study = walking_study(data={"nowcast": True} | keys, regions=ONE_REGION)
    return observe(episweep.load_study(study), table).completeness[code, "cases"]


def daily_versions():
    return in_versions(np.full(60, 3000), np.random.default_rng(0))


def every_version_in_full(table):
    days = sorted(set(table.as_of))
    known = (table[table.as_of <= day].drop_duplicates("date", keep="last") for day in days)
    return pd.concat(x.assign(as_of=day) for x, day in zip(known, days, strict=True))


def as_totals(table):
    full = every_version_in_full(table)
    return full.assign(total_cases=full.groupby("as_of").new_cases.cumsum()).drop(
        columns="new_cases"
    )


def in_two_parts(table):
    young = table.new_cases // 3
    old = table.new_cases - young
    return pd.concat(
        [table.assign(age="young", new_cases=young), table.assign(age="old", new_cases=old)]
    )


def test_the_shares_are_those_of_the_delays():
    found = completeness(daily_versions())
    np.testing.assert_allclose(found.shares[::-1][:6], np.cumsum(DELAYS), atol=0.02)
    np.testing.assert_array_equal(found.shares[:-6], 1)
    # The last share is Beta(50, 150), whose relative variance is 0.0149.
    assert 0.0149 / 2 < found.share_variances[-1] < 0.0149 * 4
    np.testing.assert_allclose((found.reported + found.missing)[-7:], 3000, rtol=0.2)


@pytest.mark.parametrize("layout", [every_version_in_full, as_totals, in_two_parts])
def test_the_layout_of_the_file_does_not_matter(layout):
    plain, other = completeness(daily_versions()), completeness(layout(daily_versions()))
    np.testing.assert_allclose(other.shares, plain.shares)
    np.testing.assert_allclose(other.missing, plain.missing)


def test_daily_counts_that_are_published_once_a_week():
    full = every_version_in_full(daily_versions())
    found = completeness(full[full.as_of.isin([date(day) for day in range(18, 61, 7)])])
    np.testing.assert_allclose(found.shares[::-1][:6], np.cumsum(DELAYS), atol=0.04)


@pytest.mark.parametrize(("days", "instead"), [(4, False), (6, False), (4, True), (-3, True)])
def test_a_weekly_version_on_another_weekday(days, instead):
    table = weekly_versions().replace({"01": "A"})
    is_last = table.as_of == table.as_of.max()
    moved = table[is_last].assign(as_of=table.as_of.max() + pd.Timedelta(days=days))
    found = completeness(pd.concat([table[~is_last] if instead else table, moved]))
    np.testing.assert_allclose(found.shares, completeness(table).shares)


def test_a_daily_version_that_brings_nothing_new():
    table = daily_versions()
    again = table[table.as_of == date(60)].assign(as_of=date(62))
    np.testing.assert_allclose(
        completeness(pd.concat([table, again])).shares, completeness(table).shares
    )


def test_a_region_that_joins_late_is_completed():
    table = weekly_versions()
    table = table[(table.region == "01") | (table.date == date(154))]
    row = episweep.read_data(table, nowcast=True, summary=True).iloc[1]
    assert row.completed == pytest.approx(row.last_value / 0.8, rel=0.03)


def test_a_line_list():
    table = every_version_in_full(in_versions(np.full(30, 40), np.random.default_rng(0)))
    cases = table.iloc[np.arange(len(table)).repeat(table.new_cases)]
    found = completeness(cases.drop(columns="new_cases"), counts="rows", series="cases")
    np.testing.assert_allclose(found.shares, completeness(table).shares)


def test_a_slow_region_and_a_restatement():
    """Neither makes the others seem incomplete, and the slow one keeps its own share."""
    table, day = weekly_versions(sizes=[3] * 9), pd.Timestamp(date(130))
    first_report = table.as_of - table.date < pd.Timedelta(days=7)
    table["new_cases"] = table.new_cases.mask(
        first_report & (table.region == "01"), table.new_cases // 2
    )
    restated = table[(table.region == "02") & ~first_report & (table.as_of < day)]
    table = pd.concat([table, restated.assign(as_of=day, new_cases=2 * restated.new_cases)])
    regions = [{"code": f"0{i}", "population": 10**6} for i in range(1, 10)]
    found = observe(episweep.load_study(walking_study(regions=regions)), table).completeness
    shares = np.array([found[x["code"], "cases"].shares for x in regions])
    np.testing.assert_allclose(shares[:, -1], [0.4] + [0.8] * 8, atol=0.02)
    np.testing.assert_allclose(shares[:, :-1], 1, atol=0.02)


def test_rates_are_completed_as_counts_are():
    table = weekly_versions().assign(region=lambda x: x.region.replace("01", "A"))
    counts, rates = completeness(table), completeness(table.assign(new_cases=table.new_cases / 1e4))
    assert rates.missing[-1] * 1e4 == pytest.approx(rates.reported[-1] * 1e4 / 4, rel=0.1)
    np.testing.assert_allclose(rates.shares, counts.shares, atol=0.01)


def test_the_variance_of_a_totals_share_is_that_of_simulated_totals():
    rng = np.random.default_rng(1)
    final = np.full(30, 3000)
    tables = [in_versions(final, rng, region=f"R{i}", unevenness=50) for i in range(60)]
    regions = [{"code": f"R{i}", "population": 10**6} for i in range(60)]
    study = walking_study(regions=regions, behind=None, loss={"name": "least-squares"})
    series = observe(episweep.load_study(study), pd.concat(tables)).series.values()
    errors = [x["cases"][-1] / x["cases-share"][-1] / final.sum() - 1 for x in series]
    stated = np.sqrt(np.mean([x["cases-doubt"][-1] for x in series]))
    assert 0.7 < stated / np.std(errors) < 2.5  # it takes the days' errors to go together


def test_a_level_is_completed_day_by_day():
    table = daily_versions().rename(columns={"new_cases": "beds"})
    found = episweep.read_data(table, nowcast=True, columns={"beds": "beds"}, counts="level")
    np.testing.assert_allclose(found.completed[-7:], 3000, rtol=0.2)


def test_nothing_later_is_read_and_other_regions_do_not_matter():
    study, table, day = episweep.load_study(walking_study()), weekly_versions(), date(7 * 12 + 4)
    changed = table.assign(new_cases=table.new_cases.mask(table.as_of > day, 1))
    until = dt.date.fromisoformat(day)
    first, second = observe(study, table, until=until), observe(study, changed, "02", until=until)
    assert first.completeness["02", "cases"].shares[-1] == pytest.approx(0.8, abs=0.01)
    assert first.digest("02") == second.digest("02")


def test_the_data_shows_reported_beside_completed():
    rows = cli_rows("data", LATE["path"], "--option", "nowcast=true")
    table = episweep.read_data(LATE["path"], nowcast=True)
    assert [float(row["completed"]) for row in rows] == table.completed.tolist()
    assert table.value.diff().tolist()[-5:] == [200, 201, 182, 133, 50]
    np.testing.assert_allclose(table.completed.diff()[-5:], [200, 229, 261, 296, 336], rtol=0.03)


def test_without_versions():
    with pytest.raises(InputError, match=r"has none\. Name the column"):
        completeness(march(new_cases=[5] * 9))
    table = daily_versions()
    study = episweep.load_study(walking_study(regions=ONE_REGION))
    assert "taken as final" in observe(study, table[table.as_of == date(14)]).warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("method", repeats(["ensemble", "posterior", "raw"], always=["ensemble"]))
def test_late_reports_are_forecast(method, caplog):
    table = episweep.forecast(case("late-reports", data=LATE), method=method)
    week = table.query("target == 'wk inc cases' and horizon == 7 and output_type_id == 0.5")
    assert week.value.item() == pytest.approx(3751, rel=0.25)
    assert "incomplete" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("loss", [None, {"name": "least-squares", "observables": ["cases"]}])
def test_late_reports_are_fitted(loss):
    """The epidemic has R0 1.6, and one case in ten is reported."""
    axes = {"reported": 0.1, "I0": [10, 20, 40]}
    study = case("late-reports", data=LATE, parameters=axes, **({"loss": loss} if loss else {}))
    assert episweep.run(study).best().R0[0] == 1.6
    as_final = study | {"data": LATE | {"nowcast": False}}
    assert episweep.run(as_final, "other.zarr").best().R0[0] < 1.59


def test_a_backtest_is_scored_against_what_was_reported():
    origin, table = date(7 * 20 + 4), weekly_versions()
    options = {"data": table, "weeks": 1, "regions": "02"}
    scores = episweep.backtest(walking_study(), origin, origin, methods="naive", **options)
    made = episweep.forecast(walking_study(), method="naive", as_of=origin, **options)
    came = table[(table.region == "02") & (table.date == date(7 * 21))].new_cases.max()
    assert scores.mae.item() == abs(made.query("output_type_id == 0.5").value.item() - came)


@pytest.mark.parametrize("weekly", [True, False])
def test_counts_that_are_not_final_score_no_forecast(weekly, caplog):
    table = weekly_versions().replace({"01": "A"}) if weekly else daily_versions()
    if not weekly:  # a count is whole after four days
        table = table[
            pd.to_datetime(table.as_of) - pd.to_datetime(table.date) <= pd.Timedelta(days=4)
        ]
    origin, horizons, first = (date(137), [7, 14], 154) if weekly else (date(54), [1, 2], 57)
    study = walking_study(regions=ONE_REGION)
    scores = episweep.backtest(study, origin, origin, methods="naive", data=table)
    assert scores.horizon.tolist() == horizons
    assert f"from {date(first)} on are not final" in caplog.text


@pytest.mark.slow
@pytest.mark.repeat
def test_completed_weeks_are_nearer_the_final_ones(data):
    study, files = episweep.load_study("flusight-walk"), ReadOnce(data / "flusight-revisions.csv")
    final = pd.read_csv(data / "flusight-admissions-2025-07.csv", dtype={"location": str})
    final, misses = final.set_index(["location", "date"]).value, []
    archive = Archive(study, files)
    seasons = (("2023-10-18", "2024-05-01"), ("2024-11-20", "2025-05-28"))
    for day in (x for season in seasons for x in pd.date_range(*season, freq="7D").date):
        for (code, _), x in archive.until(day).observations.completeness.items():
            truth = final.get((code, str(dt.date.fromordinal(x.days[-1]))), np.nan)
            misses.append([x.reported[-1] - truth, x.reported[-1] + x.missing[-1] - truth])
    as_reported, as_completed = np.nanmean(np.abs(misses), axis=0)
    assert as_completed < as_reported
