"""What a forecasting method is given, and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Floats
from episweep.kernels.losses.targets import gaps_key
from episweep.regions.files.vocabulary import Ratio
from episweep.regions.nowcast.completeness import Completeness
from episweep.regions.series.daily import Series, repair_falls
from episweep.study.regions import Region
from episweep.study.schema import Study

# The forecast hubs' 23 quantile levels.
LEVELS = np.array([0.01, 0.025, *(round(0.05 * i, 2) for i in range(1, 20)), 0.975, 0.99])
MEDIAN = np.array([0.5])

TYPICAL_MISS = 4 * 5**0.5 / (3 * np.pi)  # the mean size of what `tails` gives

MOST_DAYS = 14
_ROUNDING = 1e-9
_LARGE_COUNT = 300
MOST_LAG = 7  # days from the last report to the day of the forecast

Span = tuple[int, int]  # from the end of one day to the end of a later one


@dataclass(frozen=True, eq=False)
class History:
    """One region's series from day 0. A method must read no day after its origin."""

    study: Study
    region: Region
    series: dict[str, Floats]  # every fitted observable
    name: str  # the one to forecast
    repair: bool
    since: int | None = None  # for new counts, the day before the first that is counted
    nowcast_cv: float = 0.0  # with `nowcast`, the relative sd of the last week's completed count
    is_level: bool = False  # its reports are then held as if they were new counts
    ratio: Ratio | None = None

    @property
    def counts_people(self) -> bool:
        return not self.ratio and are_whole(self.series[self.name])

    def ceiling(self, origin: int) -> float:
        """Return what no period's value can pass: all of a whole, or all the people."""
        _, _, values = self.up_to(origin).reports(is_level=False)
        highest = values.max(initial=0)
        region = self.region
        limits: list[float] = []
        if self.ratio in ("share", "percent"):
            limits = [1, 100] if self.ratio == "share" else [100]
        elif region.population and not self.ratio and not region.placeholder:
            limits = [region.population]
        return next((limit for limit in limits if highest <= limit + _ROUNDING), np.inf)

    def up_to(self, origin: int) -> Series:
        first = self.study.start.toordinal()
        return Series(first, self.total(origin), gaps=self._gaps[: origin + 1])

    @property
    def last_day(self) -> int:
        return len(self.series[self.name]) - 1

    def reaching(self, day: int) -> "History":
        """Return the history with missing values up to `day`, if the data ends before it."""
        more = (0, max(0, day - self.last_day))
        series = {n: np.pad(x, more, constant_values=np.nan) for n, x in self.series.items()}
        return replace(self, series=series)

    def completed(self, late: Completeness | None) -> "History":
        if late is None:
            return self
        first = self.study.start.toordinal()
        totals = self.series.keys() & {self.name, gaps_key(self.name)}
        series = self.series | {x: late.completed(Series(first, self.series[x])) for x in totals}
        return replace(self, series=series, nowcast_cv=late.cv_of_last(7))

    def unknown_after(self, day: int) -> "History":
        later = np.arange(self.last_day + 1) > day
        series = {name: np.where(later, np.nan, values) for name, values in self.series.items()}
        return replace(self, series=series)

    def total(self, origin: int) -> Floats:
        values = self.series[self.name][: origin + 1]
        return repair_falls(values) if self.repair else values

    def last_report(self, day: int) -> int | None:
        reports = np.flatnonzero(np.isfinite(self.series[self.name][: day + 1]))
        return int(reports[-1]) if len(reports) else None

    def filled(self, origin: int) -> Floats:
        """Return the total from its first report to the report at `origin`, without gaps.

        A count of several days is spread over them along the trend, by monotone cubic
        interpolation: even shares would look like a weekly rhythm. An unknown new count is taken
        to lie between its neighbours.
        """
        from scipy.interpolate import PchipInterpolator

        values = self.total(origin)
        first = int(np.argmax(np.isfinite(values)))
        values = np.where(np.isnan(values), self._gaps[: origin + 1], values)
        known = np.flatnonzero(np.isfinite(values))
        total = values[first:].copy()
        if (lacking := np.flatnonzero(np.isnan(total))).size:
            total[lacking] = PchipInterpolator(known - first, values[known])(lacking)
        unknown = self.unknown[first + 1 : origin + 1]
        if not unknown.any() or unknown.all():
            return total
        counts = np.diff(total)
        days = np.arange(len(unknown))
        counts[unknown] = np.interp(days[unknown], days[~unknown], counts[~unknown])
        return np.cumsum([total[0], *counts])

    def per_period(self, ends: NDArray[np.int64], origin: int) -> Floats:
        """Return the new count from each of `ends` to the next; NaN unless it is wholly known."""
        total = self.total(origin)
        total = np.where(np.isnan(total), self._gaps[: origin + 1], total)
        if self.since is not None and 0 <= self.since <= origin:
            total[self.since] = 0
        is_known = np.diff(np.cumsum(self.unknown)[ends]) == 0
        return np.where(is_known, np.maximum(np.diff(total[ends]), 0), np.nan)

    @property
    def unknown(self) -> NDArray[np.bool_]:
        """The days whose new count is not known. The totals after them lack it."""
        return np.isfinite(self._gaps)

    @property
    def _gaps(self) -> Floats:
        return self.series.get(gaps_key(self.name), np.full(self.last_day + 1, np.nan))

    def rises(self, origin: int, days: int, known_until: int) -> Floats:
        """Return the total's rise to each day after `origin`; NaN once an unknown count is in
        it."""
        total = self.total(known_until)
        ahead = slice(origin + 1, min(origin + days, known_until) + 1)
        return np.where(np.cumsum(self.unknown[ahead]) > 0, np.nan, total[ahead] - total[origin])


def scale_to_counts(values: Floats) -> float:
    """Rates have no counting noise to go by, so this factor makes large counts of them."""
    if are_whole(values):
        return 1.0
    return float(max(1, _LARGE_COUNT / np.median(values[values > 0])))


def are_whole(values: Floats) -> bool:
    return bool(np.all(np.nan_to_num(values) % 1 == 0))


def tails(levels: Floats) -> Floats:
    """Return the ensembles' errors, in units of their spread: Student's t with 5 degrees of
    freedom."""
    from scipy.special import stdtrit

    return np.asarray(stdtrit(5, levels))


def blend(moments: Floats, weights: Floats) -> Floats:
    """Average the members' centres and spreads. Their disagreement adds to the spread."""
    centre, spread = np.tensordot(weights, moments, 1)
    disagreement = np.tensordot(weights, (moments[:, 0] - centre) ** 2, 1)
    return np.array([centre, np.sqrt(spread**2 + disagreement)])


def widened(quantiles: Floats, levels: Floats, nowcast_cv: Any) -> Floats:
    """Widen quantiles, along the last axis, for a forecast that starts from a count with this
    relative sd."""
    from scipy.special import ndtri

    if not np.any(nowcast_cv) or len(levels) == 1:
        return quantiles
    median = quantiles[..., [np.abs(levels - 0.5).argmin()]]
    distances = np.hypot(quantiles - median, nowcast_cv * median * ndtri(levels))
    return np.asarray(np.maximum(median + np.sign(levels - 0.5) * distances, 0))


class Forecaster(Protocol):
    @property
    def levels(self) -> Floats: ...

    def rises(self, origin: int, spans: Sequence[Span]) -> Floats:
        """Quantiles of the total's rise over each span, shape (spans, levels)."""
