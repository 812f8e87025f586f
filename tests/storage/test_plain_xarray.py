"""What a store tells those who open it with xarray alone."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import episweep
from episweep.flows import sweeper
from episweep.storage.claim import Claim
from episweep.storage.files import LocalFiles
from episweep.storage.reader import Reader
from tests.support import small_study


@pytest.mark.parametrize("keep", [None, "2x"])
def test_an_unfinished_region_is_plain_to_see(keep, monkeypatch):
    study = small_study(keep=keep)
    expected = episweep.run(study, "whole")
    episweep.run(study, "store", regions="A")

    def stop(self):
        raise episweep.EpisweepError("stopped")

    with monkeypatch.context() as patch:
        patch.setattr(sweeper.Sweeper, "_submit", stop)
        with pytest.raises(episweep.EpisweepError, match="stopped"):
            episweep.run(study, "store")
    for consolidated in (True, False):
        a, b = (xr.open_zarr("store", f"regions/{x}", consolidated=consolidated) for x in "AB")
        assert (a.attrs["complete"], b.attrs["complete"]) == (True, False)
        assert a.error.notnull().all()
        assert b.error.isnull().all()
    assert list(episweep.status("store", verify=True).state) == ["complete", *["unfinished"] * 2]
    with pytest.raises(episweep.IncompleteStoreError):
        xr.open_datatree("store", engine="episweep")

    episweep.run(study, "store")
    for consolidated in (True, False):
        b = xr.open_zarr("store", "regions/B", consolidated=consolidated)
        assert b.attrs["complete"] is True
        np.testing.assert_array_equal(b.error, expected["B"].error)


def test_a_whole_region_that_its_run_has_not_declared(monkeypatch):
    expected = episweep.run(small_study(keep="1.1x"), "whole")["A"]
    monkeypatch.setattr("episweep.storage.writer.Writer.declare_complete", lambda *_, **__: None)
    found = episweep.run(small_study(keep="1.1x"), "store")["A"]
    assert xr.open_zarr("store", "regions/A").error.isnull().any()
    xr.testing.assert_identical(found, expected)


def test_arrays_explain_themselves_and_stay_numbers():
    study = small_study()
    study["model"] = episweep.load_study(study).model.to_dict()
    study["model"]["outcomes"] = {"peak": {"peak": "I"}, "peak_day": {"peak_day": "I"}}
    study["model"]["about"]["R0"] = {"meaning": "odd", "unit": "days since infection"}
    with warnings.catch_warnings(action="error"):
        region = xr.open_zarr(episweep.run(study).location, "regions/A")
    assert all("long_name" in x.attrs for x in region.variables.values())
    assert {x.dtype.kind for x in (region.t_I, region.R0, region.peak_day)} == {"f"}
    assert region.t_I.attrs["units"] == region.peak_day.attrs["units"] == "day"
    assert region.state_R.attrs == {"long_name": "R on 2020-05-06", "units": "people", "day": 60}
    assert region.peak.attrs["formula"] == "peak: I"
    assert region.attrs["projected"] == "tau * R"


@pytest.mark.parametrize("key", ["zarr.json", "regions/A/state_R/zarr.json"])
def test_a_damaged_description_is_found_and_repaired(key):
    results = episweep.run(small_study(), "store", regions="A")
    file = Path("store", key)
    file.write_text(file.read_text().replace('"units":"people"', '"units":"peoplf"'))
    assert list(results.status(verify=True).state) == ["damaged"]
    episweep.run(small_study(), "store", regions="A")
    assert list(results.status(verify=True).state) == ["complete"]


def test_the_backend_gives_the_checked_tree():
    results = episweep.run(small_study())
    for options in ({}, {"chunks": {}}):
        tree = xr.open_datatree(results.location, engine="episweep", **options)
        xr.testing.assert_identical(tree, results.to_datatree())
    assert tree["A"].projected.attrs["formula"] == "tau * R"
    assert list(xr.open_datatree(results.location, engine="episweep", regions="B")) == ["B"]
    one = xr.open_dataset(results.location, engine="episweep", group="B", drop_variables="error")
    xr.testing.assert_identical(one, results["B"].drop_vars("error"))


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    return episweep.run(small_study(), tmp_path_factory.mktemp("swept"))


@pytest.mark.parametrize("group", ["B", "/B", "regions/B"])
def test_a_group_is_the_root_of_what_the_backend_opens(swept, group):
    tree = xr.open_datatree(swept.location, engine="episweep", group=group, chunks={})
    xr.testing.assert_identical(tree.to_dataset(), swept["B"])
    groups = xr.open_groups(swept.location, engine="episweep", group=group)
    assert list(groups) == ["."]
    xr.testing.assert_identical(groups["."], swept["B"])


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({"decode_times": False}, "i"),
        ({"decode_times": True, "use_cftime": False, "decode_timedelta": False}, "M"),
        ({"decode_times": xr.coders.CFDatetimeCoder(time_unit="s")}, "M"),
        ({"mask_and_scale": False, "concat_characters": False, "decode_coords": "all"}, "M"),
    ],
)
def test_the_backend_decodes_as_asked(swept, options, kind):
    dataset = xr.open_dataset(swept.location, engine="episweep", group="B", **options)
    tree = xr.open_datatree(swept.location, engine="episweep", **options)
    groups = xr.open_groups(swept.location, engine="episweep", **options)
    for region in (dataset, tree["B"], groups["/B"]):
        assert region["date"].dtype.kind == kind
    np.testing.assert_array_equal(dataset.projected, swept["B"].projected)


def test_the_backend_can_leave_everything_undecoded(swept):
    dataset = xr.open_dataset(swept.location, engine="episweep", group="B", decode_cf=False)
    assert dataset.date.attrs["units"].startswith("days since")


@pytest.mark.parametrize("opener", [xr.open_dataset, xr.open_datatree, xr.open_groups])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"consolidated": False}, "does not take consolidated"),
        ({"group": "analyses/refine/A"}, 'with engine="zarr"'),
        ({"group": "A", "regions": "B"}, "regions"),
    ],
)
def test_the_backend_says_what_it_cannot_do(swept, opener, options, message):
    with pytest.raises(episweep.InputError, match=message):
        opener(swept.location, engine="episweep", **options)


def kept_rows(group):
    return xr.open_zarr("store", group=f"analyses/{group}").attrs["rows"]


def test_kept_analyses_open_with_default_arguments():
    results = episweep.run(small_study(), "store", regions="A")
    for chains in (2, 3):
        draws = np.arange(chains * 4.0).reshape(chains, 2, 2)
        Reader(results).save("posterior", {"A": {"names": ["a", "b"]}}, {"A": draws})
        posterior = xr.open_zarr("store", group="analyses/posterior/A")
        np.testing.assert_array_equal(posterior.draws, draws)
    for rows in ([1], [2]):
        Reader(results).save("drift", {"A": rows})
        assert kept_rows("drift/A") == rows

    episweep.run(small_study(), "store")
    assert kept_rows("drift/A") == [2]
    assert "drift" in xr.open_datatree("store", engine="zarr")["analyses"]
    assert set(results.status(verify=True).state) == {"complete"}


def test_an_overlapping_call_hides_no_analysis(monkeypatch):
    results = episweep.run(small_study(), "store")
    write = LocalFiles.write

    def write_after_another_call(files, key, *parts):
        if key == "zarr.json":
            monkeypatch.setattr(LocalFiles, "write", write)
            Reader(results).save("drift", {"B": ["second"]})
        write(files, key, *parts)

    monkeypatch.setattr(LocalFiles, "write", write_after_another_call)
    Reader(results).save("drift", {"A": ["first"]})
    assert kept_rows("drift/A") == ["first"]
    assert kept_rows("drift/B") == ["second"]


def test_an_analysis_leaves_the_root_to_a_run_that_is_going_on():
    reader = Reader(episweep.run(small_study(), "store", regions="A"))
    root = Path("store/zarr.json").read_bytes()
    with Claim(reader.files):
        reader.save("drift", {"A": [1]})
    assert Path("store/zarr.json").read_bytes() == root
    episweep.run(small_study(), "store", regions="A")
    assert kept_rows("drift/A") == [1]
