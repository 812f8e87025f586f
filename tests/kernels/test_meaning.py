"""A model means what it says: factors on running totals, counters, and when a change acts."""

import numpy as np
import pytest
from scipy import integrate, stats

import episweep
from episweep.kernels.kernel import Kernel
from episweep.kernels.meaning import as_meant
from episweep.kernels.numeric.reference import integrate as by_numpy
from episweep.regions.files.fetching import ReadOnce
from episweep.regions.without_data import observe_if_given
from tests.support import CASES

pytestmark = pytest.mark.slow


def decline(observe, **model):
    """1,000 people leave I for R, at a tenth a day."""
    keys = {
        "compartments": ["I", "R"],
        "parameters": ["g", "p"],
        "inputs": {"tested": ["t"]},
        "initial": {"I": 1000, "R": 0},
        "transitions": [{"from": "I", "to": "R", "rate": "g * I"}],
        "observe": observe,
    }
    return {
        "model": keys | model,
        "inputs": {"tested": {0: 0.2, 5: 0.6}},
        "start": 0,
        "horizon": 12,
        "parameters": {"g": 0.1, "p": 0.5},
        "regions": [{"code": "A", "population": 1000}],
    }


def share_tested(t):
    return 0.6 if t >= 5 else 0.2


def added_up(share, flow=lambda t: 100 * np.exp(-0.1 * t)):
    def rise(day):
        return integrate.quad(lambda t: share(t) * flow(t), day, day + 1, points=[day + 0.3])[0]

    return np.cumsum([0, *map(rise, range(12))])


@pytest.mark.parametrize(
    ("formula", "share"),
    [
        ("tested * R", share_tested),
        ("p * (N - I) * tested / 2", lambda t: share_tested(t) / 4),
        ("seen + p * R", lambda t: share_tested(t) + 0.5),
        ("R * exp(-t / 9)", lambda t: np.exp(-t / 9)),
        ("R if t >= 3.3 else p * R", lambda t: 1 if t >= 3.3 else 0.5),
        ("tested * (tested * R)", lambda t: share_tested(t) ** 2),
    ],
)
def test_a_factor_applies_to_what_is_added_while_it_holds(formula, share):
    outcomes = {"all": {"final": formula}}
    study = decline({"cases": formula}, let={"seen": "tested * R"}, outcomes=outcomes)
    expected = added_up(share)
    np.testing.assert_allclose(episweep.simulate(study).cases, expected, rtol=1e-4)
    results = episweep.run(study)
    assert float(results["A"].projected) == pytest.approx(expected[-1], rel=1e-3)
    assert float(results["A"]["all"]) == pytest.approx(expected[-1], rel=1e-3)


@pytest.mark.parametrize("stochastic", [None, {"runs": 1}])
def test_an_event_counts_with_the_factor_of_its_time(stochastic):
    events = [{"at": 2.6, "from": "I", "to": "R", "amount": 100}]
    study = decline({"cases": "(1 if t >= 2.6 else p) * R"}, events=events)
    table = episweep.simulate(study | {"stochastic": stochastic}, {"g": 0})
    assert table.cases.iloc[-1] == pytest.approx(100)


@pytest.mark.parametrize(
    ("formula", "share"),
    [
        ("(0.2 if t < 0.5 else 1) * R", lambda t: 0.2 if t < 0.5 else 1),
        ("exp(-t / 2) * R", lambda t: np.exp(-t / 2)),
    ],
)
def test_with_chance_a_factor_may_change_within_a_day(formula, share):
    study = decline({"cases": formula}) | {"stochastic": {"runs": 4000}}
    study["parameters"]["g"] = 1
    cases = episweep.run(study)["A"].projected.values
    exact = integrate.quad(lambda t: share(t) * 1000 * np.exp(-t), 0, 12, points=[0.5])[0]
    assert abs(cases.mean() - exact) < 4 * cases.std() / 4000**0.5


def test_a_share_of_those_alive_is_accrued_and_an_average_over_time_is_not():
    table = episweep.simulate(decline({"share": "tested * R / (I + R)", "daily": "R / max(t, 1)"}))
    np.testing.assert_allclose(table.share, added_up(share_tested) / 1000, rtol=1e-5)
    np.testing.assert_allclose(table.daily, table.R / np.maximum(table.day, 1))


def test_a_level_a_sum_and_a_rate_keep_their_plain_meaning():
    flows = [{"from": "I", "to": "R", "rate": "g * I"}, {"to": "F", "rate": "fear"}]
    study = decline(
        {"ill": "tested * I", "more": "R + tested * t"},
        compartments=["I", "R", "F"],
        initial={"I": 1000, "R": 0, "F": 0},
        let={"fear": "tested * R"},
        transitions=flows,
    )
    assert not as_meant(episweep.load_study(study)).model.accrued


def test_a_factor_before_and_after_a_delay():
    delays = {
        "late": {"of": "R", "mean": 3, "sd": 1.5},
        "found": {"of": "tested * R", "mean": 3, "sd": 1.5},
    }
    study = decline({"after": "tested * late", "before": "found"}, delays=delays)
    table, delay = episweep.simulate(study), stats.gamma(4, scale=0.75)

    def late_flow(t):
        return integrate.quad(lambda u: 100 * np.exp(-0.1 * u) * delay.pdf(t - u), 0, t)[0]

    before = added_up(lambda t: share_tested(t) * delay.cdf(12 - t))[-1]
    assert table.before.iloc[-1] == pytest.approx(before, rel=1e-3)
    assert table.after.iloc[-1] == pytest.approx(added_up(share_tested, late_flow)[-1], rel=1e-3)


def test_strata_and_a_walk_in_the_kernel_and_the_reference():
    study = decline(
        {"cases": "sum(p * tested * R)"},
        strata={"age": ["young", "old"]},
        compartments={"I": ["age"], "R": ["age"]},
    )
    study["parameters"]["p"] = {"walk": 4, "first": "uniform(0.2, 0.8)", "sd": 0.2}
    study = observe_if_given(
        episweep.load_study(study | {"samples": 4}), ReadOnce(None), None
    ).study
    kernel = Kernel(study, study.regions[0])
    point = kernel.lattice.point(1)
    walk = [point[cell] for cell in study.cells["p"]]
    expected = 2 * added_up(lambda t: share_tested(t) * walk[int(t // 4)])
    np.testing.assert_allclose(kernel.trace(point, 12)["cases"][:, 0], expected, rtol=1e-5)
    reference = [now["cases"] for now in by_numpy(study, point | kernel.given, 12)]
    np.testing.assert_allclose(reference, expected, rtol=1e-5)


def test_with_chance_a_factor_weighs_each_move():
    study = decline({"cases": "tested * R"}) | {"stochastic": {"runs": 2}}
    table = episweep.simulate(study)
    weights = np.where(table.day > 5, 0.6, 0.2)
    np.testing.assert_allclose(table.cases, np.cumsum(weights * table.R.diff().fillna(0)))


def test_a_dated_share_does_not_distort_a_fit():
    table = episweep.run(CASES / "studies/share-in-observe.yaml").posterior().set_index("name")
    for name, truth in (("R", 0.95), ("I0", 5000)):
        assert table["q0.025"][name] < truth < table["q0.975"][name]


def test_a_scenario_does_not_rescale_the_past():
    study = decline({"ill": "I", "cases": "p * R"})
    table = episweep.run(study).scenarios(start=7, values={"p": 0.9}, outcome="cases")
    expected = [added_up(share)[-1] for share in (lambda t: 0.5, lambda t: 0.9 if t >= 6 else 0.5)]
    np.testing.assert_allclose(table.cases, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("exits", "counter"),
    [(["I / 10"], "p * I / 10"), (["g * I"], "p * leaving * I"), (["p * g * I"] * 2, "g * I / 2")],
)
def test_a_counter_counts_those_who_leave_the_last_stage_without_susceptibles_too(exits, counter):
    flows = [{"to": "I", "rate": "0 * g * I / 10"}, {"to": "R", "rate": counter}]
    flows += [{"from": "I", "rate": rate} for rate in exits]
    if len(exits) == 2:
        flows[-1]["rate"] = "(1 - p) * g * I"
    study = decline({"out": "R"}, stages={"I": 6}, transitions=flows, let={"leaving": "g"})
    expected = 500 * stats.gamma.cdf(np.arange(13), 6, scale=10 / 6)
    np.testing.assert_allclose(episweep.simulate(study).out, expected, rtol=1e-4, atol=1e-3)


def test_an_infection_from_nowhere_is_of_all_stages():
    flows = [{"to": "I", "rate": "3 * g * I"}, {"from": "I", "to": "R", "rate": "g * I"}]
    study = decline({"out": "R"}, stages={"I": 6}, transitions=flows, infected=["I"])
    assert episweep.simulate(study).R0[0] == pytest.approx(3)


@pytest.mark.parametrize(
    ("rate", "solver", "days"),
    [
        ("tested > 0.5", None, 7),
        ("t > 5", {"method": "euler", "step": 1}, 7),
        ("abs(t - 7) < 2", {"method": "euler", "step": 1}, 4),
        ("tested > 0.5", {"method": "euler", "discrete": True}, 8),
        ("t > 5", {"method": "euler", "discrete": True}, 6),
    ],
)
def test_a_change_acts_at_its_time_unless_the_scheme_is_the_model(rate, solver, days):
    study = decline({"days": "R"}, transitions=[{"to": "R", "rate": rate}]) | {"solver": solver}
    assert episweep.simulate(study).days.iloc[-1] == pytest.approx(days)
