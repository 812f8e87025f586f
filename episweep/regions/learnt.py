"""Inputs that a run learns from the reports up to a region's last fitted day.

They let one model and one set of priors serve regions of any size, in any season.
"""

import datetime as dt
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import assert_never

import numpy as np

from episweep.core.arrays import Days, Floats
from episweep.core.errors import InputError
from episweep.core.seasons import growth_of_all, usual_growth, usual_peak
from episweep.core.ticks import Tick
from episweep.regions.nowcast.completeness import Completeness
from episweep.regions.origins import FileReader, Simulator
from episweep.regions.outliers import without_outliers
from episweep.study.inputs import Input, Learnt
from episweep.study.regions import Region
from episweep.study.schema import Study

_FIRST_DAYS = 14  # of the fitted ones, which give the first level
_DAYS_APART = 28  # of the season's values, between which it is a straight line
_SEASON_AHEAD = 300  # days past the horizon, for a hub's peak

AnyReader = FileReader | Simulator
Late = Mapping[tuple[str, str], Completeness]  # by region and series


def with_learnt_inputs(study: Study, reader: AnyReader, late: Late) -> Study:
    """Give each region its own value of every input that has `learnt`."""
    wanted = {name: given for name, given in study.inputs.items() if given.learnt}
    if not wanted:
        return study
    sources = {given.of or study.main for given in wanted.values()}
    rates = {name: _rates_by_region(study, reader, late, name) for name in sources}
    known: dict[tuple[str, dt.date], _Known] = {}
    regions = []
    for region in study.regions:
        last = study.last_fitted(region)
        inputs = {}
        for name, given in wanted.items():
            assert given.learnt
            source = given.of or study.main
            if region.code not in rates[source]:
                continue
            if (source, last) not in known:
                known[source, last] = _Known(study, rates[source], reader.first, last)
            inputs[name] = known[source, last].learn(given.learnt, region)
        regions.append(region.model_copy(update={"inputs": inputs | region.inputs}))
    return study.model_copy(update={"regions": regions})


def _rates_by_region(study: Study, reader: AnyReader, late: Late, name: str) -> dict[str, Floats]:
    cells = list(study.model.shapes.cells(name))
    rates = {}
    for region in study.regions:
        with suppress(InputError):  # it is raised again if that region is asked for
            parts = [_daily_rates(study, reader, late, cell, region) for cell in cells]
            rates[region.code] = np.sum(parts, axis=0)
    return rates


def _daily_rates(study: Study, reader: AnyReader, late: Late, name: str, region: Region) -> Floats:
    """Return the new counts a day, or the level, from the data's first day to the last fitted."""
    is_level = name in reader.levels
    completeness = late.get((region.code, name))
    days = (study.last_fitted(region) - reader.first).days + 1
    series = reader.series(name, region, ())
    series = series.without(series.batched).between(reader.first.toordinal(), max(days, 1))
    if not study.keeps_outliers:
        series = without_outliers(series, is_level, completeness)
    shares = np.ones(len(series.values))
    if completeness:
        shares = completeness.by_day(completeness.shares, series, 1)
    rates = np.full(len(series.values), np.nan)
    for before, end, value in zip(*series.reports(is_level), strict=True):
        if shares[end] > 0:
            rates[before + 1 : end + 1] = max(value, 0) / shares[end] / (end - before)
    return rates


class _Known:
    """One series in all the regions, up to one day."""

    def __init__(
        self, study: Study, rates: Mapping[str, Floats], first: dt.date, last: dt.date
    ) -> None:
        self._study = study
        self._columns = {code: i for i, code in enumerate(rates)}
        self._rates = np.full((max((last - first).days + 1, 1), len(rates)), np.nan)
        for column, own in zip(self._rates.T, rates.values(), strict=True):
            column[: len(own)] = own[: len(column)]
        self._weeks = _by_week(self._rates)
        self._middles = study.day(last) - 7 * np.arange(len(self._weeks))[::-1] - 3.5
        self._season_days = np.arange(0, study.horizon + _SEASON_AHEAD, _DAYS_APART)

    def learn(self, what: Learnt, region: Region) -> Input:
        column = self._columns[region.code]
        match what:
            case "first":
                fitted_days = len(self._study.window(region))
                return _constant(_first_level(self._rates[-fitted_days:, column]))
            case "peak":
                return _constant(usual_peak(self._weeks[:, [column]], 7).item())
            case "season":
                return self._dated(self._season_days, self._seasons[:, column], "linear")
            case "all":
                return self._growth_of_all
        assert_never(what)

    @cached_property
    def _seasons(self) -> Floats:
        return usual_growth(7 * self._weeks, self._middles, self._season_days)

    @cached_property
    def _growth_of_all(self) -> Input:
        """The growth up to each week's middle holds for the next seven days, and then ends."""
        growth = np.append(growth_of_all(7 * self._weeks, self._middles), 0)
        days = np.append(self._middles, self._middles[-1:] + 7).astype(int)
        is_later = days > 0
        return self._dated(np.append(0, days[is_later]), np.append(0, growth[is_later]), "hold")

    def _dated(self, days: Days, growth: Floats, between: str) -> Input:
        values: dict[dt.date | int, float] = {}
        for day, value in zip(days, growth.round(5), strict=True):
            date = self._study.date(day + 1)
            values[date.number if isinstance(date, Tick) else date] = value
        return Input.model_validate({"values": values, "between": between})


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
    weeks = rates[len(rates) % 7 :].reshape(-1, 7, rates.shape[1])
    known = np.isfinite(weeks).sum(axis=1)
    return np.where(known > 0, np.nansum(weeks, axis=1) / np.maximum(known, 1), np.nan)
