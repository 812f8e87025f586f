"""One stream of progress, for any listener: the terminal and Prefect are two."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from episweep.core.messages import counted, duration

_RECENT_SECONDS = 120


@dataclass
class Progress:
    points: int  # in the whole run
    done: int = 0
    doing: str = "Sweeping"
    computed: int = 0  # shards, in this run
    kept: int = 0  # shards that an earlier run finished
    repaired: int = 0  # shards that were done but damaged
    started: float = field(default_factory=time.monotonic)
    # Times, with the points computed by then. Kept shards pass too quickly to tell the speed.
    _recent: deque[tuple[float, float]] = field(default_factory=deque)
    _fresh: float = 0

    def advance(self, points: int, fresh: float = 1) -> None:
        """`fresh` is the share of these points that had to be computed."""
        now = time.monotonic()
        self.done += points
        self._fresh += points * fresh
        if not self._recent:
            self._recent.append((self.started, 0))
        if now - self._recent[-1][0] >= 1:
            self._recent.append((now, self._fresh))
        while len(self._recent) > 2 and now - self._recent[1][0] > _RECENT_SECONDS:
            self._recent.popleft()

    def tell(self, points: int) -> None:
        """Advance, and let the listeners know."""
        self.advance(points)
        for listener in listeners():
            listener(self)

    @property
    def rate(self) -> float:
        """Points a second, of late."""
        then, before = self._recent[0] if self._recent else (self.started, 0)
        return (self._fresh - before) / max(time.monotonic() - then, 1e-9)

    @property
    def seconds_left(self) -> float | None:
        rate = self.rate
        return (self.points - self.done) / rate if rate else None

    def state(self) -> dict[str, float | None]:
        names = ("done", "points", "rate", "seconds_left")
        return {name: getattr(self, name) for name in names}

    def __str__(self) -> str:
        left = self.seconds_left
        share = f"{100 * self.done // self.points}%"
        return (
            share if left is None or self.done == self.points else f"{share}, {duration(left)} left"
        )

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    def summary(self) -> str:
        text = f"Computed {counted(self.computed, 'shard')}"
        if self.repaired:
            text += f" ({self.repaired:,} repaired)"
        if self.kept:
            text += f" and kept {self.kept:,}"
        return f"{text} in {self.seconds:.1f} s: {self.points:,} points"


Listener = Callable[[Progress], None]

_listeners: ContextVar[tuple[Listener, ...]] = ContextVar("listeners", default=())


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Runs that start inside the block tell `listener` of their progress."""
    token = _listeners.set((*_listeners.get(), listener))
    try:
        yield
    finally:
        _listeners.reset(token)


def listeners() -> tuple[Listener, ...]:
    return _listeners.get()
