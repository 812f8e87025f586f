import datetime as dt
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
import scoringrules
from scipy import stats

import episweep
from episweep.core.calendar import Calendar
from episweep.forecasting.archive import Archive
from episweep.forecasting.history import LEVELS
from episweep.forecasting.methods import shapes as ensemble
from episweep.forecasting.methods.table import BY_DAY, DailyMethods
from episweep.forecasting.panel import Panel
from episweep.forecasting.rounds import round_by_day
from episweep.forecasting.scores import score, weighted_interval_score
from episweep.regions.files.fetching import ReadOnce
from tests.support import counting_study, small_study

DATES = pd.date_range("2020-03-07", periods=60)


def wave(seed=0, size=150):
    rng = np.random.default_rng(seed)
    daily = rng.poisson(size * np.exp(-(((np.arange(60) - 28) / 14) ** 2)), (2, 60))
    return pd.DataFrame(
        np.cumsum(daily, axis=1).T.astype(float), index=DATES.rename("date"), columns=["A", "B"]
    )


def study(method="ensemble", **source):
    keys = {"data": {"series": "deaths", "counts": "cumulative", **source}, "fit_until": None}
    if method != "posterior":
        return small_study(**keys)
    noise = {"distribution": "negative-binomial", "dispersion": 2, "values": "new"}
    keys["loss"] = {"name": "likelihood", "observables": {"deaths": noise}}
    keys["regions"] = [{"code": code, "population": 10**6} for code in "AB"]
    return counting_study(start="2020-03-06", **keys)


def asked(history, origin, days):
    panel = Panel.of([history], Calendar(history.study.start, 1), origin)
    return round_by_day(panel, origin, days, "deaths", is_level=False).of_region("A")


@pytest.mark.slow
@pytest.mark.parametrize("method", BY_DAY)
@pytest.mark.parametrize("falls", ["keep", "repair"])
def test_nothing_after_the_date_of_a_forecast_changes_it(method, falls):
    honest, changed = wave(), wave()
    changed.loc["2020-04-11":] = np.random.default_rng(1).integers(0, 500, (25, 2))
    found = [
        episweep.forecast(study(method, falls=falls), method=method, as_of="2020-04-10", data=x)
        for x in (honest, changed)
    ]
    pd.testing.assert_frame_equal(*found)
    if method == "posterior":  # its backtest reads each origin's data anew
        return

    # A backtest holds the later days in memory, and must not look at them either.
    _, histories = Archive(episweep.load_study(study(falls=falls)), ReadOnce(changed), "A").until(
        None
    )
    predicted = DailyMethods(histories[0], 55, None).predict(method, asked(histories[0], 34, 14))
    assert predicted.quantiles.ravel().tolist() == found[0].query("location == 'A'").value.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("method", BY_DAY)
def test_forecasts_are_coherent_on_awkward_series(method):
    table = wave(size=3)
    table.iloc[30:, 0] -= 10
    table.iloc[[25, 26, 39, 40], 1] = np.nan
    found = episweep.forecast(study(method), method=method, as_of="2020-04-16", data=table)
    assert list(found) == [
        "reference_date",
        "target",
        "horizon",
        "target_end_date",
        "location",
        "output_type",
        "output_type_id",
        "value",
    ]
    assert found.groupby("target").horizon.unique().map(list).to_dict() == {
        "inc deaths": [*range(1, 15)], "cum deaths": [*range(1, 15)], "wk inc deaths": [7, 14]
    }  # fmt: skip
    assert found.output_type_id.nunique() == (1 if method in ("raw", "rescaled") else 23)
    assert (found.value >= 0).all()
    assert found.groupby(["location", "target", "horizon"]).value.is_monotonic_increasing.all()
    cumulative = found[found.target == "cum deaths"]
    assert cumulative.groupby(["location", "output_type_id"]).value.is_monotonic_increasing.all()
    assert (
        cumulative.groupby("location").value.min()[["A", "B"]]
        >= table[:"2020-04-16"].ffill().iloc[-1]
    ).all()


def test_naive_repeats_the_last_weeks_mean_with_its_own_errors():
    total = wave().A[:"2020-04-10"]
    found = episweep.forecast(study(), method="naive", as_of="2020-04-10", data=wave(), regions="A")
    rate = total.diff(7) / 7
    errors = (total.shift(-3) - total - 3 * rate).dropna()
    expected = total.iloc[-1] + np.maximum(
        3 * rate.iloc[-1] + np.quantile([*errors, *-errors], LEVELS), 0
    )
    np.testing.assert_allclose(
        found.query("target == 'cum deaths' and horizon == 3").value[6:], expected[6:]
    )


def test_the_rescaled_search_finds_what_brute_force_does():
    _, (history,) = Archive(episweep.load_study(study()), ReadOnce(wave()), "A").until(None)
    predictor, days, k = DailyMethods(history, 40, None).rescaled, np.arange(8, 24), 2
    actual, raw = predictor.actual(days, k), predictor.raw.rise(days, k)
    a, b = np.array(list(product(np.arange(101) / 100, repeat=2))).T[:, :, None]
    c = np.arange(0, 2001, 10)[:, None] * 1e6 / 47_026_208
    least = min(
        np.abs(1 - (raw + c) / actual)[:, days <= t].sum(axis=1).min()
        + np.abs(1 - raw[days > t] / (days[days > t] - t + a) ** b / actual[days > t])
        .sum(axis=1)
        .min()
        for t in days[:-1]
    )
    found = predictor.rise(days.tolist(), k, predictor.constants(25, k))
    assert np.abs(1 - found / actual).sum() == pytest.approx(least)


def test_the_ensemble_learns_a_weekday_pattern():
    daily = np.random.default_rng(0).poisson(np.where(DATES.day_of_week == 6, 20, 200))
    table = pd.DataFrame({"date": DATES, "region": "A", "deaths": np.cumsum(daily)})
    found = episweep.forecast(study(), data=table, regions="A").query(
        "target == 'inc deaths' and output_type_id == 0.5"
    )
    sundays = found.target_end_date.dt.day_of_week == 6
    assert found.value[sundays].max() < 40 < 130 < found.value[~sundays].min()


def test_the_ensembles_spread_follows_its_earlier_errors():
    _, (history,) = Archive(episweep.load_study(study()), ReadOnce(wave()), "A").until(None)

    def stretch(daily):
        """The forecast's spread over the spread of the fit alone, on the square-root scale."""
        total, origin = np.cumsum(daily), len(daily) - 1
        method = ensemble.ShapeEnsemble(replace(history, series={"deaths": total}))
        roots = np.sqrt(method.rises(origin, [(0, 7)])[0] + 0.375)
        at = dict(zip(LEVELS, roots, strict=True))
        _, (spread,) = ensemble._fit(method.history, origin).moments([(0, 7)])
        return (at[0.75] - at[0.25]) / (2 * stats.t.ppf(0.75, 5) * spread)

    days = np.arange(50)
    # A steady series was always forecast well, so the spread shrinks as far as it may.
    assert stretch(np.full(50, 300.0)) == pytest.approx(0.6, abs=0.01)
    # One that turns every week has surprised each earlier forecast.
    assert stretch(10_000 * np.exp(0.1 * np.abs(days % 16 - 8))) > 1.3


def test_any_cumulative_series_can_be_forecast():
    table = pd.DataFrame({"date": DATES, "region": "A", "deaths": 0, "cases": np.arange(60) * 10})
    found = episweep.forecast(
        study(), method="naive", observable="cases", data=table, regions="A", days=1
    )
    assert set(found[found.target == "cum cases"].value) == {600}


@pytest.mark.parametrize(("method", "needed"), [("ensemble", 10), ("naive", 10), ("rescaled", 23)])
def test_too_short_a_history_is_refused_with_the_days_needed(method, needed):
    day = dt.date(2020, 3, 7) + dt.timedelta(needed)
    with pytest.raises(episweep.InputError, match=f"needs {needed} days"):
        episweep.forecast(study(), method=method, as_of=day - dt.timedelta(1), data=wave())
    assert len(episweep.forecast(study(), method=method, as_of=day, data=wave()))


def test_wis_agrees_with_scoringrules():
    rng = np.random.default_rng(0)
    quantiles, observed = np.sort(rng.normal(0, 5, (50, 23))), rng.normal(0, 9, 50)
    lower, upper = quantiles[:, :11], quantiles[:, :11:-1]
    theirs = scoringrules.weighted_interval_score(
        observed, quantiles[:, 11], lower, upper, 2 * LEVELS[:11], backend="numba"
    )
    np.testing.assert_allclose(weighted_interval_score(LEVELS, quantiles, observed), theirs)
    assert weighted_interval_score(
        np.array([0.1, 0.25, 0.5, 0.75, 0.9]), np.arange(-1.0, 4), 1
    ) == pytest.approx(0.36)


def test_coverage_counts_exactly_the_central_intervals():
    quantiles = np.round(1000 * LEVELS)  # so the quantile at 0.25 is 250
    for name, low, high in (("coverage_50", 250, 750), ("coverage_90", 50, 950)):
        found = [score(LEVELS, quantiles, observed)[name] for observed in range(1001)]
        assert found == [low <= observed <= high for observed in range(1001)]


def test_a_backtests_coverage_is_the_share_of_reports_inside_the_interval():
    _, (history,) = Archive(episweep.load_study(study()), ReadOnce(wave()), "A").until(None)
    methods, origins = DailyMethods(history, 36, None), range(25, 37)  # 1 to 12 April
    tomorrow = [
        methods.predict("ensemble", asked(history, origin, 1)).quantiles[1] for origin in origins
    ]
    at, observed = pd.DataFrame(tomorrow, columns=LEVELS), wave().A["2020-04-02":"2020-04-13"].array
    half = ((at[0.25] <= observed) & (observed <= at[0.75])).mean()
    most = ((at[0.05] <= observed) & (observed <= at[0.95])).mean()
    assert 0 < half < most

    scores = episweep.backtest(
        study(), "2020-04-01", "2020-04-12", methods="ensemble", data=wave(), regions="A", days=1
    ).set_index("method")
    assert scores.coverage_50["ensemble"] == pytest.approx(half)
    assert scores.coverage_90["ensemble"] == pytest.approx(most)


def test_a_backtest_scores_the_forecasts_that_forecast_makes():
    scores = episweep.backtest(study(), "2020-04-05", "2020-04-06", data=wave(), days=2).set_index(
        ["method", "region", "horizon"]
    )
    made = [
        episweep.forecast(study(), as_of=day, data=wave(), regions="B", days=2)
        for day in ("2020-04-05", "2020-04-06")
    ]
    quantiles = np.array([x.query("target == 'cum deaths' and horizon == 2").value for x in made])
    observed, row = wave().B["2020-04-07":"2020-04-08"].to_numpy(), scores.loc["ensemble", "B", 2]
    assert row.wis == pytest.approx(weighted_interval_score(LEVELS, quantiles, observed).mean())
    assert row.mae == np.abs(quantiles[:, 11] - observed).mean()
    assert row.relative_wis == pytest.approx(row.wis / scores.wis["naive", "B", 2])
    assert (
        row.coverage_90 == ((quantiles[:, 2] <= observed) & (observed <= quantiles[:, 20])).mean()
    )
    assert scores.loc["raw"].wis.equals(scores.loc["raw"].mae)
    assert scores.loc["raw"].coverage_90.isna().all()


@pytest.mark.slow
@pytest.mark.repeat
@pytest.mark.parametrize("name", ["spain-forecast", "italy-forecast"])
def test_the_ensemble_beats_the_baseline(data, name):
    row = episweep.backtest(name, "2020-03-25", "2020-04-30", methods="ensemble", by=()).iloc[0]
    assert row.relative_wis <= 0.8
    assert 0.8 <= row.coverage_90 <= 0.95


def test_a_fall_in_the_data_is_told(caplog):
    table = wave()
    table.iloc[-1, 0] = 0
    episweep.forecast(study(), data=table, regions="A", days=1)
    assert "A: deaths falls from" in caplog.text


def week_ahead(daily, method="ensemble"):
    table = pd.DataFrame({"date": pd.date_range("2020-03-07", periods=len(daily)), "region": "A"})
    found = episweep.forecast(
        study(), method=method, data=table.assign(deaths=np.cumsum(daily)), regions="A", days=7
    )
    return found.query("target == 'wk inc deaths'").value.to_numpy()


@pytest.mark.parametrize("backlog", [[900], [400, 700, 600], [300, 500, 900, 800, 60, 50]])
def test_a_backlog_is_no_trend(backlog):
    usual = np.random.default_rng(0).poisson(60, 40)
    assert 300 < week_ahead([*usual, *backlog])[11] < 550


def test_a_jump_that_lasts_is_the_new_level():
    assert week_ahead([60] * 40 + [600] * 12)[11] > 3000


def test_a_flat_phase_is_forecast_flat():
    daily = np.random.default_rng(0).poisson(500, 70)
    assert week_ahead(daily)[11] == pytest.approx(3500, rel=0.02)
