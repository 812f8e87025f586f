"""The search for a policy, against exact optima, SciPy's, and fine grids."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import episweep
from episweep import InputError
from tests.studies.chance import kernel_of
from tests.studies.policies import harvest, lockdown, thermostat
from tests.support import ROOT, browser_page, cli, cli_rows, repeats, write

pytestmark = pytest.mark.slow

BOTH = {"t_on": [0, 100], "cut": [0, 0.8]}


def optimised(study, plan, **options):
    table = episweep.run(study, "study.zarr", overwrite=True).optimise(file=plan, **options)
    return table if "frontier" in options else table.set_index("name")


def test_the_least_peak_and_the_mildest_lockdown():
    """The references are SciPy's, over 2,048 samples."""
    table = optimised(lockdown(), {"choose": BOTH, "minimise": "mean(peak)"}).value
    assert table.objective == pytest.approx(49_522, rel=0.01)
    assert table.no_change == pytest.approx(153_590, rel=0.01)
    assert (table.t_on, table.cut) == pytest.approx((27.0, 0.364), rel=0.02)
    limit = "chance(peak < 100000) >= 0.9"
    table = optimised(lockdown(), {"choose": BOTH, "minimise": "cut", "subject_to": [limit]}).value
    assert table.cut == pytest.approx(0.2025, rel=0.03)
    assert list(table.index) == ["t_on", "cut", "objective", "no_change", limit]


@pytest.mark.parametrize("seed", repeats(range(12), always=[0, 1]))
def test_no_point_of_a_fine_grid_is_better_and_the_limit_holds(seed):
    rng = np.random.default_rng(seed)
    r0, price = rng.uniform(1.6, 2.8), rng.uniform(1e5, 4e5)
    capacity = round(rng.uniform(0.55, 0.8) * 1e6 * (1 - (1 + np.log(r0)) / r0))
    study = lockdown("days", parameters={"R0": f"lognormal(log({r0}), 0.05)", "days": 60})
    study["model"]["parameters"].append("days")
    ranges = BOTH | ({"days": [20, 90]} if seed % 2 else {})
    cost = f"{price} * cut * {'days / 60' if seed % 2 else 1}"
    limit = f"chance(peak < {capacity}) >= 0.9"
    plan = {"choose": ranges, "minimise": f"mean(cases) + {cost}", "subject_to": [limit]}
    table = optimised(study, plan, seed=seed)

    kernel = kernel_of(study)

    def judged(policy, count):
        members = {"R0": r0 * np.exp(0.05 * stats.norm.ppf((np.arange(count) + 0.5) / count))}
        members["I0"] = 50 * 4 ** (np.arange(count) * 0.618034 % 1)
        points = members | {name: np.full(count, x) for name, x in ({"days": 60} | policy).items()}
        end = kernel.at_horizon(points)
        objective = np.mean(end["cases"] + price * points["cut"] * points["days"] / 60)
        return objective, np.mean(end["peak"] < capacity)

    objective, chance = judged(dict(table.value[list(ranges)]), 20_000)
    assert chance >= 0.88
    axes = [np.linspace(*ends, 14 if seed % 2 else 45) for ends in ranges.values()]
    grid = [dict(zip(ranges, x, strict=True)) for x in pd.MultiIndex.from_product(axes)]
    rivals = [x for x, share in (judged(policy, 200) for policy in grid) if share >= 0.91]
    assert objective <= min(rivals) + table.se.objective


def test_it_does_not_stop_in_the_nearest_valley():
    gain = "exp(-((x - 0.2) / 0.3)**2) + 1.5 * exp(-((x - 0.9)**2 + (y - 0.8)**2) / 0.07**2)"
    plan = {"choose": {"x": [0, 1], "y": [0, 1]}, "maximise": "mean(gain)"}
    table = optimised(harvest(gain, {"x": 0.2, "y": 0.5}), plan).value
    assert (table.x, table.y) == pytest.approx((0.9, 0.8), abs=0.005)
    assert table.value_of_information == 0


def test_perfect_knowledge_is_worth_the_variance():
    study = harvest("-(x - aim)**2", {"x": 0, "aim": "normal(3, 0.5)"})
    table = optimised(study, {"choose": {"x": [0, 6]}, "maximise": "mean(gain)"})
    assert table.value.x == pytest.approx(3, abs=0.03)
    assert table.value.objective == pytest.approx(-0.25, rel=0.02)
    assert table.value.value_of_information == pytest.approx(0.25, rel=0.03)
    # A squared normal has the sd √2 times its mean.
    assert table.se.objective == pytest.approx(0.25 * np.sqrt(2 / 2048), rel=0.25)


def test_luck_is_no_knowledge():
    """The best x is 2 for every aim, and only chance would favour another."""
    study = harvest("aim * (10 - (x - 2)**2)", {"x": 0, "aim": "uniform(1, 1.1)"}, offset=0)
    plan = {"choose": {"x": [0, 4]}, "maximise": "mean(gain)"}
    table = optimised(study | {"stochastic": {"runs": 4}, "samples": 512}, plan).value
    assert table.x == pytest.approx(2, abs=0.3)
    assert table.value_of_information < 0.1


def test_the_winner_is_scored_on_other_members():
    """Among policies that differ only by noise, the best flatters itself."""
    study = harvest("sin(1e6 * x * noise)", {"x": 0, "noise": "uniform(1, 2)"}, samples=128)
    table = optimised(study, {"choose": {"x": [1, 2]}, "maximise": "mean(gain)"})
    assert abs(table.value.objective) < 3 * table.se.objective
    assert table.se.objective == pytest.approx(np.sqrt(0.5 / 64), rel=0.3)


@pytest.mark.parametrize("count", [3, 16])
@pytest.mark.parametrize("as_input", [False, True])
def test_shares_of_a_budget(count, as_input):
    """With gains of worth × √share, each share goes as the square of its worth."""
    worth = np.linspace(1, 3, count)
    model = {"strata": {"age": [f"a{i}" for i in range(count)]}, "inputs": {"worth": ["age"]}}
    parameters, inputs = {"luck": "uniform(0.5, 1.5)"}, {"worth": worth}
    if as_input:
        model["inputs"]["share"], inputs["share"] = ["age"], 0
    else:
        model["parameters"], parameters["share"] = {"luck": [], "share": ["age"]}, 0
    study = harvest("luck * sum(worth * sqrt(share))", parameters, model, inputs=inputs, samples=64)
    plan = {"choose": {"share": {"over": "age", "sum": 2}}, "maximise": "mean(gain)"}
    shares = optimised(study, plan).value.iloc[:count].astype(float)
    assert shares.sum() == pytest.approx(2)
    np.testing.assert_allclose(shares, 2 * worth**2 / (worth**2).sum(), atol=0.015)


def test_shares_of_one_label_are_refused():
    model = {"strata": {"age": ["all"]}, "parameters": {"share": ["age"]}}
    plan = {"choose": {"share": {"over": "age", "sum": 2}}, "maximise": "mean(gain)"}
    with pytest.raises(episweep.InputError, match="age has one label"):
        optimised(harvest("sum(share)", {"share": 0}, model), plan)


def test_many_choices_within_a_limit_on_a_chance():
    """The least sum of squares whose sum covers a need with the chance 0.9."""
    names = [f"x{i}" for i in range(8)]
    study = harvest(
        " + ".join(names) + " - need", dict.fromkeys(names, 0) | {"need": "normal(4, 1)"}
    )
    plan = {
        "choose": {name: [0, 2] for name in names},
        "minimise": " + ".join(f"{name}**2" for name in names),
        "subject_to": ["chance(gain > 0) >= 0.9"],
    }
    table = optimised(study, plan).value
    np.testing.assert_allclose(table[names].astype(float), stats.norm.ppf(0.9, 4) / 8, rtol=0.02)


def test_with_few_members_a_limit_is_kept_with_room_to_spare():
    study = harvest("x - need", {"x": 0, "need": "normal(4, 1)"}, samples=128)
    plan = {"choose": {"x": [0, 9]}, "minimise": "x", "subject_to": "chance(gain > 0) >= 0.9"}
    assert 0.94 < stats.norm.cdf(optimised(study, plan).value.x, 4) < 0.999


def test_where_no_policy_meets_the_limits_it_gives_the_nearest():
    cli("run", write(harvest("x - need", {"x": 0, "need": "normal(9, 1)"})))
    plan = {"choose": {"x": [0, 3]}, "minimise": "x", "subject_to": ["chance(gain > 0) >= 0.9"]}
    arguments = ("optimise", "field.zarr", "--file", write(plan, "plan.yaml"))
    assert "no policy meets the limits. This is the nearest" in cli(*arguments).stderr
    values = {row["name"]: float(row["value"]) for row in cli_rows(*arguments)}
    assert (values["x"], values["limits_met"]) == (3, 0)


def test_it_says_which_choices_do_not_matter():
    cli(
        "run",
        write(harvest("luck - (x - 1)**2 + 1e-9 * y", {"x": 0, "y": 0, "luck": "uniform(0, 1)"})),
    )
    plan = write({"choose": {"x": [0, 9], "y": [0, 1]}, "maximise": "mean(gain)"}, "plan.yaml")
    said = cli("optimise", "field.zarr", "--file", plan).stderr
    ends = (
        pd.Series(said).str.extract(r"x from (\S+) to (\S+), y from (\S+) to (\S+)\.").astype(float)
    )
    np.testing.assert_allclose(ends.iloc[0], [0.92, 1.08, 0, 1], atol=0.08)


def test_a_date_is_a_whole_day_and_means_what_it_does_in_a_scenario():
    study = lockdown(start="2025-01-01", samples=256, parameters={"cut": 0.4, "t_on": 400})
    plan = {"choose": {"t_on": ["2025-01-10", "2025-03-01"]}, "minimise": "mean(peak)"}
    date = optimised(study, plan).value.t_on
    assert isinstance(date, dt.date)
    near = [str(date + dt.timedelta(days=days)) for days in (-1, 0, 1)]
    results = episweep.open("study.zarr")
    means = [results.query(outcome="peak")["mean"].item()]
    for day in near:
        study["parameters"]["t_on"] = day
        means.append(episweep.run(study, f"{day}.zarr").query(outcome="peak")["mean"].item())
    assert np.argmin(means) == 2
    table = results.optimise(file=plan | {"from": "2025-02-20"})
    assert table.value[0] >= dt.date(2025, 2, 20)


def test_thresholds_are_chosen_like_anything_else():
    study = thermostat(samples=512)
    study["parameters"]["beta"] = "uniform(0.45, 0.55)"
    plan = {
        "choose": {"close_at": [500, 9000]},
        "minimise": "mean(days_closed)",
        "subject_to": {"beds": "quantile(peak, 0.9) < 5000"},
    }
    table = optimised(study, plan).value
    # The ill rise by a third in the day before a closure.
    assert 5000 / 1.45 < table.close_at < 5000 / 1.15
    assert table.beds == pytest.approx(5000, rel=0.03)


def test_a_choice_may_be_of_the_initial_state_where_there_is_no_past():
    study = lockdown(samples=64)
    plan = {"choose": {"I0": [10, 1000]}, "maximise": "mean(at(I, 10))"}
    assert optimised(study, plan).value.I0 == 1000
    with pytest.raises(InputError, match="'I0' is in no rate"):
        optimised(study, plan | {"from": 5})


def test_a_posterior_keeps_its_past():
    results = episweep.run(ROOT / "examples/town", "fit.zarr", posterior=True)
    name = "R0"
    table = results.optimise(file={"choose": {name: [0.1, 0.2]}, "minimise": "mean(projected)"})
    chosen, objective = table.value[:2]
    assert chosen == pytest.approx(0.1)
    row = results.scenarios(values={name: 0.1}).iloc[1]
    assert objective == pytest.approx(row.cases, rel=0.1)


def test_a_frontier_of_a_choice_and_of_a_limit():
    study = harvest("x * y - need", {"x": 0, "y": 0, "need": "normal(4, 1)"})
    plan = {
        "choose": {"x": [1, 9], "y": [0, 9]},
        "minimise": "x + y",
        "subject_to": {"enough": "chance(gain > 0) >= 0.9"},
    }
    table = optimised(study, plan, frontier="x")
    np.testing.assert_allclose(
        table.objective, table.x + stats.norm.ppf(0.9, 4) / table.x, rtol=0.01
    )
    table = optimised(study, plan, frontier="enough")
    assert len(table) >= 9
    np.testing.assert_allclose(
        table.objective, 2 * stats.norm.ppf(table.enough, 4) ** 0.5, rtol=0.02
    )


def test_the_report_and_the_plots_draw_it(browser):
    study = lockdown(start="2025-01-01", samples=64)
    limit = {"<b>beds</b>": "quantile(peak, 0.9) < 90000"}
    ranges = {"t_on": ["2025-01-05", "2025-03-01"], "cut": [0, 0.8]}
    table = optimised(
        study, {"choose": ranges, "minimise": "cut", "subject_to": limit}, frontier="t_on"
    )
    (line,) = (
        x for x in episweep.plots.frontier("study.zarr").axes[0].lines if x.get_linestyle() == "-"
    )
    np.testing.assert_allclose(line.get_ydata(), table.objective.where(table.limits_met))
    assert not table.limits_met.all()
    usual, best = episweep.plots.policy("study.zarr").axes[0].lines
    assert max(best.get_ydata()) < 90_000 < max(usual.get_ydata())
    with browser_page(browser) as page:
        page.goto(episweep.write_report("study.zarr", "page.html").as_uri())
        assert page.locator("#policy svg[role=img]").count() == 2
        assert "<b>beds</b>" in page.locator("#policy").inner_text()


def test_a_frontier_whose_objective_is_a_date_shows_dates():
    ranges = {"t_on": ["2025-01-05", "2025-03-01"], "cut": [0, 0.8]}
    plan = {"choose": ranges, "maximise": "t_on", "subject_to": ["mean(peak) < 90000"]}
    table = optimised(lockdown(start="2025-01-01", samples=64), plan, frontier="cut")
    assert table.objective.tolist() == table.t_on.tolist()
    assert table.objective.nunique() > 1
    axes = episweep.plots.frontier("study.zarr").axes[0]
    axes.figure.draw_without_rendering()
    assert any("Jan" in label.get_text() for label in axes.get_yticklabels())
    assert " Jan<" in episweep.write_report("study.zarr", "page.html").read_text()


def test_a_cluster_gives_the_same_answer():
    from distributed import Client

    episweep.run(lockdown(samples=128), "city.zarr")
    plan = {"choose": {"cut": [0, 0.8]}, "minimise": "quantile(peak, 0.9)"}
    alone = episweep.optimise("city.zarr", file=plan)
    with Client(processes=False, dashboard_address=None, n_workers=1) as client:
        together = episweep.open("city.zarr", cluster=client).optimise(file=plan)
    pd.testing.assert_frame_equal(alone, together)


@pytest.mark.parametrize(
    ("line", "text", "message"),
    [
        (2, "  cutt: [0, 1]", "Did you mean 'cut'"),
        (2, "  cut: [1, 0]", "first end must be below"),
        (2, "  cut: 0.5", "Write a range"),
        (2, "  cut: {over: age}", "must declare it"),
        (3, "minimise: peak", r"Write mean\(peak\)"),
        (3, "minimise: mean(peek)", "peak"),
        (3, "minimise: quantile(peak, 90)", "not between 0 and 1"),
        (3, "minimise: __import__('os').system('touch hacked')", ""),
        (3, "minimise: mean(__import__('os').system('touch hacked'))", ""),
        (3, "minimize: mean(peak)", "minimise"),
        (5, "  - chance(peak) > 0.9", "no condition"),
        (5, "  - chance(peak < 5) > 90", "Write 90 % as 0.9"),
        (5, "  - mean(peak) == 5", "one comparison"),
    ],
)
def test_a_mistake_in_a_plan_is_given_with_its_line(line, text, message):
    episweep.run(lockdown(samples=8), "city.zarr")
    lines = ["choose:", "  cut: [0, 1]", "minimise: mean(peak)", "subject_to:", "  - cut < 0.5"]
    lines[line - 1] = text
    Path("plan.yaml").write_text("\n".join(lines))
    with pytest.raises(InputError, match=f"(?s)plan.yaml, line {line}.*{message}"):
        episweep.optimise("city.zarr", file="plan.yaml")
    assert not Path("hacked").exists()
