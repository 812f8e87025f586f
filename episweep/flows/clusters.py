"""Getting a Dask client: on a local cluster, a running scheduler, or batch jobs."""

import logging
import os
import re
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from episweep._version import __version__
from episweep.errors import EpisweepError, InputError, listing
from episweep.flows import jobqueue
from episweep.flows.cluster_file import ClusterFile, read_cluster_file, seconds
from episweep.messages import log
from episweep.storage.files import Files
from episweep.storage.store import cpu_count

if TYPE_CHECKING:
    from distributed import Client

_SETTINGS = {
    # A shard is not to blame when its worker is retired or cancelled.
    "distributed.scheduler.allowed-failures": 20,
    "distributed.deploy.lost-worker-timeout": "3s",
    # These take the interpreter's lock many times a second, for a dashboard that is not shown.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "1s",
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}


def is_scheduler_address(text: str) -> bool:
    return bool(re.fullmatch(r"\w+://.+|[\w.-]+:\d+", text)) and not os.path.exists(text)


@dataclass(frozen=True)
class ClusterChoice:
    """Where the work runs, checked but not yet started."""

    address: str | None = None
    batch: ClusterFile | None = None
    workers: int = 1
    processes: bool = False

    @classmethod
    def of(
        cls, cluster: Any = None, workers: int | None = None, processes: bool = False
    ) -> "ClusterChoice":
        if workers is not None and not 1 <= workers <= 4096:
            raise InputError(
                f"workers is {workers}. Use 1 or more; this machine has {cpu_count()} cores."
            )
        if not cluster:
            return cls(workers=workers or cpu_count(), processes=processes)
        if workers or processes:
            raise InputError(
                "--workers and --processes size a local cluster. Leave them out with --cluster."
            )
        if is_scheduler_address(str(cluster)):
            return cls(address=str(cluster))
        batch = read_cluster_file(cluster)
        return cls(batch=batch, workers=batch.cores * batch.max_jobs)

    @property
    def in_this_process(self) -> bool:
        return not (self.address or self.batch or self.processes)

    @contextmanager
    def start(self, check: Callable[[], None] = lambda: None) -> Iterator["Running"]:
        """A cluster with at least one worker. One that is started here is stopped afterwards."""
        import dask
        from distributed import Client

        with dask.config.set(_SETTINGS), ExitStack() as stack:
            stack.enter_context(_quiet())
            batch = jobqueue.BatchCluster(self.batch) if self.batch else None
            target: Any = self.address or (batch.cluster if batch else self._local())
            if not self.address:
                stack.callback(target.close)
            try:
                client = Client(target, timeout=15, set_as_default=False)
            except (OSError, ValueError, TypeError, RuntimeError) as error:
                raise InputError(
                    f"Cannot reach a Dask scheduler at {target}: {error}. Check the address, and "
                    "for tls:// the certificates in Dask's configuration."
                ) from None
            stack.callback(client.close)
            running = Running(client, check, batch.check_idle if batch else lambda: None)
            self._wait_for_a_worker(running)
            yield running

    @contextmanager
    def client(self) -> Iterator["Client"]:
        """A started cluster's client, its workers checked, for work that writes no store."""
        with self.start() as running:
            if not self.in_this_process:
                check_workers(running.client)
            yield running.client

    def _local(self) -> Any:
        from distributed import LocalCluster

        return LocalCluster(
            n_workers=self.workers if self.processes else 1,
            threads_per_worker=1 if self.processes else self.workers,
            processes=self.processes,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address=None,
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )

    def _wait_for_a_worker(self, running: "Running") -> None:
        patience, hint = 60, "Start some."
        if self.batch:
            logs = self.batch.folder / "logs"
            log.info("Waiting for the first worker job. Worker logs are in %s.", logs)
            patience, hint = seconds(self.batch.start_timeout), f"See the queue, and {logs}."
        deadline = time.monotonic() + patience
        while not running.client.nthreads():
            running.check()
            running.check_idle()
            if time.monotonic() > deadline:
                raise EpisweepError(f"The cluster has no workers. {hint}")
            time.sleep(0.2)


@dataclass(frozen=True)
class Running:
    client: "Client"
    check: Callable[[], None]  # raises if the work should stop
    check_idle: Callable[[], None]  # raises if a cluster without workers will never get one


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs every retry and shutdown with a traceback; what matters is raised here anyway."""
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado")]
    levels = [logger.level for logger in loggers]
    for logger in loggers if not log.isEnabledFor(logging.DEBUG) else ():
        logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"distributed\..*|dask_jobqueue\..*")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def check_workers(client: "Client", files: Files | None = None, key: str = "") -> None:
    """Every worker must run this episweep, see `key` in the store, and be able to write there."""
    location, expected = files and files.location, __version__

    # Nested, so that it is sent by value and also runs where episweep is not installed.
    def probe(dask_worker: Any) -> str | None:
        try:
            import episweep
        except ImportError:
            return "does not have episweep"
        if (found := getattr(episweep, "__version__", "unknown")) != expected:
            return f"runs episweep version {found}, not {expected}"
        if not location:
            return None
        from episweep.storage.files import open_files

        try:
            store, mine = open_files(location), f"{key}.{dask_worker.id}"
            if store.read(key) is None:
                return f"cannot see the store {location}"
            store.write(mine, b"")
            store.remove(mine)
        except Exception as error:
            return f"cannot use the store {location} ({error})"
        return None

    answers = client.run(probe, on_error="ignore")
    if problems := [f"{worker} {problem}" for worker, problem in answers.items() if problem]:
        raise InputError(
            f"Worker {listing(problems, 3)}. Give every worker episweep {expected}, and put the "
            "store on a file system that all of them share, or on s3://."
        )
