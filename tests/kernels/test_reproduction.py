"""R0 and R(t) of models that say one thing in different ways."""

import numpy as np
import pytest

import episweep
from episweep.kernels.kernel import Kernel
from tests.studies.strata import aged_study
from tests.support import case

INFECTION, RECOVERY = ("S", "E", "beta * S * I / N"), ("I", "R", "I / 4")


def study(transitions, infected=("E", "I"), compartments="SEIR", **values):
    values = {"beta": 0.6} | values
    model = {
        "compartments": list(compartments),
        "infected": list(infected),
        "parameters": list(values),
        "initial": dict.fromkeys(compartments, 0) | {compartments[0]: "N - 10", "I": 10},
        "transitions": [dict(zip(("from", "to", "rate"), x, strict=True)) for x in transitions],
        "observe": {"cases": "I"},
    }
    regions = [{"code": "A", "population": 100_000}]
    return {"model": model, "start": 0, "horizon": 120, "parameters": values, "regions": regions}


def test_the_usual_denominator_gives_the_usual_number():
    curves = episweep.simulate(case("rt-denominator"))
    np.testing.assert_allclose(curves.Rt, 4 * curves.S / 100_000, rtol=1e-9)


@pytest.mark.slow
def test_a_denominator_with_strata():
    given, point = aged_study(), {"beta": 0.06, "t_seed": 2, "seen": 1}
    force = given["model"]["let"]["force"].replace("/ size", "/ sum(S + I + R, vaccine)")
    summed = aged_study({"let": {"force": force}})
    first, second = (episweep.simulate(x, point) for x in (given, summed))
    np.testing.assert_allclose(first.Rt, second.Rt, rtol=1e-8)


@pytest.mark.parametrize(
    ("latency", "r0"),
    [
        ([("E", None, "E / 2"), (None, "I", "E / 2")], 2.4),
        ([("E", None, "sigma * E"), (None, "I", "E * sigma")], 2.4),
        ([("E", None, "(sigma + mu) * E"), (None, "I", "sigma * E")], 2.4 * 0.5 / 0.6),
        ([("E", None, "sigma * E"), (None, "I", "p * sigma * E")], 2.4 * 0.25),
    ],
)
@pytest.mark.parametrize(
    "infection", [[INFECTION], [("S", None, INFECTION[2]), (None, *INFECTION[1:])]]
)
def test_a_flow_written_as_two_transitions(infection, latency, r0):
    given = study([*infection, *latency, RECOVERY], sigma=0.5, mu=0.1, p=0.25)
    assert episweep.simulate(given, days=0).R0[0] == pytest.approx(r0, rel=1e-9)


def test_a_branching_process_of_one_ended_transitions():
    flows = [
        (None, "E", "r * I / 4"),
        ("E", None, "E / 2"),
        (None, "I", "E / 2"),
        ("I", None, "I / 4"),
    ]
    assert episweep.simulate(study(flows, r=2.4), days=0).R0[0] == pytest.approx(2.4)


@pytest.mark.parametrize("infected", [["I"], ["E"], ["E", "I"], ["E", "A", "I"]])
def test_an_incomplete_list_of_the_infected_is_completed_with_a_warning(infected, caplog):
    flows = [
        ("S", "E", "beta * S * (I + A / 2) / N"),
        ("E", "I", "E / 4"),
        ("E", "A", "E / 4"),
        RECOVERY,
        ("A", "R", "A / 4"),
        ("R", "S", "R / 100"),
    ]
    curves = episweep.simulate(study(flows, infected, "SEAIR"), days=0)
    assert curves.R0[0] == pytest.approx(1.8, rel=1e-9)
    assert ("leaves out" in caplog.text) == (len(infected) < 3)


@pytest.mark.parametrize(
    "rate",
    [
        "beta * S * I / (S + I + R)",
        "beta * S * I * (S + I + R) ** -1",
        "beta * (N - I - R) * I / N",
        "beta * S * I / N / (1 + I / 2000)",
        "beta * S * I / N * exp(-I / 5000)",
        "S * (1 - exp(-beta * I / N))",
        "beta * S * I ** 0.9 / N",
    ],
)
def test_the_infected_grow_exactly_when_the_number_exceeds_1(rate):
    given = episweep.load_study(study([("S", "I", rate), RECOVERY], ["I"], "SIR"))
    path = Kernel(given, given.regions[0]).trace({"beta": 0.6}, 120)
    np.testing.assert_allclose(path["Rt"], path(rate) / path(RECOVERY[2]), rtol=1e-6)
    assert path["Rt"].min() < 1 < path["Rt"].max()


def test_a_number_that_contradicts_the_growth_rate_is_left_undefined():
    """I multiplies by a flow that is no new infection, so the infected grow whatever beta is."""
    flows = [("S", "E", "beta * S * I / N"), ("E", "I", "E / 2"), RECOVERY, ("I", None, "-I / 2")]
    assert np.isnan(episweep.simulate(study(flows, beta=0.01), days=0).R0[0])
