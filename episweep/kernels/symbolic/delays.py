"""Quadrature weights that turn a stored history into its delayed value."""

from functools import reduce
from typing import Any

import numpy as np

from episweep.core import limits
from episweep.core.arrays import Floats
from episweep.core.errors import InputError
from episweep.study.model.keys import Delay
from episweep.study.schema import Study

_TAIL = 1e-7  # the share of the density that is cut off
TAIL_EXPONENT = 16  # a gamma delay is cut where Bernstein's bound leaves exp(−this) of it
NARROWEST = 0.5  # its sd, in steps; a narrower one would fall between them


def taps(delay: Delay, step: float) -> Floats:
    """Return weights of shape (2, lags), newest first, for half a step and a whole step ahead.

    A delay of 0 is not among them: `undelayed` gives its weight.
    """
    if delay.days:
        return _taps_of_days(delay.days, round(1 / step))
    return _taps_of_density(delay, step)


def undelayed(delay: Delay) -> float:
    return delay.days[0] / sum(delay.days) if delay.days else 0.0


def chances_by_lag(delay: Delay, steps_per_day: int, *moments: Any) -> Floats:
    """Return the chances of a delay of 0, 1, 2, … steps, along the first axis.

    A gamma delay needs the values of its mean and sd.
    """
    if not moments:
        return np.append(undelayed(delay), taps(delay, 1 / steps_per_day)[1])
    mean, sd = (moment * steps_per_day for moment in moments)
    later, nearest = gamma_weights(mean, sd, 1.0)
    return np.concatenate([nearest[None], later])


def first_weight(study: Study, name: str) -> float:
    """Return the weight of the first point of a delay's history.

    The trapezoid rule gives it half. A sum over whole days or Euler's steps gives it all.
    """
    is_stepped = study.scheme.method == "euler" and name in study.model.feedback.chained
    return 1.0 if is_stepped or study.model.delays[name].days else 0.5


def _taps_of_days(chances: list[float], steps_per_day: int) -> Floats:
    """The middle of a step lies between two points of the history, and takes half of each."""
    at_end = np.zeros((len(chances) - 1) * steps_per_day + 1)
    at_end[steps_per_day - 1 : -1 : steps_per_day] = np.divide(chances[1:], sum(chances))
    return np.array([(at_end + np.roll(at_end, 1)) / 2, at_end])


def _taps_of_density(delay: Delay, step: float) -> Floats:
    """This is the trapezoid rule. The density is smooth and vanishes at both ends, where that rule
    converges fastest; and as it is 0 at lag 0, the value being solved for is never needed.
    """
    from scipy.special import gammainccinv

    assert delay.scale
    assert delay.shape
    scales = delay.scale
    shape = delay.shape
    reach = gammainccinv((shape + 1) / delay.power, _TAIL) ** (1 / delay.power)
    if reach * sum(scales) / step > limits.DELAY_STEPS:
        raise InputError(
            f"The delay of `{delay.of}` reaches back {reach * sum(scales):,.0f} days, which "
            f"is over {limits.DELAY_STEPS:,} steps. `scale` is in days: lower it or `shape`, or "
            "use a longer step."
        )

    def density(scale: float) -> Floats:
        """Return the density at every half step."""
        half_steps = np.arange(1, int(2 * reach * scale / step) + 4)
        x = half_steps * step / 2 / scale
        logs = shape * np.log(x) - x**delay.power
        return np.concatenate([[0.0], np.exp(np.maximum(logs - logs.max(), -600))])

    joint = reduce(_convolve, map(density, scales))
    cumulative = np.cumsum(joint) / joint.sum()
    lags = int(np.searchsorted(cumulative, 1 - _TAIL)) // 2 + 1
    weights = np.pad(joint, (0, 3))[1 : 2 * lags + 1].reshape(lags, 2).T
    return np.ascontiguousarray(weights / weights.sum(axis=1, keepdims=True))


@np.errstate(all="ignore")
def gamma_weights(mean: Any, sd: Any, offset: float) -> tuple[Floats, Floats]:
    """Return the weights of delays of `offset`, `offset` + 1, … steps, along a new first axis; and
    that of a delay of 0.

    `mean` and `sd` are in steps too.

    This is again the trapezoid rule. But a wide gamma density does not vanish at 0, and may be
    infinite there. So a delay of 0 gets what the others' weights lack of 1, though never more than
    the density can hold within a step.
    """
    from scipy.special import gammaln

    width = np.maximum(sd, NARROWEST)
    rate = mean / width**2
    shape = (mean / width) ** 2
    reach = mean + width * (2 * TAIL_EXPONENT) ** 0.5 + TAIL_EXPONENT / rate + 1
    valid = (mean > 0) & (sd > 0) & (reach <= limits.DELAY_STEPS)
    reach = np.where(valid, reach, 0)
    log_factor = shape * np.log(rate) - gammaln(shape)

    index = np.arange(max(int(reach.max()), 1)).reshape(-1, *[1] * reach.ndim)
    delay = index + offset
    density = np.exp((shape - 1) * np.log(delay) - rate * delay + log_factor)
    weights = np.where(index + 1 <= reach, density, 0)
    nearest = np.minimum(np.maximum(1 - weights.sum(axis=0), 0), np.exp(log_factor) / shape)
    total = np.where(valid, weights.sum(axis=0) + nearest, np.nan)
    return weights / total, nearest / total


def _convolve(first: Floats, second: Floats) -> Floats:
    if len(first) * len(second) < 10**9:
        return np.convolve(first, second)
    size = len(first) + len(second) - 1
    padded = 1 << size.bit_length()
    joint = np.fft.irfft(np.fft.rfft(first, padded) * np.fft.rfft(second, padded), padded)[:size]
    return np.asarray(np.maximum(joint, 0))  # the transform leaves noise around 0
