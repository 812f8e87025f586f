"""What `posterior` and `intervals` say when their answer cannot be taken at face value."""

import re

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats

import episweep
from episweep import InputError
from episweep.inference.samplers import sampling
from episweep.inference.samplers.samples import Replicates
from episweep.kernels.losses.likelihoods import distribution
from tests.studies.likelihoods import DAYS, LINE, SLOPE, SLOPE_SD, line
from tests.support import case

pytestmark = pytest.mark.slow
Z = stats.norm.ppf(0.975)
SCATTERED = pd.DataFrame({"day": DAYS, "y": [30, 310, 140, 700, 260, 1100, 420, 500, 1500, 800]})


def warnings_of(study, caplog, data=LINE, store="store"):
    results = episweep.run(study, store, data=data)
    caplog.clear()
    results.posterior()
    return caplog.text


def test_a_sound_posterior_has_no_warning(caplog):
    assert warnings_of(line("a", {"a": [1, 4, 9]}), caplog) == ""


@pytest.mark.parametrize(("axis", "end"), [([1, 4], "upper bound, 4"), ([4.2, 9], "lower bound")])
def test_mass_at_a_bound(axis, end, caplog):
    assert f"a piles up at its {end}" in warnings_of(line("a", {"a": axis}), caplog)


def test_a_posterior_that_is_just_the_prior(caplog):
    study = line("a + 0 * b", {"a": [1, 9], "b": [0, 5]}, priors={"b": "gamma(2, 1)"})
    assert "the posterior of b is just the prior" in warnings_of(study, caplog)
    assert "piles up" not in caplog.text


def test_overdispersion_and_its_remedy(caplog):
    poisson = line("a", {"a": [10, 400]}, {"distribution": "poisson"})
    assert "overdispersion" in warnings_of(poisson, caplog, SCATTERED)
    noise = {"distribution": "negative-binomial", "dispersion": "1 / phi"}
    wider = line("a", {"a": [10, 400], "phi": [0.001, 5]}, noise)
    assert "overdispersion" not in warnings_of(wider, caplog, SCATTERED, "wider")


def test_a_step_that_moves_the_posterior(caplog):
    study = line("a * t / 4", {"a": [1, 9]}, solver={"method": "euler", "step": 1})
    assert "depends on the solver's step" in warnings_of(study, caplog)


def test_a_posterior_too_rough_to_sample_is_not_called_converged(caplog, monkeypatch):
    monkeypatch.setattr(sampling, "THOROUGH", sampling.THOROUGH._replace(particles=600))
    monkeypatch.setattr(sampling, "_LENGTHENINGS", (1,))
    rough = "a * sin(997 * b) * sin(991 * c) * sin(983 * d) * sin(977 * a)"
    axes = {"a": [1, 4.02], "b": [0, 1], "c": [0, 1], "d": [0, 1]}
    study = line(f"abs({rough})", axes, {"distribution": "normal", "sd": 0.5})
    results = episweep.run(study, data=LINE)
    assert not results.posterior().converged.any()
    assert "did not converge" in caplog.text
    caplog.clear()
    results.aggregate(posterior=True)
    assert "not sound" in caplog.text


@pytest.mark.parametrize(
    ("shift", "stretch", "evidence", "families", "expected"),
    [
        (0, 1, 0, 2000, []),
        (0.5, 1, 0, 2000, ["x"]),
        (0, 2, 0, 2000, ["x"]),
        (0, 1, 0, 50, ["x"]),
        (0, 1, 1, 2000, ["the evidence"]),
    ],
)
def test_one_odd_replicate_is_a_disagreement(shift, stretch, evidence, families, expected):
    ancestors = np.tile(np.arange(2000) % families, (4, 1))
    x = np.take_along_axis(np.random.default_rng(0).standard_normal((4, 2000)), ancestors, 1)
    x[0] = x[0] * stretch + shift
    replicates = Replicates(x[..., None], np.array([evidence, 0, 0, 0]), ancestors)
    failure = replicates.failure({"x": x}, {"x": replicates.quality(x)}) or ""
    assert re.findall(r"disagree on (.*?)\.", failure) == expected


def test_another_loss_is_refused_with_lines_that_work():
    study = line("a", {"a": [1, 9]}, loss="least-squares", epsilons=["1.5x"])
    results = episweep.run(study, data=LINE)
    for ask in (results.intervals, results.draws, results.posterior):
        with pytest.raises(InputError, match="needs a likelihood") as refusal:
            ask()
    lines = yaml.safe_load(str(refusal.value).partition("\n")[2])
    study |= lines | {"parameters": study["parameters"] | lines["parameters"]}
    assert episweep.run(study, "new", data=LINE.round()).posterior().converged.all()
    for ask in (results.bands, results.aggregate):
        with pytest.raises(InputError, match="needs a likelihood"):
            ask(posterior=True)


def intervals(study, **options):
    table = episweep.run(study, data=LINE).intervals(**options)
    return table.set_index("name")[["estimate", "low", "high"]]


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_intervals_of_a_parameter_and_its_outcomes_are_exact(level, caplog):
    study = line("a", {"a": [1, 9]}, outcomes={"inverse": "1 / a"}, priors={"a": "normal(1, 0.1)"})
    rows = intervals(study, level=level)
    a = SLOPE + np.array([0, -1, 1]) * stats.norm.ppf((1 + level) / 2) * SLOPE_SD
    np.testing.assert_allclose(rows, [a, 1 / a[[0, 2, 1]], 20 * a], rtol=1e-5)
    assert "does not bound" not in caplog.text


def test_an_interval_far_narrower_than_its_bounds_is_as_exact():
    rows = intervals(line("a", {"a": [0, 3, 5000]}))
    np.testing.assert_allclose(rows.loc["a"], SLOPE + np.array([0, -Z, Z]) * SLOPE_SD, atol=1e-4)


def test_an_end_beyond_a_bound_is_open_for_the_outcomes_too(caplog):
    rows = intervals(line("a", {"a": [1, 4.1]}, outcomes={"inverse": "1 / a"}))
    low = SLOPE - Z * SLOPE_SD
    expected = [[low, np.nan], [np.nan, 1 / low], [20 * low, np.nan]]
    np.testing.assert_allclose(rows[["low", "high"]], expected, rtol=1e-5)
    assert "does not bound a, projected from above" in caplog.text


def test_on_a_ridge_only_the_product_has_ends():
    outcomes = {"product": "a * b", "ratio": "a / b"}
    rows = intervals(line("a * b", {"a": [1, 2, 5], "b": [1, 2, 5]}, outcomes=outcomes))
    low, high = SLOPE - Z * SLOPE_SD, SLOPE + Z * SLOPE_SD
    np.testing.assert_allclose(rows.loc["product"], [SLOPE, low, high], atol=1e-4)
    assert rows.loc[["a", "b", "ratio"], ["low", "high"]].isna().all(axis=None)


def test_a_parameter_that_rests_on_a_bound_leaves_the_others_their_ends():
    rows = intervals(line("a + b * t", {"a": [1, 4, 9], "b": [0, 0.3]}))
    assert np.isnan(rows.low["b"])
    assert rows.high["a"] == pytest.approx(SLOPE + Z * SLOPE_SD, abs=0.02)


def test_an_undefined_outcome_is_left_out_with_a_warning(caplog):
    study = line("a", {"a": [1, 9]}, outcomes={"root": f"sqrt(a - {SLOPE})"})
    results = episweep.run(study, data=LINE)
    mean = results.posterior().set_index("name")["mean"]["root"]
    assert mean == pytest.approx(stats.halfnorm(0, SLOPE_SD).expect(np.sqrt), rel=0.03)
    assert results.aggregate(posterior=True, outcome="root")["mean"][0] == pytest.approx(mean)
    assert caplog.text.count("root is undefined") == 2


def test_an_interval_spans_both_modes():
    rows = intervals(line("(a - 5) ** 2", {"a": [0, 2.5, 5, 7.5, 10]}))
    reach = np.sqrt(SLOPE + Z * SLOPE_SD)
    np.testing.assert_allclose(rows.loc["a"][1:], [5 - reach, 5 + reach], rtol=1e-5)


def test_a_constraint_cuts_the_posterior_and_its_evidence():
    whole = episweep.run(line("a", {"a": [1, 9]}), "whole", data=LINE).posterior()
    study = line("a", {"a": [1, 9]}, constraints=[f"a < {SLOPE}"])
    half = episweep.run(study, data=LINE).posterior()
    assert half["mean"][0] == pytest.approx(SLOPE - SLOPE_SD * np.sqrt(2 / np.pi), abs=0.005)
    assert half.log_evidence[0] - whole.log_evidence[0] == pytest.approx(np.log(0.5), abs=0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"a": 4}}, "(?i)nothing is swept"),
        ({"constraints": ["a > 10"]}, "no valid point"),
    ],
)
def test_a_store_with_nothing_to_infer(changes, message):
    episweep.run(line("a", {"a": [1, 9]}) | changes, "store", data=LINE)
    for ask in (episweep.posterior, episweep.intervals):
        with pytest.raises(InputError, match=message):
            ask("store")


@pytest.mark.parametrize(
    ("name", "spread", "mean", "variance"),
    [
        ("poisson", None, 40, 40),
        ("negative-binomial", 5, 40, 40 + 40**2 / 5),
        ("binomial", 200, 0.3, 200 * 0.3 * 0.7),
        ("normal", 3, 40, 9),
    ],
)
def test_overdispersion_is_judged_by_each_distributions_own_variance(name, spread, mean, variance):
    centre = mean * spread if name == "binomial" else mean
    residual = distribution(name, spread).residual(mean, centre + 2 * np.sqrt(variance))
    assert residual == pytest.approx(2)


def test_a_lognormal_residual_is_in_sds_of_the_logarithm():
    assert distribution("lognormal", 0.2).residual(40, 40 * np.exp(0.4)) == pytest.approx(2)


def test_the_overdispersion_warning_states_the_ratio_of_variances(caplog):
    means, noise = 1000 * DAYS, {"distribution": "negative-binomial", "dispersion": 400}
    counts = np.round(means + 3 * (-1) ** DAYS * np.sqrt(means + means**2 / 400))
    said = warnings_of(line("a", {"a": [500, 2000]}, noise), caplog, LINE.assign(y=counts))
    assert float(re.search(r"\(([\d.]+) times the variance", said)[1]) == pytest.approx(9, rel=0.1)


def test_draws_that_fail_after_the_fit_lower_the_evidence():
    """Half the posterior empties a store of fuel between the last report and the horizon."""
    study = line("a", {"a": [1, 9]})
    whole = episweep.run(study, "whole", data=LINE).posterior()
    study["model"] |= {
        "compartments": ["Y", "fuel"],
        "initial": {"Y": 0, "fuel": float(20 * SLOPE)},
        "transitions": [{"from": "fuel", "to": "Y", "rate": "a"}],
    }
    half = episweep.run(study, data=LINE).posterior()
    assert half["mean"][0] == pytest.approx(SLOPE - SLOPE_SD * np.sqrt(2 / np.pi), abs=0.005)
    assert half.log_evidence[0] - whole.log_evidence[0] == pytest.approx(np.log(0.5), abs=0.06)


def test_a_bound_that_cuts_off_a_third_of_the_mass(data, caplog):
    study = case("cut-by-bound")
    assert "I0 piles up at its lower bound" in warnings_of(
        study, caplog, data / "boarding-school-1978.csv"
    )


def test_a_natural_limit_needs_no_warning(caplog):
    assert "piles up" not in warnings_of(line("a + b * t", {"a": [1, 9], "b": [0, 0.3]}), caplog)
    share = line("3.9", {"seen": [0.5, 1]})
    share["model"]["observe"] = {"y": "seen * Y"}
    assert "piles up" not in warnings_of(share, caplog, store="share")
    rate = line("3.9 * a", {"a": [0.5, 1]})
    assert "piles up at its upper bound, 1." in warnings_of(rate, caplog, store="rate")
