"""The table of forecast methods, and how they are called by day and by period."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from episweep.errors import InputError, listing, suggest
from episweep.forecasting import (
    autoregression,
    ensemble,
    naive,
    posterior,
    raw,
    rescaled,
    seasons,
    weekly_ensemble,
)
from episweep.forecasting.history import MOST_LAG, Forecaster, History, widened
from episweep.forecasting.panel import Panel
from episweep.forecasting.trajectories import Trajectories
from episweep.forecasting.weekly_ensemble import Outlook
from episweep.study.arrays import Floats

_LARGE_COUNT = 300


@dataclass(frozen=True)
class ByDay:
    make: Callable[["DailyMethods"], Forecaster]  # for one region
    # The days of history after the first report, given the horizon and whether it must search.
    days_needed: Callable[[int, bool], int]
    uses_model: bool


@dataclass(frozen=True)
class ByPeriod:
    # [step, region, level], for all regions at once; None if they come from trajectories.
    quantiles: Callable[[Outlook], Floats] | None
    periods_needed: Callable[[int, int], int]  # given the number of regions, and of steps


@dataclass(frozen=True)
class Method:
    by_day: ByDay | None = None
    by_period: ByPeriod | None = None
    by_default: bool = True  # in a backtest


METHODS = {
    "ensemble": Method(
        ByDay(lambda m: ensemble.Ensemble(m.history), lambda *_: ensemble.DAYS_NEEDED, False),
        ByPeriod(weekly_ensemble.quantiles, lambda *_: seasons.PERIODS_NEEDED),
    ),
    "lattice": Method(
        by_period=ByPeriod(
            partial(weekly_ensemble.member_quantiles, "lattice"), lambda *_: seasons.PERIODS_NEEDED
        )
    ),
    "autoregression": Method(
        by_period=ByPeriod(
            partial(weekly_ensemble.member_quantiles, "autoregression"),
            autoregression.periods_needed,
        )
    ),
    "naive": Method(
        ByDay(lambda m: naive.Naive(m.history), lambda *_: naive.DAYS_NEEDED, False),
        ByPeriod(
            lambda x: naive.repeat_last(x.panel, x.steps, x.levels),
            lambda *_: seasons.PERIODS_NEEDED,
        ),
    ),
    "raw": Method(ByDay(lambda m: m.raw, lambda *_: raw.DAYS_NEEDED, uses_model=True)),
    "rescaled": Method(ByDay(lambda m: m.rescaled, rescaled.days_needed, uses_model=True)),
    posterior.NAME: Method(
        ByDay(lambda m: m.posterior, lambda *_: posterior.PERIODS_NEEDED, uses_model=False),
        ByPeriod(None, lambda *_: posterior.PERIODS_NEEDED),
        by_default=False,
    ),
}
DAILY = tuple(name for name, method in METHODS.items() if method.by_day)
PERIODIC = tuple(name for name, method in METHODS.items() if method.by_period)


def by_default(names: Sequence[str]) -> list[str]:
    return [name for name in names if METHODS[name].by_default]


def _named(name: str) -> Method:
    if name not in METHODS:
        raise InputError(f"Unknown method '{name}'. {suggest(name, METHODS)}")
    return METHODS[name]


def by_day(name: str) -> ByDay:
    method = _named(name).by_day
    if method is None:
        raise InputError(f"The method {name} forecasts by week. Add --weeks 4.")
    return method


def by_period(name: str) -> ByPeriod:
    method = _named(name).by_period
    if method is None:
        raise InputError(f"{name} forecasts by day. Choose from: {listing(PERIODIC)}.")
    return method


def use_model(names: Iterable[str]) -> bool:
    methods = [_named(name).by_day for name in names]
    return any(method and method.uses_model for method in methods)


def predict_periods(
    panel: Panel, names: Sequence[str], steps: Sequence[int], levels: Floats
) -> dict[str, Floats]:
    """Each method's quantiles, as [step, region, level]. Step 0 is the panel's last period.

    Those that come from trajectories are still NaN.
    """
    known = panel.counts[np.isfinite(panel.counts)]
    whole = np.all(known % 1 == 0)
    # Rates have no counting noise to go by, so they are treated as large counts.
    scale = 1 if whole else max(1, _LARGE_COUNT / np.quantile(known[known > 0], 0.5))
    outlook, found = Outlook(replace(panel, counts=panel.counts * scale), steps, levels), {}
    for name in names:
        quantiles = np.full((len(steps), len(panel.codes), len(levels)), np.nan)
        if method := by_period(name).quantiles:
            quantiles = widened(method(outlook) / scale, levels, panel.doubts[:, None])
        found[name] = np.round(quantiles) if whole else quantiles
    return found


@dataclass(frozen=True)
class Prediction:
    """Quantiles by horizon, shape (horizons, levels)."""

    levels: Floats
    cumulative: Floats
    daily: Floats
    weekly: Floats


@dataclass(frozen=True, eq=False)
class DailyMethods:
    """The methods for one region, for origins up to `last`. Raw and rescaled share their sweep."""

    history: History
    last: int
    constants: Sequence[rescaled.Constants] | None
    trajectories: Trajectories | None = None  # for the method posterior, from the origin `last`
    _made: dict[str, Forecaster] = field(default_factory=dict)

    @cached_property
    def raw(self) -> raw.Raw:
        return raw.Raw(self.history, self.last)

    @cached_property
    def rescaled(self) -> rescaled.Rescaled:
        return rescaled.Rescaled(self.history, self.raw, self.last, self.constants)

    @property
    def posterior(self) -> posterior.ByDay:
        assert self.trajectories
        return posterior.ByDay(self.history, self.trajectories)

    def predict(self, method: str, origin: int, days: int) -> Prediction | str:
        """The forecast from the end of day `origin`, or why there is none."""
        reported = self.history.last_report(origin)
        if reported is None or origin - reported > MOST_LAG:
            return f"it has no report in the last {MOST_LAG} days"
        lag, have = origin - reported, len(self.history.filled(reported)) - 1
        needed = by_day(method).days_needed(days + lag, self.constants is None)
        if have < needed:
            return f"it has {have} days of history and {method} needs {needed}"
        ahead = range(lag + 1, lag + days + 1)
        weeks = [(end - 7, end) for end in ahead[6::7]]
        if method not in self._made:
            self._made[method] = by_day(method).make(self)
        forecaster = self._made[method]
        so_far, single_days = [(0, k) for k in ahead], [(k - 1, k) for k in ahead]
        rises = forecaster.rises(reported, [*so_far, *single_days, *weeks])
        if not np.isfinite(rises).all():
            return "no point of its lattice is valid, or no constants reach that far"
        if method != posterior.NAME:  # its fit has allowed for the doubt
            rises = widened(rises, forecaster.levels, self.history.doubt)
        rises = np.sort(np.maximum(rises, 0), axis=1) + 0.0  # adding 0 turns -0 into 0
        total = self.history.total(reported)[-1] + np.maximum.accumulate(rises[:days])
        return Prediction(forecaster.levels, total, rises[days : 2 * days], rises[2 * days :])
