import io
import logging
import subprocess
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from importlib.machinery import PathFinder
from pathlib import Path

import dask.system
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import episweep
from episweep.core import parallel, progress, workers
from episweep.flows import sweeper
from episweep.flows.clusters.choice import ClusterChoice
from episweep.storage.files import LocalFiles
from tests.support import chunks, cli_process, cli_rows, free_port, small_study, write


@pytest.mark.slow
def test_the_result_depends_neither_on_shards_nor_on_workers():
    first = episweep.run(small_study(), "first", workers=1)
    assert chunks(episweep.run(small_study(), "threads", workers=3).location) == chunks("first")
    cli_process("run", write(small_study()), "--store", "processes", "--workers", 2, "--processes")
    assert chunks("processes") == chunks("first")
    for points in (7, 100_000):
        other = episweep.run(small_study(shard_points=points), f"shards-{points}", regions="B")
        xr.testing.assert_equal(other["B"], first["B"])
        pd.testing.assert_frame_equal(other.best(), first.best(regions="B"))


@pytest.mark.slow
def test_a_script_can_run_twice():
    # In a fresh process, because this one imported `distributed` before its first run.
    script = "import episweep\nfor store in 'ab': episweep.run('study.yaml', store, regions='A')"
    write(small_study())
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert chunks("a") == chunks("b") != {}


@pytest.mark.slow
def test_only_a_window_of_shards_is_in_flight(monkeypatch):
    flying, land = [], sweeper.Sweeper._land
    monkeypatch.setattr(
        sweeper.Sweeper,
        "_land",
        lambda self, f: (flying.append(self._workers.running), land(self, f)),
    )
    monkeypatch.setattr(sweeper, "_MOST_SHARDS", 8)  # or such quick shards would make few tasks
    episweep.run(small_study(shard_points=3), workers=2)
    assert len(flying) > 4 * max(flying)


@pytest.mark.slow
def test_a_failed_shard_fails_the_run_and_the_rest_resumes(monkeypatch, caplog):
    write_file = LocalFiles.write

    def flaky(self, key, *parts):
        if key == "regions/B/state_I/c/2/4/0/0":
            raise OSError(5, "Input/output error")
        write_file(self, key, *parts)

    monkeypatch.setattr(LocalFiles, "write", flaky)
    with (
        pytest.raises(episweep.EpisweepError, match=r"shard of B failed.*Input/output"),
    ):
        episweep.run(small_study())
    monkeypatch.setattr(LocalFiles, "write", write_file)
    with caplog.at_level(logging.INFO, "episweep"):
        episweep.run(small_study())
    assert "and kept" in caplog.text
    assert chunks("small.zarr") == chunks(episweep.run(small_study(), "fresh").location)


@pytest.fixture
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
def test_a_running_scheduler_sweeps_and_answers(client):
    address = client.scheduler.address
    results = episweep.run(small_study(), cluster=address)
    question = ("query", "small.zarr", "--quantiles", 0.5)
    assert cli_rows(*question, "--cluster", address) == cli_rows(*question)
    remote = episweep.open("small.zarr", cluster=client)
    for ask in (
        lambda r: r.identify(),
        lambda r: r.joint("R0"),
        lambda r: r.drift(),
        lambda r: r.refine(starts=1),
    ):
        pd.testing.assert_frame_equal(ask(remote), ask(results))
    assert client.nthreads()


@pytest.mark.slow
def test_what_a_killed_worker_left_half_written_is_removed(client):
    def leave_a_draft(_):
        Path("small.zarr/regions/A/0.06ef999c90c4.partial").touch()

    with progress.listening(leave_a_draft):
        episweep.run(small_study(), cluster=client)
    assert chunks("small.zarr") == chunks(episweep.run(small_study(), "local").location)


def test_workers_that_join_later_are_fed_too(monkeypatch):
    class Done(Future):
        def release(self):
            cluster.flying -= 1
            cluster.threads = 20

    class Growing:
        status, threads, flying, most = "running", 1, 0, 0

        def scheduler_info(self, n_workers):
            return {"workers": {"only": {"nthreads": self.threads}}}

        def map(self, function, calls, key, priority):
            self.flying += len(calls)
            self.most = max(self.most, self.flying)
            futures = [Done() for _ in calls]
            for future in futures:
                future.set_result(0)
            return futures

    monkeypatch.setattr(workers, "_RECOUNT_SECONDS", 0)
    cluster = Growing()
    assert len(list(parallel.map_in_order(int, [()] * 100, cluster))) == 100
    assert 20 < cluster.most < 100


@pytest.mark.slow
def test_unfit_workers_are_found_before_anything_is_lost(client):
    before = chunks(episweep.run(small_study()).location)

    def move_store():
        from episweep.storage import files

        files.open_files = lambda location: files.LocalFiles(f"{location}-as-this-node-sees-it")

    client.run(move_store)
    with pytest.raises(episweep.InputError, match="cannot see the store"):
        episweep.run(small_study(), cluster=client.scheduler.address, overwrite=True)
    client.run(lambda: setattr(__import__("episweep"), "__version__", "0.0.1"))
    with pytest.raises(episweep.InputError, match=r"runs episweep version 0\.0\.1"):
        episweep.run(small_study(), cluster=client.scheduler.address, overwrite=True)
    assert chunks("small.zarr") == before


@pytest.mark.slow
def test_a_scheduler_that_is_not_there():
    done = cli_process(
        "run", write(small_study()), "--cluster", f"tcp://127.0.0.1:{free_port()}", expect=2
    )
    assert "Cannot reach a Dask scheduler" in done.stderr


def test_a_containers_cpu_quota_sizes_the_local_cluster(monkeypatch):
    def with_quota(path):
        if not path.endswith("cpu.max"):
            return io.StringIO("0::/")
        return io.StringIO("50000 100000")

    monkeypatch.setattr(dask.system, "open", with_quota, raising=False)
    assert ClusterChoice.of().workers == 1


@pytest.mark.slow
def test_workers_with_too_little_memory_are_refused():
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, processes=False, memory_limit="120MB", **options) as cluster,
        pytest.raises(episweep.InputError, match="has 120 MB of memory"),
    ):
        episweep.run(small_study(), cluster=cluster)


@pytest.mark.parametrize("processes", [False, True])
def test_a_cluster_that_closes_does_not_disturb_an_import(processes, tmp_path, monkeypatch):
    """Prefect is still being imported, on another thread, when a short sweep ends."""
    searching, closed = threading.Event(), threading.Event()

    class SlowFolder:
        def find_spec(self, name, target=None):
            if name == "late_module":
                searching.set()
                closed.wait(60)

    (tmp_path / "late_module.py").touch()
    monkeypatch.setitem(sys.path_importer_cache, "slow", SlowFolder())
    monkeypatch.setattr(sys, "path", [*sys.path, "slow", str(tmp_path)])
    before = list(sys.path)
    with ThreadPoolExecutor(1) as thread:
        with ClusterChoice.of(workers=1, processes=processes).start():
            found = thread.submit(PathFinder.find_spec, "late_module")
            assert searching.wait(60)
        closed.set()
        assert found.result() is not None
    assert sys.path == before
