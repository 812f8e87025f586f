"""Feeding shards to the cluster, a bounded number at a time."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from episweep._version import __version__
from episweep.core.arrays import Floats
from episweep.core.errors import EpisweepError
from episweep.core.messages import log
from episweep.core.parallel import visible_cores
from episweep.core.progress import Listener, Progress
from episweep.core.workers import Call, Ended, Threads, Workers, WorkersLostError
from episweep.flows.devices import Device
from episweep.flows.shard_task import RegionWork, Swept, sweep_shards
from episweep.kernels.symbolic.structure import operations_per_trajectory
from episweep.kernels.symbolic.system import System
from episweep.regions.observations import Observations
from episweep.storage.layout import RegionLayout
from episweep.storage.shards import Shards, is_done
from episweep.storage.writer import DISK_FULL, Writer

_WINDOW = 4  # tasks in flight for each thread
# A task costs the scheduler a few milliseconds. So it must last that long for each thread that is
# fed, and several times over.
_TASK_SECONDS = 0.1
_SECONDS_PER_THREAD = 0.01
_OPERATIONS_A_SECOND = 4e10  # a guess, until the first tasks have been timed
_SECONDS_PER_REGION = 0.01  # before the first is declared complete
_MOST_SHARDS = 100_000  # in one task
# A sweep within these limits takes a few seconds, and is over before a cluster has started.
_SMALL_BUNDLES = 16
_SMALL_OPERATIONS = 10**11
_SHARED_OPERATIONS = 2 * 10**7  # of a bundle. With fewer, threads only wait for Python's lock.
_RESUME = "Finished shards are kept: run the same command again to resume."


def task_seconds(threads: int) -> float:
    return max(_TASK_SECONDS, _SECONDS_PER_THREAD * threads)


def threads_without_cluster(layouts: Sequence[RegionLayout]) -> int:
    """Return on how many plain threads a small sweep runs; 0 if it is worth a cluster."""
    study = layouts[0].study
    bundles = sum(layout.bundles.count for layout in layouts)
    trajectories = sum(layout.sharding.count * layout.shard_trajectories for layout in layouts)
    operations = trajectories * operations_per_trajectory(study, System.of(study))
    # A cluster would take longer to hand out small regions than to compute them.
    if bundles > max(_SMALL_BUNDLES, len(layouts)) or operations > _SMALL_OPERATIONS:
        return 0
    return visible_cores() if operations / bundles > _SHARED_OPERATIONS else 1


@dataclass
class _Region:
    shards: Shards
    rows: Floats
    left: int


class Sweeper:
    """All regions form one stream, so the cluster stays busy from one region to the next."""

    def __init__(
        self,
        workers: Workers,
        check: Callable[[], None],
        writer: Writer,
        observations: Observations,
        threads: int,
        listeners: Sequence[Listener],
        device: Device,
    ) -> None:
        self._workers = workers
        self._writer = writer
        self._listeners = listeners
        self._check = check
        self._series = observations.series
        self._threads = threads
        self._device = device
        self._remarks = {""}
        self.progress = Progress(sum(writer.manifest.layouts[c].lattice.size for c in self._series))
        study = writer.manifest.study
        speed = _OPERATIONS_A_SECOND / max(1, operations_per_trajectory(study, System.of(study)))
        self._timed = np.array([speed, 1.0]) * 0.01  # trajectories and their seconds, of late
        self._open: dict[str, _Region] = {}
        self._closed: set[str] = set()
        self._waiting = self._calls()
        self._next_declaration = time.monotonic() + 1 + _SECONDS_PER_REGION * len(self._series)

    def finish_region(self, code: str) -> None:
        try:
            while code not in self._closed:
                self._check()
                self._submit()
                self._declare_complete()
                if ended := self._workers.wait():
                    self._land(ended)
        except WorkersLostError as error:
            raise EpisweepError(f"{error} {_RESUME}") from None

    def _declare_complete(self) -> None:
        """That rewrites every region's description, so it gets only a fiftieth of the time."""
        began = time.monotonic()
        if began > self._next_declaration and not self._closed <= self._writer.finished:
            self._writer.declare_complete(self._closed)
            self._next_declaration = began + 50 * (time.monotonic() - began)

    def _calls(self) -> Iterator[tuple[tuple[str, range], Call]]:
        """Yield each task, under the label of its region and its bundles."""
        layouts = self._writer.manifest.layouts
        left = sum(layouts[code].bundles.count for code in self._series)
        for code, observed in self._series.items():
            shards = self._writer.shards(code)
            layout = shards.layout
            rows = shards.index()
            work = RegionWork(shards, observed, self._device)
            packed = work if isinstance(self._workers, Threads) else work.packed()
            self._open[code] = _Region(shards, rows, len(rows))
            first = 0
            bundle_shards = layout.bundles.points(0)
            while first < layout.bundles.count:
                # Tasks shrink toward the end, so that all threads finish together.
                size = min(
                    self._task_shards(layout) // bundle_shards, left // (_WINDOW * self._threads)
                )
                bundles = range(first, min(first + max(1, size), layout.bundles.count))
                numbers = layout.shards_of(bundles)
                known = rows[numbers.start : numbers.stop].copy()
                claim = self._writer.claim.key
                task = partial(sweep_shards, __version__, packed, claim, bundles, known)
                yield (code, bundles), task
                first = bundles.stop
                left = left - len(bundles)

    def _task_shards(self, layout: RegionLayout) -> int:
        """Return how many shards make a task last long enough, at the recent speed."""
        trajectories = task_seconds(self._threads) * self._timed[0] / self._timed[1]
        return min(int(trajectories / layout.shard_trajectories), _MOST_SHARDS)

    def _submit(self) -> None:
        self._threads = max(self._threads, self._workers.threads())
        room = _WINDOW * self._threads + 8 - self._workers.running
        if room >= 8:  # the scheduler's cost is mostly per submission, not per task
            self._workers.start(dict(islice(self._waiting, room)))

    def _land(self, ended: Ended) -> None:
        code, bundles = ended.label
        region = self._open[code]
        progress = self.progress
        rows, computed, seconds, remark = _result(ended, f"A shard of {code}")
        if remark not in self._remarks:
            self._remarks.add(remark)
            log.info("%s", remark)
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


def _result(ended: Ended, what: str) -> Swept:
    error = ended.error
    disk_is_full = isinstance(error, OSError) and error.errno in DISK_FULL
    if error and not disk_is_full and not isinstance(error, EpisweepError):
        raise EpisweepError(
            f"{what} failed: {type(error).__name__}: {str(error).rstrip('.')}. {_RESUME}"
        ) from error
    swept: Swept = ended.result()
    return swept
