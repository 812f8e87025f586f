"""The method `posterior`, and what hubs take from it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import episweep
from episweep import InputError
from tests.studies.weekly import date, surveillance, walking_study, weekly_versions
from tests.support import cli_rows, counting_study, march, repeats, write

pytestmark = pytest.mark.slow

WEDNESDAY, ROUND = date(7 * 12 + 4), date(7 * 13)
CATEGORIES = ["large_decrease", "decrease", "stable", "increase", "large_increase"]
QUANTILE = {"quantile": {"output_type_id": {"required": [0.1, 0.5, 0.9]}, "is_required": True}}


def task(target, outputs, required=False, **ids):
    weeks = [date(7 * week) for week in range(2, 30)]
    ids = {
        "reference_date": weeks[3:-5],
        "horizon": [-1, 0, 1, 2, 3],
        "location": ["01", "02"],
        "target_end_date": weeks,
    } | ids
    task_ids = {name: {"required": None, "optional": x} for name, x in ids.items() if x != "none"}
    task_ids["target"] = {"required" if required else "optional": [target]}
    metadata = [{"target_id": target, "time_unit": "week"}]
    return {"task_ids": task_ids, "output_type": outputs, "target_metadata": metadata}


def hub(*tasks):
    Path("tasks.json").write_text(json.dumps({"rounds": [{"model_tasks": list(tasks)}]}))
    return "tasks.json"


def like_flusight(samples_required=False):
    params = {"min_samples_per_task": 100, "max_samples_per_task": 100}
    samples = {"output_type_id_params": params, "is_required": samples_required}
    timeless = {"horizon": None, "target_end_date": None}
    season = [date(7 * week) for week in range(4, 22)]
    return hub(
        task("wk inc flu hosp", QUANTILE | {"sample": samples}),
        task("wk flu hosp rate change", {"pmf": {"output_type_id": {"required": CATEGORIES}}}),
        task(
            "peak week inc flu hosp", {"pmf": {"output_type_id": {"required": season}}}, **timeless
        ),
        task("peak inc flu hosp", QUANTILE, **timeless),
    )


def poisson_study(**changes):
    noise = {"deaths": {"distribution": "poisson", "values": "new"}}
    loss = {"name": "likelihood", "observables": noise}
    return counting_study(parameters={"rate": "gamma(3, 0.5)"}, loss=loss, samples=64, **changes)


@pytest.mark.parametrize("weeks", [None, 2])
def test_it_is_the_exact_predictive_distribution(weeks):
    """A Poisson rate with a gamma prior gives a negative binomial."""
    counts = [4, 9, 6, 5, 7, 8, 3, 6] * 3
    study = poisson_study(horizon=10)  # which the data has passed
    table = episweep.forecast(study, data=march(new_deaths=counts), method="posterior", weeks=weeks)
    shape, rate = 3 + sum(counts), 0.5 + len(counts)
    targets = [("wk inc", 14, 7, 0), *([] if weeks else [("inc", 3, 1, 0), ("cum", 5, 5, 144)])]
    for kind, horizon, days, so_far in targets:
        rows = table[(table.target == f"{kind} deaths") & (table.horizon == horizon)]
        rows = rows[rows.output_type_id.between(0.05, 0.95)]
        exact = stats.nbinom.ppf(rows.output_type_id, shape, rate / (rate + days))
        np.testing.assert_allclose(rows.value, so_far + exact, atol=1)


def test_a_backtest_by_day_scores_the_forecast_of_that_day():
    data = march(new_deaths=[4, 9, 6, 5, 7, 8, 3, 6] * 2)
    options = {"data": data, "days": 2}
    scores = episweep.backtest(
        poisson_study(), "2021-03-12", "2021-03-12", methods="posterior", **options
    )
    made = episweep.forecast(poisson_study(), method="posterior", as_of="2021-03-12", **options)
    medians = made.query("target == 'cum deaths' and output_type_id == 0.5").value
    misses = abs(medians.to_numpy() - data.new_deaths.cumsum()[12:14])
    assert scores[scores.method == "posterior"].mae.tolist() == misses.tolist()


@pytest.mark.parametrize("form", repeats(["alone", "shared"], always=["alone"]))
def test_each_origin_sees_only_its_version_on_any_workers(form):
    study, honest = walking_study(), weekly_versions()
    if form == "shared":
        study["loss"]["observables"]["cases"]["dispersion"] = "1 / phi_inv"
        study["parameters"]["phi_inv"] = {"shared": "exponential(50)"}
    changed = honest.assign(new_cases=honest.new_cases.mask(honest.as_of > WEDNESDAY, 7))
    final = honest.drop_duplicates(["region", "date"], keep="last").drop(columns="as_of")
    made = episweep.forecast(study, data=honest, method="posterior", as_of=WEDNESDAY)
    options = {"methods": "posterior", "data": changed, "truth": final, "regions": "02"}
    scores = episweep.backtest(study, WEDNESDAY, WEDNESDAY, workers=2, **options)
    medians = made.query("location == '02' and output_type_id == 0.5").value
    came = final.query("region == '02'").sort_values("date").new_cases[12:16]
    assert scores[scores.method == "posterior"].mae.tolist() == abs(medians.values - came).tolist()


@pytest.mark.repeat
def test_regions_that_share_a_parameter_are_all_fitted_by_day_too():
    study, rng = walking_study(behind=21), np.random.default_rng(0)
    study["loss"]["observables"]["cases"]["dispersion"] = "1 / phi_inv"
    study["parameters"]["phi_inv"] = {"shared": "exponential(50)"}
    data = pd.concat(surveillance(np.full(35, 1.1), rng, code)[0] for code in ("01", "02"))
    both, one = (
        episweep.forecast(study, data=data, method="posterior", regions=x) for x in (None, "02")
    )
    assert both[both.location == "02"].value.tolist() == one.value.tolist()


@pytest.mark.parametrize("behind", [42, None])
def test_a_backtests_forecast_is_the_same_whichever_origin_came_before(behind):
    study, options = walking_study(behind=behind), {"data": weekly_versions(), "regions": "02"}
    options |= {"methods": "posterior", "weeks": 1, "by": ()}
    days = [date(7 * week + 4) for week in (9, 10)]
    together = episweep.backtest(study, days[0], days[-1], **options).wis[0]
    apart = [episweep.backtest(study, day, day, **options).wis[0] for day in days]
    assert together == pytest.approx(np.mean(apart), rel=1e-9)


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (counting_study(), "needs a likelihood"),
        (
            poisson_study()
            | {"loss": {"name": "likelihood", "observables": {"deaths": "poisson"}}},
            "values: new",
        ),
    ],
)
def test_what_it_needs(study, message):
    with pytest.raises(InputError, match=message):
        episweep.forecast(study, data=march(total_deaths=range(5, 105, 5)), method="posterior")


@pytest.mark.parametrize("week", [12, 20])
def test_samples_trends_and_peaks(week):
    options = {"data": weekly_versions(), "method": "posterior", "as_of": date(7 * week + 4)}
    study = walking_study()
    study["model"]["transitions"][0]["rate"] += " * (1 - C / N)"  # so that it can have a peak
    table = episweep.forecast(
        study, hub=like_flusight(True), regions="02", output="f.parquet", **options
    )
    assert len(pd.read_parquet("f.parquet")) == len(table)
    rows = dict(list(table.groupby(["target", "output_type"])))

    samples = rows["wk inc flu hosp", "sample"].pivot(
        index="output_type_id", columns="horizon", values="value"
    )
    assert samples.shape == (100, 5)
    assert samples.corr("spearman").loc[2, 3] > 0.7
    quantiles = rows["wk inc flu hosp", "quantile"].set_index(["output_type_id", "horizon"]).value
    assert ((samples <= quantiles["0.5"]).mean()[[0, 1, 2, 3]] - 0.5).abs().max() < 0.17
    final = weekly_versions(weeks=22).query("region == '02'").groupby("date").new_cases.last()
    assert quantiles["0.5", -1] == pytest.approx(final[date(7 * week)], rel=0.03)

    trends = rows["wk flu hosp rate change", "pmf"].set_index(["horizon", "output_type_id"]).value
    np.testing.assert_allclose(trends.groupby("horizon").sum(), [1] * 4)
    # Three million people make 1.7 in 100,000 a change of 51, and 3 one of 90.
    for horizon, large in ((0, 51), (1, 90)):
        change = samples[horizon] - samples[-1]
        assert trends[horizon, "large_increase"] == pytest.approx(
            np.mean(change >= large), abs=0.15
        )
        assert trends[horizon, "large_decrease"] == pytest.approx(
            np.mean(change <= -large), abs=0.15
        )

    weeks = rows["peak week inc flu hosp", "pmf"].set_index("output_type_id").value
    size = rows["peak inc flu hosp", "quantile"].set_index("output_type_id").value
    assert weeks.sum() == pytest.approx(1)
    assert rows["peak inc flu hosp", "quantile"].horizon.isna().all()
    if week == 20:  # it is over
        assert weeks[str(final.idxmax().date())] > 0.95
        assert size["0.5"] == pytest.approx(final.max(), rel=0.01)
    else:
        assert weeks[: date(7 * 11)].sum() < 0.01
        assert size["0.5"] >= quantiles["0.5"].max()


def test_a_model_that_cannot_turn_gives_no_peak(caplog):
    options = {"data": weekly_versions(), "method": "posterior", "as_of": date(88)}
    table = episweep.forecast(walking_study(), hub=like_flusight(True), regions="02", **options)
    assert not table.target.str.contains("peak").any()
    assert "no peak is forecast" in caplog.text


def test_a_hub_that_requires_samples_needs_trajectories():
    with pytest.raises(InputError, match="Use --method posterior"):
        episweep.forecast(
            walking_study(), data=weekly_versions(), method="naive", hub=like_flusight(True)
        )


def naive(study=None, **options):
    options = {"data": weekly_versions(), "method": "naive", "as_of": WEDNESDAY} | options
    return episweep.forecast(study or walking_study(), **options)


def ends(table):
    return {h: str(end.date()) for h, end in zip(table.horizon, table.target_end_date, strict=True)}


def on_wednesdays(target, first_end, last_end, **keys):
    """Weeks end on Sundays."""
    wednesdays = [str(day.date()) for day in pd.date_range("2025-02-05", "2025-05-28", freq="7D")]
    sundays = [str(day.date()) for day in pd.date_range(first_end, last_end, freq="7D")]
    ids = {"origin_date": wednesdays, "reference_date": "none", "target_end_date": sundays}
    return task(target, QUANTILE, horizon=[-1, 0, 1, 2, 3, 4], **ids, **keys)


def to_sundays():
    table = weekly_versions()
    return table.assign(date=table.date - pd.Timedelta(days=6))


def test_respicast_whose_dates_suggest_another_meaning(caplog):
    tasks = (
        on_wednesdays(f"{x} incidence", "2025-01-26", "2025-06-29", required=True)
        for x in ("ILI", "ARI")
    )
    options = {"data": to_sundays(), "hub": hub(*tasks)}
    study = walking_study(target="ILI incidence")
    table = naive(study, **options)
    assert set(map(str, table.origin_date.dt.date)) == {"2025-04-02"}
    assert (ends(table)[0], ends(table)[1]) == ("2025-03-23", "2025-03-30")
    assert "lists ARI incidence as required" in caplog.text
    scores = episweep.backtest(study, WEDNESDAY, WEDNESDAY, methods="naive", **options)
    assert set(scores.horizon) == {1, 2, 3, 4}


def test_a_horizons_meaning_is_in_the_hubs_dates_or_in_a_key():
    exact = hub(on_wednesdays("wk inc flu hosp", "2025-01-19", "2025-06-15"))
    assert ends(naive(data=to_sundays(), hub=exact))[1] == "2025-03-30"
    unclear = hub(on_wednesdays("wk inc flu hosp", "2025-01-19", "2025-06-29"))
    with pytest.raises(InputError, match="`horizon_zero`"):
        naive(data=to_sundays(), hub=unclear)
    told = naive(walking_study(horizon_zero=4), data=to_sundays(), hub=unclear)
    assert ends(told)[0] == "2025-04-06"


def test_a_round_whose_data_came_late():
    table = weekly_versions()
    monday = pd.Timestamp(ROUND) + pd.Timedelta(days=2)
    table.assign(as_of=table.as_of.mask(table.as_of == WEDNESDAY, monday)).to_csv(
        "v.csv", index=False
    )
    flags = [
        "--data",
        "v.csv",
        "--method",
        "naive",
        "--hub",
        like_flusight(),
        "--as-of",
        monday.date(),
    ]
    assert cli_rows("forecast", write(walking_study()), *flags)[0]["reference_date"] == date(7 * 14)
    rows = cli_rows("forecast", "study.yaml", *flags, "--round", ROUND)
    assert {(x["reference_date"], x["target_end_date"]) for x in rows if x["horizon"] == "0"} == {
        (ROUND, ROUND)
    }
    with pytest.raises(InputError, match="Give --as-of"):
        naive(hub="tasks.json", round=ROUND, as_of=None)
    with pytest.raises(InputError, match="Add --hub"):
        naive(round=ROUND)
