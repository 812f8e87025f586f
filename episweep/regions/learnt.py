"""Inputs that a run learns from a region's own reports, up to its last fitted day.

They let one model and one set of priors serve regions of any size, in any season.
"""

import datetime as dt
from typing import assert_never

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.errors import InputError
from episweep.core.seasons import usual_growth, usual_peak
from episweep.core.ticks import Tick
from episweep.regions.origins import Origin
from episweep.regions.series.daily import Series
from episweep.study.inputs import Input, Learnt
from episweep.study.regions import Region
from episweep.study.schema import Study

_FIRST_DAYS = 14  # of the fitted ones, which give the first level
_DAYS_APART = 28  # of the season's values, between which it is a straight line
_SEASON_AHEAD = 300  # days past the horizon, for a hub's peak


def with_learnt_inputs(study: Study, reader: Origin, levels: list[str]) -> Study:
    """Give each region its own value of every input that has `learnt`."""
    wanted = {name: given for name, given in study.inputs.items() if given.learnt}
    if not wanted:
        return study
    regions = []
    for region in study.regions:
        inputs = {}
        for name, given in wanted.items():
            assert given.learnt
            cells = list(study.model.shapes.cells(given.of or study.main))
            try:
                parts = [reader.series(cell, region, ()) for cell in cells]
            except InputError:  # it is raised again if that region is asked for
                continue
            rates = [_daily_rates(study, region, part, cells[0] in levels) for part in parts]
            inputs[name] = _learnt(study, region, given.learnt, np.sum(rates, axis=0))
        regions.append(region.model_copy(update={"inputs": inputs | region.inputs}))
    return study.model_copy(update={"regions": regions})


def _daily_rates(study: Study, region: Region, series: Series, is_level: bool) -> Floats:
    """Return the new counts a day, or the level, on each day up to the last fitted one."""
    days = study.last_fitted(region).toordinal() - series.first + 1
    series = series.without(series.batched).between(series.first, max(days, 1))
    rates = np.full(len(series.values), np.nan)
    for before, end, value in zip(*series.reports(is_level), strict=True):
        rates[before + 1 : end + 1] = max(value, 0) / (end - before)
    return rates


def _learnt(study: Study, region: Region, what: Learnt, rates: Floats) -> Input:
    match what:
        case "first":
            return _constant(_first_level(rates[-len(study.window(region)) :]))
        case "peak":
            return _constant(float(usual_peak(_by_week(rates)[:, None], 7)[0]))
        case "season":
            return _season(study, region, _by_week(rates))
    assert_never(what)


def _constant(value: float) -> Input:
    return Input(values=float(f"{value:.4g}"))


def _first_level(rates: Floats) -> float:
    """A series that begins with zeros gets a small share of its mean."""
    known = np.flatnonzero(np.isfinite(rates))
    if not rates[known].any():
        return 1.0
    first = rates[known[known < known[0] + _FIRST_DAYS]].mean()
    return float(first or min(rates[known].mean(), 1) / _FIRST_DAYS)


def _by_week(rates: Floats) -> Floats:
    """Return the mean of each whole week up to the last day; NaN if nothing of it is known."""
    weeks = rates[len(rates) % 7 :].reshape(-1, 7)
    known = np.isfinite(weeks).sum(axis=1)
    return np.where(known > 0, np.nansum(weeks, axis=1) / np.maximum(known, 1), np.nan)


def _season(study: Study, region: Region, weeks: Floats) -> Input:
    days = np.arange(0, study.horizon + _SEASON_AHEAD, _DAYS_APART)
    middles = study.window(region)[-1] - 7 * np.arange(len(weeks))[::-1] - 3.5
    growth = usual_growth(7 * weeks[:, None], middles, days)[:, 0]
    values: dict[dt.date | int, float] = {}
    for day, value in zip(days, growth.round(5), strict=True):
        date = study.date(day + 1)
        values[date.number if isinstance(date, Tick) else date] = value
    return Input.model_validate({"values": values, "between": "linear"})
