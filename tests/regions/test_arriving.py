"""Reports as they arrive: late, censored, and never quite clean."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import episweep
from episweep import InputError
from episweep.kernels.kernel import Kernel
from episweep.regions.observations import observe
from episweep.study.loading import known_on
from tests.studies.surveillance import HABITS, LAYOUTS, Habits, increments, line_list, simulate
from tests.support import CASES, case, cli, counting_study, march, repeats

DATA = CASES / "data"


def last_row(data, **options):
    return episweep.read_data(data, summary=True, **options).iloc[-1]


def is_covered(habits, seed):
    entered, final = simulate(habits, seed)
    row = last_row(increments(entered))
    return row["completed_q0.05"] <= final[: str(row["last"])].sum() <= row["completed_q0.95"]


@pytest.mark.slow
def test_completed_counts_cover_the_truth_over_all_habits():
    covered = [is_covered(habits, seed) for habits in HABITS.values() for seed in range(14)]
    assert 0.85 <= np.mean(covered) <= 0.97


@pytest.mark.slow
@pytest.mark.repeat
@pytest.mark.parametrize("habit", HABITS)
def test_completed_counts_cover_the_truth_under_each_habit(habit):
    covered = np.mean([is_covered(HABITS[habit], seed) for seed in range(2000, 2500)])
    sampling_error = 2 * np.sqrt(covered * (1 - covered) / 500)
    assert 0.85 - sampling_error <= covered <= 0.95 + sampling_error


@pytest.mark.parametrize("habit", ["closed at weekends", "weekly"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_what_was_entered_and_what_is_to_come(layout, habit):
    entered, final = simulate(HABITS[habit], seed=2)  # it ends on a Tuesday
    row = last_row(layout(entered))
    assert row.last_value == entered.values.sum()
    to_come = final.sum() - row.last_value
    assert row.completed - row.last_value == pytest.approx(to_come, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("layout", repeats(LAYOUTS, always=[line_list]))
@pytest.mark.parametrize("habit", repeats(HABITS, always=["closed at weekends"]))
def test_init_and_run_find_the_growth_with_no_flag(layout, habit):
    habits = HABITS[habit]
    layout(simulate(habits, seed=0)[0]).to_csv("cases.csv", index=False)
    results = episweep.run(episweep.init("mine", data="cases.csv", posterior=True))
    low, high = np.quantile(results.draws()["posterior"]["Rt"], [0.005, 0.995])
    assert low < (1 + 2 * habits.growth) * (1 + 3 * habits.growth) < high
    assert high - low < 0.5


@pytest.mark.parametrize(
    ("name", "reported", "final"),
    [
        ("linelist", 712, 892),
        ("increments", 10_660, 11_057),
        ("wide-triangle", 12_386, 12_711),
        ("office-friday", 11_938, 12_279),
    ],
)
def test_a_nowcasts_usual_inputs_need_no_key(name, reported, final):
    row = last_row(DATA / f"{name}.csv")
    assert row.last_value == reported
    assert row.completed - reported == pytest.approx(final - reported, rel=0.15)


def test_a_triangle_with_zeros_for_the_future():
    table = pd.read_csv(DATA / "wide-triangle.csv")
    assert last_row(table.fillna(0)).completed == last_row(table).completed


def test_a_blank_inside_a_triangle_makes_its_count_unknown():
    table = pd.read_csv(DATA / "wide-triangle.csv")
    whole_week = table.iloc[3, 1:].sum()
    table.loc[3, "value_0w"] = None
    row = last_row(table[table.columns[::-1]])
    assert (row.last_value, row.gaps) == (12_386 - whole_week, 1)


def test_rows_that_may_add_or_replace_are_asked_about():
    days = pd.date_range("2025-01-01", periods=9)
    first = pd.DataFrame({"date": days, "as_of": days, "new_cases": 100})
    table = pd.concat([first, first.assign(as_of=days + pd.Timedelta(days=1), new_cases=60)])
    with pytest.raises(InputError, match="versions: add"):
        last_row(table)
    assert last_row(table, versions="add").last_value == 9 * 160
    assert last_row(table, versions="replace").last_value == 9 * 60


def test_increments_that_do_not_die_away_are_asked_about():
    entered, _ = simulate(Habits(periods=30, mean_delay=2), seed=0)
    table = increments(entered)
    with pytest.raises(InputError, match="versions: add"):
        last_row(table[table.report_date - table.onset_date <= pd.Timedelta(days=1)])


def test_a_column_of_delays():
    entered, _ = simulate(Habits(periods=30), seed=0)
    table = increments(entered)
    by_delay = table.assign(delay=(table.pop("report_date") - table.onset_date).dt.days)
    assert last_row(by_delay).completed == last_row(increments(entered)).completed


def test_cases_without_a_report_date_still_count():
    entered, final = simulate(Habits(periods=40), seed=0)
    cases = line_list(entered)
    cases.loc[::10, "report_date"] = None
    row = last_row(cases)
    assert row.last_value == len(cases)
    assert row.completed - len(cases) == pytest.approx(final.sum() - len(cases), rel=0.2)


def test_a_line_list_runs_to_the_day_of_as_of():
    cases = pd.DataFrame({"id": [1, 2, 3], "onset": ["2025-03-01", "2025-03-04", "2025-03-04"]})
    row = last_row(cases, as_of="2025-03-20")
    assert (str(row["last"]), row.reports, row.last_value) == ("2025-03-20", 20, 3)


def test_as_of_leaves_out_the_cases_that_were_reported_later():
    entered, _ = simulate(Habits(periods=30), seed=0)
    then = last_row(line_list(entered), as_of=entered.columns[19].date())
    assert then.last_value == entered.values[:, :20].sum()


@pytest.mark.slow
@pytest.mark.repeat
def test_days_without_a_case_show_that_an_outbreak_is_over():
    study = case("outbreak-over", stochastic={"step": 0.5, "runs": 500, "discrete": True})
    study["parameters"]["q"] = {"from": 0, "to": 0.8, "points": 2000}
    points = episweep.run(study, as_of="2025-04-12").points(float("inf"))
    # Each point has one filtered epidemic, and an unbiased estimate of its likelihood.
    chance = np.average(points.ends < 70, weights=np.exp(-points.error))
    assert chance == pytest.approx(0.75, abs=0.07)


def next_weeks(study, **options):
    table = episweep.forecast(study, method="posterior", **options)
    return table.query("target == 'wk inc cases' and output_type_id == 0.5").value.tolist()


@pytest.mark.slow
def test_as_of_cuts_a_measured_input_but_no_planned_one():
    study = case("as-of-input-leak")
    assert next_weeks(study, as_of="2024-04-10")[1] == pytest.approx(33_438, rel=0.06)
    with pytest.raises(InputError, match="would foresee mobility"):
        episweep.backtest(study, "2024-04-10", "2024-04-10", methods="raw")
    study["inputs"]["mobility"]["planned"] = True
    assert next_weeks(study, as_of="2024-04-10")[1] < 4000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "truth"),
    [("behind-delay", {}, 24_868), ("nowcast-weekend", {"as_of": "2024-04-28"}, 12_886)],
)
def test_the_next_week(name, options, truth):
    assert next_weeks(case(name), **options)[0] == pytest.approx(truth, rel=0.05)


@pytest.mark.slow
def test_the_first_weeks_of_a_season_are_forecast(data):
    study = counting_study(start="2024-10-05", regions=[{"code": "48"}], horizon=200)
    study["data"] = {"path": str(data / "flusight-revisions.csv"), "series": "deaths"}
    table = episweep.forecast(study, as_of="2024-12-18")
    assert 400 < table.query("horizon == 7 and output_type_id == 0.5").value.item() < 2000


def fitted_counts(table, **keys):
    noise = {"deaths": {"distribution": "poisson", "values": "new"}}
    study = counting_study(loss={"name": "likelihood", "observables": noise}, data=keys or None)

    seen = observe(episweep.load_study({k: x for k, x in study.items() if x}), table)
    region = seen.regions[0]
    target = Kernel(seen.study, region, seen.series[region.code]).targets["deaths"]
    return target.values[target.days].tolist()


def test_last_counts_that_are_plainly_incomplete_are_not_fitted():
    counts = [100] * 25 + [85, 60, 20]
    assert fitted_counts(march(new_deaths=counts)) == [100] * 25
    assert fitted_counts(march(new_deaths=counts), incomplete=0) == counts


def test_a_holiday_and_the_day_after_are_not_fitted():
    counts = [100] * 16 + [30, 170] + [100] * 5  # 17 March is a holiday in Ireland
    assert fitted_counts(march(new_deaths=counts), holidays="IE") == [100] * 21
    assert fitted_counts(march(new_deaths=counts), holidays="US") == counts
    with pytest.raises(InputError, match="knows no place 'Narnia'"):
        fitted_counts(march(new_deaths=counts), holidays="Narnia")


def test_a_flag_is_no_count():
    table = pd.read_csv(DATA / "flag.csv")
    with pytest.raises(InputError, match="'Fatalities' holds only 0 and 1"):
        episweep.read_data(table)
    both = pd.concat([table, table.assign(Fatalities=1, CountValue=2)])
    with pytest.raises(InputError, match="differ in the column 'Fatalities'"):
        episweep.read_data(both, columns={"cases": "CountValue"})
    read = episweep.read_data(table, columns={"cases": "CountValue"}, summary=True)
    assert dict(zip(read.region, read.last_value, strict=True)) == {"Alder": 775, "Birch": 780}


@pytest.mark.parametrize(
    "title",
    ["copies_per_day_per_person", "pct_visits", "weekly_rate", "beds_occupied", "cases_7_days"],
)
@pytest.mark.parametrize("values", [[2, 4, 5, 9, 12], [9, 4, 7, 3, 12]])
def test_a_level_is_not_added_up_whatever_its_shape(title, values):
    table = episweep.read_data(march(**{title: values}), columns={"x": title})
    assert table.value.tolist() == values
    assert last_row(march(**{title: values}), columns={"x": title}).falls == 0


def test_a_concentration_is_not_added_over_regions():
    study = case("below-limit", data={"path": str(DATA / "wastewater.csv"), "series": "wastewater"})
    study |= {"start": "2024-01-01", "regions": [{"code": "both", "sum_of": ["Harbour", "Ridge"]}]}
    with pytest.raises(InputError, match="cannot add it up"):
        episweep.plan(study)


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("date,Tests,ICU\n2025-01-01,5,1\n2025-01-02,6,2\n2025-01-03,9,4\n", 0),
        ("year,week,virus,new_cases\n2024,1,a b,5\n2024,1,c,6\n2024,2,a b,7\n", 2),
    ],
)
def test_a_bare_data_shows_the_columns_and_a_command_that_reads_them(text, code):
    Path("my file.csv").write_text(text)
    done = cli("data", "my file.csv", expect=code)
    assert all(title in done.stdout for title in text.split("\n")[0].split(","))
    (command,) = re.findall(r"(?m)^  episweep (data .*)", done.stdout + done.stderr)
    assert "last_value" in cli(*shlex.split(command)).stdout


def study_for(name, **options):
    return episweep.init(name, data=DATA / f"{name}.csv", **options)


def test_init_writes_down_what_it_has_guessed():
    path = study_for("shape-flips", posterior=True)
    assert yaml.safe_load(path.read_text())["data"]["counts"] == {"cases": "new"}

    early = known_on(episweep.load_study(path), pd.Timestamp("2024-11-30").date())
    assert observe(early).series["all"]["cases"][-1] == 11_663


def test_init_takes_the_unit_of_time_from_the_header_or_asks():
    names = ("init-week-numbers", "init-week-dates")
    numbered, dated = (observe(episweep.load_study(study_for(x, posterior=True))) for x in names)
    np.testing.assert_array_equal(numbered.series["all"]["cases"], dated.series["all"]["cases"])
    assert numbered.study.parameters == dated.study.parameters
    pd.read_csv(DATA / "init-week-numbers.csv").rename(columns={"week": "t"}).to_csv("t.csv")
    with pytest.raises(InputError, match="days_each"):
        episweep.init("unknown", data="t.csv", posterior=True)


@pytest.mark.slow
def test_no_population_is_made_up():
    results = episweep.run(study_for("placeholder"))
    assert results.study.regions[0].population is None
    assert results.study.date(results.study.horizon) == results.study.fit_until
    with pytest.raises(InputError, match="has no population"):
        results.query(outcome="projected / N")


def page_text(results):
    return re.sub(
        r"\s+",
        " ",
        re.sub("<[^>]+>", "", Path(episweep.write_report(results, "r.html")).read_text()),
    )


@pytest.mark.slow
def test_a_report_compares_the_same_days_and_counts_calendar_months():
    results = episweep.run(study_for("years-before", posterior=True), report="r.html")
    text = page_text(results)
    table = pd.read_csv(DATA / "years-before.csv")
    in_window = table[table.period_end_date > str(results.study.start)].new_cases.sum()
    assert f"{in_window:,} were reported" in text
    assert all(day in text for day in ("month to", "2024-05-31", "2024-06-30", "2024-08-31"))


@pytest.mark.slow
def test_a_projection_from_mostly_censored_counts_has_no_runaway_mean():
    march(7, new_cases=[*["<5"] * 8, 6, 7, 5, *["<5"] * 9]).to_csv("few.csv", index=False)
    results = episweep.run(episweep.init("few", data="few.csv", posterior=True))
    row = results.posterior().set_index("name").loc["projected"]
    assert 18 < row["q0.5"] < 120
    assert not row["mean"] > row["q0.975"]


def test_only_the_regions_and_dates_in_use_are_remarked_on(caplog):
    counts = {"A": [5, None, *[5] * 10], "B": [*[5] * 10, "*", 5]}
    table = pd.concat(march(new_deaths=x).assign(region=code) for code, x in counts.items())
    episweep.plan(counting_study(start="2021-03-05"), data=table)
    assert "suppressed" not in caplog.text
    assert "blank" not in caplog.text
    episweep.plan(counting_study(), data=table)
    assert caplog.text.count("is blank on 1 day") == 1
    assert "no report on" not in caplog.text
