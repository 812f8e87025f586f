"""A region at a glance: its last reports, their trend, and what comes next.

Days are counted from the study's start.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from episweep.core.arrays import Days, Floats
from episweep.ensembles.draws import Draws
from episweep.ensembles.ensemble import CREDIBLE, Ensemble
from episweep.forecasting.history import are_whole
from episweep.forecasting.saved import SavedForecast
from episweep.forecasting.situation import CredibleInterval, Growth, Situation
from episweep.regions.nowcast.chain_ladder import completed
from episweep.report.charts.views import View
from episweep.storage.reader import Cube
from episweep.study.model.strata import base_of
from episweep.study.schema import Study

_DRAWS = 400  # behind a posterior's band
_DAYS_AHEAD = 28  # of a model's own curve, or four periods if that is more


class Reports(NamedTuple):
    """New counts or levels, with late reports completed. Those that are unknown are left out."""

    days: Days
    values: Floats
    period: int  # the usual days from one to the next
    is_level: bool
    are_whole: bool  # as they were reported

    @property
    def span(self) -> int:
        """The days that `latest` covers. Daily counts are added up into a week."""
        if self.is_level:
            return 1
        return min(7, len(self.filled)) if self.period == 1 else self.period

    @property
    def latest(self) -> float:
        return float(self.filled[-max(self.span // self.period, 1) :].sum())

    @property
    def filled(self) -> Floats:
        """A value for each period. An unknown one lies between its neighbours."""
        count = round((self.days[-1] - self.days[0]) / self.period) + 1
        return np.interp(np.linspace(self.days[0], self.days[-1], count), self.days, self.values)


class Band(NamedTuple):
    """A fit or a forecast, on the scale of the reports. A best fit has no width."""

    label: str
    days: Days
    quantiles: Floats  # [low, middle and high; day]


class NextPeriod(NamedTuple):
    end: int
    days: int
    amount: CredibleInterval


@dataclass(frozen=True, eq=False)
class Glance:
    code: str
    name: str
    label: str  # with the code
    reports: Reports
    growth: Growth
    band: Band | None = None
    next: NextPeriod | None = None
    rt: CredibleInterval | None = None
    converged: bool = True
    is_stale: bool = False  # the other regions have later reports

    @property
    def last_day(self) -> int:
        return int(self.reports.days[-1])

    def with_forecast(self, study: Study, forecast: SavedForecast) -> "Glance":
        reports = self.reports
        periods = forecast.finest if reports.period < 7 else forecast.by_week
        days = np.array([study.day(period.end) for period in periods])
        quantiles = np.transpose([period.at(*CREDIBLE) for period in periods])
        if not reports.is_level and reports.period < 7:  # a hub asks for weeks of daily counts
            quantiles = quantiles * reports.period / periods[0].days
        first = forecast.by_week[0]
        amount = CredibleInterval(*first.at(*CREDIBLE))
        following = NextPeriod(study.day(first.end), first.days, amount)
        return replace(self, band=Band("forecast", days, quantiles), next=following)


def of_lattice(cube: Cube, levels: set[str]) -> Glance | None:
    """The trend is that of the reports, since accepted points give no chance of growth."""
    views = _views(cube, levels)
    glance = _of_reports(cube, views, levels)
    least, index = cube.best
    if glance is None or least == np.inf:
        return glance
    best = Ensemble.ranked(cube.kernel(), "best", cube.lattice.points(np.array([index])))
    return replace(glance, band=_band("best fit", best, views, glance.reports))


def of_posterior(draws: Draws, levels: set[str], forecast: SavedForecast | None) -> Glance | None:
    cube = draws.cube
    views = _views(cube, levels)
    glance = _of_reports(cube, views, levels)
    if glance is None:
        return None
    situation = Situation.of(draws, forecast)
    glance = replace(glance, rt=situation.rt, converged=situation.converged)
    if np.isfinite(situation.growth.chance):
        glance = replace(glance, growth=situation.growth)
    if forecast and forecast.series == cube.study.main:
        return glance.with_forecast(cube.study, forecast)
    return replace(glance, band=_band("model", draws.ensemble.first(_DRAWS), views, glance.reports))


def _views(cube: Cube, levels: set[str]) -> list[View]:
    """Return the main series; with strata, each that has reports."""
    study = cube.study
    name = shown_series(study)
    targets = cube.kernel().targets
    views = [View.of(cube, x) for x in targets if base_of(x) == name and len(targets[x].days)]
    return views if name in levels else [view.as_new_counts() for view in views]


def shown_series(study: Study) -> str:
    return study.main if study.main in study.observables else next(iter(study.observables))


def _of_reports(cube: Cube, views: Sequence[View], levels: set[str]) -> Glance | None:
    """None stands for a region that has no report of the main series to show."""
    by_cell = []
    for view in views:
        shown = view.data()
        if cube.study.nowcast:
            late = view.completed()
            shown = np.where(np.isfinite(late), late, shown)
        by_cell.append(shown)
    values = np.sum(by_cell, axis=0)
    days = np.flatnonzero(np.isfinite(values))
    days = days[days >= cube.study.window(cube.region).start]
    if not views or not len(days):
        return None
    usual_gap = int(np.median(np.diff(days))) if len(days) > 1 else 1
    is_level = shown_series(cube.study) in levels
    is_whole = all(are_whole(view.observed) for view in views)
    reports = Reports(days, values[days], views[0].period or usual_gap, is_level, is_whole)
    region = cube.region
    nowcast_cv = _nowcast_cv(views[0], reports) if cube.study.nowcast else 0
    growth = Growth.of_reports(reports.filled, reports.period, nowcast_cv)
    return Glance(cube.code, region.name or region.code, region.label, reports, growth)


def _nowcast_cv(view: View, reports: Reports) -> float:
    """Return the relative sd of the last week's completed count."""
    if view.of_totals:
        return 0.0
    count = max(reports.span // reports.period, 1)
    means, sds = (values[-count:].sum() for values in completed(view.target))
    return float(sds / means) if means > 0 else 0.0


def _band(label: str, ensemble: Ensemble, views: Sequence[View], reports: Reports) -> Band:
    last = int(reports.days[-1])
    end = min(last + max(_DAYS_AHEAD, 4 * reports.period), ensemble.study.horizon)
    coming = np.arange(last + reports.period, end + 1, reports.period)
    days = np.append(reports.days, coming)
    curves = ensemble.trace([view.name for view in views], max(end, last))
    values = np.sum([view.model(curves[view.name])[days] for view in views], axis=0)
    if len(ensemble) == 1:
        return Band(label, days, values.T.repeat(3, axis=0))
    return Band(label, days, np.quantile(values, CREDIBLE, axis=1))


def with_stale_marked(glances: Sequence[Glance]) -> list[Glance]:
    """A region that has missed over a week's reports, or two periods', has no present trend."""
    last_day = max(glance.last_day for glance in glances)
    marked = []
    for glance in glances:
        if last_day - glance.last_day > 1.5 * max(glance.reports.period, 7):
            marked.append(replace(glance, is_stale=True, growth=Growth.of(np.empty(0)), rt=None))
        else:
            marked.append(glance)
    return marked


def most_worrying_first(glances: Sequence[Glance]) -> list[Glance]:
    """The surest rises come first, and among them the fastest."""

    def calm(glance: Glance) -> tuple[bool, int, float]:
        return glance.is_stale, glance.growth.rank, -float(np.nan_to_num(glance.growth.rate.median))

    return sorted(glances, key=calm)


def added_up(parts: Sequence[Glance]) -> tuple[Glance, int]:
    """Return the sum of those regions that are up to date, and their number.

    The ends of their intervals are added, as if they all erred the same way.
    """
    ((period, _),) = Counter(part.reports.period for part in parts).most_common(1)
    alike = [part for part in parts if part.reports.period == period]
    last_day = max(part.last_day for part in alike)
    current = [part for part in alike if last_day - part.last_day < max(period, 7)]
    days = np.unique(np.concatenate([part.reports.days for part in current]))
    values = sum(np.interp(days, part.reports.days, part.reports.values) for part in current)
    reports = current[0].reports._replace(days=days, values=np.asarray(values))
    growth = Growth.of_reports(reports.filled, period)
    total = Glance("", "", "", reports, growth, _sum_of_bands(current), _sum_of_next(current))
    return total, len(current)


def _sum_of_bands(parts: Sequence[Glance]) -> Band | None:
    bands = [part.band for part in parts if part.band]
    if len(bands) < len(parts) or len({band.label for band in bands}) > 1:
        return None
    days = np.unique(np.concatenate([band.days for band in bands]))
    first = max(band.days[0] for band in bands)
    last = min(band.days[-1] for band in bands)
    days = days[(days >= first) & (days <= last)]
    total = np.zeros((3, len(days)))
    for band in bands:
        total += [np.interp(days, band.days, edge) for edge in band.quantiles]
    return Band(bands[0].label, days, total) if len(days) else None


def _sum_of_next(parts: Sequence[Glance]) -> NextPeriod | None:
    periods = [part.next for part in parts if part.next]
    if len(periods) < len(parts) or len({period.end for period in periods}) > 1:
        return None
    total = np.sum([period.amount for period in periods], axis=0)
    return periods[0]._replace(amount=CredibleInterval(*total))
