"""Cutting time into days, weeks or calendar months."""

import datetime as dt
from dataclasses import dataclass

import numpy as np

from episweep.core.arrays import Days, Floats
from episweep.core.ticks import Tick


@dataclass(frozen=True)
class Calendar:
    """The days on which periods end. Days are counted from `start`."""

    start: dt.date
    length: int  # 0 for calendar months
    anchor: int = 0  # any day on which a period ends

    @property
    def noun(self) -> str:
        return {0: "month", 1: "day", 7: "week"}.get(self.length, f"{self.length} days")

    def ends(self, first: int, last: int) -> Days:
        if self.length:
            return np.arange(first + (self.anchor - first) % self.length, last + 1, self.length)
        tomorrow = np.datetime64(self.start) + np.arange(first, last + 1) + 1
        return np.flatnonzero(tomorrow == tomorrow.astype("datetime64[M]")) + first

    def after(self, day: int, count: int) -> Days:
        return self.ends(day + 1, day + count * (self.length or 31))[:count]

    def latest(self, day: int) -> int:
        return int(self.ends(day - (self.length or 31), day)[-1])

    def day_of_year(self, days: Days) -> Floats | None:
        if isinstance(self.start, Tick):
            return None
        dates = np.datetime64(self.start) + days
        return np.asarray((dates - dates.astype("datetime64[Y]")).astype(float) + 1)
