"""One stream of progress, for any listener: the terminal and Prefect are two."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass
class Progress:
    points: int  # in the whole run
    done: int = 0
    computed: int = 0  # shards, in this run
    kept: int = 0  # shards that an earlier run finished
    repaired: int = 0  # shards that were done but damaged
    started: float = field(default_factory=time.monotonic)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started


Listener = Callable[[Progress], None]
