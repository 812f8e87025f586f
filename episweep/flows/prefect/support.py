"""What the Prefect flows share: where paths start, stages as tasks, and logs."""

import logging
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar
from uuid import UUID

from prefect import get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.runtime import deployment, task_run

from episweep.core.messages import each_warning_once, log
from episweep.flows.clusters.choice import is_scheduler_address
from episweep.storage.files import is_remote

T = TypeVar("T")
# Whether the flow only records a run that a command has started.
is_following_a_command = ContextVar("following", default=False)
_task_runs: ContextVar[list[UUID]] = ContextVar("task_runs")


def home() -> Path:
    """Return where relative paths start. A deployed run works in a folder that Prefect deletes."""
    if not deployment.id:
        return Path.cwd()
    return Path.home() / Path(os.environ.get("EPISWEEP_HOME") or "episweep").expanduser()


def anchored(path: str | None) -> str | None:
    path = (path or "").strip()
    if not path:
        return None
    if is_remote(path) or is_scheduler_address(path):
        return path
    local = Path(path.removeprefix("file://")).expanduser()
    return str(home() / local)


@task(name="stage", task_run_name="{name}", cache_policy=NO_CACHE, persist_result=False)
def _stage(name: str, work: Callable[[], Any]) -> None:
    _task_runs.get([]).append(UUID(task_run.id))
    work()


def as_task(name: str, work: Callable[[], T]) -> T:
    # Prefect would search, and try to store, whatever goes into or comes out of a task.
    outcome = Future[T]()

    def attempt() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)
            raise

    try:
        _stage(name, attempt)
    except Exception as error:
        if not outcome.done():
            log.warning("Prefect could not record the task '%s': %s", name, error)
            return work()
    return outcome.result()


@contextmanager
def noting_task_runs() -> Iterator[list[UUID]]:
    """Collect the ids of the tasks that begin inside the block."""
    token = _task_runs.set([])
    try:
        yield _task_runs.get()
    finally:
        _task_runs.reset(token)


@contextmanager
def logs_to_prefect() -> Iterator[None]:
    run_logger = get_run_logger()

    class Forward(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            run_logger.log(record.levelno, "%s", record.getMessage())

    handler = Forward()
    level = log.level
    log.addHandler(handler)
    log.setLevel(min(log.getEffectiveLevel(), logging.INFO))
    try:
        with each_warning_once():
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
