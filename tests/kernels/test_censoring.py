"""Reports such as `<5`, against SciPy's distribution functions."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import episweep
from episweep import InputError
from episweep.kernels.kernel import Kernel
from episweep.regions.observations import observe
from tests.support import CASES, case, march, reference_cube

REPORTS = [7, "<5", 0, "1-4", "<=2", 9, "<5"]
COUNTS = [(7, 7), (1, 4), (0, 0), (1, 4), (1, 2), (9, 9), (1, 4)]  # zeros are shown
MEANS = np.array([0.01, 0.7, 3, 20, 300])


def kernel_for(noise, table):
    model = {
        "compartments": ["C"],
        "parameters": ["rate"],
        "initial": {"C": 0},
        "transitions": [{"to": "C", "rate": "rate"}],
        "observe": {"deaths": "C"},
    }
    study = {
        "model": model,
        "start": "2021-02-28",
        "horizon": 10,
        "precision": "float64",
        "loss": {"name": "likelihood", "observables": {"deaths": noise | {"values": "new"}}},
        "parameters": {"rate": MEANS.tolist()},
        "regions": [{"code": "A"}],
    }
    seen = observe(episweep.load_study(study), table)
    return Kernel(seen.study, seen.regions[0], seen.series["A"])


def log_between(exact, low, high):
    """From the nearer tail, so that no digits are lost."""
    below = exact.logcdf(high) + np.log1p(-np.exp(exact.logcdf(low) - exact.logcdf(high)))
    above = exact.logsf(low) + np.log1p(-np.exp(exact.logsf(high) - exact.logsf(low)))
    return np.where(exact.cdf(low) < 0.5, below, above)


def check(kernel, expected):
    np.testing.assert_allclose(kernel.sweep(kernel.lattice.full_box).error, expected, rtol=1e-9)
    np.testing.assert_allclose(reference_cube(kernel)[0], expected, rtol=1e-9)
    above, below = (kernel.at({"rate": MEANS * (1 + x)}).error for x in (1e-6, -1e-6))
    _, slopes = kernel.gradient({"rate": MEANS}, ["rate"])
    np.testing.assert_allclose(slopes[:, 0], (above - below) / (2e-6 * MEANS), rtol=1e-5)


@pytest.mark.parametrize(
    ("noise", "exact"),
    [
        ({"distribution": "poisson"}, stats.poisson(MEANS)),
        ({"distribution": "negative-binomial", "dispersion": 3}, stats.nbinom(3, 3 / (3 + MEANS))),
    ],
)
def test_a_censored_count(noise, exact):
    chances = [[exact.logpmf(y) for y in range(low, high + 1)] for low, high in COUNTS]
    expected = -sum(map(np.logaddexp.reduce, chances))
    check(kernel_for(noise, march(new_deaths=REPORTS)), expected)


@pytest.mark.parametrize(
    ("noise", "exact"),
    [
        ({"distribution": "normal", "sd": 8}, stats.norm(MEANS, 8)),
        ({"distribution": "lognormal", "sd": 0.5}, stats.lognorm(0.5, scale=MEANS)),
    ],
)
@np.errstate(all="ignore")
def test_a_censored_measurement(noise, exact):
    ranges = exact.logcdf(0.5) + exact.logsf(40) + log_between(exact, 2, 6)
    table = march(new_deaths=[7.5, "<0.5", ">40", "2-6"])
    check(kernel_for(noise, table), -ranges - exact.logpdf(7.5))


def test_censored_parts_add_up_to_a_wider_range():
    young = march(new_deaths=[10, "<5", "<5"]).assign(age="young")
    old = march(new_deaths=[10, 8, "<5"]).assign(age="old")
    target = kernel_for({"distribution": "poisson"}, pd.concat([young, old])).targets["deaths"]
    np.testing.assert_array_equal(target.ranges[:, 2:], [[8, 0], [12, 8]])


def test_a_range_of_too_many_counts_is_refused():
    with pytest.raises(InputError, match="2021-03-02 is censored to a range of over 31"):
        kernel_for({"distribution": "poisson"}, march(new_deaths=[700, "<500"]))


@pytest.mark.slow
def test_a_decline_below_the_limit_of_detection():
    table = pd.read_csv(CASES / "data/below-limit.csv", parse_dates=["date"])
    days = (table.date - pd.Timestamp("2025-02-01")).dt.days
    is_below = table.wastewater.str.startswith("<")
    logs = np.log(table.wastewater.str.lstrip("<").astype(float))

    def error(point):
        normal = stats.norm(point[1] + point[0] * days, np.exp(point[2]))
        return -np.where(is_below, normal.logcdf(logs), normal.logpdf(logs)).sum()

    growth = optimize.minimize(error, [0, 9, 0]).x[0]
    results = episweep.run(case("below-limit"), posterior=True)
    assert results.refine().r[0] == pytest.approx(growth, rel=1e-3)
    assert results.posterior().set_index("name").loc["r", "q0.5"] == pytest.approx(growth, rel=0.1)
    assert results["plant"]["observed_wastewater-high"].max() == 1500
    assert "wastewater" in Path(episweep.write_report(results, "r.html")).read_text()
