"""Running calls side by side, on this machine or on a Dask cluster."""

import multiprocessing
import os
import socket
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Protocol, TypeAlias, TypeVar, runtime_checkable

from episweep.errors import InputError

_IDLE = 30  # seconds, after which a process ends by itself, should this one have been killed
_RECOUNT = 2  # seconds between counts of a cluster's threads

T = TypeVar("T")
# Work in stages: it yields the calls of each, which may run side by side, and gets their results.
Job: TypeAlias = Generator[Sequence[Callable[[], Any]], list[Any], T]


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
    """A new client, which does not become Dask's default. Closing it leaves the cluster running."""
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
    """The cores this process may use: a batch node or a container's quota may allow only some."""
    from dask import system

    return system.cpu_count()


def visible_cores() -> int:
    """Without Dask, which is slow to import. Threads beyond a quota only wait their turn."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def this_machine() -> str:
    with suppress(OSError):  # containers may share a host name, but not their process ids
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def this_job() -> str | None:
    """The id of the batch job that this process runs in."""
    names = ["SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", *(["JOB_ID"] * ("SGE_ROOT" in os.environ))]
    return next(filter(None, map(os.environ.get, names)), None)


def map_in_order(
    function: Callable[..., T],
    calls: Iterable[tuple[Any, ...]],
    client: Client | None = None,
    processes: bool = False,
) -> Iterator[T]:
    """`function(*call)` for each call, on a cluster or on threads, with few in flight at once.

    `processes` is for calls that hold the interpreter's lock, if there is no client.
    """
    pending: deque[Any] = deque()
    with _workers(client, processes) as (submit, room):
        for call in calls:
            if len(pending) >= room():
                yield pending.popleft().result()
            pending.append(submit(function, *call))
        while pending:
            yield pending.popleft().result()


def run_in_stages(
    jobs: Iterable[Job[T]], client: Client | None = None, processes: bool = False
) -> Iterator[T]:
    """The jobs' results, as they end. Only their calls go to the workers, as in `map_in_order`."""
    waiting = iter(jobs)
    pending: deque[tuple[Job[T], list[Any]]] = deque()
    with _workers(client, processes) as (submit, room):
        while True:
            while sum(len(x) for _, x in pending) < room() and (job := next(waiting, None)):
                pending.append((job, [submit(call) for call in next(job)]))
            if not pending:
                return
            job, futures = pending.popleft()
            try:
                calls = job.send([future.result() for future in futures])
            except StopIteration as end:
                yield end.value
            else:
                pending.append((job, [submit(call) for call in calls]))


@contextmanager
def _workers(
    client: Client | None, processes: bool = False
) -> Iterator[tuple[Callable[..., Any], Callable[[], int]]]:
    """How to submit a call, and how many calls in flight keep the workers busy."""
    if client:
        yield partial(client.submit, pure=False), _growing_room(client)
        return
    count = min(cpu_count() if processes else visible_cores(), 8)
    room = partial(_room, count)
    if processes and count > 1 and not multiprocessing.current_process().daemon:
        import loky  # unlike multiprocessing, it does not run the user's script again

        pool = loky.ProcessPoolExecutor(count, timeout=_IDLE, env={"OPENBLAS_NUM_THREADS": "1"})
        try:
            yield pool.submit, room
        finally:
            pool.shutdown(kill_workers=True)
    else:
        with ThreadPoolExecutor(count) as threads:
            yield threads.submit, room


def _room(threads: int) -> int:
    return 2 * max(threads, 1) + 2


def _growing_room(client: Client) -> Callable[[], int]:
    """Work begins with a batch cluster's first worker, and must come to feed the later ones too."""
    threads, due = 0, 0.0

    def room() -> int:
        nonlocal threads, due
        if time.monotonic() >= due:
            threads, due = sum(client.nthreads().values()), time.monotonic() + _RECOUNT
        return _room(threads)

    return room
