"""Feeding shards to the cluster, a bounded number at a time."""

import queue
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep._version import __version__
from episweep.errors import EpisweepError
from episweep.flows.clusters.workers import describe_workers
from episweep.flows.shard_task import Swept, pack, sweep_shards
from episweep.kernels.symbolic.structure import operations_per_trajectory
from episweep.kernels.symbolic.system import System
from episweep.messages import log
from episweep.progress import Listener, Progress
from episweep.regions.observations import Observations
from episweep.storage.layout import RegionLayout
from episweep.storage.shards import Shards, is_done
from episweep.storage.writer import DISK_FULL, Writer
from episweep.study.arrays import Floats

if TYPE_CHECKING:
    from distributed import Client

_WINDOW = 4  # tasks in flight for each thread
# A task costs the scheduler a few milliseconds. So it must last that long for each thread that is
# fed, and several times over.
_TASK_SECONDS, _SECONDS_PER_THREAD = 0.1, 0.01
_PAUSED_SECONDS = 30
_OPERATIONS_A_SECOND = 4e10  # a guess, until the first tasks have been timed
_MOST_SHARDS = 100_000  # in one task
_RESUME = "Finished shards are kept: run the same command again to resume."


def task_seconds(threads: int) -> float:
    return max(_TASK_SECONDS, _SECONDS_PER_THREAD * threads)


@dataclass
class _Region:
    shards: Shards
    rows: Floats
    left: int


class Sweeper:
    """All regions form one stream, so the cluster stays busy from one region to the next."""

    def __init__(
        self,
        client: "Client",
        check: Callable[[], None],
        writer: Writer,
        observations: Observations,
        threads: int,
        listeners: Sequence[Listener],
    ) -> None:
        self._client, self._writer, self._listeners = client, writer, listeners
        self._check = check
        self._series, self._threads = observations.series, threads
        self.progress = Progress(sum(writer.manifest.layouts[c].lattice.size for c in self._series))
        study = writer.manifest.study
        speed = _OPERATIONS_A_SECOND / max(1, operations_per_trajectory(study, System.of(study)))
        self._timed = np.array([speed, 1.0]) * 0.01  # trajectories and their seconds, of late
        self._open: dict[str, _Region] = {}
        self._closed: set[str] = set()
        self._waiting = self._calls()
        self._flying: dict[object, tuple[Any, str, range]] = {}
        self._landed: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._name, self._sent = f"shard-{uuid.uuid4().hex[:8]}", 0
        self._counted = self._worked = time.monotonic()
        self._next_declaration = time.monotonic() + 1
        self._idle = False
        self._count_threads()

    def finish_region(self, code: str) -> None:
        while code not in self._closed:
            self._check()
            self._submit()
            self._declare_complete()
            try:
                self._land(self._landed.get(timeout=1))
            except queue.Empty:
                if self._client.status != "running":
                    raise EpisweepError(f"The Dask scheduler has gone. {_RESUME}") from None

    def cancel(self) -> None:
        for future, _, _ in self._flying.values():
            future.release()

    def _declare_complete(self) -> None:
        """That rewrites every region's description, so it gets only a fiftieth of the time."""
        began = time.monotonic()
        if began > self._next_declaration and not self._closed <= self._writer.whole:
            self._writer.declare_complete(self._closed)
            self._next_declaration = began + 50 * (time.monotonic() - began)

    def _calls(self) -> Iterator[tuple[str, bytes, range, Floats]]:
        layouts = self._writer.manifest.layouts
        left = sum(layouts[code].bundles.count for code in self._series)
        for code, observed in self._series.items():
            shards = self._writer.shards(code)
            layout, rows, packed = shards.layout, shards.index(), pack(shards, observed)
            self._open[code] = _Region(shards, rows, len(rows))
            first, each = 0, layout.bundles.points(0)
            while first < layout.bundles.count:
                # Tasks shrink toward the end, so that all threads finish together.
                size = min(self._task_shards(layout) // each, left // (_WINDOW * self._threads))
                bundles = range(first, min(first + max(1, size), layout.bundles.count))
                own = layout.shards_of(bundles)
                yield code, packed, bundles, rows[own.start : own.stop].copy()
                first, left = bundles.stop, left - len(bundles)

    def _task_shards(self, layout: RegionLayout) -> int:
        """As many as last long enough, at the recent speed."""
        trajectories = task_seconds(self._threads) * self._timed[0] / self._timed[1]
        return min(int(trajectories / layout.shard_trajectories), _MOST_SHARDS)

    def _submit(self) -> None:
        if time.monotonic() - self._counted > 5:
            self._count_threads()
        room = _WINDOW * self._threads + 8 - len(self._flying)
        if room < 8:  # the scheduler's cost is mostly per submission, not per task
            return
        calls = list(islice(self._waiting, room))
        if not calls:
            return
        codes, packed, bundles, rows = zip(*calls, strict=True)
        count = len(calls)
        arguments = [__version__] * count, packed, [self._writer.claim.key] * count, bundles, rows
        keys = [f"{self._name}-{self._sent + i}" for i in range(count)]
        futures = self._client.map(sweep_shards, *arguments, key=keys, priority=-self._sent)
        self._sent += count
        for future, code, own in zip(futures, codes, bundles, strict=True):
            self._flying[future.key] = future, code, own
            future.add_done_callback(self._landed.put)

    def _count_threads(self) -> None:
        try:
            workers = describe_workers(self._client)
        except OSError:
            raise EpisweepError(f"The Dask scheduler has gone. {_RESUME}") from None
        threads = sum(worker["nthreads"] for worker in workers)
        if not workers or any(worker.get("status") != "paused" for worker in workers):
            self._worked = time.monotonic()
        elif time.monotonic() - self._worked > _PAUSED_SECONDS:
            raise EpisweepError(f"Every worker has paused for lack of memory. Raise it. {_RESUME}")
        if not threads and not self._idle:
            log.info("The cluster has no workers at the moment; waiting for one.")
        self._threads, self._idle = max(self._threads, threads), not threads
        self._counted = time.monotonic()

    def _land(self, future: Any) -> None:
        _, code, bundles = self._flying.pop(future.key)
        region, progress = self._open[code], self.progress
        rows, computed, seconds = _result(future, f"A shard of {code}")
        future.release()  # or the loss of its worker would have it computed again
        layout = region.shards.layout
        shards = layout.shards_of(bundles)
        if computed:
            self._timed = 0.9 * self._timed + [computed * layout.shard_trajectories, seconds]
        progress.repaired += computed - int((~is_done(region.rows[shards])).sum())
        progress.computed += computed
        progress.kept += len(rows) - computed
        before, after = map(layout.sharding.points_before, (shards.start, shards.stop))
        progress.advance(after - before, computed / len(rows))
        region.rows[shards] = rows
        region.left -= len(rows)
        if not region.left:
            region.shards.close(self._open.pop(code).rows)
            self._closed.add(code)
        for listener in self._listeners:
            listener(progress)


def _result(future: Any, what: str) -> Swept:
    try:
        result: Swept = future.result()
    except EpisweepError:
        raise
    except (Exception, CancelledError) as error:
        if isinstance(error, OSError) and error.errno in DISK_FULL:
            raise
        if isinstance(error, MemoryError) or type(error).__name__ == "KilledWorker":
            raise EpisweepError(
                f"{what} ran out of memory, or ended every worker that tried it. Give the workers "
                f"more memory. {_RESUME}"
            ) from error
        raise EpisweepError(
            f"{what} failed: {type(error).__name__}: {str(error).rstrip('.')}. {_RESUME}"
        ) from error
    return result
