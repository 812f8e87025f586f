"""Analyses that run the model again: bands, refinement, scenarios and drift."""

import gc
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import episweep
from episweep.checks.opening import points_for
from episweep.cube.point_sets import Points
from episweep.kernels.numeric.reference import integrate
from episweep.questions.finer import write_study
from episweep.questions.identifiability import survey
from episweep.questions.trade_offs import trade_offs
from episweep.study.loading import load_model, revise
from tests.support import counting_study, march, repeats, small_study


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return episweep.run(small_study(), tmp_path_factory.mktemp("store"))


def curves(results, points, name, **changes):
    values = {n: points[n].to_numpy() for n in ("t_I", "t_total", "R0", "I0", "alpha", "tau")}
    return np.array(
        [
            day[name]
            for day in integrate(results.study, values | {"t_alpha": 7, "N": 1e6} | changes, 60)
        ]
    )


def test_bands_are_the_accepted_trajectories(results):
    points = results.points(0.3, regions="A")
    infected, found = curves(results, points, "I"), results.bands(0.3, name="I", regions="A")
    np.testing.assert_allclose(
        found[["min", "q0.05", "q0.5", "q0.95", "max"]],
        np.quantile(infected, [0, 0.05, 0.5, 0.95, 1], axis=1).T,
    )
    np.testing.assert_allclose(found.best, infected[:, points.error.argmin()])
    sampled = results.bands(0.3, name="I", regions="A", sample=5)
    assert (sampled["sample"][0], sampled.accepted[0]) == (5, len(points))
    assert results.bands(1e-9, regions="A")["max"].isna().all()


def test_a_sample_is_drawn_evenly_from_the_whole_set(results):
    accepted = points_for("query", results, "A")[0].below(0.8)
    everything, (errors,), total = accepted.sample(None, "error")
    assert len(set(everything)) == total == len(results.points(0.8, regions="A")) > 200

    chosen, (their_errors,), reported = accepted.sample(100, "error")
    assert (len(set(chosen)), reported) == (100, total)
    ranks = np.flatnonzero(np.isin(everything, chosen))
    np.testing.assert_array_equal(their_errors, errors[ranks])
    assert stats.kstest(ranks / total, "uniform").pvalue > 0.01
    np.testing.assert_array_equal(accepted.sample(100)[0], chosen)


def test_points_are_exported(results):
    for name, read in (("p.csv", pd.read_csv), ("p.parquet", pd.read_parquet)):
        count = results.export_points(name, 0.3)
        assert len(read(name)) == count == results.query(0.3)["count"].sum()
        np.testing.assert_allclose(read(name).projected, results.points(0.3).projected)
        assert results.export_points(name, 1e-9) == len(read(name)) == 0


def test_identify_tells_pinned_from_free_from_traded():
    axes = {
        "t_I": 5,
        "R0": {"from": 3, "to": 5, "step": 0.1},
        "I0": {"from": 50, "to": 800, "points": 25, "scale": "log"},
        "alpha": [0.2, 0.3, 0.4],
        "tau": {"from": 0.005, "to": 0.08, "points": 25, "scale": "log"},
    }
    study = small_study(parameters=axes, shard_points=5000)
    study["data"]["simulate"]["noise"] = 0
    study["regions"][0]["population"] = 10**9
    results = episweep.run(study, regions="A")
    found = results.identify(0.01).set_index("parameter")
    assert results.identify("1%").verdict.tolist() == found.verdict.tolist()
    assert found.attrs["combinations"] == [
        {"region": "A", "name": "I0 · tau", "value": pytest.approx(4)}
    ]
    assert found.verdict[["R0", "I0", "tau"]].tolist() == [
        "pinned down",
        "not identified",
        "not identified",
    ]
    assert "tau" in found.trades_off_with["I0"]
    assert found.edge.to_dict() == {"R0": "", "I0": "", "alpha": "upper", "tau": ""}


@pytest.mark.parametrize(
    ("axis", "keep", "verdict"),
    [
        ({"from": 1, "to": 15, "step": 0.1}, None, "pinned down"),
        ({"from": 1, "to": 15, "step": 0.01}, "1.1x", "pinned down"),
        ({"from": 4.95, "to": 5.05, "step": 0.01}, None, "pinned down"),
        ({"from": 1, "to": 15, "step": 1}, "1.01x", "keep is too low to tell"),
        ({"from": 1, "to": 4, "step": 0.1}, None, "loosely bounded"),
    ],
)
def test_a_verdict_measures_the_data_and_not_the_axis(axis, keep, verdict):
    data = march(deaths=5.0 * np.arange(1, 21) + np.tile([2, -2], 10))
    study = counting_study("rate + 0 * idle", {"rate": axis, "idle": [1, 2, 3]}, keep=keep)
    assert episweep.run(study, data=data).identify("1x").verdict.tolist() == [
        verdict,
        "not identified",
    ]


def test_a_trade_off_is_the_correlation_that_is_left_after_regression(results):
    axes = results.study.lattice(results.study.regions[0]).axes
    names = [name for name, axis in axes.items() if len(axis) > 1]
    points = results.points(0.5, regions="A")
    places = points[names].apply(lambda column: np.searchsorted(axes[column.name], column))
    plain, expected = places.corr(), {}
    for a, b in combinations(names, 2):
        others = places.drop(columns=[a, b]).assign(constant=1).to_numpy(float)
        pair = places[[a, b]].to_numpy(float)
        left = pair - others @ np.linalg.lstsq(others, pair)[0]
        expected[a, b] = max(plain[a][b], np.corrcoef(left.T)[0, 1], key=abs)
    # Otherwise the plain correlation would pass too.
    assert max(abs(value - plain[a][b]) for (a, b), value in expected.items()) > 0.2

    accepted = points_for("query", results, "A")[0].below(0.5)
    assert trade_offs(survey(accepted)) == pytest.approx(expected, abs=1e-4)


RECOVERED = {
    "spain-2020": {"R0": 4.3, "I0": 1234, "alpha": 0.37, "t_I": 5, "t_total": 11, "tau": 0.02},
    "spain-confinement": {
        "alpha": 0.03,
        "beta": 1.5,
        "k_0": 0.03,
        "gamma": 0.6,
        "delta": 0.6,
        "lambda_0": 0.05,
        "lambda_1": 0.03,
        "k_1": 0.05,
        "E0": 300,
        "I0": 50,
    },
    "spain-cir": {
        "P": 283_300,
        "omega": 2.95,
        "phi_2": 0.167,
        "alpha": 0.5,
        "first_infection": "2020-02-03",
    },
    "buenos-aires-2020": {
        "beta_1": 0.52,
        "beta_2": 0.17,
        "beta_3": 0.27,
        "alpha": 0.003,
        "t_E": 7,
        "t_I": 5,
        "E0": 160,
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RECOVERED)
@pytest.mark.parametrize("method", repeats(["trf", "l-bfgs-b"], always=["trf"]))
def test_each_model_recovers_known_parameters_from_between_lattice_points(name, method):
    study, truth = episweep.load_study(name), RECOVERED[name]
    free = list(truth)[:3]
    axes = {n: [x * f for f in (0.6, 0.8, 1.15, 1.5)] if n in free else x for n, x in truth.items()}
    study = revise(
        study,
        data={"simulate": {"truth": truth}},
        loss={"name": "normalised-least-squares", "observables": list(study.fitted)},
        horizon=120,
        bounds={},
        parameters=study.parameters | axes,
        regions=[{"code": "A", "population": 10**7}],
    )
    results = episweep.run(study)
    refined = results.refine(method=method)
    assert refined.error[0] < results.best().error[0]
    assert refined[free].iloc[0].tolist() == pytest.approx([truth[n] for n in free], rel=0.01)


@pytest.mark.slow
def test_refine_keeps_distinct_optima_and_is_never_worse(results):
    optima = results.refine(all_optima=True, starts=6)
    assert (
        optima.groupby("region", sort=False).error.first().to_numpy() <= results.best().error
    ).all()
    assert (optima.groupby("region").size() > 1).all()
    assert optima.R0.between(2, 6).all()


def test_the_finer_study_halves_steps_widens_at_an_edge_and_runs():
    study = small_study(parameters={"R0": [2, 2.5, 3, 3.5], "t_I": 5, "I0": 200, "tau": 0.02})
    results = episweep.run(study, regions="A")
    best = results.best()
    assert "R0" in best.on_edge[0]
    Path("finer.yaml").write_text("mine")
    path = write_study(results.finer_study("1x"), Path("finer.yaml"))
    assert (Path("finer.yaml").read_text(), path.name) == ("mine", "finer-2.yaml")
    finer = episweep.run(path)
    assert finer["A"].R0.values.tolist() == [3.25, 3.5, 3.75, 4]
    assert finer.best().error[0] < best.error[0]


@pytest.mark.parametrize(
    ("axis", "bounds", "unbounded", "bounded"),
    [
        ([2, 2.5, 3, 3.5], [1, 3.6], [3.25, 3.5, 3.75, 4], [3.25, 3.5, 3.6]),
        ([4.5, 5, 5.5, 6], [4.2, 9], [4, 4.25, 4.5, 4.75], [4.2, 4.25, 4.5, 4.75]),
    ],
    ids=["upper", "lower"],
)
def test_the_finer_study_widens_only_as_far_as_the_bounds(axis, bounds, unbounded, bounded):
    def finer_axis(store, **changes):
        parameters = {"R0": axis, "t_I": 5, "I0": 200, "tau": 0.02}
        results = episweep.run(small_study(parameters=parameters, **changes), store, regions="A")
        finer = results.finer_study("1x")
        return finer.lattice(finer.regions[0]).axes["R0"].tolist()

    assert finer_axis("free") == unbounded
    assert finer_axis("held", bounds={"R0": bounds}) == bounded


def test_a_scenario_is_the_model_with_the_change_written_in(results):
    points = results.points(0.3, regions="A")
    found = results.scenarios(
        start="2020-03-15", multiply={"alpha": 0.5}, delays=[0, 1, 2], epsilon=0.3, regions="A"
    )
    assert found.scenario.tolist() == [
        "no change",
        "alpha × 0.5",
        "alpha × 0.5, +1 d",
        "alpha × 0.5, +2 d",
    ]
    halved = points.assign(alpha=points.alpha / 2)
    deaths, infected = curves(results, halved, "deaths")[-1], curves(results, halved, "I")
    row, best = found.iloc[1], points.error.argmin()
    assert [row.deaths, row.deaths_min, row.deaths_max] == pytest.approx(
        [deaths[best], deaths.min(), deaths.max()]
    )
    assert [row.peak_max, row.peak_day] == pytest.approx(
        [infected.max(), infected[:, best].argmax()]
    )
    assert row.change == pytest.approx(deaths[best] - points.projected[best])
    assert found.deaths[1:].is_monotonic_increasing
    assert set(found.points) == {len(points)}


def test_a_scenario_changes_a_share_only_of_what_is_still_to_come(results):
    points = results.points(0.3, regions="A")
    deaths = curves(results, points, "deaths")[:, points.error.argmin()]
    found = results.scenarios(start="2020-03-15", multiply={"tau": 2}, regions="A")
    by_14_march = deaths[7]
    assert found.change[1] == pytest.approx(deaths[-1] - by_14_march)


def test_a_scenario_leaves_the_past_alone(results):
    found = results.scenarios(values={"R0": 0}, regions="A", days=25)
    assert found.change.tolist() == [0, 0]  # not through the initial state either, which uses R0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"multiply": {"I0": 2}}, "is in no rate"),
        ({"values": {"alpah": 1}}, "Did you mean 'alpha'"),
        ({"values": {"alpha": "open('x')"}}, "not allowed"),
        ({"values": {"alpha": 1}, "start": "2021-01-01"}, "must start between"),
        ({}, "Say what changes"),
    ],
)
def test_a_scenario_that_means_nothing_is_refused(results, options, message):
    with pytest.raises(episweep.InputError, match=message):
        results.scenarios(**options)


def test_drift_equals_a_sweep_of_the_shorter_window(results):
    rows = results.drift(regions="A").set_index("fit_until")
    observed = results["A"].observed_deaths.to_dataframe("deaths")
    shorter = episweep.run(
        small_study(), data=observed.assign(region="A"), regions="A", fit_until="2020-03-20"
    )
    names = ["error", "t_I", "R0", "I0", "alpha", "tau", "projected"]
    assert rows.loc["2020-03-20", names].tolist() == pytest.approx(
        shorter.best()[names].iloc[0].tolist()
    )


def test_a_query_lets_go_of_each_shard_without_the_garbage_collector(results):
    gc.collect()
    gc.disable()
    try:
        results.query(1, where="beta < 1", quantiles=[0.5])
        results.joint("R0")
        assert not [kept for kept in gc.get_objects() if type(kept) is Points]
    finally:
        gc.enable()


def test_a_whole_that_names_its_parts_otherwise_is_not_added_to_them():
    a, b, whole = small_study()["regions"]
    regions = [
        a | {"name": "Alpha"},
        b | {"aliases": ["Beta"]},
        whole | {"sum_of": ["Alpha", "Beta"]},
    ]
    means = episweep.run(small_study(regions=regions)).aggregate(0.5).set_index("region")["mean"]
    assert means["sum"] == means["A"] + means["B"]


def test_a_scenario_reaches_an_observable_that_uses_the_parameter():
    model = load_model("seir").to_dict() | {"observe": {"peak": "tau * alpha * beta * S * I / N"}}
    results = episweep.run(small_study(model=model), regions="A")
    assert results.scenarios(values={"alpha": 0}).projected.tolist() == [
        pytest.approx(results.best().projected[0]),
        0,
    ]


def test_the_finer_study_keeps_the_small_end_of_a_wide_log_axis():
    axis = {"from": 0.02, "to": 2e10, "points": 13, "scale": "log"}
    results = episweep.run(small_study(parameters={"tau": axis, "I0": 200}), regions="A")
    finer = results.finer_study("1x")
    assert 0.02 in finer.lattice(finer.regions[0]).axes["tau"]


def test_no_region_is_fitted_past_the_date_of_the_run():
    regions = [small_study()["regions"][0] | {"fit_until": "2020-03-25"}]
    assert episweep.run(small_study(regions=regions), fit_until="2020-03-20")["A"].date.size == 14


def test_a_date_means_the_same_day_beside_a_parameter_and_an_outcome():
    model = load_model("seir").to_dict() | {"outcomes": {"peak_day": {"peak_day": "I"}}}
    results = episweep.run(small_study(model=model), regions="A")
    day = results.points("100%").peak_day.mode()[0]
    where = f"peak_day == {results.study.date(day)} and t_alpha == '2020-03-15'"
    assert set(results.points("100%", where=where).peak_day) == {day}
    assert results.query("100%", outcome="peak_day", where=where, quantiles=0.5)["q0.5"][0] == day
    with pytest.raises(episweep.InputError, match="would be a division"):
        results.query(where="t_alpha > 20/3/2020")


def test_bounds_that_cut_into_the_lattice_are_refused():
    with pytest.raises(episweep.InputError, match="bounds of R0"):
        episweep.run(small_study(bounds={"R0": [3, 4]}), regions="A").refine()
