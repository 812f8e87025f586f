"""Whatever stops a run, the same command then finishes it, bit for bit."""

import random
import signal
import subprocess
import time
from pathlib import Path

import psutil
import pytest

import episweep
from episweep.storage.reader import Reader
from tests.support import (
    COMMAND,
    background,
    chunks,
    cli_process,
    marks,
    repeats,
    slow_study,
    small_study,
    until,
    write,
)

resource = pytest.importorskip("resource", reason="needs POSIX")
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("paced")]

STUDY = slow_study(pause=0.01, shard_points=96)


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    return chunks(episweep.run(STUDY, tmp_path_factory.mktemp("whole")).location)


def chunk_count():
    return len(list(Path("small.zarr").glob("regions/*/error/c/*/*/*")))


@pytest.mark.parametrize("seed", repeats(range(20), always=[0]))
def test_sigkill_at_a_random_moment(uninterrupted, seed):
    rng, kill_worker = random.Random(seed), seed % 2
    with background(
        *COMMAND, "run", write(STUDY), *["--processes"] * kill_worker, stderr=subprocess.PIPE
    ) as run:
        # The driver may also die while it lays out the store.
        moment = rng.randrange(1, 200) if kill_worker or seed % 5 else 0
        until(
            lambda: Path("small.zarr/_running").exists() and chunk_count() >= moment,
            "the moment",
            pause=0.005,
        )
        time.sleep(rng.random() * (0.01 if moment else 0.4))
        assert run.poll() is None
        if kill_worker:
            children = psutil.Process(run.pid).children()
            rng.choice(
                [child for child in children if "spawn_main" in " ".join(child.cmdline())]
            ).kill()
            assert run.wait(300) == 0, run.stderr.read()
        else:
            run.kill()
            run.wait()
            with pytest.raises(episweep.EpisweepError):
                episweep.best("small.zarr")
    episweep.run(STUDY)
    assert chunks("small.zarr") == uninterrupted


@pytest.mark.parametrize("number", repeats([signal.SIGINT, signal.SIGTERM], always=[signal.SIGINT]))
def test_a_signal_ends_the_run_with_a_message(uninterrupted, number):
    with background(*COMMAND, "run", write(STUDY), stderr=subprocess.PIPE) as run:
        until(lambda: marks("small.zarr") > 3, "some shards")
        run.send_signal(number)
        message = run.communicate(timeout=120)[1]
    assert run.returncode == 128 + number
    assert f"Interrupted by {number.name}. Finished work is kept" in message
    assert "Traceback" not in message
    assert "and kept" in cli_process("run", "study.yaml").stderr
    assert chunks("small.zarr") == uninterrupted


def test_a_full_disk():
    study = write(
        small_study(shard_points=10**5, parameters={"I0": {"from": 1, "to": 400, "step": 1}})
    )
    limit = (100_000, 100_000)  # enough for the metadata, not for a chunk
    done = cli_process(
        "run", study, expect=1, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limit)
    )
    assert "is full" in done.stderr
    assert not list(Path("small.zarr").rglob("*.partial"))
    assert chunks(episweep.run(study).location) == chunks(episweep.run(study, "fresh").location)


def test_a_disk_that_is_full_at_the_first_write():
    limit = (1000, 1000)  # enough for the claim alone
    done = cli_process(
        "run",
        write(small_study()),
        expect=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limit),
    )
    assert "is full" in done.stderr
    assert [path.name for path in Path("small.zarr").iterdir()] == ["index"]
    assert episweep.run("study.yaml").status().state.eq("complete").all()


@pytest.fixture(scope="module", params=[96, 18], ids=["a file for each shard", "shared files"])
def with_a_ceiling(request, tmp_path_factory):
    study = slow_study(pause=request.param / 10_000, shard_points=request.param)
    results = episweep.run(study, tmp_path_factory.mktemp("cut"), keep="20x")
    assert bool(Reader(results).manifest.layouts["A"].bundle) == (request.param == 18)
    return study, chunks(results.location)


@pytest.mark.parametrize(
    ("moment", "kill_worker"),
    [
        pytest.param(2, False, marks=pytest.mark.repeat),
        pytest.param(40, False, marks=pytest.mark.repeat),
        pytest.param(10, True, marks=pytest.mark.repeat),
    ],
)
def test_sigkill_with_a_ceiling(with_a_ceiling, moment, kill_worker):
    study, whole = with_a_ceiling
    flags = ["--keep", "20x", *["--processes"] * kill_worker]
    with background(*COMMAND, "run", write(study), *flags, stderr=subprocess.PIPE) as run:
        until(lambda: marks("small.zarr") >= moment, "the moment", pause=0.005)
        if kill_worker:
            children = psutil.Process(run.pid).children()
            next(child for child in children if "spawn_main" in " ".join(child.cmdline())).kill()
            assert run.wait(300) == 0, run.stderr.read()
        else:
            run.kill()
            run.wait()
            with pytest.raises(episweep.EpisweepError, match="unfinished"):
                episweep.best("small.zarr")
    assert episweep.run(study, keep="20x").status(verify=True).state.eq("complete").all()
    assert chunks("small.zarr") == whole
