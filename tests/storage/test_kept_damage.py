"""Damage to what a store keeps beside its cube is found, and never printed as an answer."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import episweep
from episweep.storage import reader
from episweep.storage.outputs import replacing
from tests.support import case, small_study

KEPT = Path("s.zarr/analyses/posterior/town")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    results = episweep.run(case("last-day-zero"), tmp_path_factory.mktemp("kept"))
    return results.location, results.posterior()


@pytest.fixture
def results(original):
    return episweep.open(shutil.copytree(original[0], "s.zarr"))


def edit(pattern, replacement):
    path = KEPT / "zarr.json"
    text, count = re.subn(pattern, replacement, path.read_text())
    assert count == 1
    path.write_text(text)


DAMAGE = {
    "a digit": lambda: edit('"log_evidence":-', '"log_evidence":-1'),
    "a key": lambda: edit('"converged"', '"convergex"'),
    "the checksum's key": lambda: edit('"checksum"', '"checksun"'),
    "the end": lambda: edit("}$", ""),
    "the draws": lambda: (KEPT / "draws/c/0/0/0").write_bytes(b"12345678"),
}


@pytest.mark.slow
@pytest.mark.parametrize("what", DAMAGE)
def test_a_damaged_posterior_is_reported_and_computed_again(what, results, original):
    DAMAGE[what]()
    status = results.status().iloc[0]
    assert (status.state, "analyses/posterior/town" in status.detail) == ("damaged", True)
    pd.testing.assert_frame_equal(results.posterior(), original[1])
    assert results.status(verify=True).state[0] == "complete"


def test_a_run_removes_a_damaged_analysis(results):
    DAMAGE["a digit"]()
    assert episweep.run(case("last-day-zero"), "s.zarr").status().state[0] == "complete"


def test_an_earlier_releases_analysis_is_checked_by_its_keys(results):
    kept = json.loads((KEPT / "zarr.json").read_text())
    del kept["attributes"]["checksum"], kept["attributes"]["revision"]
    (KEPT / "zarr.json").write_text(json.dumps(kept))
    assert results.status().state[0] == "complete"
    DAMAGE["a key"]()
    assert results.status().state[0] == "damaged"


def test_the_draft_of_a_killed_posterior_is_removed(results):
    draft = KEPT / "zarr.json.0123456789ab.partial"
    draft.write_text("{")
    results.posterior()
    assert not draft.exists()


def test_the_draft_of_a_killed_output_is_removed():
    killed = (
        "import os; from episweep.storage.outputs import replacing\n"
        "with replacing('a.csv') as draft: draft.write_text('a'); os._exit(1)"
    )
    subprocess.run([sys.executable, "-c", killed], check=False)
    assert len(list(Path().glob(".*.partial"))) == 1
    with replacing("b.csv") as draft:
        draft.write_text("b")
    assert [path.name for path in Path().iterdir()] == ["b.csv"]


def test_a_save_does_not_parse_the_manifest_again(results, monkeypatch):
    monkeypatch.setattr(reader, "read_manifest", lambda files: pytest.fail("parsed again"))
    results.posterior(seed=1)
    assert json.loads((KEPT / "zarr.json").read_text())["attributes"]["rows"]["seed"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("lost", [1, 4, 30])
def test_a_truncated_file_of_a_keep_store_shows_without_verify(lost):
    results = episweep.run(small_study(keep="100x"), "s.zarr")
    assert set(results.status().state) == {"complete"}
    path = next(x for x in Path("s.zarr/regions/A/error/c").rglob("*") if x.is_file())
    path.write_bytes(path.read_bytes()[:-lost])
    assert "truncated" in results.status().detail[0]
    assert set(episweep.run(small_study(keep="100x"), "s.zarr").status().state) == {"complete"}
