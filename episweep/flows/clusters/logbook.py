"""What a cluster's workers did: who came and went, and how busy they were."""

import time
from dataclasses import dataclass
from typing import Any

from distributed import Scheduler, SchedulerPlugin

from episweep.core.messages import counted


@dataclass
class Stay:
    name: str
    threads: int
    joined: float
    state: Any  # the Dask scheduler's record of the worker
    left: float | None = None
    tasks: int = 0


class Logbook(SchedulerPlugin):
    """It runs inside the Dask scheduler, and other threads only read it."""

    def __init__(self) -> None:
        self.stays: list[Stay] = []
        self.tasks = 0
        self.busy_seconds = 0.0
        self._by_address: dict[str, Stay] = {}

    @property
    def present(self) -> list[Stay]:
        return [stay for stay in self.stays if stay.left is None]

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        state = scheduler.workers[worker]
        self._by_address[worker] = Stay(str(state.name), state.nthreads, time.monotonic(), state)
        self.stays.append(self._by_address[worker])

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        if worker in self._by_address:
            self._by_address.pop(worker).left = time.monotonic()

    def transition(self, key: Any, start: str, finish: str, *_: Any, **about: Any) -> None:
        if (start, finish) == ("processing", "memory") and about.get("worker") in self._by_address:
            self.tasks += 1
            self._by_address[about["worker"]].tasks += 1
            spans = (x for x in about.get("startstops", ()) if x["action"] == "compute")
            self.busy_seconds += sum(span["stop"] - span["start"] for span in spans)

    def summary(self) -> str:
        now = time.monotonic()
        used = sum(stay.threads * ((stay.left or now) - stay.joined) for stay in self.stays)
        decimals = 2 if used > 360 else 4
        busy = min(1, self.busy_seconds / used)
        return (
            f"{counted(len(self.stays), 'worker')} used {used / 3600:,.{decimals}f} "
            f"core-hours, and computed for {busy:.0%} of that time."
        )
