"""A large `keep` store answers from columns of its kept points, as it would from its cube."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import episweep
from episweep.storage import layout
from episweep.storage.reader import Reader
from episweep.storage.shards import Shards
from tests.studies.strata import aged_study
from tests.support import ROOT, small_study

pytestmark = pytest.mark.slow

DRAWN = small_study(parameters={"R0": "uniform(2, 6)"}, samples=16)
STUDIES = {"bundles": (small_study(), "R0"), "strata": (aged_study(), None), "drawn": (DRAWN, "R0")}


@pytest.fixture(autouse=True)
def _as_on_a_large_lattice(monkeypatch):
    monkeypatch.setattr(layout, "_LEAST_BUNDLES", 4)
    monkeypatch.setattr(layout, "_page_points", lambda *_: 5)


def swept(study, store, columns=True, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "_FEWEST_FOR_COLUMNS", 0 if columns else np.inf)
        patch.setattr(layout, "_MOST_KEPT_FOR_COLUMNS", 1)
        return episweep.run(study | {"shard_points": 12}, store, **{"regions": "A"} | options)


@pytest.mark.parametrize("kind", STUDIES)
def test_the_answers_are_the_cubes(kind, monkeypatch):
    study, name = STUDIES[kind]
    ceiling = float(episweep.run(study, "full", regions="A")["A"].error.quantile(0.3))
    dense, columns = (swept(study, f"{x}", x, keep=ceiling) for x in (False, True))
    (cube,) = Reader(columns).cubes()
    assert max(page.place for page in cube.pages) > 0 < max(page.part for page in cube.pages)

    names = cube.lattice.independent[:2]
    where = f"{name or names[0]} > {np.min(cube.lattice.binned.axes[name or names[0]])}"
    questions = [
        lambda x: x.query([ceiling, "1.3x"], quantiles=[0.1], where=where),
        lambda x: x.query(ceiling, by=list(cube.lattice.axes)[-1]),
        lambda x: x.best(top=20, outcomes=True),
        lambda x: x.points(ceiling),
        lambda x: x.bands(ceiling, sample=7),
        lambda x: x.profile(names, "1.3x"),
        lambda x: x.profile(names[0], ceiling, where=where),
    ]
    expected = [ask(dense) for ask in questions]
    monkeypatch.delattr(Shards, "read")
    for ask, table in zip(questions, expected, strict=True):
        pd.testing.assert_frame_equal(ask(columns), table, rtol=1e-12)
    assert "accepted" in episweep.write_report(columns, "report.html").read_text()


def test_a_tight_threshold_reads_few_pages(monkeypatch):
    results, read = swept(small_study(), "store", keep="8x"), []
    original = Shards.read_kept
    monkeypatch.setattr(Shards, "read_kept", lambda *x: read.append(x[2]) or original(*x))
    assert results.query("1.01x")["count"][0] >= 1
    assert 0 < len(set(read)) < len(Reader(results).cubes()[0].pages) / 3


def test_the_manuals_recipe_reads_them_with_plain_xarray():
    study = small_study(regions=[small_study()["regions"][0] | {"code": "MD"}])
    results = swept(study, "spain-2020.zarr", keep="5x", regions=None)
    page = (ROOT / "docs/store.md").read_text().partition("## The kept points")[2]
    names = {}
    exec(page.split("```")[1].removeprefix("python"), names)
    found, expected = names["table"], results.points("5x")
    np.testing.assert_array_equal(found.error, expected.error)
    np.testing.assert_array_equal(found.R0, expected.R0)
    np.testing.assert_allclose(found.tau * found.state_R, expected.projected)
    assert "regions" in xr.open_datatree("spain-2020.zarr", engine="zarr")


def files(folder):
    return {x: x.read_bytes() for x in Path(folder).rglob("*") if x.is_file()}


@pytest.mark.parametrize("damage", ["lost", "changed", "swapped", "metadata"])
def test_damage_is_found_and_repaired(damage):
    results = swept(small_study(), "store", keep="8x")
    before = files("store/kept")
    first, second, *_ = sorted(x for x in before if "state_R/c" in str(x))
    if damage == "changed":
        first.write_bytes(before[first][:9] + bytes([before[first][9] ^ 1]) + before[first][10:])
    elif damage == "swapped":
        shutil.copy(second, first)
    else:
        (first if damage == "lost" else Path("store/kept/A/error/zarr.json")).unlink()
    if damage != "metadata":
        with pytest.raises(episweep.IncompleteStoreError, match="kept/A"):
            results.query("8x")
    assert list(results.status(verify=True).state) == ["damaged"]
    swept(small_study(), "store", keep="8x")
    assert files("store/kept") == before


def test_a_store_without_them_resumes_and_takes_a_region_with_them():
    swept(small_study(), "store", columns=False, keep="3x")
    results = swept(small_study(), "store", keep="3x", regions=None)
    assert [x.shards.layout.has_columns for x in Reader(results).cubes()] == [False, True, True]
    assert set(results.status(verify=True).state) == {"complete"}
    swept(small_study(), "store", overwrite=True)
    assert not Path("store/kept").exists()
