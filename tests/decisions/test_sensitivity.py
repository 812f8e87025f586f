"""Sobol indices against exact values, brute force and a reference."""

import numpy as np
import pandas as pd
import pytest
from distributed import Client

import episweep
from episweep.core.progress import listening
from episweep.decisions.sensitivity import computing as sensitivity
from episweep.decisions.sensitivity.sampled import sampled_indices
from episweep.kernels.kernel import Kernel
from episweep.storage.reader import Reader
from tests.studies.drawn import function_study, ishigami
from tests.support import ROOT, cli, small_study

pytestmark = pytest.mark.slow

ISHIGAMI = {"first": [0.3139, 0.4424, 0], "total": [0.5576, 0.4424, 0.2437]}
HEADER = "region,outcome,parameter,first,first_low,first_high,total,total_low,total_high"


def test_ishigamis_function():
    results = episweep.run(ishigami(samples=16_384))
    assert cli(
        "sensitivity", results.location, "--outcome", "y", "--format", "csv"
    ).stdout.startswith(HEADER)
    found = results.sensitivity("y")
    for index, exact in ISHIGAMI.items():
        np.testing.assert_allclose(found[index], exact, atol=0.01)


def test_the_intervals_cover_the_exact_values():
    reader, covered = Reader(episweep.run(ishigami(samples=8))), []
    for seed in range(20):
        study = reader.study.model_copy(update={"seed": seed})
        kernel = Kernel(study, study.regions[0])
        found = sampled_indices(reader, kernel, "y", {}, list("abc"), 1000, lambda _: None)
        for index, exact in ISHIGAMI.items():
            _, low, high = getattr(found, index).T
            covered += list((low <= exact) & (exact <= high))
            assert np.all(high - low < 0.3)
    assert np.mean(covered) >= 0.9


def test_an_axis_is_uniform_over_its_values_and_a_large_mean_costs_no_digits():
    parameters = {"a": [0, 1, 5], "b": "uniform(0, 6)", "c": [1, 2]}
    results = episweep.run(function_study("1e9 + a + b * c", parameters))
    found = results.sensitivity("y", where="c == 1")
    variances = np.array([np.var([0, 1, 5]), 3])
    assert found.parameter.tolist() == ["a", "b"]
    for index in ("first", "total"):
        np.testing.assert_allclose(found[index], variances / variances.sum(), atol=0.005)


@pytest.mark.parametrize("shard_points", [7, 130, 10_000])
def test_a_lattices_indices_are_brute_forces(shard_points):
    results = episweep.run(
        small_study(shard_points=shard_points, parameters={"t_I": [4, 5, 7]}), regions="A"
    )
    cube = results["A"].load()
    narrowed = cube.sel(R0=[3, 4, 5], alpha=0.4)
    for outcome, where, own in (
        ("projected", None, cube.projected),
        ("error", "2 < R0 < 6 and alpha == 0.4", narrowed.error.astype(float)),
    ):
        found = results.sensitivity(outcome, where=where).set_index("parameter")
        assert list(found.index) == list(own.dims)
        for name in own.dims:
            first = own.mean([dim for dim in own.dims if dim != name]).var() / own.var()
            total = own.var(name).mean() / own.var()
            expected = [float(first)] * 3 + [float(total)] * 3
            np.testing.assert_allclose(found.loc[name, "first":].astype(float), expected, rtol=1e-8)


def test_vaccination():
    results = episweep.run(ROOT / "examples/vaccination")
    means = results.query(outcome="peak", by="doses,t_start").set_index(["doses", "t_start"])[
        "mean"
    ]
    np.testing.assert_allclose(
        means[[(0, 0), (0.005, 30), (0.01, 0)]], [1974.8, 1365.8, 447.9], rtol=0.01
    )
    where = "doses == 0.005 and t_start == 30"
    found = results.sensitivity("peak", where=where).set_index("parameter")
    names = ["R0", "severe", "immune", "t_I", "t_H", "t_E", "I0", "efficacy", "t_R"]
    first = [0.355, 0.171, 0.113, 0.051, 0.030, 0.029, 0.011, 0.001, 0.000]
    total = [0.502, 0.334, 0.182, 0.088, 0.064, 0.053, 0.016, 0.003, 0.001]
    np.testing.assert_allclose(found.loc[names, ["first", "total"]].T, [first, total], atol=0.03)
    axes = episweep.plots.sensitivity(results, outcome="peak", where=where).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == names


def test_it_is_kept_shows_progress_and_is_the_same_on_a_cluster(monkeypatch):
    here, shares = episweep.run(ishigami(), "here"), []
    with listening(lambda progress: shares.append(progress.done / progress.points)):
        found = here.sensitivity("y")
    assert shares == sorted(shares)
    assert shares[0] < 0.1 < 1 == shares[-1]
    local = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "set_as_default": False}
    with Client(dashboard_address="127.0.0.1:0", **local) as client:
        there = episweep.open(episweep.run(ishigami(), "there").location, cluster=client)
        pd.testing.assert_frame_equal(there.sensitivity("y"), found, check_exact=True)
    assert not here.sensitivity("y", samples=128).equals(found)
    other = here.sensitivity("a")
    monkeypatch.setattr(sensitivity, "compute", None)
    pd.testing.assert_frame_equal(here.sensitivity("a"), other)
    assert len(here.sensitivity("y", samples=128)) == 3


@pytest.mark.parametrize("values", ["uniform(0, 1)", {"from": 0, "to": 1, "points": 101}])
def test_constraints_and_undefined_outcomes(values, caplog):
    def indices(formula, *constraints):
        caplog.clear()
        study = function_study(formula, {"a": values, "b": values}, constraints=list(constraints))
        return episweep.run(study, overwrite=True).sensitivity("y").total

    assert indices("a + b", "a < b").isna().all()
    assert "fail a constraint" in caplog.text
    assert indices("log(a - b)").isna().all()
    assert "indices are meaningless" in caplog.text
    np.testing.assert_allclose(indices("a + b", "a + b > 0.05"), 0.5, atol=0.02)
    assert "only approximate" in caplog.text
    assert indices("(a + b + 1) - b - a").isna().all()
    assert "y does not vary" in caplog.text


def test_what_is_refused():
    results = episweep.run(
        function_study("a + b + c", {"a": [1, 2], "b": [1, 2], "c": "beta(2, 2)"})
    )
    refusals = {
        "c > 0.5": "only choose values of axes",
        "y > 3": "only choose values of axes",
        "a == b": "ties a, b to each other",
        "a == 3": "holds at no point",
    }
    for where, message in refusals.items():
        with pytest.raises(episweep.InputError, match=message):
            results.sensitivity("y", where=where)
    with pytest.raises(episweep.InputError, match="no outcome 'z'"):
        results.sensitivity("z")
    with pytest.raises(episweep.InputError, match="samples is 3"):
        results.sensitivity("y", samples=3)
    with pytest.raises(episweep.InputError, match="the whole cube"):
        episweep.run(small_study(keep="2x"), regions="A").sensitivity()
