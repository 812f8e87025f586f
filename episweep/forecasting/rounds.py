"""A round: the forecasts by week or month that are made on one day, and their scores."""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from episweep.analysis.tables import Row
from episweep.errors import InputError
from episweep.forecasting import posterior
from episweep.forecasting.history import LEVELS
from episweep.forecasting.hub import Hub, Task
from episweep.forecasting.hub_horizons import is_ahead
from episweep.forecasting.methods import by_period, predict_periods
from episweep.forecasting.panel import MOST_LAG, Days, Panel
from episweep.forecasting.scores import BASELINE, score
from episweep.study.arrays import Floats

MOST_PERIODS = 8


class NoRoundError(InputError):
    """No forecast can be made on this day, though one may on another."""


@dataclass(frozen=True)
class Round:
    panel: Panel  # what was known, for the regions that get a forecast
    origin: int  # a day, as are `reference` and `ends`
    reference: int
    horizons: list[int]  # the hub's, or else in days or months
    ends: Days
    levels: Floats
    quantiles: dict[str, Floats]  # by method: [horizon, region, level]
    left_out: dict[str, str]
    task: Task | None

    def date(self, day: int) -> dt.date:
        return self.panel.calendar.start + dt.timedelta(days=int(day))

    @property
    def periods(self) -> list[tuple[dt.date, dt.date]]:
        """The day before each, and its last."""
        calendar = self.panel.calendar
        return [(self.date(calendar.latest(end - 1)), self.date(end)) for end in self.ends]

    @property
    def ahead(self) -> list[int]:
        """The ends of the periods that count as still to come. A hub may ask for others too."""
        periods = zip(self.horizons, self.ends.tolist(), strict=True)
        return [end for horizon, end in periods if is_ahead(horizon, end - self.reference)]

    def with_fits(self, fits: posterior.Fits) -> "Round":
        quantiles = self.quantiles[posterior.NAME].copy()
        for region, code in enumerate(self.panel.codes):
            if code in fits.trajectories:
                quantiles[:, region] = fits.trajectories[code].quantiles(self.periods, self.levels)
        return replace(
            self,
            quantiles=self.quantiles | {posterior.NAME: quantiles},
            left_out=fits.failed | self.left_out,
        )

    def rows(self, method: str, target: str, code: str) -> Iterator[Row]:
        by_horizon = self.quantiles[method][:, self.panel.codes.index(code)].tolist()
        reference = self.date(self.reference)
        for horizon, end, quantiles in zip(self.horizons, self.ends, by_horizon, strict=True):
            for level, value in zip(self.levels.tolist(), quantiles, strict=True):
                row = hub_row(reference, target, horizon, self.date(end), code, level, value)
                yield self.task.row(row) if self.task else row

    def scores(self, truth: Panel, codes: Sequence[str]) -> Iterator[Row]:
        """For the periods that were still to come, and are wholly known by now."""
        observed = dict(zip(truth.ends.tolist(), truth.aligned(self.panel.codes), strict=True))
        for step, (horizon, end) in enumerate(zip(self.horizons, self.ends.tolist(), strict=True)):
            if end not in self.ahead or end not in observed:
                continue
            for region, (code, seen) in enumerate(
                zip(self.panel.codes, observed[end], strict=True)
            ):
                if code not in codes or code in self.left_out or np.isnan(seen):
                    continue
                scores = {
                    name: score(self.levels, quantiles[step, region], seen)
                    for name, quantiles in self.quantiles.items()
                }
                about = {"region": code, "origin": self.reference, "horizon": horizon}
                about |= {"observed": seen, "baseline": scores[BASELINE]["wis"]}
                yield from ({"method": name, **about, **own} for name, own in scores.items())


def hub_row(
    reference: dt.date,
    target: str,
    horizon: int | None,
    end: dt.date | None,
    code: str,
    output_type_id: object,
    value: float,
    output_type: str = "quantile",
) -> Row:
    return {
        "reference_date": reference,
        "target": target,
        "horizon": horizon,
        "target_end_date": end,
        "location": code,
        "output_type": output_type,
        "output_type_id": output_type_id,
        "value": value,
    }


def make_round(
    panel: Panel,
    day: int,
    methods: Sequence[str],
    periods: int | None,
    hub: Hub | None,
    named: dt.date | None = None,
) -> Round:
    """From what was known on `day`. `named` is a round of the hub, if not the next."""
    calendar, origin = panel.calendar, panel.calendar.latest(day)
    today, noun = calendar.start + dt.timedelta(days=day), calendar.noun
    behind = len(calendar.ends(panel.ends[-1] + 1, origin)) if len(panel.ends) else 10**6
    if behind > MOST_LAG:
        raise NoRoundError(f"No recent count is known on {today}. Check that date, and `start`.")
    task, reference, levels = None, origin, LEVELS
    ends = calendar.after(origin, periods or 4)
    horizons = (ends - origin).tolist() if calendar.length else list(range(1, len(ends) + 1))
    if hub:
        reference, task = _hub_round(hub, panel, day, named)
        horizons, levels = hub.horizons(task, periods), task.levels
        ends = reference + hub.zero + 7 * np.array(horizons)
    steps = [len(calendar.ends(panel.ends[0], end)) - len(panel.ends) for end in ends]
    if named and not 1 <= max(steps) <= MOST_PERIODS + MOST_LAG:
        raise InputError(
            f"The data runs to {calendar.start + dt.timedelta(days=int(panel.ends[-1]))}, too far "
            f"from the round of {named}. Give --as-of the day on which you had its data."
        )
    known = np.isfinite(panel.counts).sum(axis=0)
    usable = (panel.lags + behind <= MOST_LAG) & (known >= by_period(BASELINE).periods_needed(1, 1))
    left_out = dict.fromkeys(
        np.array(panel.codes)[~usable].tolist(),
        f"it has too few counts by {noun}, or none of the last {MOST_LAG + 1}.",
    )
    size = max(1, usable.sum()), max(*steps, 4)
    needed, method = max((by_period(name).periods_needed(*size), name) for name in methods)
    if not usable.any() or len(panel.ends) < max(needed, 1 - min(steps)):
        raise NoRoundError(
            f"The history is too short: {method} needs {needed} counts by {noun}, and {today} "
            f"gives {known.max()}. Choose a later date, an earlier `start`, or another --method."
        )
    panel = panel.only(usable)
    quantiles = predict_periods(panel, methods, steps, levels)
    return Round(panel, day, reference, horizons, ends, levels, quantiles, left_out, task)


def _hub_round(hub: Hub, panel: Panel, day: int, named: dt.date | None) -> tuple[int, Task]:
    """The next round, on the hub's weekday, that lies after the data's last week; or `named`."""
    start, rounds = panel.calendar.start, hub.rounds
    first = start + dt.timedelta(days=max(day, int(panel.ends[-1]) + 1))
    reference = named or first + dt.timedelta(days=(rounds[-1] - first).days % 7)
    task = hub.task_for(reference)
    if not task:
        nearest = min(rounds, key=lambda each: abs((each - reference).days))
        raise NoRoundError(
            f"The hub has no round on {reference}; its nearest is {nearest}. Check "
            f"{'--round' if named else '--as-of'}, and that the data and tasks.json are current."
        )
    return (reference - start).days, task
