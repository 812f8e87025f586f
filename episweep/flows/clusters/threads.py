"""Plain threads in place of a Dask cluster, for a sweep that is over before one has started."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from episweep.kernels.symbolic.structure import operations_per_trajectory
from episweep.kernels.symbolic.system import System
from episweep.storage.layout import RegionLayout

_MOST_SHARDS, _MOST_OPERATIONS = 16, 10**11  # a few seconds


def is_small(layouts: Sequence[RegionLayout]) -> bool:
    study = layouts[0].study
    each = operations_per_trajectory(study, System.of(study))
    shards = sum(layout.sharding.count for layout in layouts)
    trajectories = sum(layout.sharding.count * layout.shard_trajectories for layout in layouts)
    return shards <= _MOST_SHARDS and trajectories * each <= _MOST_OPERATIONS


class _Task:
    """What the sweeper uses of a Dask future."""

    def __init__(self, key: str, future: Future[Any]) -> None:
        self.key, self._future = key, future
        self.result, self.release = future.result, future.cancel

    def add_done_callback(self, callback: Callable[["_Task"], None]) -> None:
        self._future.add_done_callback(lambda _: callback(self))


class Threads:
    """What the sweeper uses of a Dask client."""

    status = "running"

    def __init__(self, pool: ThreadPoolExecutor, count: int) -> None:
        self._pool, self._count = pool, count

    def map(
        self,
        function: Callable[..., Any],
        *columns: Iterable[Any],
        key: Sequence[str],
        priority: int,
    ) -> list[_Task]:
        """Tasks start in the order in which they came, whatever their `priority`."""
        calls = zip(key, *columns, strict=True)
        return [_Task(name, self._pool.submit(function, *call)) for name, *call in calls]

    def scheduler_info(self, n_workers: int) -> dict[str, Any]:
        return {"workers": {"this process": {"nthreads": self._count}}}


@contextmanager
def threads(count: int) -> Iterator[Any]:
    pool = ThreadPoolExecutor(count)
    try:
        yield Threads(pool, count)
    finally:
        pool.shutdown(cancel_futures=True)
