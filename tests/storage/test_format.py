"""The store as other tools, and other versions, see it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import episweep
from episweep.storage.manifest import FORMAT_VERSION
from episweep.storage.reader import Reader
from tests.support import ROOT, assert_same_errors, reference_cube, small_study

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_plain_xarray_reads_what_the_reference_computes(precision):
    dates = ["2020-03-12", "2020-03-15", "2020-03-19"]  # after tau, and in chunks that overhang
    results = episweep.run(
        small_study(precision=precision, shard_points=75, parameters={"t_alpha": dates})
    )
    plain = xr.open_zarr("small.zarr", group="regions/B")
    errors, end = reference_cube(Reader(results).cube("B").kernel())
    assert plain.error.dims == ("t_I", "R0", "I0", "alpha", "tau", "t_alpha")
    assert plain.error.dtype == precision
    assert_same_errors(plain.error.values, errors, 1e-7 if precision == "float32" else 1e-11)
    assert plain.error.sel(alpha=0.6, tau=0.01, t_alpha="2020-03-15").ndim == 3
    assert "tau" not in plain.state_R.dims
    assert plain.observed_deaths.date[-1] == np.datetime64("2020-03-31")
    projected = results["B"].projected
    assert projected.chunks
    np.testing.assert_allclose(projected, end["deaths"], rtol=1e-11)
    assert xr.open_datatree("small.zarr", engine="zarr")["regions/A"].attrs["simulated"]
    root = zarr.open_group("small.zarr", mode="r", use_consolidated=False)
    assert sorted(dict(root.members())) == ["index", "regions"]
    assert root.attrs["complete"]
    assert root.attrs["model"]["name"] == "seir"


def test_a_study_that_sweeps_nothing():
    fixed = {"t_I": 5, "R0": 4, "I0": 200, "alpha": 0.4, "tau": 0.02}
    results = episweep.run(small_study(parameters=fixed), regions="A")
    assert float(results["A"].error) == results.best().error[0] < 0.2
    assert float(results["A"].projected) == results.query(1)["mean"][0]


@pytest.mark.slow
def test_any_region_name_stays_inside_the_store():
    codes = [
        "../../out",
        "a/b",
        "a%2Fb",
        "Korea, South",
        "NO",
        "..",
        "zarr.json",
        "__x",
        "a\\b:*",
        "é" * 300,
        "error",
    ]
    regions = [{"code": code, "population": 10**6, "truth": {"I0": 200}} for code in codes]
    results = episweep.run(small_study(regions=regions), "in/s.zarr")
    assert [str(path) for path in (*Path().iterdir(), *Path("in").iterdir())] == ["in", "in/s.zarr"]
    assert results.best().region.tolist() == codes
    assert [results[code].attrs["code"] for code in codes] == codes
    assert xr.open_zarr("in/s.zarr", group="regions/Korea, South").error.notnull().all()


@pytest.mark.slow
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_store_of_every_format_version_opens_whole(version):
    shutil.unpack_archive(ROOT / f"tests/fixtures/store-v{version}.zip", "old.zarr")
    results = episweep.open("old.zarr")
    assert set(results.status(verify=True).state) == {"complete"}
    cube = Reader(results).cube("A")
    errors, end = reference_cube(cube.kernel())
    assert_same_errors(results["A"].error.values, errors, 1e-6)
    assert results.query(0.5, regions="A")["mean"][0] == pytest.approx(
        end["deaths"][errors < 0.5].mean()
    )
    assert "Refined optima" in episweep.write_report(results, "old.html").read_text()
    before = results.best()
    pd.testing.assert_frame_equal(episweep.run(results.study, "old.zarr").best(), before)


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_an_unfinished_store_of_other_rounding_is_swept_again_and_a_finished_one_is_not(version):
    shutil.unpack_archive(ROOT / f"tests/fixtures/store-v{version}.zip", "old.zarr")
    study = episweep.open("old.zarr").study
    fresh = episweep.run(study, "fresh.zarr")
    shards = [path for path in Path("old.zarr").glob("regions/*/error/c/**/*") if path.is_file()]

    def written_by_a_run(lost):
        before = [path.stat().st_mtime_ns for path in shards]
        for path in lost:
            path.unlink()
        episweep.run(study, "old.zarr")
        return sum(x.stat().st_mtime_ns != was for x, was in zip(shards, before, strict=True))

    assert written_by_a_run(lost=[]) == 0
    assert written_by_a_run(lost=shards[:1]) == len(shards) > 1
    assert written_by_a_run(lost=shards[:1]) == 1  # now it has today's rounding
    for code in fresh:
        xr.testing.assert_equal(episweep.open("old.zarr")[code], fresh[code])


def test_a_store_from_a_newer_version_is_refused():
    episweep.run(small_study(), regions="A")
    root = json.loads(Path("small.zarr/zarr.json").read_text())
    root["attributes"]["format_version"] += 1
    Path("small.zarr/zarr.json").write_text(json.dumps(root))
    for use in (lambda: episweep.open("small.zarr"), lambda: episweep.run(small_study())):
        with pytest.raises(episweep.InputError, match=r"newer episweep.*Upgrade"):
            use()
