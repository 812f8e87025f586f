"""A round: all that is forecast on one day. A day is a period of length 1.

Days are counted from the study's start.
"""

import datetime as dt
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, SupportsInt, cast

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Floats
from episweep.core.errors import InputError
from episweep.core.front_end import option
from episweep.core.tables import Row
from episweep.forecasting.history import LEVELS, MOST_LAG, History, Span
from episweep.forecasting.hubs.horizons import is_ahead
from episweep.forecasting.hubs.tasks import Hub, Task
from episweep.forecasting.panel import FEWEST_COUNTS, MOST_PERIODS_BEHIND, Panel
from episweep.forecasting.scores import BASELINE, score

MOST_PERIODS = 8


class NoRoundError(InputError):
    """No forecast can be made on this day, though one may on another."""


class ForecastTarget(NamedTuple):
    """One number to forecast in each region."""

    name: str
    horizon: int  # the hub's, or else in days or months
    before: int | None  # the day before its period; None for the running total
    end: int
    is_scored: bool


class Prediction(NamedTuple):
    """One method's forecast of one region."""

    levels: Floats
    quantiles: Floats  # [target, level]
    converged: bool = True
    draws: Mapping[Span, Floats] | None = None  # of the count in each period, if it has any
    curves: Sequence[Row] = ()  # each past day's actual, raw and rescaled next-day rise
    constants: Sequence[Row] = ()
    note: str | None = None  # of reports that it has discounted
    can_peak: bool = False  # whether the model behind its draws can turn by itself
    latest: Mapping[str, Floats] | None = None  # that model's draws of the last growth and Rt


# By method and region, the forecast or why there is none.
Predictions = dict[str, dict[str, Prediction | str]]


class RegionRound(NamedTuple):
    """What a round asks of one region."""

    history: History
    origin: int
    targets: Sequence[ForecastTarget]

    @property
    def spans(self) -> list[Span]:
        """The period of each target. A total rises from the last report on."""
        reported = self.history.last_report(self.origin) or 0
        return [(reported if x.before is None else x.before, x.end) for x in self.targets]

    def quantiles(self, rises: Floats) -> Floats:
        """Return the targets' quantiles, given those of the rise over each of `spans`."""
        quantiles = np.sort(np.maximum(rises, 0), axis=1) + 0.0  # adding 0 turns -0 into 0
        is_total = [target.before is None for target in self.targets]
        so_far = self.history.total(self.history.last_report(self.origin) or 0)[-1]
        quantiles[is_total] = so_far + np.maximum.accumulate(quantiles[is_total])
        return np.asarray(quantiles)


@dataclass(frozen=True)
class Round:
    panel: Panel  # what was known, of the regions that can be forecast
    origin: int
    reference: int
    targets: list[ForecastTarget]
    levels: Floats
    left_out: dict[str, str]  # the other regions, and why
    task: Task | None = None
    other_spans: Sequence[Span] = ()  # whose draws a hub's further targets need
    predictions: Predictions = field(default_factory=dict)

    def date(self, day: SupportsInt) -> dt.date:
        return self.panel.calendar.start + dt.timedelta(days=int(day))

    @property
    def steps(self) -> list[int]:
        """The number of periods from the last known one to each target's own."""
        panel = self.panel

        def periods_to(end: int) -> int:
            return len(panel.calendar.ends(panel.ends[0], end))

        return [periods_to(target.end) - len(panel.ends) for target in self.targets]

    def with_predictions(self, predictions: Predictions) -> "Round":
        """Return the round with them, none of which passes what is possible."""
        capped: Predictions = {}
        for method, by_region in predictions.items():
            capped[method] = {code: self._capped(code, x) for code, x in by_region.items()}
        return replace(self, predictions=capped)

    def _capped(self, code: str, prediction: Prediction | str) -> Prediction | str:
        if isinstance(prediction, str):
            return prediction
        history = self.panel.histories[code]
        ceiling = history.ceiling(min(self.origin, history.last_day))
        # A total that has passed it counts people more than once.
        so_far = history.total(history.last_report(self.origin) or 0)[-1]
        of_totals = ceiling if so_far <= ceiling else np.inf
        ceilings = np.array([of_totals if x.before is None else ceiling for x in self.targets])
        draws = prediction.draws
        if draws:
            draws = {span: np.minimum(values, ceiling) for span, values in draws.items()}
        quantiles = np.minimum(prediction.quantiles, ceilings[:, None])
        return prediction._replace(quantiles=quantiles, draws=draws)

    def of_region(self, code: str) -> RegionRound:
        return RegionRound(self.panel.histories[code], self.origin, self.targets)

    def failure(self, code: str) -> str | None:
        """Return why a region lacks the forecast of some method, if it does."""
        if code not in self.panel.codes:
            return self.left_out.get(code, "no data had been published for it.")
        results = (by_region[code] for by_region in self.predictions.values())
        return next((result for result in results if isinstance(result, str)), None)

    def made(self, code: str) -> dict[str, Prediction]:
        """Return each method's forecast. All face the same tasks, so none if one lacks it."""
        if self.failure(code):
            return {}
        return {name: cast(Prediction, x[code]) for name, x in self.predictions.items()}

    def row(
        self, target: ForecastTarget, code: str, kind: str, output_id: object, value: float
    ) -> Row:
        """Return a row in the hubs' columns."""
        return {
            "reference_date": self.date(self.reference),
            "target": target.name,
            "horizon": target.horizon,
            "target_end_date": self.date(target.end),
            "location": code,
            "output_type": kind,
            "output_type_id": output_id,
            "value": value,
        }

    def rows(self, code: str, prediction: Prediction) -> Iterator[Row]:
        for target, quantiles in zip(self.targets, prediction.quantiles.tolist(), strict=True):
            for level, value in zip(prediction.levels.tolist(), quantiles, strict=True):
                row = self.row(target, code, "quantile", level, value)
                yield self.task.row(row) if self.task else row

    def scores(self, truth: Panel, code: str) -> Iterator[Row]:
        """Yield them for the targets that were still to come, and are wholly known by now."""
        made = self.made(code) if code in truth.codes else {}
        for place, target in enumerate(self.targets if made else ()):
            observed = self._observed(truth, code, target) if target.is_scored else math.nan
            if not np.isfinite(observed):
                continue
            scores = {
                name: score(x.levels, x.quantiles[place], observed) for name, x in made.items()
            }
            task = {"region": code, "origin": self.reference, "horizon": target.horizon}
            task |= {"observed": observed, "baseline": scores[BASELINE]["wis"]}
            yield from ({"method": name, **task, **scores[name]} for name in made)

    def _observed(self, truth: Panel, code: str, target: ForecastTarget) -> float:
        if target.before is not None:
            counts = truth.counts[truth.ends == target.end, truth.codes.index(code)]
            return float(counts[0]) if len(counts) else math.nan
        history = truth.histories[code]
        if target.end > history.last_day or history.unknown[self.origin + 1 : target.end + 1].any():
            return math.nan
        return float(history.series[history.name][target.end])


def _targets_by_day(day: int, days: int, name: str, is_level: bool) -> list[ForecastTarget]:
    horizons = range(1, days + 1)
    if is_level:
        return [ForecastTarget(name, k, day + k - 1, day + k, True) for k in horizons]
    targets = [ForecastTarget(f"inc {name}", k, day + k - 1, day + k, False) for k in horizons]
    targets += [ForecastTarget(f"cum {name}", k, None, day + k, True) for k in horizons]
    for horizon in horizons[6::7]:
        end = day + horizon
        targets.append(ForecastTarget(f"wk inc {name}", horizon, end - 7, end, False))
    return targets


def round_by_day(panel: Panel, day: int, days: int, name: str, is_level: bool) -> Round:
    """Forecast each day's level; or each day's count, the running total and each week's count.

    The horizons are in days.
    """
    targets = _targets_by_day(day, days, name, is_level)
    reports = [panel.histories[code].last_report(day) for code in panel.codes]
    usable = np.array([last is not None and day - last <= MOST_LAG for last in reports])
    why = f"it has no report in the last {MOST_LAG} days."
    return Round(panel.only(usable), day, day, targets, LEVELS, _left_out(panel, usable, why))


def round_by_period(
    panel: Panel,
    day: int,
    periods: int | None,
    name: str,
    hub: Hub | None,
    named: dt.date | None = None,
) -> Round:
    """Forecast each period's count. `named` is a round of the hub, if not the next."""
    calendar = panel.calendar
    reference = calendar.latest(day)
    behind = math.inf  # periods since the last count
    if len(panel.ends):
        behind = len(calendar.ends(panel.ends[-1] + 1, reference))
    if behind > MOST_PERIODS_BEHIND:
        today = calendar.start + dt.timedelta(days=day)
        raise NoRoundError(f"No recent count is known on {today}. Check that date, and `start`.")
    task = None
    if hub:
        reference, task = _hub_round(hub, panel, day, named)
        ends = {k: reference + hub.zero + 7 * k for k in hub.horizons(task, periods)}
    else:
        coming = calendar.after(reference, periods or 4).tolist()
        in_days = [end - reference for end in coming]
        horizons = in_days if calendar.length else range(1, len(coming) + 1)
        ends = dict(zip(horizons, coming, strict=True))
    targets = []
    for horizon, end in ends.items():
        is_scored = is_ahead(horizon, end - reference)
        targets.append(ForecastTarget(name, horizon, calendar.latest(end - 1), end, is_scored))
    known = np.isfinite(panel.counts).sum(axis=0)
    usable = (panel.lags + behind <= MOST_PERIODS_BEHIND) & (known >= FEWEST_COUNTS)
    why = (
        f"it has too few counts by {calendar.noun}, or none of the last {MOST_PERIODS_BEHIND + 1}."
    )
    levels = task.levels if task else LEVELS
    left_out = _left_out(panel, usable, why)
    planned = Round(panel.only(usable), day, reference, targets, levels, left_out, task)
    if named and not 1 <= max(planned.steps) <= MOST_PERIODS + MOST_PERIODS_BEHIND:
        raise InputError(
            f"The data runs to {planned.date(panel.ends[-1])}, too far from the round of {named}. "
            f"Give {option('--as-of')} the day on which you had its data."
        )
    return planned


def _left_out(panel: Panel, usable: NDArray[np.bool_], why: str) -> dict[str, str]:
    return {code: why for code, is_usable in zip(panel.codes, usable, strict=True) if not is_usable}


def _hub_round(hub: Hub, panel: Panel, day: int, named: dt.date | None) -> tuple[int, Task]:
    """Find the next round, on the hub's weekday, that lies after the data's last week; or else
    `named`."""
    start = panel.calendar.start
    rounds = hub.rounds
    first = start + dt.timedelta(days=max(day, int(panel.ends[-1]) + 1))
    reference = named or first + dt.timedelta(days=(rounds[-1] - first).days % 7)
    task = hub.task_for(reference)
    if not task:
        nearest = min(rounds, key=lambda date: abs((date - reference).days))
        raise NoRoundError(
            f"The hub has no round on {reference}; its nearest is {nearest}. Check "
            f"{'--round' if named else '--as-of'}, and that the data and tasks.json are current."
        )
    return (reference - start).days, task
