"""The default forecast: a sweep over epidemic shapes, weighted by how well each fits recent days.

1. `shapes.yaml` is swept once. Its curves serve every region and date, since the scale of each is
   solved in closed form.
2. A shape's weight is its prior times a quasi-Poisson likelihood of the last three weeks' daily
   counts, with weekday effects and the noise level taken from the data.
3. The shapes expect growth to fade. After seven weeks without a trend, a flat line takes
   their place.
4. As far as growth has been steady for four weeks, the member `trend` takes their place. It lets
   growth last.
5. The spread adds the shapes' disagreement, the noise and future shocks, and is then stretched or
   shrunk by how wrong the same forecast was on earlier days.
"""

import itertools
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Floats
from episweep.forecasting.history import (
    LEVELS,
    TYPICAL_MISS,
    History,
    Span,
    blend,
    scale_to_counts,
    tails,
)
from episweep.forecasting.methods.trend import Trend, centre_and_spread
from episweep.kernels.kernel import Kernel
from episweep.regions.outliers import Reports
from episweep.study.loading import load_study

DAYS_NEEDED = 10

_WINDOW = 21
_HALF_LIFE = 14.0  # days, for the weight of a count in the fit
_SHOCK = 0.009  # the relative error of a day k days ahead grows as this times k**1.5
_MEMORY = 14  # earlier forecasts that calibrate the spread
_TRUST = 3  # how many of them the uncalibrated spread is worth
_FLAT_WEEKS = 7  # weeks whose totals show whether the epidemic is flat
_FLAT_SWING = 0.2  # their logarithms must swing by less than this
_STEADY_WEEKS = 4
_STEADY_SWING = 0.35  # of the growth from week to week, below which it counts as steady
_LEAST_DIP = 1.7  # the trend over a discounted report. A shallower dip may be the wave's turn
_ANSCOMBE = 3 / 8  # the square root of a count plus this has a nearly constant variance
_LOCK = threading.Lock()


@dataclass(frozen=True)
class _Shapes:
    daily: Floats  # [day, shape], the window and then the future
    logs: Floats  # of the window's days
    log_prior: Floats


@cache
def _shapes() -> _Shapes:
    study = load_study(Path(__file__).with_name("shapes.yaml"))
    kernel = Kernel(study, study.regions[0])
    points = kernel.lattice.points(np.arange(kernel.lattice.size))
    daily = np.maximum(np.diff(kernel.trace(points, study.horizon)["total"], axis=0), 1e-12)
    shocks = sum(points[name] ** 2 for name in ("e_1", "e_2", "e_3"))
    return _Shapes(daily, np.log(daily[:_WINDOW]), np.asarray(-shocks / 2))


@dataclass(frozen=True)
class _Fit:
    weights: Floats
    totals: Floats  # [days ahead from 0, shape]
    noise: float  # variance over mean of a day's count
    scale_error: float  # relative variance of the level
    flat: Floats  # the totals if the recent mean holds
    flatness: float  # from 0 to 1
    scale: float  # that has made counts of the reports
    steadiness: float  # from 0 to 1
    of_trend: Floats | None  # that member's totals, as [days ahead from 0, path], if it counts

    def moments(self, spans: Sequence[Span]) -> Floats:
        """Return the centre and spread of each span's rise, on a square-root scale."""
        of_shapes = np.array(self._of_shapes(spans))
        if self.of_trend is None:
            return of_shapes
        start, end = np.array(spans).T
        of_trend = centre_and_spread(np.sqrt(self.of_trend[end] - self.of_trend[start] + _ANSCOMBE))
        weights = np.array([1 - self.steadiness, self.steadiness])
        return blend(np.array([of_shapes, of_trend]), weights)

    def _of_shapes(self, spans: Sequence[Span]) -> tuple[Floats, Floats]:
        start, end = np.array(spans).T
        roots = np.sqrt(self.totals[end] - self.totals[start] + _ANSCOMBE)
        centre = roots @ self.weights
        apart = (roots - centre[:, None]) ** 2 @ self.weights
        centre += self.flatness * (np.sqrt(self.flat[end] - self.flat[start] + _ANSCOMBE) - centre)
        shock = np.array([_mean_shock(*span) for span in spans])
        mean = centre**2 - _ANSCOMBE
        variance = self.noise * (mean + 0.1) + mean**2 * (self.scale_error + shock**2)
        return centre, np.sqrt(apart + variance / (4 * centre**2))  # by the delta method


def _mean_shock(start: int, end: int) -> float:
    days_ahead = np.arange(start + 1, end + 1)
    return float(np.mean(_SHOCK * days_ahead**1.5))


class ShapeEnsemble:
    levels = LEVELS

    def __init__(self, history: History) -> None:
        self.history = history
        self._fit = lru_cache(2)(partial(_fit, history))
        self._week = cache(self._week_ahead)

    def rises(self, origin: int, spans: Sequence[Span]) -> Floats:
        stretch = self._stretch(origin)
        fit = self._fit(origin)
        centre, spread = fit.moments(spans)
        roots = centre[:, None] + stretch * spread[:, None] * tails(self.levels)
        rises = np.maximum(roots, 0) ** 2 - _ANSCOMBE
        return np.asarray(np.round(rises) if fit.scale == 1 else rises / fit.scale)

    def _week_ahead(self, origin: int) -> tuple[Floats, float] | None:
        """Return the moments of the rises over 1 to 7 days, and their scale."""
        if len(self.history.filled(origin)) <= 7:
            return None
        fit = self._fit(origin)
        return fit.moments([(0, k) for k in range(1, 8)]), fit.scale

    def _stretch(self, origin: int) -> float:
        """Return the size of earlier errors, over the size that their forecasts expected."""
        total = self.history.total(origin)
        misses = [1.0] * _TRUST
        for day in range(max(origin - _MEMORY, 0), origin):
            if np.isfinite(total[day]) and (week := self._week(day)):
                moments, scale = week
                rises = scale * np.maximum(self.history.rises(day, 7, origin), 0)
                centre, spread = moments[:, : len(rises)]
                errors = np.abs(np.sqrt(rises + _ANSCOMBE) - centre) / spread / TYPICAL_MISS
                if np.isfinite(errors).any():
                    misses.append(float(np.nanmean(errors)))
        return max(float(np.median(misses)), 0.6)


def _fit(history: History, origin: int) -> _Fit:
    with _LOCK:
        shapes = _shapes()
    counts, scale = _daily_counts(history, origin)
    weekdays = (np.arange(len(shapes.daily)) - _WINDOW + len(counts)) % 7
    effects = _weekday_effects(counts)[weekdays]

    # A short history is padded with days that have no weight.
    recent = np.zeros(_WINDOW)
    ages = np.arange(_WINDOW)[::-1]
    recent[-len(counts[-_WINDOW:]) :] = counts[-_WINDOW:]
    weights = 0.5 ** (ages / _HALF_LIFE) * (ages < len(counts))

    # The Poisson likelihood, with each shape's scale profiled out: that is `seen / exposure`.
    seen = weights @ recent
    exposure = (weights * effects[:_WINDOW]) @ shapes.daily[:_WINDOW]
    logs = _logs_by_report(shapes, np.isfinite(history.total(origin))[-_WINDOW:])
    likelihood = (weights * recent) @ logs - seen * np.log(exposure)
    scales = (seen + 0.25) / exposure

    # The dispersion, from the best shape's Pearson residuals.
    best = int(likelihood.argmax())
    fitted = scales[best] * effects[:_WINDOW] * shapes.daily[:_WINDOW, best]
    pearson = float(weights @ ((recent - fitted) ** 2 / (fitted + 1)))
    noise = max(1.0, pearson / max(weights.sum() - 3, 2))

    score = likelihood / noise + shapes.log_prior
    if seen < 10:  # a handful of counts is no evidence of explosive growth
        weekly_growth = np.maximum(shapes.logs[-1] - shapes.logs[-8], 0)
        score = score - (10 - seen) * weekly_growth**2 / 4
    likely = np.flatnonzero(score > score.max() - 8)
    posterior = np.exp(score[likely] - score.max())

    future = shapes.daily[_WINDOW:, likely] * effects[_WINDOW:, None] * scales[likely]
    totals = np.vstack([np.zeros(len(likely)), np.cumsum(future, axis=0)])
    flat_days = counts[-14:].mean() * effects[_WINDOW:]
    steadiness = _steadiness(counts)
    of_trend = _totals_of_trend(history, origin, counts, effects[_WINDOW:]) if steadiness else None
    return _Fit(
        weights=posterior / posterior.sum(),
        totals=totals,
        noise=noise,
        scale_error=noise / float(seen + noise),
        flat=np.cumsum([0, *flat_days]),
        flatness=_flatness(counts, noise),
        scale=scale,
        steadiness=steadiness,
        of_trend=of_trend,
    )


def _logs_by_report(shapes: _Shapes, reported: NDArray[np.bool_]) -> Floats:
    """The days that share a report share their mean, since nothing tells them apart."""
    if reported.all():
        return shapes.logs
    logs = shapes.logs.copy()
    ends = np.flatnonzero(reported) + _WINDOW - len(reported) + 1
    for first, end in itertools.pairwise([0, *ends]):
        if end - first > 1:
            logs[first:end] = np.log(shapes.daily[first:end].mean(axis=0))
    return logs


def _flatness(counts: Floats, noise: float) -> float:
    """Near 1 if the last weeks' totals show no trend, and no swing beyond their noise."""
    if len(counts) < 7 * _FLAT_WEEKS:
        return 0.0
    weeks = counts[-7 * _FLAT_WEEKS :].reshape(-1, 7).sum(axis=1) + 1
    chance = min(noise / weeks.mean(), _FLAT_SWING**2 / 2)  # a handful of counts proves nothing
    swing = max(0.0, np.log(weeks).var(ddof=1) - chance)
    return float(max(0, 1 - swing / _FLAT_SWING**2))


def _steadiness(counts: Floats) -> float:
    """Near 1 if the last weeks' totals have each grown or fallen by the same factor."""
    if len(counts) < 7 * _STEADY_WEEKS:
        return 0.0
    weeks = counts[-7 * _STEADY_WEEKS :].reshape(-1, 7).sum(axis=1) + 1
    swing = np.ptp(np.diff(np.log(weeks)))
    return float(max(0, 1 - (swing / _STEADY_SWING) ** 2))


def _totals_of_trend(history: History, origin: int, counts: Floats, coming: Floats) -> Floats:
    """`coming` has the weekdays' factors of the days ahead."""
    is_reported = np.isfinite(history.total(origin))[-len(counts) :]
    ends = np.flatnonzero(is_reported)
    spans = np.zeros(len(counts))
    spans[ends] = np.diff(ends, prepend=-1)
    factors = _weekday_effects(counts)[np.arange(len(counts)) % 7]
    paths = Trend((counts / factors)[:, None], 1, spans).paths(len(coming))[:, 0]
    return np.vstack([np.zeros(paths.shape[1]), np.cumsum(paths * coming[:, None], axis=0)])


def _outliers(history: History, origin: int) -> tuple[Reports, Floats]:
    series = history.up_to(origin)
    befores, ends, values = series.reports(is_level=False)
    reports = Reports(
        series.first + ends, ends - befores, values, (ends > origin - 7) * history.nowcast_cv**2
    )
    if history.study.keeps_outliers:
        return reports, np.full(len(ends), np.nan)
    return reports, reports.expected_in_outliers(_LEAST_DIP)


def about_outliers(history: History, origin: int) -> str | None:
    reports, expected = _outliers(history, origin)
    return reports.describe(expected) if np.isfinite(expected).any() else None


def _daily_counts(history: History, origin: int) -> tuple[Floats, float]:
    """Return the counts up to `origin` with the trend in place of outliers, and their scale."""
    counts = np.maximum(np.diff(history.filled(origin)), 0)
    reports, expected = _outliers(history, origin)
    after_last = history.study.date(origin).toordinal() + 1
    for i in np.flatnonzero(np.isfinite(expected)):
        stop = len(counts) + reports.ends[i] + 1 - after_last
        counts[max(stop - reports.spans[i], 0) : stop] = expected[i] / reports.spans[i]
    scale = scale_to_counts(reports.values)
    return scale * counts, scale


def _weekday_effects(counts: Floats) -> Floats:
    """Return a factor for each day modulo 7, pulled toward 1 as far as noise could explain it."""
    days = np.arange(3, len(counts) - 3)[-35:]
    if len(days) < 14:
        return np.ones(7)
    level = np.convolve(counts, np.ones(7) / 7, "same")[days] + 0.1
    expected = np.bincount(days % 7, level)
    ratio = np.bincount(days % 7, counts[days] + 0.1) / expected
    residuals = counts[days] + 0.1 - ratio[days % 7] * level
    noise = np.sum(residuals**2 / level) / (len(days) - 7)
    signal = np.sum(expected * (ratio - 1) ** 2) / 6
    trust = max(0.0, 1 - max(noise, 1) / max(signal, 1e-9))  # James-Stein shrinkage
    effects = np.maximum(1 + trust * (ratio - 1), 0.02)
    return np.asarray(effects / effects.mean())
