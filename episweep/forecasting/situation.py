"""Where a region stands on its last fitted day, and what comes next."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.tables import Row, readable
from episweep.ensembles.draws import Draws, latest, latest_names
from episweep.ensembles.ensemble import CREDIBLE
from episweep.forecasting.history import scale_to_counts
from episweep.forecasting.saved import SavedForecast

# The least chance of growth for each word. These are the thresholds of the US CDC's trends.
TRENDS = {
    "rising": 0.9,
    "likely rising": 0.75,
    "unclear": 0.25,
    "likely falling": 0.1,
    "falling": 0.0,
}
_SCATTER_PERIODS = 8  # the latest, which show how much reports scatter
_FEWEST_PAIRS = 3
_USUAL_SCATTER = 0.13  # the relative sd of a report, where too few show it
_MOST_LOG = 40


class CredibleInterval(NamedTuple):
    low: float
    median: float
    high: float

    @classmethod
    def of(cls, draws: Floats) -> "CredibleInterval":
        known = draws[np.isfinite(draws)]
        return cls(*np.quantile(known if len(known) else np.nan, CREDIBLE))


@dataclass(frozen=True)
class Growth:
    chance: float  # that it is above 0
    rate: CredibleInterval  # a day

    @classmethod
    def of(cls, draws: Floats) -> "Growth":
        known = draws[np.isfinite(draws)]
        chance = float(np.mean(known > 0)) if len(known) else math.nan
        return cls(chance, CredibleInterval.of(known))

    @classmethod
    def of_reports(cls, values: Floats, period: int, nowcast_cv: float = 0) -> "Growth":
        """Set the last week's reports against those of the week before.

        A single report scatters more, and is set against the one before its predecessor.
        """
        count = min(max(7 // period, 1), len(values) // 2)
        lag = 2 if count == 1 and len(values) > 2 else count
        recent = np.maximum(values[-_SCATTER_PERIODS * count :], 0)
        if not count or not recent[-count - lag :].any():
            return cls.of(np.empty(0))
        counts = recent * scale_to_counts(recent)
        before = counts[-count - lag : -lag].sum() + 0.5
        after = counts[-count:].sum() + 0.5
        of_scatter = _variance_of_change(np.log(counts + 0.5), count)
        variance = max(1 / before + 1 / after, of_scatter) + nowcast_cv**2
        days = lag * period
        rate = NormalDist(math.log(after / before) / days, math.sqrt(variance) / days)
        return cls(1 - rate.cdf(0), CredibleInterval(*map(rate.inv_cdf, CREDIBLE)))

    @property
    def trend(self) -> str:
        words = (word for word, least in TRENDS.items() if self.chance >= least)
        return next(words, "unclear")

    @property
    def rank(self) -> int:
        """The place of its trend, from rising to falling."""
        return list(TRENDS).index(self.trend)

    @property
    def doubling(self) -> float:
        """In days, and negative for halving. An unclear trend has none."""
        return math.nan if self.trend == "unclear" else math.log(2) / self.rate.median

    @property
    def weekly(self) -> CredibleInterval:
        """The factor by which it changes in a week."""
        return CredibleInterval(*np.exp(np.minimum(7 * np.array(self.rate), _MOST_LOG)))


def _variance_of_change(logs: Floats, count: int) -> float:
    """Return that of the change from one run of `count` reports to the next, by their scatter."""
    if count >= _FEWEST_PAIRS:  # each day is set against the same weekday
        changes = logs[-count:] - logs[-2 * count : -count]
        return float(changes.var(ddof=1) / count)
    bends = np.diff(logs, 2)  # each has six times the variance of a report
    scatter = _USUAL_SCATTER**2
    if len(bends) >= _FEWEST_PAIRS:
        scatter = np.mean(bends**2) / 6
    return float(2 * scatter / count)


@dataclass(frozen=True)
class Situation:
    code: str
    converged: bool
    growth: Growth
    rt: CredibleInterval | None
    forecast: SavedForecast | None

    @classmethod
    def of(cls, draws: Draws, forecast: SavedForecast | None) -> "Situation":
        model = draws.cube.study.model
        wanted = ["growth", "Rt"] if model.has_rt else ["growth"]
        # A model may have taken these names, and an earlier release did not save them.
        saved = set(latest_names(model)) & set(draws.record["names"])
        if saved.issuperset(wanted):
            values = {name: draws[name] for name in wanted}
        else:
            values = latest(draws.ensemble.kernel, draws.ensemble.points)
        growth = Growth.of(values["growth"])
        rt = CredibleInterval.of(values["Rt"]) if model.has_rt else None
        return cls(draws.cube.code, draws.record["converged"], growth, rt, forecast)

    def row(self) -> Row:
        row: Row = {"region": self.code, "trend": self.growth.trend}
        if self.rt:
            row["Rt"] = round(self.rt.median, 2)
            row["Rt_95"] = f"{self.rt.low:.2f} to {self.rt.high:.2f}"
        row["doubling_days"] = float(f"{self.growth.doubling:.2g}")
        if self.forecast:
            low, median, high = self.forecast.by_week[0].at(*CREDIBLE)
            name = f"next_{self.forecast.noun.replace(' ', '_')}"
            row |= {name: median, f"{name}_95": f"{readable(low)} to {readable(high)}"}
        return row | {"converged": "yes" if self.converged else "no"}
