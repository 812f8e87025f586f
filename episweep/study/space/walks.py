"""When each value of a walk holds, and what it is called."""

import datetime as dt
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from episweep.study.model.evaluation import KnownValues


@dataclass(frozen=True)
class Walk:
    name: str
    days: int  # that each value holds
    start: dt.date
    horizon: int

    @property
    def first_days(self) -> NDArray[np.int64]:
        return np.arange(1, max(self.horizon, 1) + 1, self.days)

    @property
    def cells(self) -> tuple[str, ...]:
        """Each value is named by the first day that it holds."""
        return _cells(self)

    @property
    def dimension(self) -> str:
        """In a store and in `draws.nc`. Two walks may have different periods."""
        return f"{self.name}_date"

    def on(self, day: Any, values: KnownValues) -> Any:
        """Return the value in force on `day`, which broadcasts against each of its cells in
        `values`.

        Day 0 has the first value, and the last one goes on beyond the horizon.
        """
        period = np.clip((np.asarray(day) - 1) // self.days, 0, len(self.cells) - 1)
        if period.size == 1:
            return values[self.cells[period.item()]] + np.zeros(period.shape)
        table = np.stack(np.broadcast_arrays(*(values[cell] for cell in self.cells)))
        return table[(period, *np.indices(table.shape[1:], sparse=True))]


@lru_cache(maxsize=256)  # every region asks for the same ones
def _cells(walk: Walk) -> tuple[str, ...]:
    dates = (walk.start + dt.timedelta(days=day) for day in walk.first_days.tolist())
    return tuple(f"{walk.name}[{date}]" for date in dates)
