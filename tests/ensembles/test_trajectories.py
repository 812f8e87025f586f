"""Quantities over windows, and trajectories by period, against SciPy and exact distributions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.integrate import solve_ivp

import episweep
from episweep import InputError
from tests.studies.likelihoods import likelihood, sir
from tests.studies.varying import by_age
from tests.support import cli, march

pytestmark = pytest.mark.slow

BETAS = [0.3, 0.4, 0.5]


def plan(model, parameters, **changes):
    """A study without data, from the end of 2023."""
    regions = [{"code": code, "population": 10_000} for code in "AB"]
    keys = {"start": "2023-12-31", "horizon": 91, "parameters": parameters, "regions": regions}
    return {"model": model} | keys | changes


def counter(rate="a"):
    return {
        "compartments": ["C"],
        "parameters": ["a"],
        "initial": {"C": 0},
        "transitions": [{"to": "C", "rate": rate}],
        "observe": {"cases": "C"},
    }


@pytest.fixture(scope="module")
def outbreaks(tmp_path_factory):
    study = plan(sir(10, observe={"cases": "N - S"}), {"beta": BETAS, "gamma": 0.2})
    return episweep.run(study, tmp_path_factory.mktemp("sir"))


@pytest.fixture(scope="module")
def exact():
    """[S and I, day, beta]"""

    def solved(beta):
        def slopes(_, y):
            return [-beta * y[0] * y[1] / 1e4, beta * y[0] * y[1] / 1e4 - 0.2 * y[1]]

        return solve_ivp(slopes, (0, 130), [9990, 10], t_eval=range(131), rtol=1e-10, atol=1e-9).y

    return np.stack(list(map(solved, BETAS)), axis=-1)


def test_windows_are_scipys(outbreaks, exact):
    s, i = exact
    for outcome, expected in {
        "at(I, 2024-01-31)": i[31],
        "at(I / N, 31)": i[31] / 1e4,
        "new(cases, 2024-01-31, 2024-02-29)": s[31] - s[60],
        "peak(I, 2024-01-01, 2024-01-31)": i[1:32].max(axis=0),
        "new(cases, 91, 130) / max(at(I, 91), 1)": (s[91] - s[130]) / np.maximum(i[91], 1),
    }.items():
        found = outbreaks.query(outcome=outcome, by="beta", regions="A")["mean"]
        np.testing.assert_allclose(found, expected, rtol=1e-3, err_msg=outcome)
        rows = outbreaks.scenarios(multiply={"beta": 1}, outcome=outcome, regions="A")
        if "130" not in outcome:
            np.testing.assert_allclose(rows[outcome], np.median(expected), rtol=1e-3)
    assert outbreaks.points(where="peak(I, 0, 31) > 1000").beta.tolist() == [0.4, 0.5] * 2


def test_regions_add_up_on_a_date_but_not_at_their_peaks(outbreaks, exact):
    total = outbreaks.aggregate(outcome="at(I, 31)").set_index("region")["mean"]["sum"]
    assert total == pytest.approx(2 * exact[1, 31].mean(), rel=1e-3)
    assert np.isnan(outbreaks.aggregate(outcome="peak(I, 0, 60)")["mean"].iloc[-1])


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        ("at(I)", r"write at\(X, DATE\)"),
        ("new(cases, 2024-02-01, 2024-01-01)", "Swap its ends"),
        ("at(I, 2023-01-01)", "from the study's start"),
        ("at(J, 3)", "unknown name 'J'"),
        ("at(I, 3", "never closed"),
        ("at(I, soon)", "soon"),
    ],
)
def test_a_mistake_in_a_window(outbreaks, outcome, message):
    with pytest.raises(InputError, match=message):
        outbreaks.query(outcome=outcome)


@pytest.mark.parametrize(
    ("per", "ends"), [("day", range(92)), ("week", range(0, 92, 7)), ("month", [0, 31, 60, 91])]
)
def test_a_total_gives_new_counts_and_a_level_its_last_value(outbreaks, exact, per, ends):
    found = outbreaks.trajectories(["cases", "I"], per=per)
    assert found.cases.dims == ("region", "draw", "date")
    assert list(found.date) == list(np.datetime64("2023-12-31") + np.array(ends[1:]))
    s, i = exact[:, list(ends)]
    np.testing.assert_allclose(found.cases.sel(region="B").T, -np.diff(s, axis=0), rtol=2e-3)
    np.testing.assert_allclose(found.I.sel(region="B").T, i[1:], rtol=2e-3)


def test_without_data_noise_is_the_prior_predictive():
    loss = likelihood(cases={"distribution": "poisson", "values": "new"})
    results = episweep.run(plan(counter(), {"a": "gamma(4, 2)"}, loss=loss, samples=2000))
    weeks = results.trajectories(per="week", noise=True).cases
    counts = weeks.isel(date=3).values.ravel()
    assert np.all(counts % 1 == 0)
    # A gamma mixture of Poisson counts is negative binomial.
    shares = [np.mean(counts <= x) for x in (5, 14, 25)]
    np.testing.assert_allclose(shares, stats.nbinom(4, 2 / 9).cdf([5, 14, 25]), atol=0.02)
    noise = (weeks - results.trajectories(per="week").cases).isel(date=3)
    assert abs(np.corrcoef(noise)[0, 1]) < 0.07  # each region has its own

    chance = results.query(where="at(cases, 10) > 30").iloc[0]
    assert chance.chance == pytest.approx(stats.gamma(4, scale=5).sf(30), abs=0.002)


def test_a_walk_goes_on_past_the_horizon():
    walk = {"walk": 7, "first": 10, "sd": 0.2}
    results = episweep.run(plan(counter(), {"a": walk}, horizon=14, samples=2000))
    weeks = np.log(results.trajectories("a", per="week", days=70, regions="A").a[0].values / 10)
    np.testing.assert_allclose(weeks.std(axis=0), 0.2 * np.sqrt(range(10)), rtol=0.05)
    assert abs(np.corrcoef(np.diff(weeks[:, -3:]).T)[0, 1]) < 0.07
    # Every question sees the same further steps.
    row = results.query(outcome="at(a, 70)", regions="A").iloc[0]
    assert row["mean"] == pytest.approx(10 * np.exp(weeks[:, -1]).mean())
    same = results.scenarios(multiply={"a": 1}, days=70, outcome="a", regions="A")
    np.testing.assert_allclose(same.a, 10 * np.median(np.exp(weeks[:, -1])))


def test_weekly_reports_keep_their_weeks():
    loss = likelihood(cases={"distribution": "poisson", "values": "new"})
    study = plan(counter(), {"a": [5, 15]}, loss=loss, start="2021-02-19", horizon=60)
    study["regions"] = study["regions"][:1]
    data = march(7, new_cases=[68, 75, 66, 71])
    results = episweep.run(study, data=data, posterior=True)
    weeks = results.trajectories(per="week", noise=True).cases
    assert set(pd.DatetimeIndex(weeks.date).day_name()) == {"Sunday"}
    coming = weeks.isel(date=-1)
    assert (coming.mean(), coming.var()) == pytest.approx((70.25, 70.25 * 1.25), rel=0.05)
    with pytest.raises(InputError, match="not reported every day"):
        results.trajectories(per="day", noise=True)


@pytest.mark.parametrize("name", ["paths.parquet", "paths.csv", "paths.nc"])
def test_bands_writes_the_same_trajectories(name):
    study = by_age(0.2) | {"parameters": {"R": [1.3, 1.5], "I0": 100, "risk": 0.2}}
    results = episweep.run(study)
    flags = ["--name", "cases", "--per", "week", "--predictive", "--epsilon", "inf"]
    cli("bands", results.location, *flags, "--output", name)
    expected = results.trajectories(per="week", noise=True, epsilon="inf")
    assert expected.cases.dims == ("region", "draw", "date", "age")
    if name.endswith(".nc"):
        xr.testing.assert_equal(xr.load_dataset(name), expected)
    else:
        table = pd.read_csv(name) if name.endswith(".csv") else pd.read_parquet(name)
        assert list(table) == ["region", "draw", "date", "age", "cases"]
        np.testing.assert_array_equal(table.cases, expected.cases.values.ravel())
