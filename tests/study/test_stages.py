"""`stages`, against the chain written out, and against what it must leave as it was."""

import numpy as np
import pytest
from scipy import stats

import episweep
from episweep import InputError
from episweep.study.writing import study_text

LEAVES = {"from": "I", "to": "R", "rate": "I / 4"}
INFECTS = {"from": "S", "to": "E", "rate": "beta * S * I / N"}


def study(transitions=None, **model):
    return {
        "model": {
            "compartments": ["S", "E", "I", "R", "C"],
            "infected": ["E", "I"],
            "parameters": ["beta"],
            "initial": {"S": "N - 100", "E": 100, "I": 0, "R": 0, "C": 0},
            "transitions": transitions
            or [INFECTS, {"from": "E", "to": "I", "rate": "E / 2"}, LEAVES],
            "observe": {"I": "I"},
            "stages": {"E": 2, "I": 3},
        }
        | model,
        "start": 0,
        "horizon": 60,
        "solver": {"method": "rk4", "step": 0.05},
        "parameters": {"beta": 0.5},
        "regions": [{"code": "A", "population": 10**6}],
    }


def test_the_stay_is_gamma_distributed_with_the_same_mean():
    table = episweep.simulate(study(), {"beta": 0})
    np.testing.assert_allclose(table.E, 100 * stats.gamma.sf(table.day, 2, scale=1), atol=1e-4)
    np.testing.assert_allclose(table.I, table.I_1 + table.I_2 + table.I_3)
    assert table.I.sum() == pytest.approx(400, rel=0.01)


WAYS = {
    "two ends": [INFECTS, {"from": "E", "rate": "0.5 * E"}, {"to": "I", "rate": "E / 2"}, LEAVES],
    "the sum for N": [
        INFECTS | {"rate": "beta * S * I / (S + E + I + R)"},
        {"from": "E", "to": "I", "rate": "E / 2"},
        LEAVES,
    ],
    "two ways out": [
        INFECTS,
        {"from": "E", "to": "I", "rate": "E / 2"},
        LEAVES | {"rate": "0.1 * I"},
        LEAVES | {"rate": "leaving - 0.1 * I"},
    ],
}


@pytest.mark.parametrize("way", WAYS)
def test_r0_and_the_epidemic_do_not_depend_on_how_it_is_written(way):
    plain = episweep.simulate(study())
    table = episweep.simulate(study(WAYS[way], let={"leaving": "I / 4"}))
    assert table.R0[0] == pytest.approx(2)
    np.testing.assert_allclose(table[["I", "Rt"]], plain[["I", "Rt"]], rtol=1e-7)


@pytest.mark.parametrize(("rate", "like"), [("0.3 * I / 4", "R"), ("0.3 * I", None)])
def test_a_counter_follows_those_who_leave_and_shedding_all_stages(rate, like):
    given = study()
    given["model"]["transitions"].append({"to": "C", "rate": rate})
    table = episweep.simulate(given)
    shed = np.cumsum(table.I) - table.I / 2
    np.testing.assert_allclose(table.C[20:], 0.3 * (table[like] if like else shed)[20:], rtol=5e-3)


def test_without_susceptibles_every_stage_infects():
    def branching(rate):
        flows = [{"to": "E", "rate": rate}, {"from": "E", "to": "I", "rate": "E / 2"}, LEAVES]
        return episweep.simulate(study(flows))

    np.testing.assert_allclose(branching("4 * beta * I / 4").I, branching("beta * I").I)
    assert branching("4 * beta * I / 4").R0[0] == pytest.approx(2)


def test_with_strata_and_moves_between_them():
    def ages(**more):
        flows = [
            INFECTS | {"rate": "beta * S * sum(I) / N"},
            {"from": "E", "to": "I", "rate": "E / 2"},
            LEAVES,
            {"from": "I[young]", "to": "I[old]", "rate": "I[young] / 9"},
        ]
        model = {"strata": {"age": ["young", "old"]}, "compartments": {x: ["age"] for x in "SEIRC"}}
        initial = {"S": "N / 2 - 50", "E": 50, "I": 0, "R": 0, "C": 0}
        return episweep.simulate(study(flows, **model, initial=initial, **more))

    table = ages()
    np.testing.assert_allclose(table["I[young]"] + table["I[old]"], episweep.simulate(study()).I)
    assert table.R0[0] == pytest.approx(ages(stages={}).R0[0])
    assert table["I[old]"][30] > 1.3 * table["I[young]"][30]


def test_a_store_keeps_the_chain_and_answers_for_the_sum():
    results = episweep.run(study() | {"parameters": {"beta": [0.4, 0.5]}})
    assert episweep.load_study(study_text(results.study)).model == results.study.model
    assert results.bands(name="I")["max"][30] == pytest.approx(episweep.simulate(study()).I[30])
    assert results.scenarios(multiply={"beta": 0.5}).peak[1] > 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stages": {"X": 2}}, r"stages\.X: unknown compartment"),
        ({"stages": {"I": 2.5}}, "whole number from 1 to 50"),
        ({"stages": {"R": 2}}, "nothing leaves R"),
        ({"let": {"I_2": "1"}}, "would be called I_2"),
        ({"events": [{"at": "3", "from": "I", "amount": 1}]}, "an event takes people from I"),
        (
            {"transitions": [INFECTS, LEAVES | {"rate": "min(I, 9)"}], "stages": {"I": 2}},
            "I times a rate",
        ),
    ],
)
def test_what_cannot_have_stages(changes, message):
    with pytest.raises(InputError, match=message):
        episweep.load_study(study(**changes))
