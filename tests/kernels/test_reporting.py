"""Between the model and the reports: gamma delays, weekdays, and reports that are not final."""

import numpy as np
import pytest
from scipy import integrate, stats

import episweep
from episweep import InputError
from episweep.kernels.numeric import reference
from tests.kernels.test_gradients import assert_matches_differences, kernel_of
from tests.support import assert_same_errors, counting_study, march, reference_cube, sir_study

pytestmark = pytest.mark.slow

DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
FACTORS = np.array([1.3, 1.2, 1.1, 1.05, 1.15, 0.7, 0.5])


def delayed(mean="m", sd="s", rate="30 * exp(0.08 * t)", **changes):
    study = counting_study(rate, {"m": [2, 9, 30], "s": [0.1, 1, 4, 9]}, **changes)
    delays = {"late": {"of": "D", "mean": mean, "sd": sd}}
    return study | {"model": study["model"] | {"delays": delays, "observe": {"deaths": "late"}}}


@pytest.mark.parametrize(
    ("mean", "sd", "tolerance"), [(9, 4, 1e-5), (12, 1, 1e-5), (5, 5, 1e-3), (3, 6, 5e-3)]
)
def test_a_gamma_delay_is_the_convolution(mean, sd, tolerance):
    study = delayed(solver={"method": "rk4", "step": 0.25})
    found = episweep.simulate(study, {"m": mean, "s": sd}).deaths
    distribution = stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
    for day in (20, 40):
        exact, _ = integrate.quad(
            lambda t, day=day: 30 * np.exp(0.08 * t) * distribution.cdf(day - t), 0, day
        )
        assert found[day] == pytest.approx(exact, rel=tolerance)
    assert found.diff().min() >= 0


@pytest.mark.parametrize("rate", ["30 * exp(0.08 * t)", "30 + 0.1 * late"])
def test_its_kernel_and_its_gradient(rate):
    kernel = kernel_of(delayed(rate=rate, precision="float64"))
    assert_same_errors(kernel.sweep(kernel.lattice.full_box).error, reference_cube(kernel)[0])
    assert assert_matches_differences(kernel)[:, 0].all()

    points = {"m": np.array([9.0, 300, -1, 9]), "s": np.array([4.0, 200, 4, 0])}
    errors = kernel.at(points).error
    assert errors[0] == kernel.at({name: x[:1] for name, x in points.items()}).error[0]
    assert np.isfinite(errors).tolist() == [True, True, False, False]


def test_each_stratum_may_have_its_own():
    study = delayed(mean="m * slow", precision="float64")
    study["model"] |= {
        "strata": {"age": ["young", "old"]},
        "compartments": {"D": ["age"]},
        "inputs": {"slow": ["age"]},
    }
    study["inputs"] = {"slow": [1, 2]}
    both = episweep.simulate(study, {"m": 4, "s": 3})
    for name, mean in (("deaths[young]", 4), ("deaths[old]", 8)):
        alone = episweep.simulate(delayed(), {"m": mean, "s": 3})
        np.testing.assert_allclose(both[name], alone.deaths, rtol=1e-12)
    kernel = kernel_of(study)
    assert_same_errors(kernel.sweep(kernel.lattice.full_box).error, reference_cube(kernel)[0])


def test_mistakes_in_a_delay():
    for changes, message in (
        ({"mean": "m + t"}, "cannot depend on time"),
        ({"sd": 0}, "above 0"),
        ({"sd": None}, "or `scale` and `shape`"),
    ):
        with pytest.raises(InputError, match=message):
            episweep.load_study(delayed(**changes))
    results = episweep.run(delayed(), data=march(new_deaths=[1, 3, 9, 20]))
    with pytest.raises(InputError, match="mean or the sd of a delay"):
        results.scenarios(multiply={"m": 2})


def _negative_binomial(y, mean, excess):
    return stats.nbinom.logpmf(y, 1 / excess, 1 / (1 + mean * excess))


LIKELIHOODS = {
    "poisson": ({}, lambda y, m, doubt: _negative_binomial(y, m, doubt)),
    "negative-binomial": (
        {"dispersion": 20},
        lambda y, m, doubt: _negative_binomial(y, m, (1 + doubt) / 20 + doubt),
    ),
    "normal": ({"sd": 3}, lambda y, m, doubt: stats.norm.logpdf(y, m, np.sqrt(9 + doubt * m**2))),
    "lognormal": (
        {"sd": 0.3},
        lambda y, m, doubt: stats.lognorm.logpdf(y, np.sqrt(0.09 + doubt), scale=m),
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_weekdays_and_shares_scale_the_mean_and_doubt_widens_the_noise(name):
    """28 February 2021 is a Sunday. The report of day 8 covers Saturday to Monday."""
    keys, log_density = LIKELIHOODS[name]
    noise = {"distribution": name, "values": "new", "weekday": True} | keys
    factors = {f"deaths_{day}": 3 * x for day, x in zip(DAYS, FACTORS, strict=True)}
    study = counting_study(
        loss={"name": "likelihood", "observables": {"deaths": noise}},
        data={"nowcast": True},
        fit_until="2021-03-12",
    )
    study["parameters"] = {"rate": [8, 10]} | factors
    days = np.array([1, 2, 3, 4, 5, 8, 9, 10, 11, 12])
    counts = np.array([12, 13, 9, 11, 10, 27, 12, 9, 7, 3])
    totals = np.full(13, np.nan)
    totals[0], totals[days] = 0, np.cumsum(counts)
    shares, doubts = np.linspace(1, 0.4, 13), np.linspace(0.001, 0.1, 13)
    kernel = kernel_of(study, {"deaths": totals, "deaths-share": shares, "deaths-doubt": doubts})

    covered = np.diff(np.cumsum(np.resize(FACTORS, 12))[days - 1], prepend=0)
    expected = [
        -log_density(counts, x * covered * shares[days], doubts[days]).sum() for x in (8, 10)
    ]
    points = kernel.lattice.points(np.arange(2))
    np.testing.assert_allclose(kernel.at(points).error, expected, rtol=1e-9)
    found, _ = reference.errors(kernel.study, points | kernel.given, kernel.targets)
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert assert_matches_differences(kernel).all()


@pytest.mark.parametrize(
    ("noise", "changes", "message"),
    [
        ({"distribution": "binomial", "trials": 100}, {}, "trials too"),
        ({"values": "new"}, {"start": 0}, "no weekdays"),
        ({"values": "cumulative"}, {}, "fitted as a running total"),
        ({"values": "new"}, {"parameters": {"R0": [2, 3], "t_I": 3, "cases_Sun": 1}}, "all of"),
    ],
)
def test_mistakes_with_weekdays(noise, changes, message):
    noise = {"distribution": "poisson", "weekday": True} | noise
    study = sir_study(loss={"name": "likelihood", "observables": {"cases": noise}}, **changes)
    with pytest.raises(InputError, match=message):
        episweep.run(study, data=march(new_cases=[5] * 20))
