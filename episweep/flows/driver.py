"""The run inside a submitted job: it stops before the time limit, and may ask for a successor."""

import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

import psutil

from episweep.core import progress
from episweep.core.errors import EpisweepError
from episweep.core.messages import duration, log
from episweep.core.parallel import this_job
from episweep.flows import private_options, stages
from episweep.flows.clusters import schedulers
from episweep.flows.options import RunOptions
from episweep.flows.running import run_job
from episweep.results import Results
from episweep.storage import submissions
from episweep.study.loading import StudyLike

CONTINUE = 75  # the exit code on which the job's script submits itself again


class _OutOfTime(BaseException):
    """Nothing on the way may take this for a fault of its own."""


def run_submitted(study: StudyLike, options: RunOptions, submission: str) -> Results:
    """Run a study inside its batch job.

    `submission` is as `submit` writes it: its name, the scheduler, the walltime and `resubmit`. A
    mark follows those if further options come on standard input.
    """
    name, scheduler, walltime, most, *marks = submission.split(":")
    if private_options.MARK in marks:
        options = options | private_options.read()
    log.info("Job %s has started on %s.", this_job(), socket.gethostname())
    job = None
    seen = dict[int, progress.Progress]()
    try:
        with (
            _stopping_within(_time_left(scheduler, int(walltime), int(most))),
            progress.listening(lambda work: seen.update({id(work): work})),
        ):
            job = stages.prepare(study, options, name)
            return run_job(study, job)
    except _OutOfTime:
        pass
    stopped = "The job is near its time limit, and has stopped"
    if not job or not any(work.computed for work in seen.values()):
        raise EpisweepError(
            f"{stopped}. It made no progress, so no successor is queued. Give it a longer "
            "`walltime`, and submit it again without --overwrite."
        )
    stopped = f"{stopped} at {next(iter(seen.values()))}"
    known = submissions.read(job.files)
    if known[name] >= int(most):
        raise EpisweepError(
            f"{stopped}. To resume, submit it again without --overwrite. With a higher `resubmit` "
            f"in the cluster file (now {most}), it goes on by itself."
        )
    submissions.write(job.files, known | {name: known[name] + 1})
    log.info("%s. Queueing successor %d of at most %s.", stopped, known[name] + 1, most)
    raise SystemExit(CONTINUE)


def _time_left(scheduler: str, walltime: int, successors: int) -> float | None:
    """Return the job's seconds, less those that it takes to stop.

    None if it should run until it is killed.
    """
    by_walltime = walltime - (time.time() - psutil.Process().create_time())
    job = this_job()
    told = schedulers.seconds_left(scheduler, job) if job else None
    if told is None and not successors:  # a directive may have overridden `walltime`
        return None
    left = (
        by_walltime if told is None or 0 < told - by_walltime < 60 else told
    )  # SLURM rounds up to minutes
    return max(1, left - min(left / 5, max(30, left / 50), 300))


@contextmanager
def _stopping_within(seconds: float | None) -> Iterator[None]:
    rung = threading.Event()

    def stop(number: int, frame: FrameType | None) -> None:
        rung.set()
        raise _OutOfTime

    def stop_again(_: progress.Progress) -> None:
        if rung.is_set():  # Python drops an exception that interrupts a finaliser
            raise _OutOfTime

    if seconds:
        log.info("It will stop within %s, before its time limit.", duration(seconds))
    before = signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds or 0)
    try:
        with progress.listening(stop_again):
            yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
