"""Jobs against a stand-in for each scheduler, which refuses them or loses its answers."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import episweep
from episweep.flows.clusters import queueing, worker_jobs
from episweep.flows.clusters.cluster_file import read_cluster_file
from episweep.flows.clusters.logbook import Logbook
from tests.flows import stand_in
from tests.support import small_study, write

SCHEDULERS = ["slurm", "pbs", "torque", "sge", "lsf"]
TIME_OUT = "Batch job submission failed: Socket timed out on send/recv operation"
GDI_TIME_OUT = (
    "Unable to run job: failed receiving gdi request response for mid=1 "
    "(got syncron message receive timeout error)."
)


class Queue:
    def __init__(self):
        empty = {"jobs": {}, "faults": [], "submissions": 0, "deaf": 0, "reason": "Priority"}
        stand_in.FILE.write_text(json.dumps(empty))

    def __getattr__(self, name):
        return json.loads(stand_in.FILE.read_text())[name]

    def set(self, **changes):
        stand_in.FILE.write_text(json.dumps(json.loads(stand_in.FILE.read_text()) | changes))


@pytest.fixture
def queue(monkeypatch):
    for command in stand_in.COMMANDS:
        words = f'"{sys.executable}" -SE "{stand_in.__file__}" {command} "$@"'
        Path(command).write_text(f"#!/bin/bash\nexec {words}\n")
        Path(command).chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path.cwd()}:{os.environ['PATH']}")
    monkeypatch.setattr(queueing, "_PAUSES", (0, 0, 0))
    for name in ("_PAUSE", "_LONGEST_PAUSE"):
        monkeypatch.setattr(worker_jobs, name, 0)
    return Queue()


def cluster(scheduler="slurm", **keys):
    return write({"scheduler": scheduler} | keys, "cluster.yaml")


def workers(*arguments, **keys):
    return worker_jobs.WorkerJobs(read_cluster_file(cluster(*arguments, **keys)), ["A"], Logbook())


def tend(jobs, times):
    for _ in range(times):
        jobs.tend(9)


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_a_time_out_does_not_multiply_worker_jobs(queue, scheduler):
    queue.set(faults=[(TIME_OUT, True)] * 9, deaf=2)
    jobs = workers(scheduler, max_jobs=2)
    tend(jobs, 8)
    assert queue.submissions == len(set(queue.jobs.values())) == 2
    assert jobs.waiting_for.startswith("job 1 ")
    jobs.close()
    assert queue.jobs == {}


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_a_job_whose_id_was_never_learnt_is_cancelled_by_name(queue, scheduler):
    queue.set(faults=[(TIME_OUT, True)], jobs={"99": "someone-elses"})
    jobs = workers(scheduler)
    tend(jobs, 1)
    assert len(queue.jobs) == 2
    jobs.close()
    assert queue.jobs == {"99": "someone-elses"}


def test_a_job_that_shows_only_after_the_next_attempt_is_cancelled_too(queue):
    queue.set(faults=[(TIME_OUT, False)])
    jobs = workers(directives="--job-name=mine")
    tend(jobs, 2)
    (name,) = queue.jobs.values()
    assert name.startswith("mine-")
    queue.set(jobs=queue.jobs | {"1": name})
    jobs.close()
    assert queue.jobs == {}


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_submit_finds_its_job_after_a_time_out(queue, scheduler):
    queue.set(faults=[(TIME_OUT, False), (TIME_OUT, True)])
    assert episweep.submit(write(small_study()), cluster(scheduler)).job_id == "2"
    assert episweep.submit("study.yaml", "cluster.yaml").job_id == "3"
    assert len(set(queue.jobs.values())) == len(queue.jobs) == 2


@pytest.mark.parametrize(
    ("scheduler", "answer"),
    [
        ("sge", GDI_TIME_OUT),
        ("torque", "qsub: submit error (Premature end of message)"),
        ("lsf", "Failed in an LSF library call: Communication time out. Job not submitted."),
    ],
)
def test_each_scheduler_loses_an_answer_in_its_own_words(queue, scheduler, answer):
    queue.set(faults=[(answer, True)], deaf=1)
    assert episweep.submit(write(small_study()), cluster(scheduler)).job_id == "1"
    assert list(queue.jobs) == ["1"]


def test_after_unknown_words_a_job_is_looked_for_until_the_scheduler_answers(queue):
    queue.set(faults=[("the site's wrapper has crashed", True)], deaf=1)
    tend(workers(), 3)
    assert list(queue.jobs) == ["1"]


def test_submit_cancels_a_job_that_shows_only_with_its_next_attempt(queue):
    queue.set(faults=[(GDI_TIME_OUT, "late")])
    assert episweep.submit(write(small_study()), cluster("sge")).job_id == "2"
    assert list(queue.jobs) == ["2"]


def test_bsub_does_not_try_again_by_itself(queue, monkeypatch):
    monkeypatch.setenv("LSB_NTRIES", "1000")
    Path("bsub").write_text('#!/bin/bash\necho "Job <$LSB_NTRIES> is submitted"')
    spec = cluster("lsf", resubmit=1, python=["bash", "-c", "exit 75"])
    first = episweep.submit(write(small_study()), spec)
    assert first.job_id == "1"
    Path("job.sh").write_text(first.script)
    subprocess.run(["bash", "job.sh"], check=True)
    assert "Job <1>" in first.log.read_text()


def test_submit_leaves_no_job_if_it_gets_no_answer(queue):
    queue.set(faults=[(TIME_OUT, True)], deaf=99)
    with pytest.raises(episweep.InputError, match=r"timed out.*Try again later"):
        episweep.submit(write(small_study()), cluster())
    assert (queue.submissions, queue.jobs) == (1, {})


@pytest.mark.parametrize("scheduler", SCHEDULERS)
@pytest.mark.parametrize(("deaf", "status"), [(1, 0), (3, 1)])
def test_a_successor_is_queued_once_or_not_at_all(queue, scheduler, deaf, status):
    spec = cluster(scheduler, resubmit=1, prologue="set -eu", python=["bash", "-c", "exit 75"])
    first = episweep.submit(write(small_study()), spec)
    queue.set(faults=[(TIME_OUT, False), (TIME_OUT, True)][deaf // 3 :], deaf=deaf)
    Path("job.sh").write_text(first.script)
    done = subprocess.run(["bash", "job.sh"], capture_output=True, text=True)
    said = done.stdout or first.log.read_text()
    assert done.returncode == status, said
    if status:
        assert (queue.submissions, list(queue.jobs)) == (2, ["1"])
    else:
        assert "The successor is job 3\n" in said
        assert len(set(queue.jobs.values())) == len(queue.jobs) == 2
        assert len(queue.jobs["3"]) == len(queue.jobs["1"])


@pytest.mark.parametrize(
    ("scheduler", "answer"),
    [
        ("pbs", "qsub: Maximum number of jobs already in queue"),
        ("pbs", "qsub: No free connections"),
        ("pbs", "qsub: Server connection table full"),
        ("pbs", "qsub: Server shutting down"),
        ("sge", "unable to send message to qmaster using port 6444: got send error"),
        ("lsf", "Failed in an LSF library call: Slave LIM configuration is not ready yet"),
        ("torque", "Maximum number of jobs already in queue for user MSG=total number of jobs"),
        ("slurm", "Batch job submission failed: Rate limit exceeded. Retry momentarily"),
        ("slurm", "Batch job submission failed: Zero Bytes were transmitted or received"),
        ("slurm", "Batch job submission failed: Slurm backup controller in standby mode"),
    ],
)
def test_a_refusal_that_may_pass_is_waited_out(queue, scheduler, answer):
    queue.set(faults=[(answer, False)] * 4)
    tend(workers(scheduler), 5)
    assert list(queue.jobs) == ["5"]
    queue.set(faults=[(answer, False)] * 4)
    with pytest.raises(episweep.InputError, match="Try again later"):
        episweep.submit(write(small_study()), "cluster.yaml")


def test_any_other_refusal_is_the_cluster_files(queue):
    queue.set(faults=[("invalid partition specified", False)] * 3)
    with pytest.raises(episweep.InputError, match="Correct the cluster file"):
        tend(workers(), 3)


@pytest.mark.parametrize(
    ("reason", "keys"),
    [
        ("InvalidAccount", {}),
        ("InvalidQOS", {}),
        ("PartitionNodeLimit", {}),
        ("PartitionTimeLimit", {"queue": "short,long"}),
        ("PartitionTimeLimit", {"directives": "--partition=short,long"}),
    ],
)
def test_a_job_that_may_still_start_is_left_in_the_queue(queue, reason, keys):
    queue.set(reason=reason)
    jobs = workers(**keys)
    tend(jobs, 4)
    assert jobs.waiting_for == f"job 1 (PENDING: {reason})"
    episweep.submit(write(small_study()), "cluster.yaml")
    assert list(queue.jobs) == ["1", "2"]


def test_a_job_that_pbs_holds_after_failed_attempts_is_replaced(queue):
    jobs = workers("pbs")
    tend(jobs, 1)
    queue.set(reason="job held, too many failed att\n\tempts to run")
    tend(jobs, 1)
    assert list(queue.jobs) == ["2"]
