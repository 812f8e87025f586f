"""Time without a calendar: the whole numbers of a file that has no dates."""

import datetime as dt
from typing import Any

import numpy as np

_ZERO = dt.date(3000, 1, 1).toordinal()
_FIRST = dt.date(2500, 1, 1).toordinal()  # far beyond any real date, and any projection from one
NUMBERS = range(-100_000, 2_000_000)


class Tick(dt.date):
    """A number that counts and compares as a date does, so that one code serves both."""

    @classmethod
    def of(cls, number: int) -> "Tick":
        return cls.fromordinal(_ZERO + number)

    @property
    def number(self) -> int:
        return self.toordinal() - _ZERO

    def __str__(self) -> str:
        return str(self.number)

    __repr__ = __str__


def from_ordinal(ordinal: int) -> dt.date:
    return (Tick if ordinal >= _FIRST else dt.date).fromordinal(int(ordinal))


def plain_date(day: dt.date) -> int | str:
    """Return a date as a study file or a table holds it."""
    return day.number if isinstance(day, Tick) else day.isoformat()


def times_from(start: dt.date, days: Any) -> Any:
    """Return the column of dates for these days, to the second; numbers, for a study without
    dates."""
    if isinstance(start, Tick):
        return start.number + np.asarray(days).astype(np.int64)
    seconds = np.rint(np.asarray(days) * 86400.0).astype("timedelta64[s]")
    return np.datetime64(start, "s") + seconds


def now() -> str:
    """Return the present moment in UTC, as a store and a page record it."""
    return dt.datetime.now(dt.UTC).isoformat(timespec="minutes")
