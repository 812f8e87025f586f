"""Delays that use their own past, daily chances, and delays of delays."""

import numpy as np
import pytest
from scipy import linalg

import episweep
from episweep import InputError
from episweep.kernels.numeric import reference
from episweep.kernels.numeric.reproduction import growth_rate
from tests.kernels.test_gradients import assert_matches_differences, kernel_of, some_points
from tests.studies.renewal import growth_of
from tests.support import assert_same_errors, repeats

pytestmark = pytest.mark.slow

GENERATION = np.array([0, 0.2, 0.5, 0.3])
TO_ADMISSION = [0.1, 0.2, 0.4, 0.3]
STAY = [0, 0, 0.5, 0.5]
R = {"R[2021-03-01]": 1.5, "R[2021-03-08]": 0.7, "R[2021-03-15]": 1.2}
R_BY_DAY = np.repeat(list(R.values()), 7)


def renewal(infectious, **changes):
    model = {
        "compartments": ["C"],
        "parameters": ["R", "imports", "t_generation"],
        "let": {"infections": "R * infectious + imports"},
        "delays": {
            "infectious": {"of": "infections", **infectious},
            "admitted": {"of": "C", "days": TO_ADMISSION},
            "discharged": {"of": "admitted", "days": STAY},
        },
        "initial": {"C": 0},
        "transitions": [{"to": "C", "rate": "infections"}],
        "observe": {"cases": "admitted", "beds": "admitted - discharged"},
    }
    walk = {"walk": 7, "first": "lognormal(0, 0.2)", "sd": 0.1}
    return {
        "model": model | changes.pop("model", {}),
        "start": "2021-02-28",
        "horizon": 21,
        "loss": {"name": "least-squares", "observables": ["cases", "beds"]},
        "parameters": {"R": walk, "imports": [2, 5], "t_generation": [3, 4]},
        "samples": 8,
        "regions": [{"code": "A", "population": 10**6}],
    } | changes


def simulated(study):
    return episweep.simulate(study, R | {"imports": 5, "t_generation": 4})


def test_daily_chances_give_the_renewal_equation():
    infections = [0, 0, 0]
    for r in R_BY_DAY:
        infections.append(r * GENERATION[1:] @ infections[:-4:-1] + 5)
    total = np.cumsum(infections[2:])
    admitted = np.convolve(total, TO_ADMISSION)[:22]
    beds = admitted - np.convolve(admitted, STAY)[:22]

    table = simulated(renewal({"days": GENERATION.tolist()}))
    np.testing.assert_allclose(table[["C", "cases", "beds"]].T, [total, admitted, beds], atol=1e-9)


def test_a_gamma_interval_gives_the_chain_of_compartments_that_it_stands_for():
    """An interval of shape 4 is four stages, of which the last infects."""
    state = np.array([0, 0, 0, 0, 0, 1.0])  # the stages, all infections, and the source of imports
    total = [0]
    for r in R_BY_DAY:
        rates = np.diag([-1.0, -1, -1, -1, 0, 0]) + np.diag([1.0, 1, 1, 0, 0], -1)
        rates[[0, 4], 3] = r
        rates[[0, 4], 5] = 5
        state = linalg.expm(rates) @ state
        total.append(state[4])
    table = simulated(renewal({"mean": "t_generation", "sd": 2}))
    np.testing.assert_allclose(table.C, total, rtol=2e-4)


def by_age(study):
    model = study["model"]
    model |= {"strata": {"age": ["young", "old"]}, "compartments": {"C": ["age"]}}
    model |= {"inputs": {"contacts": ["age", "age"]}}
    model["let"] = {"infections": "R * (contacts @ infectious) + imports"}
    return study | {"inputs": {"contacts": [[0.7, 0.2], [0.4, 0.5]]}}


@pytest.mark.parametrize("form", repeats(["rk4", "euler", "strata"], always=["rk4", "strata"]))
def test_the_kernel_equals_the_reference_and_has_its_gradient(form):
    solver = {"method": "rk4" if form == "rk4" else "euler", "step": 0.5}
    study = renewal({"mean": "t_generation", "sd": "t_generation * 0.8"}, solver=solver)
    kernel = kernel_of(by_age(study) if form == "strata" else study)
    points = some_points(kernel)
    expected, _ = reference.errors(kernel.study, points | kernel.given, kernel.targets)
    assert_same_errors(kernel.at(points).error, expected)
    assert assert_matches_differences(kernel, kernel.rows).all()


@pytest.mark.parametrize(("has_strata", "radius"), [(False, 1), (True, 0.9)])
def test_rt_leaves_out_the_imported_and_growth_solves_euler_lotka(has_strata, radius):
    study = renewal({"days": GENERATION.tolist()}, horizon=70)
    study["parameters"]["R"] = [1, 2]
    kernel = kernel_of(by_age(study) if has_strata else study)
    points = {"R": np.array([0.5, 1.6]), "imports": np.full(2, 5.0), "t_generation": np.ones(2)}
    end = kernel.at_horizon(points)
    np.testing.assert_allclose(end["Rt"], radius * points["R"])
    # Below 1, the imports hold the infections steady.
    expected = [0, growth_of(1.6 * radius, GENERATION)]
    np.testing.assert_allclose(growth_rate(end, kernel.study.scheme), expected, atol=1e-5)


@pytest.mark.parametrize("population", [None, 1000])
def test_the_built_in_model_runs_short_of_people_if_it_knows_how_many(population):
    study = {"model": "renewal", "start": "2021-02-28", "horizon": 150}
    study["parameters"] = {"R": 2, "I0": 0.01, "t_generation": 5, "sd_generation": 2}
    table = episweep.simulate(study | {"regions": [{"code": "A", "population": population}]})
    if population:  # the final size solves z = 1 − exp(−2 z)
        assert table.C.iloc[-1] == pytest.approx(796.8, rel=0.01)
    else:
        new = np.diff(table.cases)
        assert np.log(new[-1] / new[-2]) == pytest.approx((2 ** (4 / 25) - 1) * 5 / 4, rel=1e-3)


@pytest.mark.parametrize(
    ("infectious", "changes", "message"),
    [
        ({"days": [0, 0.5, 0.3]}, {}, "add up to 0.8"),
        ({"days": [0.5, 0.5]}, {}, "Put a 0 before"),
        ({"days": [0, 1], "mean": 3}, {}, "give `mean` and `sd`, or `days`"),
        ({"days": [0, 1]}, {"solver": "rk4"}, "moves in whole days"),
        ({"mean": 3, "sd": 1}, {"stochastic": {"runs": 5}}, "remove `stochastic`"),
    ],
)
def test_what_is_refused(infectious, changes, message):
    with pytest.raises(InputError, match=message):
        episweep.load_study(renewal(infectious, **changes))
