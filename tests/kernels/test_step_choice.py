"""Unless a study states its step, episweep takes the longest that is safe."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import integrate, stats

import episweep
from episweep.kernels import step_trial
from episweep.study.writing import study_text
from tests.studies.likelihoods import assert_posterior, likelihood, moments
from tests.support import CASES, chunks, repeats

pytestmark = pytest.mark.slow

PEOPLE = 10**6
NAMES = ["S", "E", "I", "R"]
FLOWS = [("S", "E", "beta * S * I / N"), ("E", "I", "a * E"), ("I", "R", "g * I")]
FLOWS += [("R", "S", "w * R"), ("E", "R", "d * E")]


def seirs(horizon=60, **parameters):
    return {
        "name": "seirs",
        "model": {
            "compartments": NAMES,
            "parameters": ["beta", "a", "g", "w", "d"],
            "initial": {"S": "N - 100", "E": 0, "I": 100, "R": 0},
            "transitions": [{"from": a, "to": b, "rate": rate} for a, b, rate in FLOWS],
            "observe": {"ill": "I"},
            "outcomes": {"peak": {"peak": "I"}},
        },
        "start": 0,
        "horizon": horizon,
        "parameters": {"beta": 0.4, "a": 0.3, "g": 0.2, "w": 0, "d": 0} | parameters,
        "regions": [{"code": "A", "population": PEOPLE}],
    }


def by_scipy(days, beta, a, g, w, d, start=(PEOPLE - 100, 0, 100, 0)):
    def slope(_, y):
        s, e, i, r = y
        infections = beta * s * i / PEOPLE
        return [w * r - infections, infections - (a + d) * e, a * e - g * i, g * i + d * e - w * r]

    times = np.arange(days + 1)
    return integrate.solve_ivp(slope, (0, days), start, "LSODA", times, rtol=1e-11, atol=1e-15).y


def steps_of(results):
    return results.study.scheme.steps_per_day


@pytest.mark.parametrize("seed", repeats(range(30), always=[0, 1, 2]))
def test_random_models_agree_with_scipy_and_lose_no_point(seed):
    rng = np.random.default_rng(seed)
    rates = np.sort(10 ** rng.uniform(-2, np.log10(30), (5, 2)))
    axes = dict(zip(["beta", "a", "g", "w", "d"], rates.tolist(), strict=True))
    cube = episweep.run(seirs(**axes))["A"].compute()
    assert cube.valid.all()
    for place in rng.integers(0, 2, (8, 5)):
        point = cube.isel(dict(zip(axes, place, strict=True)))
        exact = by_scipy(60, **{name: float(point[name]) for name in axes})
        assert float(point.peak) == pytest.approx(exact[2].max(), rel=1e-3)
        for name, curve in zip(NAMES, exact, strict=True):
            found = float(point[f"state_{name}"])
            assert found == pytest.approx(curve[-1], rel=1e-3, abs=1e-5 * curve.max())

    values = {name: float(point[name]) for name in axes}
    table = episweep.simulate(seirs(**axes), values)
    np.testing.assert_allclose(table[NAMES].T, exact, rtol=1e-4, atol=1e-6 * exact.max())


def test_a_point_that_fails_a_constraint_is_simulated_rightly_too():
    table = episweep.simulate(seirs(a=20) | {"constraints": ["a < 1"]})
    np.testing.assert_allclose(table.R, by_scipy(60, 0.4, 20, 0.2, 0, 0)[3], rtol=1e-5)


def test_a_smooth_model_takes_long_steps_and_records_them():
    results = episweep.run(seirs(beta=[0.3, 0.5]))
    assert results.study.solver.to_dict() == {"method": "rk4", "step": 1, "chosen": True}
    assert yaml.safe_load(study_text(results.study))["solver"] == {"method": "rk4"}


def test_the_step_depends_neither_on_the_regions_asked_for_nor_on_a_resume(monkeypatch):
    fast = {"code": "B", "population": PEOPLE, "parameters": {"a": [0.3, 5]}}
    study = seirs(beta=[0.3, 0.5])
    study["regions"].append(fast)
    whole = episweep.run(study, "whole")
    assert steps_of(episweep.run(study, "parts", regions="A")) == steps_of(whole) > 5
    monkeypatch.setattr(step_trial, "STEPS_TO_TRY", (50, 100))  # as another machine might choose
    episweep.run(study, "parts", regions="B", workers=2)
    assert chunks("parts") == chunks("whole")


def test_the_fastest_of_many_samples_is_not_lost():
    study = seirs(a="lognormal(0, 0.8)", g="uniform(0.1, 1)") | {"samples": 8192, "horizon": 20}
    assert episweep.run(study)["A"].valid.all()


def test_a_rate_that_soars_between_the_ends_of_days():
    study = seirs(a=[0.2, 0.3])
    study["model"]["transitions"][1]["rate"] = "(60 if 5.2 < t < 5.7 else a) * E"
    chosen = episweep.run(study)["A"]
    fine = episweep.run(study | {"solver": {"step": 0.001}}, "fine")["A"]
    np.testing.assert_allclose(chosen.state_R, fine.state_R, rtol=1e-3)


@pytest.mark.parametrize("stochastic", [None, {"runs": 400}])
@pytest.mark.parametrize(
    "pulse",
    ["100 * (sin(6.283185307179586 * (t - 0.15)) > 0.9)", "99 * exp(-(t - 2.37) ** 2 / 1e-3)"],
)
def test_a_short_pulse_is_not_missed(pulse, stochastic):
    study = seirs(horizon=5, beta=0, g=0) | {"stochastic": stochastic}
    study["model"]["transitions"].append({"to": "R", "rate": pulse})
    times = (np.arange(500_000) + 0.5) / 100_000
    exact = 5 * eval(pulse, {"sin": np.sin, "exp": np.exp, "t": times}).mean()
    error = 4 * (exact / 400) ** 0.5 if stochastic else 1e-3 * exact
    assert float(episweep.run(study)["A"].state_R.mean()) == pytest.approx(exact, abs=error)


def test_a_rate_that_jumps_at_nobody_is_not_fast():
    study = seirs()
    study["model"]["transitions"].append({"from": "E", "to": "R", "rate": "2 if E > 0 else 0"})
    assert episweep.run(study)["A"].valid.all()


def test_points_that_are_invalid_at_any_step_cost_nothing():
    study = seirs(a=[0.3, 500], w=[-1, 0]) | {"constraints": ["a < 1"]}
    results = episweep.run(study)
    assert steps_of(results) == 1
    assert results["A"].valid.sum() == 1


@pytest.mark.parametrize("ask", [episweep.run, episweep.plan, episweep.simulate])
def test_a_rate_that_no_step_can_follow_is_named(ask):
    with pytest.raises(episweep.InputError, match=r"from E to I \(`a \* E`\).* reaches 50,000"):
        ask(seirs(a=50_000))
    assert not Path("seirs.zarr").exists()


def test_a_scenario_takes_the_shorter_step_that_it_needs():
    results = episweep.run(seirs())
    table = results.scenarios(start=21, values={"a": 20}, outcome="R")
    before = by_scipy(20, 0.4, 0.3, 0.2, 0, 0)[:, -1]
    assert steps_of(results) == 1
    assert table.R[1] == pytest.approx(by_scipy(40, 0.4, 20, 0.2, 0, 0, before)[3, -1], rel=1e-3)


def test_a_fit_beyond_the_lattice_takes_the_shorter_step_that_it_needs():
    """People pass through four stages. At the lattice's step, a stay under 2.1 days is invalid."""
    days = np.arange(1, 6)

    def arrived(stay):
        return 1000 * stats.gamma.cdf(days, 4, scale=np.asarray(stay)[..., None] / 4)

    reports = arrived(1.2) + np.array([9, -14, 6, 3, -8])
    study = {
        "model": {
            "compartments": ["E", "R"],
            "stages": {"E": 4},
            "parameters": ["stay"],
            "initial": {"E": 1000, "R": 0},
            "transitions": [{"from": "E", "to": "R", "rate": "E / stay"}],
            "observe": {"y": "R"},
        },
        "data": {"date_column": "day", "columns": {"y": "y"}, "counts": "level"},
        "start": 0,
        "horizon": 5,
        "loss": likelihood(y={"distribution": "normal", "sd": 20}),
        "parameters": {"stay": [30, 40]},
        "bounds": {"stay": [0.5, 40]},
        "regions": [{"code": "A", "population": 1000}],
    }
    results = episweep.run(study, data=pd.DataFrame({"day": days, "y": reports}))
    stays = np.linspace(0.9, 1.6, 7001)
    log_likelihood = stats.norm.logpdf(reports, arrived(stays), 20).sum(axis=1)
    inside = stays[log_likelihood > log_likelihood.max() - 1.9207]
    assert steps_of(results) <= 2

    assert_posterior(results.posterior(), {"stay": moments(stays, log_likelihood)})
    assert results.refine().stay[0] == pytest.approx(stays[log_likelihood.argmax()], abs=0.002)
    interval = results.intervals().set_index("name").loc["stay"]
    assert [interval.low, interval.high] == pytest.approx(inside[[0, -1]], abs=0.002)
    band = episweep.open(results.location).bands(posterior=True)
    assert band["q0.5"][1] == pytest.approx(arrived(moments(stays, log_likelihood)[0])[0], abs=3)


def test_precise_counts_get_a_shorter_step():
    truth = by_scipy(50, 0.9, 0.5, 0.25, 0, 0)[2, 1:] * 1000
    steps = []
    for noise in ({"distribution": "lognormal", "sd": 0.3}, {"distribution": "poisson"}):
        study = seirs(beta=[0.85, 0.9], a=0.5, g=0.25) | {"loss": likelihood(ill=noise)}
        study["model"]["observe"] = {"ill": "1000 * I"}
        study["data"] = {"date_column": "day", "columns": {"ill": "ill"}, "counts": "level"}
        reports = pd.DataFrame({"day": np.arange(1, 51), "ill": truth.round()})
        results = episweep.run(study, data=reports, overwrite=True)
        steps.append(steps_of(results))
    assert steps[0] < steps[1]
    exact = -stats.poisson.logpmf(truth.round(), truth).sum()
    assert results.best().error[0] == pytest.approx(exact, abs=0.01)


def test_a_fast_vector():
    results = episweep.run(CASES / "studies/fast-vector.yaml")
    assert results.status().invalid.sum() == 0
    assert results.best()[["a", "t_I"]].values.tolist() == [[8, 5]]


def test_stages_do_not_cut_the_posterior():
    """The ends are those of SciPy's solver and quadrature."""
    table = episweep.run(CASES / "studies/stages-step-cuts.yaml").posterior().set_index("name")
    ends = table[["q0.025", "q0.975"]]
    assert ends.loc["t_E"].tolist() == pytest.approx([0.55, 0.94], abs=0.02)
    assert ends.loc["R0"].tolist() == pytest.approx([1.70, 1.86], abs=0.012)
