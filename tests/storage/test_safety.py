"""Nothing is overwritten, mixed or silently lost."""

import errno
import itertools
import json
import logging
import os
import shutil
import threading
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import episweep
from episweep import EpisweepError, IncompleteStoreError, InputError
from episweep.flows import stages
from episweep.storage import claim, files
from episweep.storage.files import open_files
from episweep.storage.status import describe_run
from episweep.study.loading import builtin
from tests.support import chunks, cli, counting_study, march, small_study, until, write


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return Path(episweep.run(small_study(), tmp_path_factory.mktemp("whole")).location)


@pytest.fixture
def store(whole):
    return Path(shutil.copytree(whole, "small.zarr"))


def rerun(caplog, study=None, **options):
    with caplog.at_level(logging.INFO, "episweep"):
        episweep.run(study or small_study(), "small.zarr", **options)
    return [line for line in caplog.messages if line.startswith("Computed")][-1]


def test_the_same_run_again_computes_nothing(store, caplog):
    assert "Computed 0 shards and kept 45" in rerun(caplog, small_study(epsilons=[0.1]))


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"horizon": 61}, r"horizon \('60' in the store, '61' now\)"),
        ({"parameters": {"tau": [0.01, 0.02, 0.05]}}, "parameters.tau"),
        ({"model": "edited.yaml"}, r"model.transitions\[1\].rate"),
        ({"regions": [{**small_study()["regions"][0], "population": 7}]}, "regions.A.population"),
    ],
)
def test_a_changed_study_is_refused_by_name(store, whole, changes, named):
    Path("edited.yaml").write_text(
        builtin("models")["seir"].read_text().replace("E / t_E", "2 * E / t_E")
    )
    with pytest.raises(InputError, match=f"{named}.*--overwrite"):
        episweep.run(small_study(**changes), store)
    assert chunks(store) == chunks(whole)


@pytest.mark.slow
def test_a_changed_data_file_is_refused_but_a_moved_one_is_not(caplog):
    rows = "".join(f"{code},2020-03-{day},{day}\n" for code in "AB" for day in range(10, 32))
    Path("a.csv").write_text(f"region,date,deaths\n{rows}")
    rerun(caplog, data="a.csv")
    assert "Computed 0" in rerun(caplog, data=shutil.copy("a.csv", "b.csv"))
    Path("b.csv").write_text(Path("a.csv").read_text().replace(",31\n", ",32\n"))
    with pytest.raises(InputError, match="the data file"):
        rerun(caplog, data="b.csv")


def test_overwrite_replaces_a_store_and_only_that(store):
    (store / "my-notes.txt").write_text("keep")
    results = episweep.run(small_study(horizon=70), store, regions="A", overwrite=True)
    assert (results.regions, results.study.horizon) == (["A"], 70)
    assert not (store / "regions/B").exists()
    assert (store / "my-notes.txt").read_text() == "keep"


@pytest.mark.parametrize("kind", ["folder", "other zarr", "file"])
def test_nothing_else_is_ever_written_into(kind):
    if kind == "other zarr":
        xr.Dataset({"x": ("i", [1.0])}).to_zarr("target", consolidated=False)
    else:
        Path("target/regions" if kind == "folder" else ".").mkdir(parents=True, exist_ok=True)
        Path("target/regions/thesis" if kind == "folder" else "target").write_text("keep")
    before = sorted(Path().rglob("*"))
    with pytest.raises(InputError, match=r"not an episweep store|is a file"):
        episweep.run(small_study(), "target", overwrite=True)
    assert sorted(Path().rglob("*")) == before


def test_a_refused_overwrite_loses_nothing(store, whole):
    huge = {name: {"from": 1, "to": 2, "points": 9000} for name in ("t_I", "R0", "I0")}
    with pytest.raises(InputError, match=r"need .*TB, but the disk"):
        episweep.run(small_study(parameters=huge), store, overwrite=True)
    assert chunks(store) == chunks(whole)


def test_regions_can_be_added_later(whole, caplog):
    rerun(caplog, regions="B")
    assert "Computed 30 shards and kept 15" in rerun(caplog)
    assert chunks("small.zarr") == chunks(whole)


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "missing": Path.unlink,
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "corrupted": flip,
    "swapped": lambda path: shutil.copy(str(path).replace("/A/", "/B/"), path),
}


@pytest.mark.slow
@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("chunk", ["error/c/1/2/0/0/0", "state_R/c/1/2/0/0"])
def test_a_damaged_chunk_is_found_and_repaired(store, whole, caplog, damage, chunk):
    DAMAGE[damage](store / "regions/A" / chunk)
    with pytest.raises(IncompleteStoreError, match=chunk):
        episweep.query(store, 1000)
    status = episweep.status(store, verify=True).set_index("region")
    assert status.state.to_dict() == {"A": "damaged", "B": "complete", "ALL": "complete"}
    assert status.detail["A"] == f"regions/A/{chunk} is {damage.replace('swapped', 'corrupted')}"
    assert "Computed 1 shard (1 repaired) and kept 44" in rerun(caplog)
    assert chunks(store) == chunks(whole)


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["missing", "truncated", "corrupted"])
@pytest.mark.parametrize(
    "key",
    [
        "zarr.json",
        "index/A/c/0/0",
        "regions/A/R0/c/0",
        "regions/A/observed_deaths/c/0",
        "regions/A/error/zarr.json",
    ],
)
def test_damage_elsewhere_is_found_and_repaired(store, whole, damage, key):
    DAMAGE[damage](store / key)
    assert set(episweep.status(store, verify=True).state) != {"complete"}
    assert set(episweep.run(small_study(), store).status(verify=True).state) == {"complete"}
    assert chunks(store) == chunks(whole)


@pytest.mark.slow
def test_no_command_answers_from_an_unfinished_store(store):
    for path in (store / "index/B/c/0/0", store / "regions/B/error/c/0/0/0/0/0"):
        path.unlink()
    for command in ("best", "query", "aggregate", "report"):
        done = cli(command, store, expect=3)
        assert not done.stdout
        assert "B 15 of 15" in done.stderr
    assert "unfinished" in cli("status", store, expect=3).stdout
    assert len(episweep.best(store, regions="A")) == 1
    assert np.isnan(xr.open_zarr(store, group="regions/B").error[0, 0, 0, 0, 0])


def test_a_store_in_use_is_refused(store):
    with claim.Claim(open_files(store)):
        assert (
            "in use by another run"
            in cli("run", write(small_study()), "--overwrite", expect=2).stderr
        )


@pytest.mark.slow
@pytest.mark.parametrize("alive", [True, False])
def test_a_claim_from_another_machine_counts_while_it_beats(store, monkeypatch, alive):
    monkeypatch.setattr(claim, "PATIENCE_SECONDS", 3)
    files, stop = open_files(store), threading.Event()

    def beat():
        files.write(
            "_running/claims/x.json",
            json.dumps({"machine": "node7", "pid": 1, "beat": time.time()}).encode(),
        )

    def keep_beating():
        while alive and not stop.wait(0.1):
            beat()

    beat()
    threading.Thread(target=keep_beating, daemon=True).start()
    try:
        if alive:
            with pytest.raises(InputError, match="process 1 on node7"):
                episweep.run(small_study(), store)
        else:
            episweep.run(small_study(), store)
            assert not (store / "_running").exists()
    finally:
        stop.set()


def sweep_with_a_stall(meanwhile, before="sweep A", **options):
    """Sweep into small.zarr, and call `meanwhile` just before one stage."""

    def stage(name, work):
        if name == before:
            meanwhile()
        return work()

    stages.sweep(stages.prepare(small_study(), {"store": "small.zarr", **options}), stage)


def remove_claims():
    """What a run does to a rival that it takes for dead."""
    for path in Path("small.zarr/_running/claims").glob("*.json"):
        path.unlink()


def lose_the_claim():
    def heartbeat_has_ended():
        remove_claims()  # again and again, since a beat under way puts the claim back
        return all(thread.name != "episweep-claim" for thread in threading.enumerate())

    until(heartbeat_has_ended, "the heartbeat to end", seconds=30)


def test_a_run_that_has_lost_its_claim_stops(store, monkeypatch):
    # The store is whole, so no worker has a shard to write: the driver must notice by itself.
    monkeypatch.setattr(claim, "BEAT_SECONDS", 0.05)
    with pytest.raises(EpisweepError, match="Another run took over"):
        sweep_with_a_stall(lose_the_claim)


def test_a_run_that_has_lost_its_claim_does_not_clear_the_store(store, whole, monkeypatch):
    monkeypatch.setattr(claim, "BEAT_SECONDS", 0.05)
    with pytest.raises(EpisweepError, match="Another run took over"):
        sweep_with_a_stall(lose_the_claim, before="lay out the store", overwrite=True)
    assert chunks(store) == chunks(whole)


def test_no_worker_writes_a_shard_once_the_claim_is_lost(monkeypatch):
    monkeypatch.setattr(claim, "BEAT_SECONDS", 3600)  # so the driver has not noticed yet
    with pytest.raises(EpisweepError, match="cannot see this run's claim"):
        sweep_with_a_stall(remove_claims)
    assert Path("small.zarr/regions/A/error").is_dir()
    assert not list(Path("small.zarr").glob("regions/*/error/c"))


def test_an_open_store_follows_an_overwrite(store):
    results = episweep.open(store)
    fresh = episweep.run(small_study(parameters={"R0": [4, 7, 8, 9, 10]}), store, overwrite=True)
    assert results.best().equals(fresh.best())


def test_another_column_of_the_same_file_is_not_mixed_in():
    rows = "".join(
        f"{code},2020-03-{day},{day},{2 * day}\n" for code in "AB" for day in range(10, 32)
    )
    Path("d.csv").write_text(f"region,date,x,y\n{rows}")
    first, second = (small_study(data={"path": "d.csv", "columns": {"deaths": c}}) for c in "xy")
    episweep.run(first, regions="A")
    with pytest.raises(InputError, match=r"data\[0\].columns.deaths"):
        episweep.run(second, regions="B")


def test_an_analysis_of_a_read_only_store_is_still_returned(store, caplog):
    (store / "analyses").write_text("nothing can be written below a file")
    assert len(episweep.refine(store, regions="A", starts=1)) == 1
    assert "not saved" in caplog.text


def test_a_stale_file_handle_is_opened_again(store, monkeypatch):
    tries = defaultdict(itertools.count)  # by thread, or one could get all the failures

    def flaky(path, mode="r"):
        if "/claims/" in path and next(tries[threading.get_ident()]) % 2 == 0:
            raise OSError(errno.ESTALE, "Stale file handle")
        return open(path, mode)

    monkeypatch.setattr(files, "open", flaky, raising=False)
    assert chunks(episweep.run(small_study(), "nfs").location) == chunks(store)
    assert sum(map(next, tries.values())) > 4


def test_codes_that_differ_only_in_case_are_refused():
    regions = [{"code": code, "population": 10**6, "truth": {"I0": 200}} for code in ("md", "MD")]
    with pytest.raises(InputError, match="whatever its case"):
        episweep.run(small_study(regions=regions))


def test_names_that_differ_only_in_case_are_refused_where_they_would_collide(monkeypatch):
    study, data = counting_study("a + A", {"a": [1, 2], "A": [3, 4]}), march(deaths=[5, 10, 15])
    assert episweep.run(study, data=data).best().error[0] < 1e-20
    read = files.LocalFiles.read
    monkeypatch.setattr(files.LocalFiles, "read", lambda self, key: read(self, key.lower()))
    with pytest.raises(InputError, match="ignores case"):
        episweep.run(study, "other", data=data)


@pytest.mark.parametrize(("silent", "alive"), [(1, True), (600, False)])
def test_status_tells_a_live_run_from_a_dead_one(store, monkeypatch, silent, alive):
    monkeypatch.setattr(claim, "BEAT_SECONDS", 0.01)
    assert episweep.status(store).attrs["run"] is None
    about = {"machine": "node7 pid:[1]", "pid": 1, "job": "42", "beat": time.time() - silent}
    about |= {"done": 250, "points": 1000, "rate": 2.5, "seconds_left": 300}
    open_files(store).write("_running/claims/other.json", json.dumps(about).encode())
    text = describe_run(episweep.status(store).attrs["run"])
    assert f"on node7 (job 42) is {'alive' if alive else 'dead'}" in text
    assert ("25%, at 2 points a second, with 5 min left" in text) == alive


def test_a_mark_that_lands_while_its_folder_is_removed(monkeypatch):
    """After a worker's loss, Dask may compute a finished shard once more."""
    remove_folder, late = os.rmdir, []

    def with_a_late_mark(path, **options):
        if "/done-" in str(path) and not late:
            late.append(Path(path, "0"))
            late[0].touch()
        remove_folder(path, **options)

    monkeypatch.setattr(os, "rmdir", with_a_late_mark)
    results = episweep.run(small_study(), regions="A")
    assert late
    assert results.status(verify=True).state[0] == "complete"
