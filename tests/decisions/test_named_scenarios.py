"""Scenario files, contrasts, outcomes and trajectories."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import episweep
from episweep import InputError, plots
from tests.support import ROOT, cli, cli_rows
from tests.test_twins import ONE_STEP, SWITCH, TWINS, date, reports, study, with_a_delay

pytestmark = pytest.mark.slow

FILE = f"""
slower: {{from: {date(70)}, multiply: {{beta: 0.5}}}}
variant: {{from: {date(66)}, multiply: {{beta: 1.4}}, set: {{alpha: 0.9}}}}
both: [slower, variant]
"""


def swept(given, store=None, **options):
    return episweep.run(ONE_STEP | given, store, data=reports().drop(columns="day"), **options)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return swept(study(), tmp_path_factory.mktemp("named"), posterior=True)


def test_a_combination_equals_a_model_with_both_switches(results):
    rate = "(0.9 * 1.4 if t >= 65 else 0.7 if t >= t_alpha else 1) * (0.5 if t >= 69 else 1)"
    best = results.best(regions="A").iloc[0]
    written = episweep.simulate(
        study(f"{rate} * beta * S * I / N", **ONE_STEP), dict(best[["beta", "rho"]]), regions="A"
    )
    table = results.scenarios(file=FILE, against="variant", regions="A", best=True).set_index(
        "scenario"
    )
    assert list(table.index) == ["no change", "slower", "variant", "both"]
    assert table.cases["both"] == pytest.approx(written.cases.iloc[-1], rel=1e-9)
    assert table.start["both"] == pd.Timestamp(date(66))
    np.testing.assert_allclose(table.change, table.cases - table.cases["variant"])


@pytest.mark.parametrize(
    ("given", "name", "first", "second"),
    [
        (with_a_delay(study()), "rho", 0.1, 0.5),
        (study(), "t_alpha", date(SWITCH + 20), date(SWITCH + 9)),
        (TWINS["a switch or an event"].second, "t_alpha", date(SWITCH + 20), date(SWITCH + 9)),
    ],
)
def test_a_later_change_leaves_the_time_before_it_alone(given, name, first, second):
    file = {
        "first": {"from": date(12), "set": {name: first}},
        "second": {"from": date(35), "set": {name: second}},
        "both": ["first", "second"],
        "direct": {"from": date(12), "set": {name: second}},
    }
    swept(given, regions="A").scenarios(file=file, output="c.nc")
    cases = xr.load_dataset("c.nc").cases.isel(draw=0).to_pandas().T
    np.testing.assert_allclose(cases.both[:35], cases["first"][:35], rtol=1e-9)
    assert cases.both.diff().min() >= 0
    if name == "t_alpha":  # it had not come yet
        np.testing.assert_allclose(cases.both, cases.direct, rtol=1e-9)
    else:  # once the delay has passed, only the total differs
        np.testing.assert_allclose(cases.both.diff()[80:], cases.direct.diff()[80:], rtol=1e-3)


def test_contrasts_are_paired_and_regions_add_up_draw_by_draw(results):
    options = {"file": FILE, "against": "variant", "posterior": True, "sample": 200}
    table = results.scenarios(**options, output="c.nc").set_index(["region", "scenario"])
    curves = xr.load_dataset("c.nc")
    assert curves.cases.dims == curves.I.dims == ("scenario", "draw", "date", "region")
    last = curves.cases.isel(date=-1)
    change = last.sel(scenario="both") - last.sel(scenario="variant")
    for region, draws in (("B", change.sel(region="B")), ("sum", change.sum("region"))):
        found = table.loc[(region, "both"), ["change_q0.025", "change", "change_q0.975"]]
        np.testing.assert_allclose(found.astype(float), np.quantile(draws, [0.025, 0.5, 0.975]))


def test_an_uncertain_assumption_is_drawn_once_for_all_scenarios(results):
    file = {
        "masks": {"set": {"alpha": "uniform(0.2, 0.6)"}},
        "again": {"set": {"alpha": "uniform(0.2, 0.6)"}, "multiply": {"beta": 1}},
    }
    table = results.scenarios(file=file, against="masks", regions="A", best=True).set_index(
        "scenario"
    )
    known = results.scenarios(values={"alpha": [0.21, 0.4, 0.59]}, regions="A", best=True).cases[1:]
    found = table.loc["masks", ["cases_q0.025", "cases", "cases_q0.975"]].astype(float)
    np.testing.assert_allclose(found, known, rtol=0.02)
    assert table.change_max["again"] - table.change_min["again"] < 1e-6


@pytest.mark.parametrize("kind", ["final", "peak", "peak_day", "first_day", "last_day"])
def test_any_outcome_is_that_of_the_sweep(kind):
    outcomes = {"mine": {kind: "I > 50" if kind in ("first_day", "last_day") else "E"}}
    results = swept(study(model={"outcomes": outcomes}), regions="A")
    table = results.scenarios(multiply={"beta": 0.2}, outcome="mine", start=date(1))
    assert table.mine[0] == pytest.approx(results.best(outcomes=True).mine[0], rel=1e-6)
    assert table.mine[1] != table.mine[0]
    np.testing.assert_allclose(table.change, table.mine - table.mine[0])


def test_the_terminal_is_brief_and_the_report_and_the_plot_have_a_chart(results):
    Path("s.yaml").write_text(FILE)
    flags = ["scenarios", results.location, "--file", "s.yaml", "--posterior", "--sample", 50]
    assert len(cli_rows(*flags)[0]) > 20
    header = cli(*flags).stdout.splitlines()[0].split()
    assert header[3:9] == [
        x + end for x in ("cases", "change") for end in ("", "_q0.025", "_q0.975")
    ]
    assert len(header) == 11
    legend = plots.scenarios(results, "A", posterior=True).axes[0].get_legend()
    assert [x.get_text() for x in legend.get_texts()] == ["no change", "slower", "variant", "both"]
    page = episweep.write_report(results, "r.html").read_text()
    assert page.index("<b>slower</b> averts") < page.index('id="answer"')


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: {sett: {beta: 1}}", r"line 1, a\.sett: unknown key.*'set'"),
        ("a: {from: 2024-03-15}", "say what changes"),
        ("a: 3", "say what changes"),
        ("a: [b]\nb: [a]", "would contain itself"),
        ("a: [bb]\nb: {set: {beta: 1}}", "no scenario 'bb'.*'b'"),
        ("a: {set: {beta: [1, 2]}}", "give it one value"),
        ("a: {set: {beta: beta(14, 6)}}", "quote one that has a comma"),
        ("a: {set: {beta: 'beta(1)'}}", "beta: "),
        ("a: {set: {gamma: 1}}", "not a parameter.*beta, rho, alpha, t_alpha"),
        ("a: {from: 70, set: {beta: 1}}", "Write a date"),
        ("a: {from: 2030-01-01, set: {beta: 1}}", "must start between"),
        ("a: {set: {beta: 1}}\nb: {set: {beta: 2}}\nc: [a, b]", "two of its parts set beta"),
        ("no change: {set: {beta: 1}}", "always there"),
    ],
)
def test_a_mistake_in_the_file(results, text, message):
    with pytest.raises(InputError, match=message):
        results.scenarios(file=text + "\n")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"against": "varian"}, "no scenario 'varian'.*'variant'"),
        ({"outcome": "case"}, "no outcome 'case'"),
        ({"multiply": {"beta": 2}}, "A file names all"),
        ({"output": "c.csv"}, r"End the name in \.nc"),
    ],
)
def test_a_mistake_beside_it(results, options, message):
    with pytest.raises(InputError, match=message):
        results.scenarios(file=FILE, **options)


def german_deaths(study, point, schools=np.inf, relaxed=np.inf):
    """By band at the horizon. The delay, a gamma distribution of shape 2, is two more stages."""
    given = study.given(study.regions[0])
    size, school, other = (
        given["millions"] * 1e6,
        given["school"],
        given["contacts"] - given["school"],
    )

    def slope(_, y, matrix):
        (s, e, i, r), (first, second) = y[:64].reshape(4, 16), y[64:].reshape(2, 6)
        new = point["beta"] * matrix @ (i / size) * s
        late = [(given["in_band"] @ r - first) / 8, (first - second) / 8]
        return np.concatenate([-new, new - e / 3, e / 3 - i / 4, i / 4, *late])

    y = np.concatenate([size, np.zeros(60)])
    y[[6, 22]] += -100, 100
    cuts = [point["t_close"], point["t_distancing"], schools, relaxed]
    times = [point["t_seed"], *sorted(x for x in cuts if x < study.horizon), study.horizon]
    for t, end in pairwise(times):
        at_school = 1 if t < point["t_close"] else 0.5 if t >= schools else 0
        elsewhere = (
            1 if t < point["t_distancing"] else point["distancing"] * (1.5 if t >= relaxed else 1)
        )
        y = solve_ivp(
            slope, (t, end), y, args=(elsewhere * other + at_school * school,), rtol=1e-7
        ).y[:, -1]
    return 0.022 * np.exp(point["gradient"] * (given["years"] - 69)) * y[70:]


def germanys_changes(study, points):
    """[point, band]: relaxing and opening the schools, against opening them alone."""
    return np.array(
        [
            german_deaths(study, x, 84, 98) - german_deaths(study, x, 84)
            for x in points.to_dict("records")
        ]
    )


GERMANY = ROOT / "examples/germany-ages"
AGAINST_SCHOOLS = {"file": GERMANY / "scenarios.yaml", "against": "schools"}


@pytest.mark.repeat
def test_germanys_best_fit_gives_scipys_contrast(data):
    results = episweep.run(GERMANY)
    best = results.best()
    for name in ("t_seed", "t_close", "t_distancing"):
        best[name] = (best[name] - pd.Timestamp("2020-01-27")).dt.days
    (change,) = germanys_changes(results.study, best)
    for outcome, own in (("deaths", change.sum()), ("deaths[80+]", change[5])):
        row = results.scenarios(**AGAINST_SCHOOLS, outcome=outcome).iloc[-1]
        assert row.change == pytest.approx(own, rel=2e-3)
        assert row[outcome] > row.change > 0


@pytest.mark.repeat
def test_germanys_contrasts_equal_a_loop_over_the_draws_in_scipy(data):
    results = episweep.run(GERMANY, posterior=True)
    draws = results.draws()["posterior"].to_dataset().isel(draw=slice(6)).to_dataframe()
    changes = germanys_changes(results.study, draws.assign(t_close=49)).sum(axis=1)
    row = results.scenarios(**AGAINST_SCHOOLS, posterior=True, sample=len(draws)).iloc[-1]
    found = row[["change_q0.025", "change", "change_q0.975"]].astype(float)
    np.testing.assert_allclose(found, np.quantile(changes, [0.025, 0.5, 0.975]), rtol=2e-3)
