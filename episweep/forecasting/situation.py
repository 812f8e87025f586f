"""Where a region stands on its last fitted day, and what comes next."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.tables import Row, readable
from episweep.ensembles.draws import Draws, latest, latest_names
from episweep.ensembles.ensemble import CREDIBLE
from episweep.forecasting.saved import SavedForecast

# The least chance of growth for each word. These are the thresholds of the US CDC's trends.
_TRENDS = {
    "rising": 0.9,
    "likely rising": 0.75,
    "unclear": 0.25,
    "likely falling": 0.1,
    "falling": 0.0,
}


class CredibleInterval(NamedTuple):
    low: float
    median: float
    high: float

    @classmethod
    def of(cls, draws: Floats) -> "CredibleInterval":
        known = draws[np.isfinite(draws)]
        return cls(*np.quantile(known if len(known) else np.nan, CREDIBLE))


@dataclass(frozen=True)
class Situation:
    code: str
    converged: bool
    chance_of_growth: float
    growth: CredibleInterval  # a day
    rt: CredibleInterval | None
    forecast: SavedForecast | None

    @classmethod
    def of(cls, draws: Draws, forecast: SavedForecast | None) -> "Situation":
        model = draws.cube.study.model
        values = {name: draws[name] for name in latest_names(model)}
        if "growth" not in values or (model.has_rt and "Rt" not in values):  # the model's own names
            values = latest(draws.ensemble.kernel, draws.ensemble.points)
        growth = values["growth"][np.isfinite(values["growth"])]
        return cls(
            code=draws.cube.code,
            converged=draws.record["converged"],
            chance_of_growth=float(np.mean(growth > 0)) if len(growth) else math.nan,
            growth=CredibleInterval.of(growth),
            rt=CredibleInterval.of(values["Rt"]) if model.has_rt else None,
            forecast=forecast,
        )

    @property
    def trend(self) -> str:
        words = (word for word, least in _TRENDS.items() if self.chance_of_growth >= least)
        return next(words, "unclear")

    @property
    def doubling(self) -> float:
        """In days, and negative for halving. An unclear trend has none."""
        return math.nan if self.trend == "unclear" else math.log(2) / self.growth.median

    def row(self) -> Row:
        row: Row = {"region": self.code, "trend": self.trend}
        if self.rt:
            row["Rt"] = round(self.rt.median, 2)
            row["Rt_95"] = f"{self.rt.low:.2f} to {self.rt.high:.2f}"
        row["doubling_days"] = float(f"{self.doubling:.2g}")
        if self.forecast:
            low, median, high = self.forecast.by_week[0].at(*CREDIBLE)
            name = f"next_{self.forecast.noun.replace(' ', '_')}"
            row |= {name: median, f"{name}_95": f"{readable(low)} to {readable(high)}"}
        return row | {"converged": "yes" if self.converged else "no"}
