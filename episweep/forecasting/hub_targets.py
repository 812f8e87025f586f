"""What a hub takes beside quantiles, from whole trajectories: samples, trends and the peak."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from episweep.analysis.tables import Row
from episweep.forecasting.hub import Hub, Task
from episweep.forecasting.rounds import Round, hub_row
from episweep.forecasting.trajectories import Trajectories

_WEEK = dt.timedelta(days=7)
_BEFORE_A_SEASON = 10 * _WEEK  # an earlier round belongs to another season than the hub's peak

# FluSight's categories, as of its season 2024–25. By horizon, the change from horizon −1 in
# admissions for each 100,000 people that is no longer stable, and the one that is large.
_TRENDS = {"wk inc flu hosp": "wk flu hosp rate change"}
_CATEGORIES = ("large_decrease", "decrease", "stable", "increase", "large_increase")
_THRESHOLDS = {0: (0.3, 1.7), 1: (0.5, 3.0), 2: (0.7, 4.0), 3: (1.0, 5.0)}
_STABLE_COUNT = 10  # a smaller change is stable anywhere


@dataclass(frozen=True)
class Targets:
    """Those of one round."""

    made: Round
    reference: dt.date
    counts: Task
    trend: Task | None
    peak_week: Task | None
    peak_size: Task | None
    season: list[dt.date]  # the ends of the weeks in which the peak may lie

    @classmethod
    def of(cls, hub: Hub, made: Round) -> "Targets":
        assert made.task
        reference, target = made.date(made.reference), made.task.target

        def taking(name: str, output_type: str) -> Task | None:
            task = hub.task_for(reference, name)
            return task if task and output_type in task.outputs else None

        trend = taking(_TRENDS.get(target, ""), "pmf")
        if trend and set(trend.ids("pmf")) != set(_CATEGORIES):
            trend = None
        series = target.removeprefix("wk ")
        week, size = taking(f"peak week {series}", "pmf"), taking(f"peak {series}", "quantile")
        season = sorted(map(dt.date.fromisoformat, week.ids("pmf"))) if week else []
        if not season or not season[0] - _BEFORE_A_SEASON <= reference <= season[-1]:
            week, size, season = None, None, []
        return cls(made, reference, made.task, trend, week, size, season)

    def rows(self, code: str, trajectories: Trajectories) -> Iterator[Row]:
        yield from self._samples(code, trajectories)
        if self.trend and code in self.trend.values("location"):
            yield from self._trends(self.trend, code, trajectories)
        if self.peak_week and code in self.peak_week.values("location"):
            yield from self._peaks(self.peak_week, code, trajectories)

    def _row(
        self, task: Task, step: int | None, code: str, kind: str, id_: object, value: float
    ) -> Row:
        horizon = None if step is None else self.made.horizons[step]
        end = None if step is None else self.made.date(self.made.ends[step])
        return task.row(hub_row(self.reference, task.target, horizon, end, code, id_, value, kind))

    def _samples(self, code: str, trajectories: Trajectories) -> Iterator[Row]:
        if "sample" not in self.counts.outputs:
            return
        ids = self.counts.sample_ids(code)
        counts = trajectories.between(self.made.periods)
        draws = np.linspace(0, counts.shape[1] - 1, len(ids)).astype(int)
        for (step, sample), value in np.ndenumerate(counts[:, draws]):
            yield self._row(self.counts, step, code, "sample", ids[sample], float(value))

    def _trends(self, task: Task, code: str, trajectories: Trajectories) -> Iterator[Row]:
        made, people = self.made, self.made.panel.people[self.made.panel.codes.index(code)]
        before = made.date(made.ends[0]) - (made.horizons[0] + 1) * _WEEK
        changes = trajectories.between(made.periods) - trajectories.between([_week_to(before)])
        for step, (horizon, change) in enumerate(zip(made.horizons, changes, strict=True)):
            if horizon in _THRESHOLDS and horizon in task.values("horizon"):
                size = np.digitize(np.abs(change) / people * 1e5, _THRESHOLDS[horizon])
                places = 2 + np.sign(change) * size * (np.abs(change) >= _STABLE_COUNT)
                chances = _chances(np.bincount(places.astype(int), minlength=len(_CATEGORIES)))
                for category, chance in zip(_CATEGORIES, chances, strict=True):
                    yield self._row(task, step, code, "pmf", category, chance)

    def _peaks(self, task: Task, code: str, trajectories: Trajectories) -> Iterator[Row]:
        panel, region = self.made.panel, self.made.panel.codes.index(code)
        counts = trajectories.between(list(map(_week_to, self.season)))
        reported = dict(zip(map(self.made.date, panel.ends), panel.counts[:, region], strict=True))
        for i, end in enumerate(self.season):
            if not trajectories.covers(_week_to(end)):
                counts[i] = np.nan_to_num(reported.get(end, 0))
        sizes = counts.max(axis=0)
        highest = counts == sizes  # weeks that tie share a trajectory
        chances = _chances((highest / highest.sum(axis=0)).sum(axis=1))
        for end, chance in zip(self.season, chances, strict=True):
            yield self._row(task, None, code, "pmf", end.isoformat(), chance)
        if self.peak_size:
            levels, sizes = self.peak_size.levels, np.minimum(sizes, panel.people[region])
            quantiles = np.quantile(sizes, levels, method="inverted_cdf")
            for level, value in zip(levels.tolist(), quantiles.tolist(), strict=True):
                yield self._row(self.peak_size, None, code, "quantile", level, value)


def _week_to(end: dt.date) -> tuple[dt.date, dt.date]:
    return end - _WEEK, end


def _chances(counts: NDArray[Any]) -> list[float]:
    """With Jeffreys' half a count, since what no draw has done is not impossible."""
    return list(map(float, (counts + 0.5) / (counts + 0.5).sum()))
