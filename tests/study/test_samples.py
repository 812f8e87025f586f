"""The points themselves: what is drawn, how it is stored, and what is refused."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import episweep
from episweep.storage import coordinates
from episweep.storage.reader import Reader
from episweep.study import schema
from episweep.study.space import samples
from episweep.study.space.distributions import ARGUMENTS
from tests.studies.drawn import drawn_study, function_study, ishigami
from tests.support import assert_same_errors, chunks, cli, cli_process, reference_cube, write

LAWS = {
    "uniform(1, 4)": stats.uniform(1, 3),
    "loguniform(10, 1000)": stats.loguniform(10, 1000),
    "normal(-2, 3)": stats.norm(-2, 3),
    "halfnormal(0.3)": stats.halfnorm(0, 0.3),
    "lognormal(log(2), 0.2)": stats.lognorm(0.2, scale=2),
    "exponential(5)": stats.expon(0, 0.2),
    "gamma(3, 2)": stats.gamma(3, scale=0.5),
    "beta(4, 196)": stats.beta(4, 196),
}


def lattice_of(given, region=0):
    study = episweep.load_study(given)
    return study.lattice(study.regions[region])


@pytest.mark.filterwarnings("ignore:The balance properties")
@pytest.mark.parametrize("count", [1, 2, 1000, 2**12])
def test_they_are_scipys_sobol_points_through_each_distribution(count):
    assert {text.partition("(")[0] for text in LAWS} == set(ARGUMENTS)
    parameters = {f"p{i}": text for i, text in enumerate(LAWS)}
    lattice = lattice_of(function_study("p0", parameters, samples=count, seed=7))
    points = lattice.points(np.arange(count))
    expected = stats.qmc.Sobol(len(LAWS), seed=7).random(count)
    for name, distribution, shares in zip(parameters, LAWS.values(), expected.T, strict=True):
        np.testing.assert_allclose(distribution.cdf(points[name]), shares, atol=1e-9)
        density = lattice.drawn[name].prior.log_density(points[name])
        np.testing.assert_allclose(density, distribution.logpdf(points[name]), atol=1e-9)


def test_bounds_cut_a_distribution():
    lattice = lattice_of(function_study("a", {"a": "normal(0, 1)"}, bounds={"a": [0.5, 2]}))
    values = lattice.points(np.arange(lattice.size))["a"]
    assert len(values) == 4096
    assert stats.kstest(values, stats.truncnorm(0.5, 2).cdf).statistic <= 1 / 4096 + 1e-9


@pytest.mark.slow
def test_regions_share_their_points_whatever_each_overrides():
    regions = [
        {"code": "A", "population": 1, "parameters": {"a": 1}},
        {"code": "B", "population": 1, "parameters": {"c": "uniform(0, 2)"}},
    ]
    parameters = {"a": "uniform(0, 1)", "b": "uniform(0, 1)", "c": "uniform(0, 1)"}
    results = episweep.run(function_study("a + b + c", parameters, regions=regions, samples=64))
    first, second = results["A"], results["B"]
    np.testing.assert_array_equal(first.b, second.b)
    np.testing.assert_allclose(2 * first.c, second.c)
    np.testing.assert_allclose(first.y, 1 + first.b + first.c, rtol=1e-6)
    np.testing.assert_allclose(second.y, second.a + second.b + second.c, rtol=1e-6)


@pytest.mark.slow
def test_plain_xarray_sees_coordinates_and_the_references_errors(monkeypatch):
    monkeypatch.setattr(coordinates, "_SAMPLES_IN_A_CHUNK", 100)
    date = "uniform(2020-03-12, 2020-03-20)"
    results = episweep.run(drawn_study(parameters={"t_alpha": date}), regions="A")
    plain = xr.open_zarr(results.location, group="regions/A")
    assert plain.error.dims == ("alpha", "sample")
    assert {"sample", "R0", "I0", "tau", "t_alpha"} <= set(plain.error.coords)
    errors, end = reference_cube(Reader(results).cube("A").kernel())
    assert_same_errors(plain.error.values, errors, 1e-6)
    np.testing.assert_allclose(results["A"].projected, end["deaths"], rtol=1e-6)

    best, row = plain.error.isel(plain.error.compute().argmin(...)), results.best().iloc[0]
    assert (best.R0, best.tau) == (row.R0, row.tau)
    assert abs(pd.Timestamp(best.t_alpha.values[()]) - row.t_alpha) < pd.Timedelta(seconds=1)


@pytest.mark.slow
def test_they_depend_neither_on_workers_nor_on_shards():
    first = episweep.run(drawn_study(), "first", workers=1)
    cli_process("run", write(drawn_study()), "--store", "processes", "--processes")
    assert chunks("processes") == chunks("first")
    for points in (50, 100_000):
        other = episweep.run(drawn_study(shard_points=points), f"{points}", regions="B")
        xr.testing.assert_equal(other["B"], first["B"])
    assert (
        episweep.run(drawn_study(seed=1), regions="B")["B"].R0.values != first["B"].R0.values
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("lost", ["error/c/0/1", "R0/c/0", "sample/c/0"])
def test_a_resume_repairs_them(lost, tmp_path):
    before = chunks(episweep.run(drawn_study(), regions="A").location)
    (tmp_path / "small.zarr/regions/A" / lost).unlink()
    with pytest.raises(episweep.IncompleteStoreError, match=lost):
        episweep.best("small.zarr")
    same = drawn_study(seed=0, parameters={"I0": "loguniform(50.0,2e3)"})
    assert chunks(episweep.run(same, regions="A").location) == before


@pytest.mark.slow
def test_what_counts_in_the_stores_identity():
    episweep.run(ishigami(samples=8))
    changes = {
        "parameters.a.distribution": {"parameters": {"a": "normal(0, 1)"}},
        "bounds.b": {"bounds": {"b": [0, 1]}},
        "seed": {"seed": 1},
        "samples": {"samples": 16},
    }
    for named, change in changes.items():
        with pytest.raises(episweep.InputError, match=rf"What changed: {named} .*--overwrite"):
            episweep.run(ishigami(**{"samples": 8} | change))


@pytest.mark.slow
def test_a_store_keeps_its_points_if_scipy_changes(monkeypatch):
    before = episweep.run(ishigami(samples=8)).points()
    monkeypatch.setattr(
        schema, "sobol_sequence", lambda *given: samples.sobol_sequence(*given[:2], 99)
    )
    pd.testing.assert_frame_equal(episweep.open("function.zarr").points(), before)
    with pytest.raises(episweep.InputError, match="this version of SciPy"):
        episweep.run(ishigami(samples=8))


@pytest.mark.slow
@pytest.mark.repeat
def test_five_hundred_drawn_values():
    names = [f"p{i}" for i in range(500)]
    study = function_study("50 * p7 + " + " + ".join(f"s{i}" for i in range(10)), {}, samples=64)
    study["model"]["parameters"] = names
    study["model"]["let"] = {f"s{i}": " + ".join(names[50 * i : 50 * i + 50]) for i in range(10)}
    results = episweep.run(study | {"parameters": dict.fromkeys(names, "uniform(0, 1)")})
    points = results.points()
    np.testing.assert_allclose(points.y, 50 * points.p7 + points[names].sum(axis=1), rtol=1e-6)
    assert results["A"].p499.values.tolist() == points.p499.tolist()
    indices = results.sensitivity("y").set_index("parameter")
    assert indices.total["p7"] == pytest.approx(51**2 / (51**2 + 499), abs=0.1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"a": "lognromal(0, 1)"}, "parameters.a.*Did you mean 'lognormal'"),
        ({"a": "normal(0)"}, r"write normal\(mean, sd\)"),
        ({"a": "normal()"}, r"write normal\(mean, sd\)"),
        ({"a": "uniform(4, 1)"}, "impossible.*low below high"),
        ({"a": "halfnormal(-1)"}, "impossible"),
        ({"a": "normal(log(-1), 1)"}, "impossible"),
        ({"a": "normal(b, 1)"}, r"unknown name 'b' in 'normal\(b, 1\)'"),
        ({"a": "normal(2024-02-01, 2024-02-05)"}, "sd in days"),
        ({"a": "uniform(2024-02-01, 300)"}, "first date, last date"),
        ({"a": "gamma(2024-02-01, 1)"}, "a date can be uniform"),
        ({"a": {"distribution": "normal(0, 1)", "per_population": 10}}, "no other key"),
        ({"bounds": {"a": [5, 6]}}, "no mass within its bounds"),
        ({"a": "normal(0, 1)", "bounds": {"a": [40, 50]}}, "no mass within its bounds"),
        ({"priors": {"a": "normal(0, 1)"}}, "its distribution is its prior"),
        ({"sample": 1}, "share the dimension 'sample'"),
        ({"samples": 0}, "samples"),
        ({"seed": -1}, "seed"),
    ],
)
def test_mistakes(changes, message):
    parameters = {name: x for name, x in changes.items() if name in ("a", "sample")}
    keys = {key: x for key, x in changes.items() if key not in parameters}
    with pytest.raises(episweep.InputError, match=message):
        episweep.load_study(ishigami(parameters=parameters, **keys))


def test_a_distribution_that_yaml_cuts_at_its_comma(tmp_path):
    study = {key: x for key, x in ishigami().items() if key != "parameters"}
    path = tmp_path / write(study)
    path.write_text(path.read_text() + "parameters: {a: uniform(0, 1), b: 1, c: 1}\n")
    assert "quote the distribution" in cli("plan", path, expect=2).stderr
