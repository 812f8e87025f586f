"""Running a flow from a command: Prefect stays quiet, and a temporary server starts if need be."""

import logging
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from importlib import import_module
from uuid import UUID

import httpx
from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.exceptions import ObjectNotFound
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

from episweep.core.messages import log
from episweep.flows.prefect.server import api_url, local_server, require_reachable
from episweep.flows.prefect.support import noting_task_runs

_PATIENCE_SECONDS = 30
# Prefect has no public way to wait for its queues of logs and events. Should these names go, only
# `_all_recorded` waits, and the last lines of a run's log may not reach its history.
_QUEUES = {"prefect.logging.handlers": "APILogWorker", "prefect.events.worker": "EventsWorker"}


@contextmanager
def from_the_terminal() -> Iterator[None]:
    with _quiet_console(), nullcontext() if api_url() else _temporary_server():
        require_reachable()
        yield


@contextmanager
def _quiet_console() -> Iterator[None]:
    names = ["", *(name for name in logging.root.manager.loggerDict if name.startswith("prefect"))]
    handlers = {h for name in names for h in logging.getLogger(name).handlers}
    consoles = {h: h.level for h in handlers if _is_prefects_console(h)}
    for handler in consoles:
        handler.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for handler, level in consoles.items():
            handler.setLevel(level)


def _is_prefects_console(handler: logging.Handler) -> bool:
    is_prefects = type(handler).__module__.startswith("prefect.")
    return is_prefects and isinstance(handler, logging.StreamHandler)


@contextmanager
def _temporary_server() -> Iterator[None]:
    """Prefect's own would be stopped at exit, while it is still recording the last tasks."""
    log.info("Starting a temporary Prefect server.")
    output = get_current_settings().home / "episweep-server.log"
    with (
        local_server(0, temporary_log=output) as url,
        temporary_settings({PREFECT_API_URL: url}),
        noting_task_runs() as task_runs,
    ):
        try:
            yield
        finally:
            # Under an event loop, as in a notebook, these would return without waiting.
            with ThreadPoolExecutor(1) as thread:
                thread.submit(_drain_queues).result()
            if not _all_recorded(task_runs):
                log.warning(
                    "Prefect's history of this run lacks some tasks; the store is not affected. "
                    "The server's messages are in %s.",
                    output,
                )


def _drain_queues() -> None:
    for module, name in _QUEUES.items():
        with suppress(ImportError, AttributeError, TypeError):
            getattr(import_module(module), name).drain_all(_PATIENCE_SECONDS)


def _all_recorded(task_runs: list[UUID]) -> bool:
    """Wait for the tasks' last states, which reach the database through a queue in the server."""
    with suppress(httpx.HTTPError), get_client(sync_client=True) as client:
        return all(_recorded(client, task_run) for task_run in task_runs)
    return False


def _recorded(client: SyncPrefectClient, task_run: UUID) -> bool:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        with suppress(ObjectNotFound):
            state = client.read_task_run(task_run).state
            if state and state.is_final():
                return True
        time.sleep(0.1)
    return False
