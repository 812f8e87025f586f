"""The member `trend` of both ensembles: a growth rate that wanders and fades, by Kalman's filter.

It is the weekly study of `init`, made linear in the logarithms of the counts, and has its priors.
Growth is an autoregression, plus the season's usual growth and a share of all regions' latest, less
a braking near the usual peak. The filter runs for a grid of those priors' values, and weights each
by its likelihood.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.seasons import growth_of_all, usual_growth, usual_peak
from episweep.forecasting.history import tails
from episweep.forecasting.panel import Panel, root

_WEEKS = 12  # that are fitted, or so many longer periods
_PATHS = 400
_FIRST_GROWTH_SD = 0.06  # a day
_RECENT_DAYS = 35  # whose mean count brakes a wave
_NEUTRAL = 0.3  # of the usual peak, below which that braking is a push
_AT_ONCE = 0.7  # of a change in growth, that shows in its own period
_FOLLOWING = 1 / 3  # of all regions' unusual growth, that each has in the next period
_MOST_LOG = 40


class _Grid(NamedTuple):
    """The priors' values, as a study has them: by the week."""

    growth_sd: Floats
    persistence: Floats
    scatter: Floats
    braking: Floats
    log_prior: Floats


@cache
def _grid() -> _Grid:
    """Return every combination of some quantiles. Those in the tails let clean data speak."""
    from scipy.special import betaincinv, gammaincinv, ndtri

    levels = np.array([0.001, 0.03, 0.25, 0.65, 0.95])
    masses = np.array([0.005, 0.095, 0.35, 0.4, 0.15])
    sd, persistence, scatter, braking = np.indices((5, 5, 5, 3)).reshape(4, -1)
    log_prior = np.log(masses[[sd, persistence, scatter]]).sum(axis=0)
    log_prior += np.log([0.08, 0.46, 0.46])[braking]
    return _Grid(
        growth_sd=gammaincinv(4, levels)[sd] / 200,
        persistence=betaincinv(4, 2, 1 - levels)[persistence],
        scatter=0.13 * np.exp(0.6 * ndtri(levels))[scatter],
        braking=np.array([0, 0.035, 0.07])[braking],
        log_prior=log_prior,
    )


@dataclass
class _State:
    """The logarithm of a period's count and its growth, with their covariance."""

    level: Floats
    growth: Floats
    level_variance: Floats
    covariance: Floats
    growth_variance: Floats

    def advance(self, persistence: Floats, innovation_variance: Floats, drive: Floats) -> None:
        carried = 1 - _AT_ONCE + _AT_ONCE * persistence  # of the growth, into the level
        self.level = self.level + carried * self.growth + drive
        self.growth = persistence * self.growth
        self.level_variance = (
            self.level_variance
            + carried * (2 * self.covariance + carried * self.growth_variance)
            + _AT_ONCE**2 * innovation_variance
        )
        of_old = persistence * (self.covariance + carried * self.growth_variance)
        self.covariance = of_old + _AT_ONCE * innovation_variance
        self.growth_variance = persistence**2 * self.growth_variance + innovation_variance

    def observe(self, logs: Floats, noise: Floats, age: float) -> Floats:
        """Take in the level of so many periods ago, and return its log likelihood."""
        with_level = self.level_variance - age * self.covariance
        with_growth = self.covariance - age * self.growth_variance
        variance = with_level - age * with_growth + noise
        error = logs - (self.level - age * self.growth)
        self.level = self.level + with_level * error / variance
        self.growth = self.growth + with_growth * error / variance
        self.level_variance = self.level_variance - with_level**2 / variance
        self.covariance = self.covariance - with_level * with_growth / variance
        self.growth_variance = self.growth_variance - with_growth**2 / variance
        return np.asarray(-(error**2 / variance + np.log(variance)) / 2)


class Trend:
    """Fitted to counts as [period, region], of periods of so many days.

    `spans` gives the periods that each count was reported with. It is 0 for all but their last.
    """

    def __init__(self, counts: Floats, days: float, spans: Floats | None = None) -> None:
        self._counts = counts
        self._days = days
        grid = _grid()
        weeks = days / 7
        self._persistence = grid.persistence ** min(weeks, 1)
        self._growth_sd = grid.growth_sd * days * min(weeks, 1 / weeks) ** 0.5
        self._peak = usual_peak(counts, days)[:, None]
        self._fading = min(days / _RECENT_DAYS, 1)

        first = max(len(counts) - _WEEKS * max(round(7 / days), 1), 0)
        self._recent = counts[first][:, None]
        self._filter(first, np.ones(len(counts)) if spans is None else spans)

    def _expected_growth(self, first: int, stop: int) -> Floats:
        """Return that into each of these periods which the season and the other regions bring."""
        middles = self._days * np.arange(len(self._counts))
        between = self._days * (np.arange(first, stop) - 0.5)
        seasonal = usual_growth(self._counts, middles, between)
        of_period_before = np.pad(growth_of_all(self._counts, middles), (1, stop))[first:stop]
        return self._days * (seasonal + _FOLLOWING * of_period_before[:, None])[..., None]

    def _braked(self, recent: Floats, braking: Floats) -> Floats:
        crowding = np.where(self._peak > 0, recent / np.maximum(self._peak, 1e-9) - _NEUTRAL, 0)
        return np.asarray(-self._days * braking * crowding)

    def _filter(self, first: int, spans: Floats) -> None:
        grid = _grid()
        counts = self._counts
        zeros = np.zeros((counts.shape[1], len(grid.log_prior)))
        first_sd = _FIRST_GROWTH_SD * self._days / math.sqrt(max(self._days / 7, 1))
        state = _State(
            np.log(self._recent + 0.5) + zeros, zeros, zeros + 4, zeros, zeros + first_sd**2
        )
        scores = grid.log_prior + zeros
        for period, expected_growth in enumerate(self._expected_growth(first, len(counts)), first):
            drive = expected_growth + self._braked(self._recent, grid.braking)
            state.advance(self._persistence, self._growth_sd**2, drive)
            if span := int(spans[period]):
                total = counts[max(period - span + 1, 0) : period + 1].sum(axis=0)[:, None] + 0.5
                expected = np.minimum(span * np.exp(np.minimum(state.level, _MOST_LOG)), 7 * total)
                noise = 2 / (total + expected) + grid.scatter**2 / span
                scores += state.observe(np.log(total / span), noise, (span - 1) / 2)
            self._recent = self._recent + self._fading * (counts[period][:, None] - self._recent)
        weights = np.exp(scores - scores.max(axis=1, keepdims=True))
        self._weights = weights / weights.sum(axis=1, keepdims=True)
        self._state = state

    def paths(self, steps: int) -> Floats:
        """Return coming counts as [period, region, path]. Every call uses the same chances."""
        grid = _grid()
        levels = (np.arange(_PATHS) + 0.5) / _PATHS
        chosen = np.array([np.searchsorted(x, levels) for x in self._weights.cumsum(axis=1)])
        state = _State(*(np.take_along_axis(x, chosen, 1) for x in vars(self._state).values()))
        halves = np.random.default_rng(0).standard_normal((1 + steps, 2, _PATHS // 2))
        (of_level, of_growth), *chances = np.stack([halves, -halves], -1).reshape(1 + steps, 2, -1)

        level_sd = np.sqrt(state.level_variance)
        slope = state.covariance / level_sd
        rest = np.sqrt(np.maximum(state.growth_variance - slope**2, 0))
        level = state.level + level_sd * of_level
        growth = state.growth + slope * of_level + rest * of_growth
        recent = self._recent
        paths = []
        known = len(self._counts)
        for expected_growth, (innovation, noise) in zip(
            self._expected_growth(known, known + steps), chances, strict=True
        ):
            change = (self._persistence[chosen] - 1) * growth + self._growth_sd[chosen] * innovation
            drive = expected_growth + self._braked(recent, grid.braking[chosen])
            level = np.clip(level + growth + _AT_ONCE * change + drive, -_MOST_LOG, _MOST_LOG)
            growth = growth + change
            mean = np.exp(level)
            recent = recent + self._fading * (mean - recent)
            scatter = np.sqrt(grid.scatter[chosen] ** 2 + 1 / (mean + 1))
            paths.append(np.maximum(mean * np.exp(scatter * noise) - 0.5, 0))
        return np.array(paths)


def centre_and_spread(values: Floats) -> Floats:
    """Return those of the ensembles' errors, for paths along the last axis."""
    low, centre, high = np.quantile(values, [0.1, 0.5, 0.9], axis=-1)
    return np.array([centre, (high - low) / 2 / tails(np.array(0.9))])


def moments(panel: Panel, steps: int) -> Floats:
    """Return the centre and spread, by step and region, on the scale of `root`."""
    days = panel.calendar.length or 30.4
    return centre_and_spread(root(Trend(panel.counts, days).paths(steps)))
