"""Quadrature weights that turn a stored history into its delayed value."""

from functools import reduce

import numpy as np

from episweep.errors import InputError
from episweep.study import limits
from episweep.study.arrays import Floats
from episweep.study.model_keys import Delay

_TAIL = 1e-7  # the share of the density that is cut off


def taps(delay: Delay, step: float) -> Floats:
    """Weights of shape (2, lags), newest first, for half a step and a whole step ahead.

    This is the trapezoid rule. The density is smooth and vanishes at both ends, where that rule
    converges fastest; and as it is 0 at lag 0, the value being solved for is never needed.
    """
    from scipy.special import gammainccinv

    reach = gammainccinv((delay.shape + 1) / delay.power, _TAIL) ** (1 / delay.power)
    if reach * sum(delay.scale) / step > limits.DELAY_STEPS:
        raise InputError(
            f"The delay of `{delay.of}` reaches back {reach * sum(delay.scale):,.0f} days, which "
            f"is over {limits.DELAY_STEPS:,} steps. `scale` is in days: lower it or `shape`, or "
            "use a longer step."
        )

    def density(scale: float) -> Floats:
        """At every half step."""
        x = np.arange(1, int(2 * reach * scale / step) + 4) * step / 2 / scale
        logs = delay.shape * np.log(x) - x**delay.power
        return np.concatenate([[0.0], np.exp(np.maximum(logs - logs.max(), -600))])

    joint = reduce(_convolve, map(density, delay.scale))
    lags = int(np.searchsorted(np.cumsum(joint) / joint.sum(), 1 - _TAIL)) // 2 + 1
    weights = np.pad(joint, (0, 3))[1 : 2 * lags + 1].reshape(lags, 2).T
    return np.ascontiguousarray(weights / weights.sum(axis=1, keepdims=True))


def _convolve(first: Floats, second: Floats) -> Floats:
    if len(first) * len(second) < 10**9:
        return np.convolve(first, second)
    size = len(first) + len(second) - 1
    padded = 1 << size.bit_length()
    joint = np.fft.irfft(np.fft.rfft(first, padded) * np.fft.rfft(second, padded), padded)[:size]
    return np.asarray(np.maximum(joint, 0))  # the transform leaves noise around 0
