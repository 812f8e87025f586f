"""Observed series as the loss sees them: which days count, how much, and against what.

A series is an array by day from day 0, NaN where there is no report; new counts are held as their
running total. If some of those counts are unknown, a second array goes with it, under `gaps_key`:
NaN outside the gaps, and inside them the total of what was reported. Neither the data's rise over
a gap nor the model's is ever compared. With `nowcast`, two more arrays say what share of each
compared value has been reported, and how uncertain that share is, as its relative variance. A
censored report stands in the series at the middle of its range, and two more arrays hold the ends.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Floats
from episweep.kernels.losses.distances import definition
from episweep.study.loss import Loss


def gaps_key(name: str) -> str:
    return f"{name}-gaps"  # no name of a model has a hyphen


def trials_key(name: str) -> str:
    return f"{name}-trials"


def share_key(name: str) -> str:
    return f"{name}-share"


def share_variance_key(name: str) -> str:
    return f"{name}-doubt"


def low_key(name: str) -> str:
    return f"{name}-low"


def high_key(name: str) -> str:
    return f"{name}-high"


def split_key(key: str) -> tuple[str, str]:
    """Return the fitted series that a key belongs to, and what was added to its name."""
    makers = (gaps_key, trials_key, share_key, share_variance_key, low_key, high_key)
    suffixes = [make("") for make in makers]
    suffix = next(filter(key.endswith, suffixes), "")
    return key.removesuffix(suffix), suffix


@dataclass(frozen=True)
class Target:
    """One observable, by day from day 0 to the last fitted day.

    A day's value is compared with the model's value less a base. The base starts at 0, and after
    each day becomes `keep` times itself plus `take` times the model's value.
    """

    values: Floats
    weights: Floats  # 0 on days that are left out
    keep: Floats
    take: Floats
    scale: Floats  # turns the weighted sum up to a day into that window's share of the error
    gapped: bool
    shares: Floats  # of each value, that have been reported by now
    share_variances: Floats  # their relative variances
    trials: Floats | None = None  # if a series of the data gives them
    weekdays: Floats | None = None  # [day, weekday from that of day 0]: what a report covers
    ranges: Floats | None = None  # [low or high, day] of censored reports, and NaN for the others
    mean_days: int = 0  # if a level's mean is compared, the most days that a report covers

    @property
    def days(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.weights)

    @property
    def befores(self) -> NDArray[np.intp]:
        """The day from whose end each of `days` counts, if the values are new counts."""
        ends = np.flatnonzero(self.take)
        return ends[np.searchsorted(ends, self.days) - 1]

    @property
    def is_censored(self) -> NDArray[np.bool_]:
        if self.ranges is None:
            return np.zeros(len(self.values), bool)
        return np.asarray(np.isfinite(self.ranges[0]))

    @property
    def widest_range(self) -> int:
        """The most that a censored count's ends lie apart; 0 if no report is censored."""
        if self.ranges is None:
            return 0
        widths = np.nan_to_num(self.ranges[1] - self.ranges[0])
        return int(np.ceil(widths.max()))

    def on_days(self, values: Floats, like: Floats) -> Floats:
        """Return `values` on `days`, to broadcast against an array that is by day along its
        first axis."""
        return values[self.days].reshape(-1, *[1] * (like.ndim - 1))

    def compared(self, curves: Floats) -> Floats:
        """Return what the model's `curves`, by day along the first axis, say on each of `days`."""
        if not self.mean_days:
            return less_base(curves, self.keep, self.take)[self.days]
        pairs = zip(self.days, self.spans, strict=True)
        means = [np.mean(curves[day - span + 1 : day + 1], axis=0) for day, span in pairs]
        return np.reshape(means, (len(self.days), *np.shape(curves)[1:]))

    @property
    def spans(self) -> NDArray[np.intp]:
        """The days that each of `days` is the mean of."""
        return np.minimum(np.diff(self.days, prepend=-1), self.mean_days)

    def as_reported(self, curves: Floats) -> Floats:
        """Return a level as a report on each day would give it: its mean over the last period."""
        if not self.mean_days:
            return curves
        means = np.empty(curves.shape)
        for day in range(len(curves)):
            first = max(day - self.mean_days + 1, 0)
            means[day] = curves[first : day + 1].mean(axis=0)
        return means


def less_base(curves: Floats, keep: Floats, take: Floats) -> Floats:
    result = np.array(curves[: len(keep)], dtype=float)
    rebased = np.flatnonzero(take)
    base = np.zeros(result.shape[1:])
    with np.errstate(all="ignore"):
        for day, following in zip(rebased, [*rebased[1:], len(keep)], strict=False):
            carried = base if keep[day] else 0
            base = carried + take[day] * curves[day]
            result[day + 1 : following + 1] -= base
    return result


def weekdays_covered(before: NDArray[np.intp], ends: NDArray[np.intp]) -> Floats:
    """Return [report, weekday from that of day 0]: the share of each report's days that fall on
    it."""
    weekdays = np.arange(7)
    days = (ends[:, None] - weekdays) // 7 - (before[:, None] - weekdays) // 7
    return np.asarray(days / (ends - before)[:, None])


def make_targets(
    loss: Loss, weights: Mapping[str, float], observed: Mapping[str, Floats], window: range
) -> dict[str, Target]:
    scored = {name: _scored(loss, observed, name, window) for name in weights}
    targets = {}
    days = window.stop
    for name, divisor in _divisors(loss, weights, scored, days).items():
        trials = observed.get(trials_key(name))
        shares = observed.get(share_key(name), np.ones(days))
        share_variances = observed.get(share_variance_key(name), np.zeros(days))
        weekdays = _weekdays(loss, name, scored[name].take) if loss.by_weekday(name) else None
        ranges = None
        if low_key(name) in observed:
            ranges = np.array([observed[low_key(name)][:days], observed[high_key(name)][:days]])
        targets[name] = Target(
            *scored[name],
            scale=weights[name] * _inverse(divisor),
            gapped=gaps_key(name) in observed,
            shares=shares[:days],
            share_variances=share_variances[:days],
            trials=None if trials is None else trials[:days],
            weekdays=weekdays,
            ranges=ranges,
            mean_days=_usual_span(observed[name][:days]) if loss.of_mean_level(name) else 0,
        )
    return targets


def _usual_span(series: Floats) -> int:
    steps = np.diff(np.flatnonzero(np.isfinite(series)))
    span = int(np.median(steps)) if len(steps) else 1
    return 31 if 28 <= span <= 31 else span


def _weekdays(loss: Loss, name: str, take: Floats) -> Floats:
    days = np.arange(len(take))
    marks = np.flatnonzero(take)
    before = days - 1
    if loss.of_new_counts(name):
        before[marks[1:]] = marks[:-1]
    return weekdays_covered(before, days)


class _Scored(NamedTuple):
    values: Floats
    weights: Floats
    keep: Floats
    take: Floats


def _divisors(
    loss: Loss, shares: Mapping[str, float], scored: Mapping[str, _Scored], days: int
) -> dict[str, Floats]:
    """Return what each series' weighted sum is divided by, in a window that ends on each day."""
    if loss.is_likelihood:
        return dict.fromkeys(shares, np.ones(days))
    if definition(loss, next(iter(shares))).normalised:
        by_series = {name: np.cumsum(x.weights * x.values**2) for name, x in scored.items()}
        squares = sum(shares[name] * total for name, total in by_series.items())
        return dict.fromkeys(shares, np.asarray(squares))
    # A weighted mean over each series' days, and then over the series that have any.
    totals = {name: np.cumsum(x.weights) for name, x in scored.items()}
    present = sum(shares[name] * (total > 0) for name, total in totals.items())
    return {name: total * present for name, total in totals.items()}


def _scored(loss: Loss, observed: Mapping[str, Floats], name: str, window: range) -> _Scored:
    series = np.asarray(observed[name][: window.stop], dtype=float)
    gaps = observed.get(gaps_key(name), np.full(len(series), np.nan))[: window.stop]
    unknown = np.isfinite(gaps)
    days = np.arange(len(series), dtype=float)
    ends = unknown & ~np.append(unknown[1:], False)  # each gap's last day
    totals = np.where(unknown, np.where(ends, gaps, np.nan), series)
    known_days = np.flatnonzero(np.isfinite(totals))
    usable = np.isfinite(totals) & ~unknown & (days >= window.start)
    keep = np.ones(len(series))
    take = np.zeros(len(series))
    if loss.of_new_counts(name):
        keep[known_days] = 0
        take[known_days] = 1
        usable[known_days[:1]] = False  # nothing says when its period began
    else:  # the base gathers the rise over each gap: the value at its end, less that before it
        take[ends] = 1
        before_a_gap = known_days[:-1][ends[known_days[1:]]]
        take[before_a_gap] -= 1
    values = less_base(totals, keep, take)
    defined = definition(loss, name)
    usable &= defined.usable(values)
    for key in observed.keys() & {trials_key(name), share_key(name)}:
        usable &= observed[key][: window.stop] > 0
    weights = days ** {"uniform": 0, "time": 1, "time-squared": 2}[loss.weights or defined.weights]
    return _Scored(np.where(usable, values, 0.0), np.where(usable, weights, 0.0), keep, take)


def _inverse(values: Floats) -> Floats:
    return np.asarray(np.divide(1.0, values, out=np.zeros(len(values)), where=values > 0))
