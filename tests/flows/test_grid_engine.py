import os
import re
import shutil
import tempfile
from pathlib import Path

import pytest

import episweep
from tests.flows import grid_engine
from tests.support import COMMAND, background, chunks, marks, require, slow_study, until, write

pytestmark = [pytest.mark.slow, pytest.mark.repeat, pytest.mark.usefixtures("paced")]


@pytest.fixture(scope="module")
def running():
    tools = all(map(shutil.which, ("unshare", "nsenter", "ip")))
    require(grid_engine.PACKAGES.exists() and tools and os.geteuid() == 0, "Grid Engine, as root")
    with tempfile.TemporaryDirectory() as folder, grid_engine.running(Path(folder)) as engine:
        yield engine


@pytest.fixture
def engine(running):
    yield running
    running("qdel", "-u", "root", check=False)
    until(lambda: not running.jobs(), "the jobs to end", pause=0.3)


@pytest.fixture(scope="module")
def slow(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slow")
    study = write(slow_study(), folder / "study.yaml")
    return study, chunks(episweep.run(study, folder / "local").location)


def cluster(**changes):
    spec = {"scheduler": "sge", "cores": 2, "memory": "1GB", "walltime": "00:10:00"}
    spec |= {"host": "127.0.0.1", "shared_folder": str(Path("shared").absolute())}
    return write(spec | changes, "cluster.yaml")


def test_a_submitted_sweep_equals_a_local_one(engine, slow):
    # Grid Engine's verification does not know load values such as this.
    engine(*COMMAND, "submit", slow[0], "--cluster", cluster(directives="-l mem_free=10M"))
    until(lambda: not engine.jobs(), "the run and its workers", pause=0.5)
    assert chunks("small.zarr") == slow[1], next(Path().glob("*.log")).read_text()


@pytest.mark.parametrize(
    ("changes", "reason"),
    [({"cores": 64}, 'cannot run in PE "smp"'), ({"cores": 1, "walltime": "48:00:00"}, "h_rt=")],
)
@pytest.mark.parametrize("command", ["run", "submit"])
def test_an_impossible_request_is_refused_with_the_reason(engine, slow, command, changes, reason):
    spec = cluster(memory="8GB", **changes)
    done = engine(*COMMAND, command, slow[0], "--cluster", spec, check=False)
    assert (done.returncode, engine.jobs()) == (2, {})
    assert reason in done.stderr


def test_a_waiting_worker_is_explained_and_a_cancelled_one_replaced(engine, slow):
    log = Path("log")

    def logged(pattern):
        return until(lambda: re.findall(pattern, log.read_text()), pattern, 90, 0.1)

    # A job's details then give no reason.
    scheduler = engine("qconf", "-ssconf").stdout
    engine.configure("-Msconf", grid_engine.with_settings(scheduler, schedd_job_info="false"))
    engine("qmod", "-d", "all.q")
    command = (*engine.inside, *COMMAND, "run", slow[0], "--cluster", cluster())
    with log.open("w") as errors, background(*command, stderr=errors) as run:
        (first, *_) = logged(r"job (\d+) is waiting \(queued: queue instance .* dropped")
        engine("qhold", first)
        logged(rf"job {first} is waiting \(held")
        engine("qrls", first)
        engine("qmod", "-e", "all.q")
        until(lambda: marks("small.zarr"), "the first shard")
        engine("qdel", first)
        assert run.wait(240) == 0, log.read_text()
    logged(rf"(?s)job {first} has left.*has joined")
    assert chunks("small.zarr") == slow[1]
    until(lambda: not engine.jobs(), "the workers to stop", 30, 0.3)


def test_a_sites_limit_on_virtual_memory_is_named_and_can_be_raised(engine, slow):
    defaults = engine.folder / "default/common/sge_request"
    defaults.write_text("-l h_vmem=190M\n")
    try:
        done = engine(*COMMAND, "run", slow[0], "--cluster", cluster(), check=False)
        assert done.returncode == 1
        assert "h_vmem, in `memory_resource`" in done.stderr
        spec = cluster(memory="6GB", memory_resource="h_vmem")
        engine(*COMMAND, "run", slow[0], "--cluster", spec)
    finally:
        defaults.unlink()
    assert chunks("small.zarr") == slow[1]
