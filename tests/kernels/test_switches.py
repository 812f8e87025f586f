"""A condition on time takes effect where it falls."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

import episweep
from episweep.kernels.kernel import Kernel
from episweep.kernels.numeric import reference
from episweep.study.loading import revise
from tests.support import assert_same_errors, counting_study, march, reference_cube, small_study

SOLVERS = [{"method": "euler", "step": 1}, {"method": "rk4", "step": 0.5}]


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS, ids=lambda x: x["method"])
@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("500 if c <= t < c + 0.1 else 0", 50),
        ("500 * (abs(t - c) < 0.05)", 50),
        ("10 if c / 7 > t / 7 else 0", 51),
        ("10 if max(0, 2 * (t - c)) > 1 else 0", 44),
        ("10 * (t >= c) - 10 * (t >= c + 0.2) + (not t < c + 0.3)", 6.6),
        ("10 if t**2 < c**2 else 0", 51),
        ("10 if sin(t * 3.141592653589793 / c) > 0 else 0", 51),
    ],
)
def test_a_pulse_moves_what_it_should(solver, rate, total):
    if solver["method"] == "euler" and "sin" in rate:
        rate = rate.replace(">", ">=")  # Euler decides at t = 0 itself
    study = counting_study(rate, {"c": 5.1}, solver=solver, horizon=10)
    assert episweep.simulate(study).deaths.iloc[-1] == pytest.approx(total, rel=1e-6)


def seir_kernel(solver, times):
    axes = {"t_I": [3, 5], "R0": [3, 4], "I0": 200, "alpha": [0.2, 0.5], "t_alpha": times}
    study = episweep.load_study(small_study(parameters=axes, solver=solver, precision="float64"))
    return Kernel(study, study.regions[0], {"deaths": np.arange(25.0) ** 2})


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS, ids=lambda x: x["method"])
def test_each_lane_has_its_own_switch_and_those_on_a_boundary_keep_their_bits(solver):
    mixed, plain = seir_kernel(solver, [3.3, 7, 7.01, 7.9, 12]), seir_kernel(solver, [7, 12])
    assert (mixed.alignment, plain.alignment) == ("instant", "day")
    errors = mixed.sweep(mixed.lattice.full_box).error
    assert_same_errors(errors, reference_cube(mixed)[0], 1e-8)
    np.testing.assert_array_equal(errors[..., [1, 4]], plain.sweep(plain.lattice.full_box).error)


def cir_kernel(solver):
    study = revise(episweep.load_study("spain-cir"), solver=solver)
    return Kernel(study, study.regions[0], {"deaths": np.arange(70.0) ** 2})


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS, ids=lambda x: x["method"])
@pytest.mark.parametrize("name", ["t_alpha", "first_infection", "t_lockdown"])
@settings(max_examples=20)
@given(time=st.integers(30, 180).map(lambda tenths: tenths / 10) | st.floats(3, 18))
def test_the_error_is_continuous_in_a_switch(solver, name, time):
    kernel = seir_kernel(solver, 7) if name == "t_alpha" else cir_kernel(solver)
    shifts = np.array([0, 1e-6, -1e-6, 1e-3, -1e-3, 0.1, -0.1])
    points = kernel.lattice.points(np.full(len(shifts), kernel.lattice.size // 2))
    errors = kernel.at(points | {name: time + 35 * (name == "t_lockdown") + shifts}).error
    slopes = np.abs(errors[1:] - errors[0]) / np.abs(shifts[1:])
    assert 0 < slopes[:4].max() < 3 * slopes[4:].max() + 0.01


def test_delays_are_cut_as_in_the_reference():
    kernel = cir_kernel(None)
    points = kernel.lattice.points(np.arange(0, kernel.lattice.size, 200_003))
    points["first_infection"] += np.linspace(0, 1, len(points["P"]))
    points["t_lockdown"] += 0.3
    values = {**points, "N": kernel.region.population}
    expected = reference.errors(kernel.study, values, kernel.targets)[0]
    assert_same_errors(kernel.at(points).error, expected, 1e-7)


def test_rk4_keeps_its_order_with_a_switch_inside_a_step():
    def slope(t, y, alpha):
        new = alpha * 0.8 * y[0] * y[2] / 1e6
        return [-new, new - y[1] / 6, y[1] / 6 - y[2] / 5, y[2] / 5]

    point = {"t_I": 5, "t_total": 11, "R0": 4, "I0": 200, "alpha": 0.3, "tau": 1, "t_alpha": 7.3}
    paths = [seir_kernel({"method": "rk4", "step": h}, 7).trace(point, 20) for h in (0.5, 0.25)]
    y = [paths[0][name][0, 0] for name in "SEIR"]
    for span, alpha in (((0, 7.3), 1), ((7.3, 20), 0.3)):
        y = integrate.solve_ivp(slope, span, y, "DOP853", args=(alpha,), rtol=1e-13, atol=1e-12).y[
            :, -1
        ]
    coarse, fine = (abs(path["R"][-1, 0] - y[3]) for path in paths)
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("dated", [False, True])
def test_refine_moves_a_switch(dated):
    axis = {"from": "2021-03-06", "to": "2021-03-16", "step": 1} if dated else list(range(5, 16))
    study = counting_study("100 if t < c else 10", {"c": axis})
    days = np.arange(1, 29)
    results = episweep.run(study, data=march(total_deaths=np.minimum(100 * days, 936 + 10 * days)))
    assert results.refine().c[0] == (
        pd.Timestamp("2021-03-11 09:36") if dated else pytest.approx(10.4)
    )


@pytest.mark.parametrize("rate", ["5 if t == 5 else 0", "(c != t - 1)", "hit", "5 <= t <= 5"])
def test_an_instant_is_refused(rate):
    study = counting_study(rate, {"c": 5})
    study["model"]["let"] = {"since": "t - c", "hit": "3 * (since == 0)"}
    with pytest.raises(episweep.InputError, match=r"rate: .*instant.*size if 5 <= t < 6 else 0"):
        episweep.simulate(study)


def test_comparing_a_switch_is_no_instant():
    study = counting_study("((t >= c) == 1) + (max(t, c) == c)", {"c": 5})
    assert episweep.simulate(study).deaths.iloc[-1] == pytest.approx(40)
