"""What a hub takes beside quantiles, from whole trajectories: samples, trends and the peak."""

import datetime as dt
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Floats
from episweep.core.tables import Row
from episweep.forecasting.history import Span
from episweep.forecasting.hubs.tasks import Hub, Task
from episweep.forecasting.rounds import ForecastTarget, Round
from episweep.study.regions import population_of

# An earlier round belongs to another season than the hub's peak.
_BEFORE_A_SEASON = dt.timedelta(weeks=10)

# FluSight's categories, as of its season 2024–25. By horizon, the change from horizon −1 in
# admissions for each 100,000 people that is no longer stable, and the one that is large.
_TRENDS = {"wk inc flu hosp": "wk flu hosp rate change"}
_CATEGORIES = ("large_decrease", "decrease", "stable", "increase", "large_increase")
_THRESHOLDS = {0: (0.3, 1.7), 1: (0.5, 3.0), 2: (0.7, 4.0), 3: (1.0, 5.0)}
_STABLE_COUNT = 10  # a smaller change is stable anywhere


@dataclass(frozen=True)
class FurtherTargets:
    """One round's targets beside the quantiles of its counts."""

    made: Round
    counts: Task
    trend: Task | None
    peak_week: Task | None
    peak_size: Task | None
    season: list[int]  # the ends of the weeks in which the peak may lie

    @classmethod
    def of(cls, hub: Hub, made: Round) -> "FurtherTargets":
        assert made.task
        reference = made.date(made.reference)
        target = made.task.target

        def taking(name: str, output_type: str) -> Task | None:
            task = hub.task_for(reference, name)
            return task if task and output_type in task.outputs else None

        trend = taking(_TRENDS.get(target, ""), "pmf")
        if trend and set(trend.ids("pmf")) != set(_CATEGORIES):
            trend = None
        series = target.removeprefix("wk ")
        week = taking(f"peak week {series}", "pmf")
        size = taking(f"peak {series}", "quantile")
        season = sorted(map(dt.date.fromisoformat, week.ids("pmf"))) if week else []
        if not season or not season[0] - _BEFORE_A_SEASON <= reference <= season[-1]:
            week = None
            size = None
            season = []
        ends = [(end - made.date(0)).days for end in season]
        return cls(made, made.task, trend, week, size, ends)

    @property
    def spans(self) -> list[Span]:
        """The weeks whose draws are needed, beside those of the round's own targets."""
        return [self._week_before, *((end - 7, end) for end in self.season)]

    @property
    def _week_before(self) -> Span:
        """That of the horizon −1."""
        first = self.made.targets[0]
        end = first.end - 7 * (first.horizon + 1)
        return end - 7, end

    def rows(self, code: str, draws: Mapping[Span, Floats], can_peak: bool) -> Iterator[Row]:
        counts = {target: draws[target.end - 7, target.end] for target in self.made.targets}
        if "sample" in self.counts.outputs:
            yield from self._samples(code, counts)
        region = self.made.panel.histories[code].region
        has_population = region.population and not region.placeholder
        if self.trend and has_population and code in self.trend.values("location"):
            yield from self._trends(self.trend, code, counts, draws[self._week_before])
        if self.peak_week and can_peak and code in self.peak_week.values("location"):
            yield from self._peaks(self.peak_week, code, draws)

    def _row(
        self,
        task: Task,
        target: ForecastTarget | None,
        code: str,
        kind: str,
        id_: object,
        value: float,
    ) -> Row:
        row = self.made.row(target or self.made.targets[0], code, kind, id_, value)
        undated = {} if target else dict.fromkeys(["horizon", "target_end_date"])
        return task.row(row | {"target": task.target} | undated)

    def _samples(self, code: str, counts: Mapping[ForecastTarget, Floats]) -> Iterator[Row]:
        ids = self.counts.sample_ids(code)
        for target, draws in counts.items():
            chosen = draws[np.linspace(0, len(draws) - 1, len(ids)).astype(int)]
            for sample, value in zip(ids, chosen.tolist(), strict=True):
                yield self._row(self.counts, target, code, "sample", sample, value)

    def _trends(
        self, task: Task, code: str, counts: Mapping[ForecastTarget, Floats], before: Floats
    ) -> Iterator[Row]:
        people = population_of(self.made.panel.histories[code].region)
        for target, draws in counts.items():
            if target.horizon in _THRESHOLDS and target.horizon in task.values("horizon"):
                change = draws - before
                size = np.digitize(np.abs(change) / people * 1e5, _THRESHOLDS[target.horizon])
                places = 2 + np.sign(change) * size * (np.abs(change) >= _STABLE_COUNT)
                chances = _chances(np.bincount(places.astype(int), minlength=len(_CATEGORIES)))
                for category, chance in zip(_CATEGORIES, chances, strict=True):
                    yield self._row(task, target, code, "pmf", category, chance)

    def _peaks(self, task: Task, code: str, draws: Mapping[Span, Floats]) -> Iterator[Row]:
        panel = self.made.panel
        region = panel.codes.index(code)
        reported = dict(zip(panel.ends.tolist(), panel.counts[:, region], strict=True))
        counts = np.array([draws[end - 7, end] for end in self.season])
        for week, end in zip(counts, self.season, strict=True):
            week[np.isnan(week)] = np.nan_to_num(reported.get(end, 0))  # it is before the fit
        sizes = counts.max(axis=0)
        highest = counts == sizes  # weeks that tie share a trajectory
        chances = _chances((highest / highest.sum(axis=0)).sum(axis=1))
        for end, chance in zip(self.season, chances, strict=True):
            yield self._row(task, None, code, "pmf", self.made.date(end).isoformat(), chance)
        if self.peak_size:
            levels = self.peak_size.levels
            quantiles = np.quantile(sizes, levels, method="inverted_cdf")
            for level, value in zip(levels.tolist(), quantiles.tolist(), strict=True):
                yield self._row(self.peak_size, None, code, "quantile", level, value)


def _chances(counts: NDArray[Any]) -> list[float]:
    """Turn counts of draws into chances.

    Each gets Jeffreys' half a count, since what no draw has done is not impossible.
    """
    return list(map(float, (counts + 0.5) / (counts + 0.5).sum()))
