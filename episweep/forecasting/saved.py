"""A run's forecast as its store keeps it, so that the run's table and its report show that one."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.periods import period_noun
from episweep.forecasting.history import are_whole
from episweep.forecasting.results import Forecast
from episweep.storage.reader import Reader
from episweep.study.schema import Study


class Coming(NamedTuple):
    """One period's new count, or the level at its end."""

    days: int  # of the period
    end: dt.date
    levels: Floats
    quantiles: Floats

    def at(self, *levels: float) -> Floats:
        return np.asarray(np.interp(levels, self.levels, self.quantiles))


@dataclass(frozen=True)
class SavedForecast:
    method: str
    series: str
    is_level: bool
    periods: list[Coming]  # in order; of daily counts, the days and then the weeks

    @property
    def are_whole(self) -> bool:
        return all(are_whole(period.quantiles) for period in self.periods)

    @property
    def has_interval(self) -> bool:
        return len(self.periods[0].levels) > 1

    @property
    def finest(self) -> list[Coming]:
        """Those of the reports' own length."""
        is_daily = self.periods[0].days == 1
        return [period for period in self.periods if period.days == 1 or not is_daily]

    @property
    def by_week(self) -> list[Coming]:
        """Those of a week or longer; of a daily level, every seventh day."""
        longer = [period for period in self.periods if period.days > 1]
        return longer or self.periods[6::7] or self.periods[-1:]

    @property
    def noun(self) -> str:
        days = self.by_week[0].days
        return "week" if days == 1 else period_noun(days)


def forecast_records(forecast: Forecast, study: Study) -> dict[str, dict[str, Any]]:
    """Return each region's coming periods as a store holds them, by the days of `study`."""
    made = forecast.made
    known_until = made.panel.ends[-1] if len(made.panel.ends) else made.origin
    records = {}
    for code in forecast.rows:
        history = made.panel.histories[code]
        prediction = made.made(code)[forecast.method]
        periods = []
        for target, quantiles in zip(made.targets, prediction.quantiles.tolist(), strict=True):
            if target.before is not None and target.end > known_until:
                day = study.day(made.date(target.end))
                days = target.end - target.before
                periods.append({"days": days, "day": day, "values": quantiles})
        records[code] = {
            "method": forecast.method,
            "series": history.name,
            "is_level": history.is_level,
            "levels": prediction.levels.tolist(),
            "periods": periods,
        }
    return records


def from_records(records: Mapping[str, dict[str, Any]], study: Study) -> dict[str, SavedForecast]:
    forecasts = {}
    for code, record in records.items():
        levels = np.array(record["levels"])
        periods = []
        for period in record["periods"]:
            end = study.date(period["day"])
            periods.append(Coming(period["days"], end, levels, np.array(period["values"])))
        if periods:
            what = record["method"], record["series"], record["is_level"]
            forecasts[code] = SavedForecast(*what, periods)
    return forecasts


def saved_forecasts(reader: Reader) -> dict[str, SavedForecast]:
    return from_records(reader.saved("forecast"), reader.study)
