"""What was not reported is unknown, not zero."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import episweep
from episweep.kernels.kernel import Kernel
from episweep.regions.observations import observe
from episweep.storage.reader import Reader
from tests.support import assert_same_errors, counting_study, march, reference_cube, sir_study

NAMES = [
    "weighted-relative",
    "normalised-least-squares",
    "logarithmic",
    "poisson",
    "negative-binomial",
]
LOSSES = [
    {"name": name, "values": values} | ({"dispersion": 4} if name == "negative-binomial" else {})
    for name in NAMES
    for values in ("cumulative", "new")
]
TRUTH = {"R0": 2.0, "t_I": 4}


def kernel_for(study, table):
    seen = observe(episweep.load_study(study), table)
    return Kernel(seen.study, seen.regions[0], seen.series[seen.regions[0].code])


def best(kernel):
    errors = kernel.sweep(kernel.lattice.full_box).error
    return kernel.lattice.point(int(errors.argmin())), errors


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES, ids=lambda x: f"{x['name']}-{x['values']}")
@settings(max_examples=25)
@given(
    unknown=st.sets(st.integers(0, 11), max_size=5),
    header=st.sampled_from(["new_cases", "total_cases"]),
    every=st.sampled_from([1, 7]),
    rows_stay=st.booleans(),
)
def test_no_blank_moves_the_fit_and_nothing_beats_the_truth(
    loss, unknown, header, every, rows_stay
):
    assume(rows_stay or len(unknown) <= 3)
    study = sir_study({"cases": "0.9 * (N - 10 - S)"}, loss=loss, horizon=90, precision="float64")
    total = episweep.simulate(study, TRUTH).cases.to_numpy()[::every][:13]
    table = march(every, **{header: np.diff(total) if header == "new_cases" else total[1:]})
    table.loc[list(unknown), header] = np.nan
    point, errors = best(kernel_for(study, table if rows_stay else table.dropna()))
    assert point == TRUTH
    assert errors.min() < 1e-9


@pytest.mark.slow
def test_blank_days_and_a_late_start():
    counts = np.where(np.arange(28) % 7 > 4, np.nan, 10)
    study = counting_study(loss={"name": "poisson", "values": "daily"})
    results = episweep.run(study, data=march(new_deaths=counts))
    assert results.best().rate[0] == 10
    assert results.refine().rate[0] == pytest.approx(10)
    assert set(results.drift().rate) == {10}
    assert np.isnan(results["A"].observed_deaths[6])
    assert len(Reader(results).cube("A").kernel().targets["deaths"].days) == 19

    totals = np.where(np.arange(1, 29) < 11, np.nan, np.arange(1, 29) * 10)
    kernel = kernel_for(counting_study(loss="logarithmic"), march(total_deaths=totals))
    assert best(kernel)[0] == {"rate": 10}


@pytest.mark.parametrize("values", ["cumulative", "new"])
@pytest.mark.parametrize(
    ("gaps", "week", "rate"),
    [
        ("carried", [10, 10, 10, 10, None, None, 30], 10),
        (None, [10, 10, 10, 10, "no row", "no row", 30], 10),
        ("unknown", [10, 10, 10, 10, "no row", "no row", 10], 10),
        ("zero", [7, 7, 7, "no row", 7, 7, 7], 6),
    ],
)
def test_a_key_says_what_a_gap_means(values, gaps, week, rate):
    table = march(new_deaths=week * 4)
    study = counting_study(
        loss={"name": "least-squares", "values": values}, data={"path": "x", "gaps": gaps}
    )
    kernel = kernel_for(study, table[table.new_deaths != "no row"])
    assert best(kernel)[0]["rate"] == pytest.approx(rate, abs=0.11 if gaps == "zero" else 0)


def test_a_gap_in_one_member_is_a_gap_in_the_sum():
    table = march(A_new_deaths=[4.0] * 20, B_new_deaths=[6.0] * 20)
    table.iloc[[3, 9], 0], table.iloc[[4, 15], 1] = np.nan, np.nan
    regions = [{"code": "both", "sum_of": ["A", "B"], "population": 10**5}]
    point, errors = best(
        kernel_for(counting_study(regions=regions, data={"path": "x", "counts": "new"}), table)
    )
    assert (point, errors.min()) == ({"rate": 10}, pytest.approx(0, abs=1e-9))


@pytest.mark.parametrize("values", ["cumulative", "new"])
def test_gaps_with_parameters_that_only_enter_the_observable(values):
    study = sir_study({"cases": "share * (N - S) + extra * t"}, precision="float64")
    study["model"]["parameters"] += ["share", "extra"]
    study["parameters"] |= {"share": [0.5, 1], "extra": [-30, 0, 2]}
    study |= {"loss": {"name": "poisson", "values": values}, "fit_from": "2021-03-05"}
    counts = np.where(np.arange(15) % 4 == 1, np.nan, np.arange(15) + 9)
    kernel = kernel_for(study, march(new_cases=counts))
    assert kernel.inner == ("share", "extra")
    assert_same_errors(best(kernel)[1], reference_cube(kernel)[0])


def test_a_forecast_does_not_take_blanks_for_zeros():
    table = march(new_deaths=np.where(np.arange(31) % 7 > 4, np.nan, 100))
    for method in ("naive", "ensemble"):
        found = episweep.forecast(counting_study(), method=method, data=table, days=7)
        week = found.query("target == 'wk inc deaths' and output_type_id == 0.5").value.item()
        assert week == pytest.approx(700, rel=0.1)


@pytest.mark.slow
def test_sierra_leone_gives_the_published_reproduction_number(data, request):
    example = request.config.rootpath / "examples/ebola-guinea/totals.yaml"
    study = episweep.load_study(example).to_dict()
    study |= {
        "start": "2014-04-23",
        "fit_from": None,
        "regions": [{"code": "SierraLeone", "population": 10**6}],
    }
    study["loss"] = {"name": "poisson", "observables": ["cases", "deaths"]}
    study["parameters"] |= {
        "R0": {"from": 2, "to": 3.5, "step": 0.02},
        "k": {"from": 0.002, "to": 0.03, "points": 40},
        "fatality": {"from": 0.3, "to": 0.7, "step": 0.02},
        "t_first": 0,
    }
    study["bounds"] = {}
    assert episweep.run(study).refine().R0[0] == pytest.approx(2.53, abs=0.02)
