"""The predictor of Aleja, Criado and Romance (2020): the raw rise, shifted early and damped late.

For a horizon of k days, a raw rise x becomes x + c up to day t_o, and x / (i - t_o + a)**b on a
later day i. The constants minimise the relative errors of the days whose outcome is known.
"""

import datetime as dt
from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.errors import InputError, brief
from episweep.core.tables import Row
from episweep.forecasting.history import MEDIAN, History, Span
from episweep.forecasting.methods.raw import DAYS_NEEDED, Raw
from episweep.study.base import as_date
from episweep.study.regions import population_of

FIRST_DAY = 8  # the paper's t*: 15 March 2020, with day 0 on 7 March
_SPAIN = 47_026_208  # the paper's range for c is for this many people
_UNIT = np.arange(101) / 100
_SHIFTS = np.arange(0, 2001, 10)


class Constants(NamedTuple):
    a: float
    b: float
    c: float
    t_o: dt.date

    @classmethod
    def parsed(cls, a: object, b: object, c: object, t_o: object) -> "Constants":
        return cls(float(str(a)), float(str(b)), float(str(c)), as_date(t_o))


# The paper's Table 2, for horizons 1 to 7 from 9 April 2020.
PAPER = tuple(
    Constants(a, b, c, dt.date(2020, 3, day))
    for a, b, c, day in (
        (0.01, 0.45, 50, 25),
        (0.38, 0.46, 150, 25),
        (0.47, 0.53, 300, 25),
        (0.27, 0.56, 550, 24),
        (0.32, 0.62, 730, 24),
        (0.18, 0.64, 1080, 23),
        (0.19, 0.70, 1390, 23),
    )
)
ConstantsLike = str | Sequence[Sequence[object]] | None


def parse_constants(given: ConstantsLike) -> tuple[Constants, ...] | None:
    if given is None or given == "paper":
        return PAPER if given else None
    rows: Sequence[Sequence[object]]
    if isinstance(given, str):
        rows = [row.split(",") for row in given.split(";") if row.strip()]
    else:
        rows = given
    try:
        constants = tuple(Constants.parsed(*row) for row in rows)
        if constants and all(0 <= x < np.inf for row in constants for x in row[:3]):
            return constants
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"Cannot read the constants {brief(given)}. Write 'paper', or a,b,c,t_o for each horizon, "
        "such as '0.01,0.45,50,2020-03-25; 0.38,0.46,150,2020-03-25'."
    )


def days_needed(days: int, searching: bool) -> int:
    return FIRST_DAY + days + 1 if searching else DAYS_NEEDED


class Rescaled:
    levels = MEDIAN

    def __init__(
        self, history: History, raw: Raw, last: int, given: Sequence[Constants] | None
    ) -> None:
        self.history = history
        self.raw = raw
        self._last = last
        self._given = given
        self._scale = population_of(history.region) / _SPAIN
        self._searched = cache(self._search)

    def constants(self, origin: int, days: int) -> Constants | None:
        """Return a horizon's constants.

        None if the history is too short, or none were given for it.
        """
        if self._given is None:
            return self._searched(days).get(origin)
        if days > len(self._given):
            return None
        given = self._given[days - 1]
        return given._replace(c=given.c * self._scale) if self._given == PAPER else given

    def explained(self, origin: int, days: int) -> tuple[list[Row], list[Row]]:
        """Return the paper's three curves up to `origin`, and the constants for so many days."""
        origins = list(range(FIRST_DAY, origin + 1))
        dates = [self.history.study.date(day + 1) for day in origins]
        columns = {
            "date": dates,
            "actual": self.actual(np.array(origins, dtype=int), 1),
            "raw": self.raw.rise(origins, 1),
            "rescaled": self.rise(origins, 1, self.constants(origin, 1)),
        }
        curves = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
        constants = {k: self.constants(origin, k) for k in range(1, days + 1)}
        return curves, [{"horizon": k, **x._asdict()} for k, x in constants.items() if x]

    def rise(self, origins: Sequence[int], days: int, constants: Constants | None) -> Floats:
        if constants is None:
            return np.full(len(origins), np.nan if days else 0.0)
        raw = self.raw.rise(origins, days)
        since = np.array(origins) - self.history.study.day(constants.t_o)
        damped = raw / (np.maximum(since, 1) + constants.a) ** constants.b
        return np.where(since > 0, damped, raw + constants.c)

    def rises(self, origin: int, spans: Sequence[Span]) -> Floats:
        horizons = range(max(b for _, b in spans) + 1)
        by_horizon = []
        for days in horizons:
            constants = self.constants(origin, days) if days else None
            by_horizon.append(self.rise([origin], days, constants))
        # The horizons are fitted apart, but a total cannot fall.
        totals = np.maximum.accumulate(by_horizon)
        return np.array([totals[b] - totals[a] for a, b in spans])

    def actual(self, origins: Sequence[int] | np.typing.NDArray[np.int_], days: int) -> Floats:
        total = np.append(self.history.series[self.history.name], np.full(days, np.nan))
        unknown = np.cumsum(np.append(self.history.unknown, np.zeros(days)))
        ends = np.array(origins, dtype=int) + days
        return np.where(unknown[ends] > unknown[origins], np.nan, total[ends] - total[origins])

    @cached_property
    def _dampings(self) -> Floats:
        """[days since t_o - 1, (a, b)]."""
        since = np.arange(1, self._last + 1)[:, None, None]
        return np.asarray((since + _UNIT[:, None]) ** -_UNIT).reshape(self._last, -1)

    def _search(self, days: int) -> dict[int, Constants]:
        """Find the best constants for every origin.

        Errors add up day by day, so all come at once.
        """
        known = np.arange(FIRST_DAY, self._last - days + 1)
        actual = self.actual(known, days)
        raw = self.raw.rise(known, days)
        usable = (actual > 0) & np.isfinite(raw)  # no relative error for a day without a rise
        weight = usable / np.where(usable, actual, 1)
        actual, raw = (np.where(usable, x, 0) for x in (actual, raw))
        shifts = _SHIFTS * self._scale
        # The errors up to each t_o, by c; and those after it, by a and b.
        early = np.cumsum(weight[:, None] * np.abs((actual - raw)[:, None] - shifts), axis=0)
        late = np.zeros((len(known), len(_UNIT) ** 2))  # [t_o, (a, b)], up to the current day
        by_origin = {}
        for i in range(1, len(known)):
            dampings = self._dampings[:i][::-1]  # of day i, for each earlier t_o
            damped = weight[i] * raw[i] * dampings
            late[:i] += np.abs(weight[i] * actual[i] - damped)
            switch = int(np.argmin(early[:i].min(axis=1) + late[:i].min(axis=1)))
            a, b = _UNIT[list(divmod(int(late[switch].argmin()), len(_UNIT)))]
            c = shifts[early[switch].argmin()]
            t_o = self.history.study.date(known[switch])
            origin = int(known[i]) + days
            by_origin[origin] = Constants(float(a), float(b), float(c), t_o)
        return by_origin
