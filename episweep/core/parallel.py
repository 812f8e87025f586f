"""Running calls side by side, on this machine or on a Dask cluster."""

import multiprocessing
import os
import socket
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial, update_wrapper
from typing import Any, Generic, Protocol, TypeAlias, TypeVar, cast, runtime_checkable

from episweep.core import checkpoints
from episweep.core.checkpoints import Journal, Paused
from episweep.core.errors import InputError
from episweep.core.workers import Call, DaskWorkers, Ended, Processes, Threads, Workers

_MOST_LOCAL_WORKERS = 8

T = TypeVar("T")
# Work in stages: it yields the calls of each, which may run side by side, and gets their results.
Job: TypeAlias = Generator[Sequence[Call], list[Any], T]


@runtime_checkable
class Client(Protocol):
    """A Dask client."""

    def submit(self, func: Callable[..., Any], *args: Any, **kwargs: Any) -> Any: ...
    def nthreads(self) -> Any: ...


@runtime_checkable
class Cluster(Protocol):
    """A Dask cluster object, such as a `LocalCluster` or a `SLURMCluster`."""

    @property
    def scheduler_address(self) -> str: ...


ClusterLike: TypeAlias = str | os.PathLike[str] | Client | Cluster


def connect(target: str | Cluster) -> Any:
    """Return a new client, which does not become Dask's default.

    Closing it leaves the cluster running.
    """
    import distributed

    try:
        return distributed.Client(target, timeout=15, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {target}: {error}. Check the address, and "
            "for tls:// the certificates in Dask's configuration."
        ) from None


def check_open(client: Client) -> None:
    if getattr(client, "status", "running") != "running":
        raise InputError("The Dask client is closed. Pass a running one, or leave out `cluster`.")


def cpu_count() -> int:
    """Return the cores this process may use: a batch node or a container's quota may allow only
    some."""
    from dask import system

    return system.cpu_count()


def visible_cores() -> int:
    """Count the cores without Dask, which is slow to import.

    Threads beyond a quota only wait their turn.
    """
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def this_machine() -> str:
    with suppress(OSError):  # containers may share a host name, but not their process ids
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def this_job() -> str | None:
    """Return the id of the batch job that this process runs in."""
    names = ["SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID"]
    if "SGE_ROOT" in os.environ:  # elsewhere, so general a name may mean anything
        names.append("JOB_ID")
    return next(filter(None, map(os.environ.get, names)), None)


def map_in_order(
    function: Callable[..., T],
    calls: Iterable[tuple[Any, ...]],
    client: Client | None = None,
    processes: bool = False,
    journal: Journal | None = None,
) -> Iterator[T]:
    """Yield `function(*call)` for each call, with few in flight at once.

    They run on the client's cluster, or else on threads. `processes` is for calls that hold the
    interpreter's lock. With a `journal`, they go on from where an earlier attempt was stopped.
    """
    pending: deque[_Task] = deque()
    with _workers_for(client, processes) as workers:
        for number, arguments in enumerate(calls):
            if len(pending) >= _room(workers):
                yield _result(pending.popleft(), workers)
            task = _Task(partial(function, *arguments), journal, str(number))
            _start([task], workers)
            pending.append(task)
        while pending:
            yield _result(pending.popleft(), workers)


def run_in_stages(
    jobs: Iterable[tuple[Job[T], Journal]], client: Client | None = None, processes: bool = False
) -> Iterator[T]:
    """Yield the jobs' results as they end. Their calls go to the workers, as in `map_in_order`.

    A job that was stopped is run from its start, and its journal answers the calls that had ended.
    """
    waiting = (_Staged(job, journal) for job, journal in jobs)
    begun: list[_Staged[T]] = []
    with _workers_for(client, processes) as workers:
        while True:
            ready = next((staged for staged in begun if staged.is_ready), None)
            if ready is None and workers.running < _room(workers):
                ready = next(waiting, None)
                if ready:
                    begun.append(ready)
            if ready:
                try:
                    _start(ready.next_stage(), workers)
                except StopIteration as end:
                    begun.remove(ready)
                    yield end.value
            elif begun:
                _collect(workers)
            else:
                return


def run_here(job: Job[T]) -> T:
    """Return a job's result, making its calls one after another."""
    try:
        calls = next(job)
        while True:
            calls = job.send([call() for call in calls])
    except StopIteration as end:
        return cast(T, end.value)


@dataclass(eq=False)
class _Task:
    """A call. With a journal it runs in slices, and what each slice gives is written down."""

    work: Call
    journal: Journal | None
    key: str
    ended: Ended | None = None

    def slice_after(self, paused: Paused) -> Call:
        sliced = partial(checkpoints.run_slice, self.work, paused, checkpoints.SLICE_SECONDS)
        return update_wrapper(sliced, getattr(self.work, "func", self.work), ["__name__"], [])


@dataclass(eq=False)
class _Staged(Generic[T]):
    """A job, and the calls of the stage that it has reached."""

    job: Job[T]
    journal: Journal
    stage: int = 0
    tasks: list[_Task] = field(default_factory=list)

    @property
    def is_ready(self) -> bool:
        return all(task.ended for task in self.tasks)

    def next_stage(self) -> list[_Task]:
        errors = [task.ended.error for task in self.tasks if task.ended and task.ended.error]
        if errors:  # the job may know how to go on
            calls = self.job.throw(errors[0])
        elif self.stage:
            calls = self.job.send([task.ended.result() for task in self.tasks if task.ended])
        else:
            calls = next(self.job)
        self.stage += 1
        self.tasks = [
            _Task(work, self.journal, f"{self.stage}.{number}") for number, work in enumerate(calls)
        ]
        return self.tasks


def _start(tasks: Sequence[_Task], workers: Workers) -> None:
    calls = {}
    for task in tasks:
        if task.journal is None:
            calls[task] = task.work
            continue
        written = task.journal.read(task.key)
        if isinstance(written, Paused):
            calls[task] = task.slice_after(written)
        else:
            task.ended = Ended(None, written)
    workers.start(calls)


def _collect(workers: Workers) -> None:
    """Wait a moment for a call or a slice to end, and see to it."""
    ended = workers.wait()
    if ended is None:
        return
    task: _Task = ended.label
    if task.journal and not ended.error:
        task.journal.write(task.key, ended.value)
    if isinstance(ended.value, Paused):
        workers.start({task: task.slice_after(ended.value)})
    else:
        task.ended = Ended(None, ended.value, ended.error)


def _result(task: _Task, workers: Workers) -> Any:
    while task.ended is None:
        _collect(workers)
    return task.ended.result()


def _workers_for(client: Client | None, processes: bool) -> Workers:
    if client:
        return DaskWorkers(client)
    count = min(cpu_count() if processes else visible_cores(), _MOST_LOCAL_WORKERS)
    may_have_children = not multiprocessing.current_process().daemon
    if processes and count > 1 and may_have_children:
        return Processes(count)
    return Threads(count)


def _room(workers: Workers) -> int:
    """Count the calls in flight that keep the workers busy."""
    return 2 * workers.threads() + 2
