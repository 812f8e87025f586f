"""The table of forecast methods. Each kind knows how to divide its work into tasks."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.checkpoints import iterate
from episweep.core.errors import InputError, listing, suggest
from episweep.core.front_end import option
from episweep.forecasting.history import Forecaster, History, are_whole, scale_to_counts, widened
from episweep.forecasting.methods import (
    autoregression,
    naive,
    posterior,
    raw,
    rescaled,
    shapes,
    weekly_ensemble,
)
from episweep.forecasting.methods.work import Work
from episweep.forecasting.panel import FEWEST_COUNTS, Panel
from episweep.forecasting.rounds import Prediction, Predictions, RegionRound
from episweep.forecasting.scores import BASELINE


class Method(NamedTuple):
    # It takes all the methods of its kind at once, since they share work, and gives each round's.
    kind: Callable[[Work, Sequence[str]], list[Predictions]]
    # By day, a region's `Forecaster`; by period, all regions' [target, region, level].
    predict: Callable[..., Any] | None
    # The history that it needs. By day, it is given the days ahead and whether it must search for
    # constants; by period, the number of regions and the periods ahead.
    history_needed: Callable[[int, Any], int]
    uses_lattice: bool = False
    by_default: bool = True  # in a backtest


def _each_region(work: Work, names: Sequence[str]) -> list[Predictions]:
    """A task takes one region through all the rounds."""
    places: dict[str, list[int]] = {code: [] for code in work.codes}
    for i, planned in enumerate(work.rounds):
        for code in work.wanted_in(planned):
            places[code].append(i)

    def rounds_of(code: str) -> list[RegionRound]:
        return [work.rounds[i].of_region(code) for i in places[code]]

    calls = ((rounds_of(code), names, work.constants) for code in places)
    predictions: list[Predictions] = [{name: {} for name in names} for _ in work.rounds]
    for code, results in zip(places, work.map(_region_by_day, calls), strict=True):
        for i, by_method in zip(places[code], results, strict=True):
            for name, prediction in by_method.items():
                predictions[i][name][code] = prediction
    return predictions


def _region_by_day(
    rounds: Sequence[RegionRound],
    names: Sequence[str],
    constants: Sequence[rescaled.Constants] | None,
) -> list[dict[str, Prediction | str]]:
    last_origins = {asked.history: asked.origin for asked in rounds}

    @lru_cache(maxsize=1)
    def methods_for(history: History) -> DailyMethods:
        """Unless the data is revised, one sweep serves all the origins."""
        last = last_origins[history]
        return DailyMethods(history.reaching(last), last, constants)

    def predict_next(done: list[dict[str, Prediction | str]], number: int) -> Any:
        asked = rounds[number]
        methods = methods_for(asked.history)
        is_last = asked is rounds[-1]
        return [*done, {name: methods.predict(name, asked, explain=is_last) for name in names}]

    return iterate(predict_next, [], len(rounds))


@dataclass(frozen=True, eq=False)
class DailyMethods:
    """The methods for one region, for origins up to `last`. Raw and rescaled share their sweep."""

    history: History
    last: int
    constants: Sequence[rescaled.Constants] | None
    _made: dict[str, Forecaster] = field(default_factory=dict)

    @cached_property
    def raw(self) -> raw.Raw:
        return raw.Raw(self.history, self.last)

    @cached_property
    def rescaled(self) -> rescaled.Rescaled:
        return rescaled.Rescaled(self.history, self.raw, self.last, self.constants)

    def predict(self, name: str, asked: RegionRound, explain: bool = False) -> Prediction | str:
        """Return the forecast, or why there is none. `explain` adds what a page shows of it."""
        method = BY_DAY[name]
        assert method.predict
        reported = self.history.last_report(asked.origin) or 0
        spans = [(first - reported, end - reported) for first, end in asked.spans]
        reach = max(end for _, end in spans)
        have = len(self.history.filled(reported)) - 1
        needed = method.history_needed(reach, self.constants is None)
        if have < needed:
            return f"it has {have} days of history and {name} needs {needed}."
        if name not in self._made:
            self._made[name] = method.predict(self)
        levels = self._made[name].levels
        rises = self._made[name].rises(reported, spans)
        if not np.isfinite(rises).all():
            return "no point of its lattice is valid, or no constants reach that far."
        quantiles = asked.quantiles(widened(rises, levels, self.history.nowcast_cv))
        is_smoothed = explain and name == "ensemble"
        note = shapes.about_outliers(self.history, reported) if is_smoothed else None
        prediction = Prediction(levels, quantiles, note=note)
        if explain and method.uses_lattice:
            days = reach + reported - asked.origin if name == "rescaled" else 0
            curves, constants = self.rescaled.explained(reported, days)
            return prediction._replace(curves=curves, constants=constants)
        return prediction


def _all_regions(work: Work, names: Sequence[str]) -> list[Predictions]:
    """A task takes one round, as its regions inform each other."""
    discounts = not work.archive.study.keeps_outliers
    calls = (
        (replace(x.panel, histories={}), x.steps, x.levels, names, discounts) for x in work.rounds
    )
    return list(work.map(_round_by_period, calls))


def _round_by_period(
    panel: Panel, steps: Sequence[int], levels: Floats, names: Sequence[str], discounts: bool
) -> Predictions:
    smoothed, notes = panel.without_outliers() if discounts else (panel, {})
    scale = scale_to_counts(panel.counts)
    as_counts = [replace(x, counts=x.counts * scale) for x in (panel, smoothed)]
    outlook = weekly_ensemble.Outlook(as_counts[0], as_counts[1], steps, levels)

    predictions: Predictions = {}
    for name in names:
        predict = BY_PERIOD[name].predict
        assert predict
        quantiles = widened(predict(outlook) / scale, levels, panel.nowcast_cvs[:, None])
        quantiles = np.round(quantiles) if are_whole(panel.counts) else quantiles
        predictions[name] = {}
        for i, code in enumerate(panel.codes):
            note = None if name == BASELINE else notes.get(code)
            predictions[name][code] = Prediction(levels, quantiles[:, i], note=note)
    return predictions


def _fewest_counts(*_: object) -> int:
    return FEWEST_COUNTS


_POSTERIOR = Method(posterior.each_fit, None, _fewest_counts, by_default=False)

BY_DAY = {
    "ensemble": Method(
        _each_region, lambda x: shapes.ShapeEnsemble(x.history), lambda *_: shapes.DAYS_NEEDED
    ),
    "naive": Method(_each_region, lambda x: naive.Naive(x.history), lambda *_: naive.DAYS_NEEDED),
    "raw": Method(_each_region, lambda x: x.raw, lambda *_: raw.DAYS_NEEDED, uses_lattice=True),
    "rescaled": Method(_each_region, lambda x: x.rescaled, rescaled.days_needed, uses_lattice=True),
    "posterior": _POSTERIOR,
}
BY_PERIOD = {
    "ensemble": Method(_all_regions, weekly_ensemble.quantiles, _fewest_counts),
    "lattice": Method(
        _all_regions, partial(weekly_ensemble.member_quantiles, "lattice"), _fewest_counts
    ),
    "autoregression": Method(
        _all_regions,
        partial(weekly_ensemble.member_quantiles, "autoregression"),
        autoregression.periods_needed,
    ),
    "trend": Method(
        _all_regions,
        partial(weekly_ensemble.member_quantiles, "trend"),
        _fewest_counts,
        by_default=False,
    ),
    "naive": Method(
        _all_regions,
        lambda x: naive.repeat_last(x.panel, x.steps, x.levels),
        _fewest_counts,
    ),
    "posterior": _POSTERIOR,
}


def methods_named(names: Iterable[str], by_day: bool) -> dict[str, Method]:
    table = BY_DAY if by_day else BY_PERIOD
    for name in (name for name in names if name not in table):
        if name in BY_PERIOD:
            raise InputError(f"The method {name} forecasts by week. Add {option('--weeks', '4')}.")
        if name in BY_DAY:
            raise InputError(f"{name} forecasts by day. Choose from: {listing(BY_PERIOD)}.")
        raise InputError(f"Unknown method '{name}'. {suggest(name, BY_DAY | BY_PERIOD)}")
    return {name: table[name] for name in names}
