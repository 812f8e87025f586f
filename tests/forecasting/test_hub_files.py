"""What the hubs' validator requires of a file, and reading the files of other models."""

import json
from pathlib import Path

import hubdata
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import episweep
from episweep.forecasting.hubs.tasks import Hub
from tests.studies.weekly import date, walking_study, weekly_versions

WEDNESDAY = date(7 * 12 + 4)
ROUND = date(7 * 13)
ADMISSIONS = "wk inc flu hosp"


def quantiles(value_type="double"):
    levels = {"required": [0.1, 0.5, 0.9]}
    return {"quantile": {"output_type_id": levels, "value": {"type": value_type}}}


def samples(id_type="character", apart=("reference_date", "location", "target")):
    params = {"type": id_type, "max_samples_per_task": 3, "compound_taskid_set": list(apart)}
    return {"sample": {"output_type_id_params": params, "value": {"type": "integer"}}}


def model_task(outputs, targets=(ADMISSIONS,), units="count", round_column="reference_date"):
    weeks = [date(7 * week) for week in range(2, 30)]
    allowed = {
        round_column: weeks[3:-5],
        "target": list(targets),
        "horizon": [0, 1],
        "location": ["01", "02"],
        "target_end_date": weeks,
    }
    task_ids = {name: {"required": None, "optional": values} for name, values in allowed.items()}
    metadata = [{"target_id": name, "target_units": units, "time_unit": "week"} for name in targets]
    return {"task_ids": task_ids, "output_type": outputs, "target_metadata": metadata}


def write_hub(*model_tasks, **keys):
    config = {"rounds": [{"model_tasks": list(model_tasks)}], **keys}
    Path("tasks.json").write_text(json.dumps(config))
    return config


def admissions(divisor=1):
    final = weekly_versions().drop_duplicates(["region", "date"], keep="last")
    return final.drop(columns="as_of").assign(new_cases=final.new_cases / divisor)


def forecast(target=ADMISSIONS, **options):
    defaults = {"data": admissions(), "method": "naive", "as_of": WEDNESDAY, "hub": "tasks.json"}
    return episweep.forecast(walking_study(target=target, data={}), **defaults | options)


@pytest.mark.parametrize(
    ("outputs", "keys", "id_type"),
    [
        (quantiles(), {}, pa.float64()),
        (quantiles("integer"), {"output_type_id_datatype": "character"}, pa.string()),
        (quantiles() | samples(), {}, pa.string()),
        (quantiles() | samples("integer"), {}, pa.float64()),
    ],
)
def test_parquet_has_the_hubs_own_schema(outputs, keys, id_type):
    config = write_hub(model_task(outputs, round_column="origin_date"), **keys)
    forecast(output="f.parquet")
    written = pq.read_table("f.parquet")
    expected = hubdata.create_hub_schema(config, partitions=None)
    assert {field.name: field.type for field in written.schema} == {
        field.name: field.type for field in expected
    }
    assert written.schema.field("output_type_id").type == id_type
    assert {str(level) for level in written["output_type_id"].to_pylist()} == {"0.1", "0.5", "0.9"}
    assert {str(day) for day in written["origin_date"].to_pylist()} == {ROUND}


def test_the_types_are_those_of_flusight(data):
    file = data / "flusight-tasks.json"
    expected = hubdata.create_hub_schema(json.loads(file.read_text()), partitions=None)
    types = Hub.read(file, ADMISSIONS).tasks[0].column_types
    assert {name: pa.type_for_alias(alias) for name, alias in types.items()} == {
        field.name: field.type for field in expected
    }


@pytest.mark.slow
def test_the_samples_of_two_targets_can_share_a_file():
    outputs = quantiles() | samples("integer")
    write_hub(model_task(outputs), model_task(outputs, ["other"]))
    forecast(method="posterior", regions="02", output="first.csv")
    forecast("other", method="posterior", regions="02", output="second.parquet")
    first = pd.read_csv("first.csv", dtype=str).query("output_type == 'sample'")
    second = pd.read_parquet("second.parquet").query("output_type == 'sample'")
    assert set(first.output_type_id) == {"4", "5", "6"}
    assert set(second.output_type_id) == {10, 11, 12}


@pytest.mark.parametrize(
    ("apart", "first_ids"),
    [
        (["location", "target"], [1, 4, 7, 10, 13, 16]),
        (["target"], [1, 1, 4, 4, 7, 7]),
        (["location"], [1, 4, 1, 4, 7, 10]),
    ],
)
def test_sample_ids_are_shared_only_where_the_hub_joins_samples(apart, first_ids):
    outputs = quantiles() | samples(apart=apart)
    write_hub(model_task(outputs, ["a", "b"]), model_task(outputs, ["c"]))
    tasks = [Hub.read("tasks.json", target).tasks[0] for target in "abc"]
    assert [task.sample_ids(code)[0] for task in tasks for code in ("01", "02")] == first_ids


@pytest.mark.parametrize(
    ("units", "divisor", "message"),
    [
        ("proportion", 1, "such a share is at most 1"),
        ("proportion", 70, "such a share is at most 1"),
        ("percent", 7, "such a share is at most 100"),
        ("cases per 100,000 population", 1, "only whole numbers"),
        ("count", 7000, "not whole numbers"),
    ],
)
def test_data_in_other_units_is_refused(units, divisor, message):
    write_hub(model_task(quantiles(), units=units))
    with pytest.raises(episweep.InputError, match=message):
        forecast(data=admissions(divisor))


@pytest.mark.parametrize(
    ("units", "divisor"),
    [("proportion", 7000), ("percent", 70), ("rate per 100,000 population", 7), ("", 7)],
)
def test_data_in_the_hubs_units_keeps_them(units, divisor):
    write_hub(model_task(quantiles(), units=units))
    data = admissions(divisor)
    table = forecast(data=data, regions="01")
    median = table.query("horizon == 0 and output_type_id == 0.5").value.item()
    last_week = data[(data.region == "01") & (data.date == date(7 * 12))]
    assert median == pytest.approx(last_week.new_cases.item())


def test_daily_shares_are_not_added_up():
    write_hub(model_task(quantiles(), units="proportion"))
    days = pd.DataFrame({"date": pd.date_range(date(1), WEDNESDAY), "new_cases": 0.01})
    both_regions = pd.concat([days.assign(region="01"), days.assign(region="02")])
    with pytest.raises(episweep.InputError, match="daily shares do not add up"):
        forecast(data=both_regions)


@pytest.mark.parametrize(
    ("round_column", "suffix"), [("origin_date", "csv"), ("forecast_date", "parquet")]
)
def test_files_are_compared_whatever_the_hub_calls_its_rounds(round_column, suffix):
    write_hub(model_task(quantiles() | samples(), round_column=round_column))
    forecast(output=f"theirs/{ROUND}-copy.{suffix}")
    options = {"data": admissions(), "hub": "tasks.json", "methods": "naive", "by": ()}
    scores = episweep.backtest(
        walking_study(data={}), WEDNESDAY, WEDNESDAY, compare="theirs", **options
    )
    wis = scores.set_index("method").wis
    assert wis["copy"] == pytest.approx(wis["naive"])


def test_files_are_compared_if_the_hub_names_no_target_or_location():
    task = model_task(quantiles())
    del task["task_ids"]["target"], task["task_ids"]["location"]
    write_hub(task)
    forecast(regions="01", output="copy.csv")
    options = {"data": admissions(), "hub": "tasks.json", "methods": "naive", "regions": "01"}
    scores = episweep.backtest(
        walking_study(data={}), WEDNESDAY, WEDNESDAY, compare="copy.csv", by=(), **options
    )
    wis = scores.set_index("method").wis
    assert wis["copy"] == pytest.approx(wis["naive"])
