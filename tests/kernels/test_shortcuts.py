"""What only makes a kernel faster must change no result."""

import itertools

import numpy as np
import pytest

import episweep
from episweep.kernels.kernel import Kernel
from episweep.kernels.llvm.processor import HARDWARE_WIDTH
from episweep.kernels.screening import Screened
from episweep.kernels.symbolic import algebra
from episweep.kernels.symbolic.positivity import prove_positive
from episweep.kernels.workspace import Workspace

RATES = {"beta": [-0.3, 0.4, 3.0, 9.0], "sigma": [-0.1, 0.3, 1, 1.6], "gamma": [0.2, 0.6, 1.2]}
DAYS = 30


def seir(recovery="gamma * I"):
    parameters = RATES | {"later": [0.5, 1.9], "E0": [-1, 50], "c": 4}
    model = {
        "compartments": ["S", "E", "I", "R"],
        "parameters": list(parameters),
        "initial": {"S": "N - 60", "E": "E0", "I": 10, "R": 0},
        "transitions": [
            {"from": "S", "to": "E", "rate": "beta * S * I / N"},
            {"from": "E", "to": "I", "rate": "(later if t >= c else 1) * sigma * E"},
            {"from": "I", "to": "R", "rate": recovery},
            {"from": "I", "rate": "0.5 * I"},
        ],
        "observe": {"left": "S"},
    }
    return kernel_of(model, parameters, {"method": "euler", "step": 1, "discrete": True})


def kernel_of(model, parameters, solver):
    study = {"model": model, "parameters": parameters, "solver": solver, "precision": "float64"}
    study |= {"start": 0, "fit_until": 8, "horizon": DAYS, "loss": "least-squares"}
    study |= {"data": {"path": "unread.csv"}, "regions": [{"code": "A", "population": 10_000}]}
    study = episweep.load_study(study)
    return Kernel(study, study.regions[0], {"left": np.full(9, 9000.0)})


def days_below_zero(beta, sigma, gamma, later, exposed):
    """The same difference equations, written apart."""
    s, e, i, r = 10_000 - 60, exposed, 10, 0
    days = []
    for day in range(DAYS + 1):
        if not all(x >= -1e-5 for x in (s, e, i, r)):
            days.append(day)
        infected = beta * s * i / 10_000
        ill = (later if day >= 4 else 1) * sigma * e
        s, e, i, r = s - infected, e + infected - ill, i + ill - (gamma + 0.5) * i, r + gamma * i
    return days


def test_only_the_susceptible_need_watching_and_an_odd_rate_spoils_its_ends():
    def proved(kernel):
        ranks = dict.fromkeys(kernel.system.state, algebra.STATE) | {"t": algebra.TIME}
        return prove_positive(kernel.system, ranks).compartments

    assert proved(seir()) == ["E", "I", "R"]
    assert proved(seir("gamma * (I - 3)")) == ["E"]
    assert proved(seir("gamma * cos(t) * I")) == ["E"]
    assert proved(seir("gamma * E")) == ["E", "R"]


def test_a_compartment_that_is_negative_for_a_single_day_is_seen():
    kernel = seir()
    points = list(itertools.product(*kernel.lattice.axes.values()))
    below_zero = [days_below_zero(*map(float, point)) for point in points]
    assert any(days and days[0] > 0 and DAYS not in days for days in below_zero)
    is_valid = np.array([not days for days in below_zero])
    assert is_valid.any()

    errors = kernel.sweep(kernel.lattice.full_box).error.ravel()
    np.testing.assert_array_equal(np.isfinite(errors), is_valid)
    # Alone in its block, a point cannot profit from a doubt about its neighbours.
    alone = [kernel.at(kernel.lattice.points(np.array([i]))).error[0] for i in range(len(points))]
    np.testing.assert_array_equal(np.isfinite(alone), is_valid)


@pytest.mark.parametrize("switch", [[3, 5], [2.3, 4, 4.6]], ids=["on days", "within steps"])
def test_three_vectors_give_the_bits_of_two(switch):
    model = {
        "compartments": ["S", "I", "R"],
        "parameters": ["beta", "gamma", "c", "seen"],
        "initial": {"S": "N - 10", "I": 10, "R": 0},
        "transitions": [
            {"from": "S", "to": "I", "rate": "(0.6 if t >= c else 1) * beta * S * I / N"},
            {"from": "I", "to": "R", "rate": "gamma * I"},
        ],
        "observe": {"left": "seen * S"},
        "outcomes": {"peak_day": {"peak_day": "I"}},
    }
    parameters = {"beta": [0.3, 0.9, 1.4, 2, 90], "gamma": [-0.1, 0.2, 0.3, 0.4, 0.5]}
    parameters |= {"c": switch, "seen": [-1, 0.8, 0.9, 1]}
    narrow = kernel_of(model, parameters, {"step": 0.5})
    box = narrow.lattice.full_box
    expected = narrow.sweep(box)
    wide = kernel_of(model, parameters, {"step": 0.5})
    wide.__dict__["box_width"] = 3 * HARDWARE_WIDTH

    found = wide.sweep(box)
    assert 0 < np.isfinite(expected.error).mean() < 0.75
    np.testing.assert_array_equal(found.error, expected.error)
    np.testing.assert_equal(found.finals, expected.finals)

    ceiling = np.sort(expected.error, axis=None)[15]
    kept = Screened(wide, ceiling, wide.inner).sweep(box, Workspace())
    assert sorted(kept.indices) == np.flatnonzero(expected.error < ceiling).tolist()
