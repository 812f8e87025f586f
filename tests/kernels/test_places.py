"""Sparse matrices and moves, against SciPy, dense matrices, and the exact chain."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import episweep
from episweep.core import limits
from episweep.kernels.kernel import Kernel
from episweep.kernels.numeric import reference, reproduction
from tests.studies.chance import kernel_of
from tests.studies.places import Network, reporting_towns, towns
from tests.support import assert_same_errors, reference_cube

pytestmark = pytest.mark.slow

DENSE = {"travellers": {"path": "grid.csv"}}


@pytest.fixture
def network():
    network = Network(12).write()
    grid = pd.DataFrame(network.flows.toarray(), network.names, network.names)
    grid.to_csv("grid.csv")
    return network


def simulated(study, name, **options):
    return episweep.simulate(study, **options).filter(regex=rf"^{name}\[").to_numpy()


@pytest.mark.parametrize("inputs", [None, DENSE], ids=["sparse", "dense"])
def test_moves_agree_with_scipy(network, inputs):
    exact = network.solve(0.6, 40)
    for name, expected in zip("SIR", exact, strict=False):
        np.testing.assert_allclose(simulated(towns(inputs=inputs), name), expected, 1e-4, 1e-3)


def test_a_dated_matrix_holds_from_each_of_its_dates(network):
    later = Network(12, seed=1).flows
    dated = {"2024-01-02": network.long(), "2024-01-12": network.long(later)}
    pd.concat(dated, names=["date", "row"]).droplevel("row").to_csv("travel.csv")
    study = towns({"inputs": {"travellers": ["t", "town", "town"]}})
    exact = network.solve(0.6, 40, lambda day: later if day >= 11 else network.flows)
    np.testing.assert_allclose(simulated(study, "R"), exact[2], 1e-4, 1e-3)


@pytest.mark.parametrize(
    ("formula", "is_sparse"),
    [
        ("travellers @ (I / size)", True),
        ("transpose(travellers) @ (I / size)", True),
        ("(beta * travellers / 3) @ (I / size)", True),
        ("(travellers / size) @ I * (travellers @ 1) / sum(travellers)", True),
        ("(travellers + transpose(travellers)) @ (I / size)", True),
        ("(sqrt(travellers) * (S < 1.5e5)) @ (I / size)", True),
        ("(travellers * exp(-grid / 900)) @ (I / size)", True),
        ("(travellers if t < 9.5 else 0) @ (I / size)", True),
        ("transpose(travellers * S / size) @ (I / size)", True),
        ("travellers ** (2 / 3) @ (I / size)", True),
        ("((travellers > 0) * travellers**beta) @ (I / size)", True),
        ("travellers ** (beta - 0.6) @ (I / size)", False),
        ("(travellers + 1) @ (I / size)", False),
        ("exp(-travellers) @ (I / size)", False),
        ("travellers['town 0', 'town 1'] * I['town 0'] / size", False),
    ],
)
def test_a_sparse_matrix_means_what_a_dense_one_does(network, formula, is_sparse):
    infection = {"from": "S", "to": "I", "rate": f"beta * S / size * (I + 0.1 * ({formula}))"}
    model = {
        "inputs": {"grid": ["town", "town"]},
        "transitions": [infection, {"from": "I", "to": "R", "rate": "I / 4"}],
        "moves": [],
    }
    paths = []
    for inputs in ({}, DENSE):
        kernel = kernel_of(towns(model, inputs | {"grid": "grid.csv"}, solver={"step": 0.5}))
        assert bool(kernel.study.model.pairs) == (is_sparse and not inputs)
        paths.append(kernel.trace({"beta": 0.6}, 20)["R"][-1, 0])
        *_, in_numpy = reference.integrate(kernel.study, kernel.given | {"beta": 0.6}, 20)
        np.testing.assert_allclose(paths[-1], in_numpy["R"], rtol=1e-9)
    assert (paths[0] > 0).sum() > 1
    np.testing.assert_allclose(*paths, rtol=1e-10)


def aged_towns(**changes):
    """Only the young travel much, and the infected are in two stages."""
    model = {
        "strata": {"age": ["young", "old"]},
        "compartments": {name: ["age", "town"] for name in "SIR"},
        "stages": {"I": 2},
        "inputs": {"mobile": ["age"]},
        "initial": {"S": "(size - seed) / 2", "I": "seed / 2", "R": 0},
        "transitions": [
            {"from": "S", "to": "I", "rate": "beta * S * sum(I, age) / size"},
            {"from": "I", "to": "R", "rate": "I / 4"},
        ],
        "moves": [{"of": ["S", "I", "R"], "by": "mobile * travellers", "per": "size"}],
    }
    return towns(model, {"mobile": [2, 0]} | changes.pop("inputs", {}), **changes)


def test_places_cross_with_age_groups(network):
    sparse, dense = (episweep.simulate(aged_towns(inputs=x)) for x in ({}, DENSE))
    pd.testing.assert_frame_equal(sparse, dense, rtol=1e-8)
    for age, moves in (("young", True), ("old", False)):
        people = sparse.filter(regex=rf"^(S|I_\d|R)\[{age},town 3\]").sum(axis=1)
        assert (people.max() - people.min() > 1) == moves


def test_a_scenario_moves_each_age_alike(network):
    study = aged_towns()
    study["model"]["moves"][0]["by"] = "travellers"
    results = episweep.run(study, "towns.zarr")
    table = results.scenarios(start="2024-01-02", multiply={"beta": 0.5})
    halved = episweep.simulate(study, {"beta": 0.3}).recovered.iloc[-1]
    assert table.recovered[1] == pytest.approx(halved, rel=1e-3)


def test_a_place_without_people_moves_nobody():
    study = hamlets(100, None, is_sparse=True)
    study["model"]["moves"][0]["per"] = "size"
    study["inputs"]["travellers"]["values"] = {"a": {"b": 5}}
    people = sum(simulated(study, name) for name in "SIR")
    np.testing.assert_allclose(people.sum(axis=1), 100)
    np.testing.assert_allclose(people[-1], [100 * np.exp(-0.15), 100 * -np.expm1(-0.15), 0], 1e-4)


def test_the_source_does_not_grow_with_the_places():
    lines = []
    for count in (20, 600):
        Network(count).write()
        data = {"simulate": {"truth": {"beta": 0.5}}}
        kernel = kernel_of(reporting_towns([0.4, 0.6], data=data, horizon=10, solver={"step": 1}))
        assert np.isfinite(kernel.sweep(kernel.lattice.full_box).error).all()
        lines.append([call.source.count("\n") for call in kernel._calls.values()])
    assert lines[0] == lines[1]


def test_errors_and_gradients_by_place(network):
    data = {"simulate": {"truth": {"beta": 0.5, "seen": 0.3, "cut": 1}}}
    study = reporting_towns("uniform(0.4, 0.7)", ["town"], data=data, samples=8)
    study["model"]["parameters"]["cut"] = []
    study["model"]["moves"][0]["by"] = "cut * travellers"
    study["parameters"] |= {"cut": [0.5, 1], "seen": [0.2, 0.3]}
    kernel = kernel_of(study | {"precision": "float64"})
    assert kernel.inner == ("seen",)
    assert_same_errors(kernel.sweep(kernel.lattice.full_box).error, reference_cube(kernel)[0])

    points = kernel.lattice.points(np.arange(3))
    _, slopes = kernel.gradient(points, kernel.rows)
    for name, slope in zip(kernel.rows, slopes.T, strict=True):
        above, below = (kernel.at(points | {name: points[name] + h}).error for h in (1e-6, -1e-6))
        np.testing.assert_allclose(slope, (above - below) / 2e-6, rtol=1e-5, atol=1e-2)


RATES = np.array([[0.7, 0.3, 0.1], [0, 0, 0.5], [0.2, 0, 0]])  # the diagonal means nothing
HAMLETS = ["a", "b", "c"]


def hamlets(people, stochastic, is_sparse, beta=0.0):
    """Three places, of which the first has all the people and one who is ill."""
    rates = {"values": RATES} | ({"otherwise": 0} if is_sparse else {})
    model = {
        "strata": {"town": HAMLETS},
        "transitions": [
            {"from": "S", "to": "I", "rate": "beta * S * I"},
            {"from": "I", "to": "R", "rate": "I / 4"},
        ],
        "moves": [{"of": ["S", "I", "R"], "by": "travellers"}],
    }
    inputs = {"size": [people, 0, 0], "seed": [1, 0, 0], "travellers": rates}
    return towns(model, inputs, horizon=3, stochastic=stochastic, parameters={"beta": beta})


def at_the_end(study):
    kernel = kernel_of(study)
    finals = kernel.sweep(kernel.lattice.full_box).finals
    return np.stack([finals[name] for name in "SIR"], axis=1)  # [run, compartment, place]


def generator_of_one():
    moves = RATES - np.diag(np.diag(RATES))
    return moves - np.diag(moves.sum(axis=1))


@pytest.mark.parametrize("is_sparse", [True, False], ids=["sparse", "dense"])
def test_an_outbreak_in_three_places_is_the_exact_chain(is_sparse):
    """The master equation of three people, each in one of three states and places."""
    beta, runs = 0.8, 40_000
    states = [x for x in product(range(4), repeat=9) if sum(x) == 3]
    numbers = {state: number for number, state in enumerate(states)}
    generator = np.zeros((len(states), len(states)))

    def add(state, source, target, rate):
        new = np.reshape(state, (3, 3)).copy()
        new[source] -= 1
        new[target] += 1
        if rate:
            generator[numbers[state], numbers[tuple(new.ravel())]] += rate
            generator[numbers[state], numbers[state]] -= rate

    for state, place in product(states, range(3)):
        people = np.reshape(state, (3, 3))[:, place]
        add(state, (0, place), (1, place), beta * people[0] * people[1])
        add(state, (1, place), (2, place), people[1] / 4)
        for kind, other in product(range(3), set(range(3)) - {place}):
            add(state, (kind, place), (kind, other), people[kind] * RATES[place, other])
    exact = linalg.expm(3 * generator)[numbers[2, 0, 0, 1, 0, 0, 0, 0, 0]]

    ends = at_the_end(hamlets(3, {"runs": runs}, is_sparse, beta)).reshape(runs, 9).astype(int)
    counts = np.bincount([numbers[tuple(end)] for end in ends], minlength=len(states))
    is_possible = exact > 1e-12
    assert not counts[~is_possible].any()
    assert stats.chisquare(counts[is_possible], runs * exact[is_possible]).pvalue > 1e-3


@pytest.mark.parametrize("is_sparse", [True, False], ids=["sparse", "dense"])
@pytest.mark.parametrize("discrete", [False, True], ids=["leaps", "daily"])
def test_many_people_spread_as_a_multinomial_and_none_is_lost(is_sparse, discrete):
    people, runs = 100_000, 4000
    stochastic = {"runs": runs} | ({"step": 1, "discrete": True} if discrete else {})
    ends = at_the_end(hamlets(people + 1, stochastic, is_sparse))
    assert (ends == ends.round()).all()
    assert (ends.sum(axis=(1, 2)) == people + 1).all()

    generator = generator_of_one()
    chances = linalg.expm(3 * generator)[0]
    if discrete:
        leaving = -np.diag(generator)[:, None]
        one_day = np.eye(3) - generator / leaving * np.expm1(-leaving)
        chances = np.linalg.matrix_power(one_day, 3)[0]
    variance = people * chances * (1 - chances)
    susceptible = ends[:, 0]
    assert (abs(susceptible.mean(axis=0) - people * chances) < 4 * np.sqrt(variance / runs)).all()
    np.testing.assert_allclose(susceptible.var(axis=0), variance, rtol=0.08)


@pytest.mark.parametrize("make", [towns, aged_towns])
def test_large_epidemics_with_chance_follow_the_equations(network, make):
    inputs = {"seed": {"values": {"town 0": 5000}, "otherwise": 0}}
    kernel = kernel_of(make(inputs=inputs, stochastic={"runs": 64}))
    block = kernel.sweep(kernel.lattice.full_box)
    everyone = sum(block.finals[name] for name in kernel.study.model.compartments)
    assert np.ptp(everyone.reshape(64, -1).sum(axis=1)) == 0
    expected = simulated(make(inputs=inputs), "R")[-1]
    np.testing.assert_allclose(block.finals["R"].mean(axis=0).ravel(), expected, rtol=0.02)


def test_an_epidemic_does_not_depend_on_its_neighbours_in_the_block(network):
    kernel = kernel_of(towns(stochastic={"runs": 20}, horizon=15))
    together = kernel.sweep(kernel.lattice.full_box).finals["R"]
    alone = Kernel(kernel.study, kernel.region).trace({"beta": 0.6, "run": 13}, 15)["R"]
    np.testing.assert_array_equal(alone[-1, 0], together[13])


@pytest.mark.parametrize("model", [towns, aged_towns])
def test_rt_of_many_places_is_that_of_the_dense_matrix(network, monkeypatch, model):
    dense = episweep.simulate(model(horizon=70, solver={"step": 0.25}))
    monkeypatch.setattr(limits, "INFECTED_IN_A_MATRIX", 1)
    assert "Rt" not in episweep.simulate(model())
    results = episweep.run(model(horizon=70, solver={"step": 0.25}), "towns.zarr")
    assert dense.Rt.iloc[0] > 2 > 1 > dense.Rt.iloc[-1]
    np.testing.assert_allclose(results.bands(name="Rt")["q0.5"], dense.Rt, rtol=1e-4)
    np.testing.assert_allclose(results.query(outcome="R0")["mean"], dense.R0[0], rtol=1e-4)


@pytest.mark.parametrize("stochastic", [None, {"runs": 1, "step": 1, "discrete": True}])
def test_r0_and_growth_of_600_places_are_scipys_eigenvalues(stochastic):
    network = Network(600).write()
    beta = np.random.default_rng(0).uniform(0.3, 0.7, 600)
    infection = {"from": "S", "to": "I", "rate": "beta * local * S * I / size"}
    model = {
        "inputs": {"local": ["town"]},
        "transitions": [infection, {"from": "I", "to": "R", "rate": "I / 4"}],
    }
    kernel = kernel_of(towns(model, {"local": beta}, stochastic=stochastic, horizon=1))
    rates = (network.flows / network.size[:, None]).toarray()
    leaving = rates.sum(axis=1) + 0.25
    transitions = (np.diag(leaving) - rates.T) * (
        -np.expm1(-leaving) / leaving if stochastic else 1
    )
    start = kernel.end({"beta": 1.0, "S": network.size, "I": np.zeros(600), "R": np.zeros(600)})
    expected = np.abs(linalg.eigvals(np.diag(beta) @ linalg.inv(transitions))).max()
    np.testing.assert_allclose(start["R0"], expected, rtol=1e-6)
    if not stochastic:
        growth = linalg.eigvals(np.diag(beta) - transitions).real.max()
        np.testing.assert_allclose(
            reproduction.growth_rate(start, kernel.study.scheme), growth, 1e-5
        )
