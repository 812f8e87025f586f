"""A Dask scheduler in this process, with workers that a batch system provides."""

import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import dask
from distributed import Scheduler, Security, SpecCluster

from episweep.core.errors import EpisweepError, InputError
from episweep.core.messages import counted, duration, log
from episweep.core.parallel import connect
from episweep.flows.clusters import REMIND_SECONDS
from episweep.flows.clusters.allocation import Allocation
from episweep.flows.clusters.cluster_file import ClusterFile, seconds
from episweep.flows.clusters.import_path import take_scratch_folders_off
from episweep.flows.clusters.logbook import Logbook
from episweep.flows.clusters.worker_jobs import WorkerJobs

_STOP_SECONDS = 10
_DASHBOARD_ROUTES = ["distributed.http.statics"]


class Keeper:
    """Looks after the workers on its own thread, and ends the work if there will be none."""

    def __init__(
        self,
        spec: ClusterFile,
        supply: WorkerJobs | Allocation,
        logbook: Logbook,
        client: Any,
        expected: int,
    ) -> None:
        self.supply = supply
        self.client = client
        self.failure = list[Exception]()
        self._spec = spec
        self._logbook = logbook
        self._expected = expected
        self._told: dict[int, bool] = {}  # for each stay, whether its end is in the log
        self._had_workers = self._reminded = time.monotonic()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._keep, name="episweep-workers", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stop.set()
        self._thread.join(_STOP_SECONDS)  # a hanging command must not keep the jobs in the queue
        for stay in self._logbook.present:
            log.info(
                "%s computed %s.", self.supply.describe(stay.name), counted(stay.tasks, "task")
            )

    def _keep(self) -> None:
        try:
            while not self._stop.is_set():
                self._tell()
                tasks = len(self.client.cluster.scheduler.tasks)
                self.supply.tend(tasks if self._logbook.stays else self._expected)
                self._mind_the_wait()
                self._stop.wait(0.05)
        except Exception as error:
            self.failure.append(error)
            self.client.close()  # whatever waits for a result now fails

    def _tell(self) -> None:
        for place, stay in enumerate(list(self._logbook.stays)):
            who = self.supply.describe(stay.name)
            if place not in self._told:
                log.info("%s has joined, with %s.", who, counted(stay.threads, "core"))
                self._told[place] = False
            if stay.left and not self._told[place]:
                log.info("%s has left, after %s.", who, counted(stay.tasks, "task"))
                self._told[place] = True

    def _mind_the_wait(self) -> None:
        now = time.monotonic()
        if self._logbook.present:
            self._had_workers = self._reminded = now
        waited = f"{duration(now - self._had_workers)} for {self.supply.waiting_for}"
        if now - self._had_workers > seconds(self._spec.start_timeout):
            raise EpisweepError(
                f"The cluster has no workers, after waiting {waited}. Raise `start_timeout`, or "
                "ask for less. If your site allows one job at a time, use `nodes` or --single-job."
            )
        if now - self._reminded > REMIND_SECONDS:
            log.info("No workers yet, after %s.", waited)
            self._reminded = now


@contextmanager
def batch_cluster(spec: ClusterFile, expected: int) -> Iterator[Keeper]:
    """`expected` is the number of tasks to come, by which the first jobs are asked for."""
    with ExitStack() as stack:
        security, keys = _keys(spec, stack)
        cluster = stack.enter_context(_scheduler(spec, security))
        client = connect(cluster)
        stack.callback(client.close)
        logbook = stack.enter_context(accounted(cluster))
        supply = (Allocation if spec.nodes else WorkerJobs)(
            spec, [cluster.scheduler_address, *keys], logbook
        )
        stack.callback(supply.close)
        keeper = Keeper(spec, supply, logbook, client, expected)
        stack.callback(keeper.stop)
        try:
            yield keeper
        except Exception:
            if keeper.failure:
                raise keeper.failure[0] from None
            raise


@contextmanager
def accounted(cluster: Any) -> Iterator[Logbook]:
    """Keep a logbook of a cluster in this process, and close the log with its summary."""
    logbook = Logbook()
    for worker in list(cluster.scheduler.workers):
        logbook.add_worker(cluster.scheduler, worker)
    cluster.scheduler.add_plugin(logbook)
    try:
        yield logbook
    finally:
        if logbook.stays:
            log.info("%s", logbook.summary())


def _keys(spec: ClusterFile, stack: ExitStack) -> tuple[Security | None, list[str]]:
    """Temporary keys, and the flags that lead a worker to them."""
    try:
        (spec.folder / "logs").mkdir(parents=True, exist_ok=True)
        if not spec.tls:
            return None, []
        private = tempfile.TemporaryDirectory(prefix="tls-", dir=spec.folder)  # of mode 700
        folder = Path(stack.enter_context(private))
        security = Security.temporary()
        for name, text in (("cert", security.tls_worker_cert), ("key", security.tls_worker_key)):
            (folder / name).touch(mode=0o600)
            (folder / name).write_text(text)
    except OSError as error:
        raise InputError(
            f"Cannot write to {spec.folder}: {error.strerror}. Set `shared_folder` in the cluster "
            "file to a folder that every node can see."
        ) from None
    files = {"ca-file": "cert", "cert": "cert", "key": "key"}
    return security, [f"--tls-{flag}={folder / name}" for flag, name in files.items()]


@contextmanager
def _scheduler(spec: ClusterFile, security: Security | None) -> Iterator[Any]:
    dashboard = find_spec("bokeh") is not None
    options = {
        "protocol": "tls://" if security else "tcp://",
        "security": security,
        "host": spec.host,
        "interface": spec.interface,
        "dashboard": dashboard,
        "dashboard_address": "127.0.0.1:0",
    }
    try:
        with dask.config.set({"distributed.scheduler.http.routes": _DASHBOARD_ROUTES}):
            cluster: Any = SpecCluster(
                scheduler={"cls": Scheduler, "options": options}, security=security
            )
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"The Dask scheduler cannot listen: {error}. Check `host` and `interface` in the "
            "cluster file."
        ) from None
    with cluster:
        take_scratch_folders_off(cluster)
        if dashboard:
            log.info(
                "For the Dask dashboard, run `ssh -N -J LOGIN_NODE -L 8787:127.0.0.1:%d %s` on "
                "your own machine, and open http://localhost:8787/status",
                cluster.scheduler.http_server.port,
                socket.gethostname(),
            )
        else:
            log.info("With bokeh installed, this line gives an SSH tunnel to the Dask dashboard.")
        yield cluster
