"""One problem, written in two ways, must get one answer from every question that applies.

A new feature adds a row to `TWINS`.
"""

import io
import logging
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import episweep
from episweep.kernels.changed import Scenario
from episweep.kernels.kernel import Kernel
from episweep.kernels.numeric.accruals import with_accruals
from episweep.study.model.expressions import read_model_value
from tests.support import cli, repeats

pytestmark = pytest.mark.slow

START, SWITCH, CHANGE = pd.Timestamp("2024-01-06"), 30, 66
ONE_STEP = {"solver": {"step": 0.5}}  # or each question may choose its own
TRUTH = {"beta": 0.6, "rho": 0.3}
INFECTION = "(alpha if t >= t_alpha else 1) * beta * S * I / N"


def date(day):
    return str((START + pd.Timedelta(days=day)).date())


def study(infection=INFECTION, latency=None, model=None, **changes):
    """An SEIR epidemic in two towns, whose transmission falls as day `SWITCH` begins."""
    own = {
        "compartments": ["S", "E", "I", "R"],
        "infected": ["E", "I"],
        "parameters": ["beta", "rho", "alpha", "t_alpha"],
        "initial": {"S": "N - 10", "E": 0, "I": 10, "R": 0},
        "transitions": [
            {"from": "S", "to": "E", "rate": infection},
            *(latency or [{"from": "E", "to": "I", "rate": "E / 2"}]),
            {"from": "I", "to": "R", "rate": "I / 4"},
        ],
        "observe": {"cases": "rho * (I + R)"},
        "outcomes": {"peak": {"peak": "I"}, "peak_day": {"peak_day": "I"}},
    }
    noise = {"distribution": "negative-binomial", "dispersion": 50, "values": "new"}
    parameters = {
        "beta": {"from": 0.56, "to": 0.64, "points": 17},
        "rho": {"from": 0.2, "to": 0.4, "points": 11},
        "alpha": 0.7,
        "t_alpha": date(SWITCH),
    }
    whole = {
        "model": own | (model or {}),
        "start": date(0),
        "horizon": 120,
        "loss": {"name": "likelihood", "observables": {"cases": noise}},
        "parameters": parameters | changes.pop("parameters", {}),
        "bounds": {"beta": [0.3, 1], "rho": [0.05, 1]},
        "regions": [{"code": "A", "population": 100_000}, {"code": "B", "population": 250_000}],
    }
    return whole | changes


@cache
def reports():
    """Nine weeks of seeded counts."""
    curves = episweep.simulate(study(), TRUTH, days=63).query("day % 7 == 0")
    means = curves.groupby("region").cases.diff().dropna()
    counts = np.random.default_rng(1).negative_binomial(50, 50 / (50 + means))
    return curves.loc[means.index, ["region", "date", "day"]].assign(new_cases=counts)


def file_of(given):
    """The reports, written as a study's `data` says that they are."""
    table, keys = (
        reports().drop(columns="date" if given["start"] == 0 else "day"),
        given.get("data", {}),
    )
    if "dated" in keys:
        return table.assign(date=table.date - pd.Timedelta(days=6))
    if "nowcast" in keys:
        return table.assign(as_of=table.date + pd.Timedelta(days=4))
    if "incomplete" in keys:
        later = table.groupby("region").tail(2)
        return pd.concat(
            [table, later.assign(date=later.date + pd.Timedelta(days=14), new_cases=1)]
        )
    return table


def asked(method, *arguments, **options):
    return lambda results: getattr(results, method)(*arguments, **options)


QUESTIONS = {
    "simulate": lambda results: episweep.simulate(results.study, TRUTH),
    "best": asked("best", top=3, outcomes=True),
    "query": asked("query", quantiles=[0.5], outcome="peak", where="rho >= 0.24"),
    "curve": asked("curve", steps=3, up_to=2),
    "points": asked("points"),
    "profile": lambda results: results.profile("beta").query("count > 0"),
    "identify": asked("identify"),
    "identify where": asked("identify", where="rho == 0.24"),
    "by": asked("query", by="rho", outcome="peak"),
    "sensitivity": asked("sensitivity", "peak", where="rho >= 0.24", samples=256),
    "bands": asked("bands"),
    "Rt": lambda results: results.bands(name="Rt").query("day > 0"),
    "aggregate": asked("aggregate"),
    "joint": asked("joint", "rho"),
    "drift": asked("drift"),
    "scenarios": asked("scenarios", multiply={"beta": 0.5}, epsilon="95%CI"),
    "scenario file": asked("scenarios", file={"a": {"multiply": {"beta": 0.5}}}, outcome="peak"),
    "refine": asked("refine", outcomes=True),
    "intervals": asked("intervals", regions="A"),
    "posterior": asked("posterior", regions="A"),
}
OF_AN_OPTIMISER = {"refine": 1e-3, "intervals": 1e-3}


@dataclass
class Twin:
    first: dict
    second: dict
    differ: set = field(default_factory=set)  # the columns that are meant to differ
    days: set = field(default_factory=set)  # on which the reproduction number is meant to
    only: set = field(default_factory=set)  # if not every question applies


def with_a_delay(given, **keys):
    delay = {"late": {"of": "rho * (I + R)"} | (keys or {"scale": 1.5, "shape": 2})}
    return given | {"model": given["model"] | {"delays": delay, "observe": {"cases": "late"}}}


BY_WEEKDAY = study()["loss"]
BY_WEEKDAY["observables"]["cases"]["weekday"] = True
ONE_STRATUM = {
    "strata": {"age": ["all"]},
    "compartments": {name: ["age"] for name in "SEIR"},
    "observe": {"cases": "rho * sum(I + R)"},
    "outcomes": {"peak": {"peak": "sum(I)"}, "peak_day": {"peak_day": "sum(I)"}},
}
BY_EVENT = {
    "compartments": ["S", "E", "I", "R", "on"],
    "initial": {"S": "N - 10", "E": 0, "I": 10, "R": 0, "on": 0},
    "events": [{"at": "t_alpha", "to": "on", "amount": 1}],
}
LOW_RHO = {"parameters": {"rho": {"from": 0.2, "to": 0.26, "points": 4}}}
DRAWN = {"parameters": {"beta": "uniform(0.56, 0.64)"}, "samples": 32}
ONE_TOWN = [{"code": "A", "population": 100_000}]
BY_CHANCE = {"stochastic": {"step": 1, "runs": 24}, "regions": ONE_TOWN, **LOW_RHO}
COUNTED = {
    "compartments": ["S", "E", "I", "R", "C"],
    "initial": {"S": "N - 10", "E": 0, "I": 10, "R": 0, "C": 10},
    "observe": {"cases": "rho * C"},
}
TWO_ENDS = [{"from": "E", "rate": "0.5 * E"}, {"to": "I", "rate": "E / 2"}]

TWINS = {
    "a bound or a constraint": Twin(
        study(**LOW_RHO, bounds={"beta": [0.3, 1], "rho": [0.05, 0.26]}),
        study(**LOW_RHO, constraints=["rho * beta <= 0.26 * beta"]),
        differ={"on_edge", "log_evidence"},  # a constraint does not renormalise the prior
    ),
    "N or the sum of the compartments": Twin(
        study(), study(INFECTION.replace("N", "(S + E + I + R)"))
    ),
    # At the instant of a switch, `t >= t_alpha` holds already. An input or an event comes after it.
    "a switch or an input": Twin(
        study(),
        study(
            "contact * beta * S * I / N",
            model={"inputs": {"contact": ["t"]}},
            inputs={"contact": {date(0): 1, date(SWITCH): 0.7}},
        ),
        days={SWITCH - 1},
    ),
    "a switch or an event": Twin(
        study(),
        study("(1 - on * (1 - alpha)) * beta * S * I / N", model=BY_EVENT),
        days={SWITCH - 1},
    ),
    "a switch or one whose time has a switch": Twin(
        study(), study(INFECTION.replace("t_alpha", "(t_alpha if t >= 3 else 50)"))
    ),
    "one stratum or none": Twin(study(), study(model=ONE_STRATUM)),
    "one transition or two one-ended ones": Twin(study(), study(latency=TWO_ENDS)),
    "stages, or their chain written out": Twin(
        study(model={"stages": {"E": 2}}),
        study(
            model={
                "compartments": ["S", "E", "F", "I", "R"],
                "infected": ["E", "F", "I"],
                "initial": {"S": "N - 10", "E": 0, "F": 0, "I": 10, "R": 0},
            },
            latency=[{"from": "E", "to": "F", "rate": "E"}, {"from": "F", "to": "I", "rate": "F"}],
        ),
        differ={"E", "E_1", "E_2"},
    ),
    "infected in full or in part": Twin(study(), study(model={"infected": ["I"]})),
    "dates or numbers": Twin(
        study(),
        study(start=0, parameters={"t_alpha": SWITCH - 1}, data={"date_column": "day"}),
        differ={"date", "t_alpha", "start", "peak_date", "fit_until"},
    ),
    "weeks by their last day or their first": Twin(study(), study(data={"dated": "start"})),
    "final counts or incomplete ones left out": Twin(study(), study(data={"incomplete": 2})),
    "final counts, or a nowcast of versions that never change": Twin(
        study(), study(data={"nowcast": True})
    ),
    "a horizon, or so many days ahead": Twin(
        study(),
        study(horizon=None, ahead=57),
        only={"simulate", "best", "bands", "scenarios", "drift"},
    ),
    "weekly reports, with a factor for each weekday or without": Twin(
        study(),
        study(loss=BY_WEEKDAY),
        only={"best", "query", "sensitivity", "joint", "refine", "intervals", "posterior"},
    ),
    "a delay by its scale and shape, or by its mean and sd": Twin(
        with_a_delay(study(), scale=0.5, shape=8),
        with_a_delay(study(), mean="9 / 2", sd=1.5),
        only={"simulate", "best", "query", "bands", "refine", "posterior"},
    ),
    # With `keep`, a lattice has no sensitivity.
    "the full cube or keep": Twin(
        study(), study(keep="99.99%CI"), only={*QUESTIONS} - {"sensitivity"}
    ),
    "an axis with a prior, or drawn": Twin(
        study(priors={"beta": "normal(0.5, 0.1)"}),
        study(parameters={"beta": "normal(0.5, 0.1)"}, samples=128),
        only={"simulate", "refine", "intervals", "posterior"},
    ),
    "drawn, or a walk that takes no step": Twin(
        study(parameters={"beta": "normal(0.5, 0.1)"}, samples=128),
        study(
            parameters={"beta": {"walk": 200, "first": "normal(0.5, 0.1)", "sd": 0.1}},
            bounds={"beta_first": [0.3, 1], "rho": [0.05, 1]},
            samples=128,
        ),
        only={"simulate", "posterior"},  # a walk answers only from its posterior
    ),
    "drawn in each region, or pooled around a known centre": Twin(
        study(
            parameters={"beta": "lognormal(log(0.6), 0.1)"},
            bounds={"rho": [0.05, 1]},
            regions=ONE_TOWN,
        ),
        study(
            parameters={"beta": {"pooled": "region", "centre": 0.6, "sd": 0.1}},
            bounds={"rho": [0.05, 1]},
            regions=ONE_TOWN,
        ),
        only={"simulate", "posterior"},
    ),
    "a counter or a tally": Twin(
        study(
            model=COUNTED,
            latency=[{"from": "E", "to": "I", "rate": "E / 2"}, {"to": "C", "rate": "E / 2"}],
        ),
        study(model=COUNTED, latency=[{"from": "E", "to": "I", "rate": "E / 2", "tally": "C"}]),
        only={"simulate", "best", "Rt", "scenarios", "refine"},
    ),
    "a filter, with one stratum or none": Twin(
        study(**BY_CHANCE),
        study(**BY_CHANCE, model=ONE_STRATUM, shard_points=7),
        only={"simulate", "best", "query", "points", "bands", "scenarios"},
    ),
    "samples in full or with keep": Twin(
        study(**DRAWN),
        study(**DRAWN, keep="99.99%CI", shard_points=100),
        only={*QUESTIONS} - {"profile"},
    ),
}
# Intervals are slow, so `make test` asks for them where the search itself differs.
SEARCHES = ("a bound or a constraint", "the full cube or keep", "an axis with a prior, or drawn")


def repeats_others(row, name, question):
    """`make test` asks each twin for its best fit, and for every third other question."""
    if question == "intervals":
        return name not in SEARCHES
    is_its_turn = (row + list(QUESTIONS).index(question)) % 3 == 0
    return not (question == "best" or TWINS[name].only or is_its_turn)


ASKED = [
    pytest.param(name, x, marks=[pytest.mark.repeat] * repeats_others(row, name, x))
    for row, (name, twin) in enumerate(TWINS.items())
    for x in QUESTIONS
    if x in (twin.only or QUESTIONS)
]


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """Most twins share their first study, so each store and answer is made once."""
    stores, answers = {}, {}

    def answer(given, question):
        key = repr(given)
        if key not in stores:
            stores[key] = episweep.run(given, tmp_path_factory.mktemp("twin"), data=file_of(given))
        if (key, question) not in answers:
            answers[key, question] = QUESTIONS[question](stores[key])
        return answers[key, question].rename(columns=lambda name: name.removesuffix("[all]"))

    return answer


@pytest.mark.parametrize(("name", "question"), ASKED)
def test_twins_get_one_answer(name, question, swept):
    twin = TWINS[name]
    first, second = swept(twin.first, question), swept(twin.second, question)
    columns = [column for column in first if column not in twin.differ]
    first, second = first[columns], second[columns]
    assert len(first)
    if "day" in first:
        first, second = (table[~table.day.isin(twin.days)] for table in (first, second))
    if question == "posterior":
        second = second[~second.name.str.startswith("cases_")].reset_index(drop=True)  # weekdays
        assert first.converged.all()
        assert second.converged.all()
        has_mean = first.name != "doubling"  # one over a growth that may be 0
        first, second = first[has_mean], second[has_mean]
        assert (abs(first["mean"] - second["mean"]) <= 0.1 * first.sd).all()
        continuous = first.name != "growing"  # a chance's sd follows from its mean
        np.testing.assert_allclose(first.sd[continuous], second.sd[continuous], rtol=0.1)
        if "log_evidence" in columns:
            np.testing.assert_allclose(first.log_evidence, second.log_evidence, atol=0.1)
    else:
        pd.testing.assert_frame_equal(first, second, rtol=OF_AN_OPTIMISER.get(question, 1e-6))


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """With a made-up population, and an axis that ends below the best fit."""
    regions = [{"code": "A", "population": 100_000, "placeholder": True}, study()["regions"][1]]
    given = study(**LOW_RHO, regions=regions)
    return episweep.run(given, tmp_path_factory.mktemp("own"), data=reports().drop(columns="day"))


COMMANDS = {
    "best --top 3 --outcomes": QUESTIONS["best"],
    "query --quantiles 0.5": asked("query", quantiles=[0.5]),
    "curve --steps 3": asked("curve", steps=3),
    "points": asked("points"),
    "profile --parameters beta": asked("profile", "beta"),
    "identify": asked("identify"),
    "query --by rho": asked("query", by="rho"),
    "sensitivity --outcome error": asked("sensitivity", "error"),
    "bands --name Rt": asked("bands", name="Rt"),
    "aggregate": asked("aggregate"),
    "joint --shared rho": asked("joint", "rho"),
    "drift": asked("drift"),
    "scenarios --multiply beta=0.5": asked("scenarios", multiply={"beta": 0.5}),
    "refine": lambda results: (results.finer_study(), results.refine())[1],
    "intervals": asked("intervals"),
    "posterior": asked("posterior"),
    "status": asked("status"),
}


@pytest.mark.parametrize("command", COMMANDS)
def test_the_command_or_the_function(command, results, caplog):
    table = COMMANDS[command](results)
    warned = {x.getMessage() for x in caplog.records if x.levelno == logging.WARNING}
    name, *flags = command.split()
    done = cli(name, results.location, *flags, "--format", "csv")
    said = [x.removeprefix("Warning: ") for x in done.stderr.splitlines() if "Warning" in x]
    assert sorted(said) == sorted(warned)
    assert any("placeholder" in line for line in said)
    assert any("on an edge" in line for line in said) == (name in ("best", "joint"))
    printed, numbers = pd.read_csv(io.StringIO(done.stdout)), table.select_dtypes("number")
    assert list(printed) == list(table)
    np.testing.assert_allclose(printed[list(numbers)], numbers, rtol=1e-12)


CHANGES = [
    (study(), {"beta": 0.45}),
    (study(), {"alpha": 0.3}),
    (study(), {"t_alpha": date(SWITCH + 9)}),
    (study(), {"t_alpha": date(SWITCH - 9), "beta": 0.7}),
    (study(solver={"method": "euler", "step": 1}), {"t_alpha": SWITCH + 0.5}),
    (TWINS["a switch or an event"].second, {"t_alpha": date(SWITCH + 9)}),
    (study(model=ONE_STRATUM), {"t_alpha": date(SWITCH + 9)}),
    (with_a_delay(study()), {"rho": 0.1}),
    (with_a_delay(study()), {"beta": 0.45}),
    (with_a_delay(study(), mean=3, sd=3), {"rho": 0.1}),
]


@pytest.mark.parametrize(("given", "values"), CHANGES, ids=lambda x: "-".join(list(x)[:2]))
def test_a_scenario_or_the_fit_and_a_simulation(given, values):
    given = ONE_STEP | given
    results = episweep.run(given, data=reports().drop(columns="day"), regions="A")
    best = results.best().iloc[0]
    fitted = {name: best[name] for name in results.study.model.parameters}

    same = results.scenarios(values={name: name for name in values}, start=date(12))
    np.testing.assert_allclose(same.cases, best.projected, rtol=1e-9)

    from_the_start = results.scenarios(values=values, start=date(1))
    simulated = episweep.simulate(given, fitted | values, regions="A")
    assert from_the_start.cases[1] == pytest.approx(simulated.cases.iloc[-1], rel=1e-9)
    assert abs(from_the_start.change[1]) > 1

    for start in (12, CHANGE):
        plan = Scenario("", {results.study.date(start): {n: str(x) for n, x in values.items()}})
        kernel = Kernel(with_accruals(results.study, values), results.study.regions[0])
        point = {n: read_model_value(x, results.study.start) for n, x in fitted.items()}
        changed, unchanged = plan.trace(kernel, point, 120), kernel.trace(point, 120)
        for name in ("cases", "Rt", *results.study.model.state):
            np.testing.assert_allclose(changed[name][:start], unchanged[name][:start], rtol=1e-9)
        assert np.diff(changed["cases"][:, 0]).min() >= 0


@pytest.mark.parametrize("seed", repeats(range(3), always=[0]))
def test_widening_a_bound_never_narrows_an_interval(seed):
    """With the infectious period free too, R0 trades off along a ridge."""
    rng = np.random.default_rng(seed)
    given = study(parameters={"t_I": [3, 4, 5]}, regions=study()["regions"][:1])
    given["model"]["parameters"].append("t_I")
    given["model"]["transitions"][-1]["rate"] = "I / t_I"
    bounds, found = {"beta": [0.2, 1.5], "rho": [0.1, 0.8], "t_I": [1, 12]}, []
    for name in ["rho", *rng.permutation(list(bounds))]:
        bounds[name] = [bounds[name][0] * rng.uniform(0.5, 1), bounds[name][1] * rng.uniform(1, 3)]
        results = episweep.run(given | {"bounds": bounds}, data=reports().drop(columns="day"))
        found.append(results.intervals().set_index("name").drop("peak_day"))
    for narrow, wide in pairwise(found):
        slack = 1e-3 * narrow.estimate
        assert narrow[["low", "high"]].notna().any(axis=None)
        assert not (wide.low > narrow.low + slack).any()
        assert not (wide.high < narrow.high - slack).any()
