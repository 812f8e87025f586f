from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import episweep
from episweep import IncompleteStoreError, InputError
from episweep.kernels.kernel import Kernel
from episweep.kernels.screening import Screened
from episweep.kernels.workspace import Workspace
from episweep.storage import layout
from episweep.storage.reader import Reader
from episweep.study.loading import revise
from tests.studies.likelihoods import line
from tests.studies.strata import aged_study
from tests.support import chunks, small_study

pytestmark = pytest.mark.slow


def swept(study, store, **options):
    return episweep.run(study, store=store, workers=2, **options)


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder, study = tmp_path_factory.mktemp("ceiling"), small_study(shard_points=24)
    return swept(study, folder / "full"), swept(study, folder / "cut", keep="3x")


def assert_cut(full, cut, code):
    """Through plain xarray: the same bits below the ceiling, and the ceiling elsewhere."""
    whole, kept = (xr.open_zarr(x.location, group=f"regions/{code}").load() for x in (full, cut))
    below = whole.error < kept.attrs["ceiling"]
    assert 0 < below.mean() < 0.5
    np.testing.assert_array_equal(kept.error, whole.error.where(below, kept.attrs["ceiling"]))
    for name in (n for n in whole.data_vars if n != "error" and "date" not in whole[n].dims):
        alive = below.any([dim for dim in below.dims if dim not in whole[name].dims])
        np.testing.assert_array_equal(kept[name], whole[name].where(alive))
    return kept.attrs["ceiling"], float(whole.error.min())


def test_the_cube_is_exact_below_a_relative_ceiling(stores):
    for code in stores[0]:
        ceiling, least = assert_cut(*stores, code)
        assert 3 * least <= ceiling < 6 * least
    assert len(chunks(stores[1].location)) < len(chunks(stores[0].location)) / 2


POISSON = {"deaths": {"distribution": "poisson", "values": "new"}}
BY_ROOT = {"observe": {"deaths": "sum(fatality**seen * R)"}}


@pytest.mark.parametrize(
    ("study", "keep"),
    [
        (small_study(), 0.4),
        (small_study(loss={"name": "poisson", "values": "new"}, precision="float64"), "4x"),
        (small_study(loss={"name": "likelihood", "observables": POISSON}, epsilons=[]), "99.99%CI"),
        (aged_study(), 30.0),
        (aged_study(BY_ROOT, loss={"name": "least-squares", "values": "new"}), 1.0),
    ],
    ids=["absolute", "deviance", "likelihood", "strata", "inner parameter in a power"],
)
def test_every_kind_of_loss_and_ceiling(study, keep):
    assert_cut(swept(study, "full"), swept(study, "cut", keep=keep), "A")


@pytest.mark.parametrize("distribution", ["lognormal", "normal"])
def test_a_density_above_1_may_bring_a_sum_back_below_the_ceiling(distribution):
    """The last day alone lies far above the ceiling, and the early days' terms are negative."""
    days = np.arange(1, 41)
    table = pd.DataFrame({"day": days, "y": days * 1e-3 * np.where(days == 40, 1.05, 1)})
    noise = {"distribution": distribution, "sd": 0.01 if distribution == "lognormal" else 4e-4}
    study = line("a", {"a": {"from": 8e-4, "to": 12e-4, "points": 201}}, noise, horizon=40)
    full = swept(study, "full", data=table)
    assert full.best().error[0] < -100
    assert_cut(full, swept(study, "cut", data=table, keep="99.99%CI"), "A")


@pytest.mark.parametrize(("step", "most"), [(1, 27), (0.05, 14)])
def test_blocks_are_given_up_as_soon_as_it_pays(stores, step, most):
    """Days after the one on which a block stops stay as they were in `path`."""
    study = revise(stores[0].study, solver={"method": "rk4" if step < 1 else "euler", "step": step})
    kernel = Kernel(study, study.regions[0], {"deaths": stores[0]["A"].observed_deaths.values})
    space, days = Workspace(), study.window(study.regions[0]).stop
    path = space.empty("path", (days, kernel.box_width))
    path[:] = np.nan
    assert not Screened(kernel, 1e-4, kernel.inner).sweep(kernel.lattice.full_box, space)
    assert 1 <= np.flatnonzero(~np.isnan(path[:, 0]))[-1] <= min(most, days - 1)

    whole = kernel.sweep(kernel.lattice.full_box).error
    ceiling = np.quantile(whole, 0.1).astype(whole.dtype).item()
    cut = Screened(kernel, ceiling, kernel.inner).sweep(kernel.lattice.full_box, space)
    np.testing.assert_array_equal(cut.indices, np.flatnonzero(whole < ceiling))
    np.testing.assert_array_equal(cut.errors, whole[whole < ceiling])


@pytest.fixture
def bundled(monkeypatch):
    """As on a lattice of billions, runs of shards share their files."""
    monkeypatch.setattr(layout, "_LEAST_BUNDLES", 5)


@pytest.mark.parametrize("make", [small_study, aged_study])
def test_shards_that_share_files_read_the_same(bundled, make):
    study = make(shard_points=4)
    full = swept(study, "full", regions="A")
    cut = swept(study, "cut", keep=float(full["A"].error.quantile(0.3)), regions="A")
    assert_cut(full, cut, "A")
    pd.testing.assert_frame_equal(full.query("3x"), cut.query("3x"))
    (cube,) = Reader(cut).cubes()
    files = [key for key in chunks("cut") if "/error/c/" in key]
    assert len(files) < np.isfinite(cube.index[:, 0]).sum()


def test_questions_within_the_ceiling_get_the_same_answers(stores):
    for ask in (
        lambda x: x.query(["1.5x", "3x"], quantiles=[0.5]),
        lambda x: x.best(outcomes=True),
        lambda x: x.aggregate("2x"),
        lambda x: x.bands("3x"),
        lambda x: x.profile("R0", "3x").drop(columns=["error", "lower_bound"], errors="ignore"),
    ):
        pd.testing.assert_frame_equal(*map(ask, stores))
    whole, kept = (x.profile(["R0", "alpha"], "2x", regions="A") for x in stores)
    ceiling = stores[1]["A"].attrs["ceiling"]
    assert kept.lower_bound.tolist() == (whole.error >= ceiling).tolist()
    assert kept.error.tolist() == np.minimum(whole.error, ceiling).tolist()
    assert stores[1].curve(regions="A").epsilon.max() == ceiling
    assert "3x" in episweep.write_report(stores[1], "report.html").read_text()


@pytest.mark.parametrize(
    "ask",
    [
        lambda x: x.query(5),
        lambda x: x.aggregate("20x"),
        lambda x: x.query("1%"),
        lambda x: x.best(where="R0 == 2"),
        lambda x: x.query("1x", where="R0 == 2"),
        lambda x: x.joint(["I0", "tau", "R0", "t_I"]),
    ],
)
def test_questions_above_it_are_refused(stores, ask):
    ask(stores[0])
    with pytest.raises(InputError, match=r"holds only errors below .* a higher `keep`"):
        ask(stores[1])


def test_a_ceiling_below_every_point_is_said(caplog):
    results = swept(small_study(), "cut", keep=1e-6, regions="A")
    assert results.query()["count"].tolist() == [0]
    assert results.best().error.tolist() == [np.inf]
    assert "Raise `keep`" in caplog.text
    with pytest.raises(InputError, match="holds only errors below"):
        results.query("1.1x")


@pytest.mark.parametrize("points", [4, 10**6], ids=["shared files", "one shard"])
@pytest.mark.parametrize("damage", [None, 7, -1], ids=["lost", "short", "cut"])
def test_damage_is_found_and_repaired(bundled, damage, points):
    study = small_study(shard_points=points)
    results = swept(study, "cut", keep="3x", regions="A")
    before = chunks("cut")
    file = Path("cut", next(key for key in sorted(before) if "/error/c/" in key))
    file.unlink() if damage is None else file.write_bytes(file.read_bytes()[:damage])
    with pytest.raises(IncompleteStoreError):
        results.query("3x")
    assert results.status(verify=True).state.tolist() == ["damaged"]
    swept(study, "cut", keep="3x", regions="A")
    assert chunks("cut") == before


def test_keep_is_part_of_the_study():
    swept(small_study(), "cut", keep="3x", regions="A")
    with pytest.raises(InputError, match="What changed: keep"):
        swept(small_study(), "cut", regions="A")
    with pytest.raises(InputError, match="a share of the points cannot be kept"):
        episweep.plan(small_study(keep="1%"))
    full, cut = (episweep.plan(small_study(), keep=x).disk_bytes.iloc[-1] for x in (None, "3x"))
    assert cut < full / 2
