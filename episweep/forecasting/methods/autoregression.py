"""The weekly member `autoregression`: one regression on fourth-root rates, for all regions."""

import math

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.seasons import YEAR
from episweep.forecasting.history import TYPICAL_MISS
from episweep.forecasting.panel import Panel, root

_LAGS = 4
_FEWEST_PERIODS = 16
_FEWEST_ROWS = 80
_FLOOR = 0.1  # added to every rate, as a share of a high one, so that noise near 0 counts little
_NOISY = 0.05  # a change of this size is as likely noise as trend
_RIDGE = 2e-4
_SPREAD = 1.1


def periods_needed(regions: int, steps: int) -> int:
    return _LAGS + steps + max(_FEWEST_PERIODS, math.ceil(_FEWEST_ROWS / regions))


def _before(values: Floats, periods: int) -> Floats:
    return np.vstack([values[:1].repeat(periods, axis=0), values[: len(values) - periods]])


def _features(panel: Panel, level: Floats, noise: Floats) -> Floats:
    """Return the predictors, by period, region and feature.

    `level` is 0 in a quiet week, and 1 in a high one.
    """
    common = np.broadcast_to((level @ panel.weights)[:, None], level.shape)
    changes = [
        _before(x, a) - _before(x, b)
        for x in (level, common)
        for a, b in ((0, 1), (1, 2), (2, _LAGS))
    ]
    # High levels fall. Above any that was usual, the curve is not carried on.
    heights = [np.maximum(x, 0) * np.minimum(x, 1) for x in (level, common)]
    features = [*changes, *heights, level, level - common, noise / (noise + _NOISY**2) * changes[0]]
    of_year = panel.calendar.day_of_year(panel.ends)
    if of_year is not None and panel.is_seasonal:
        angle = np.broadcast_to(2 * np.pi / YEAR * of_year[:, None], level.shape)
        features += [np.cos(angle), np.sin(angle)]
    return np.stack(features, axis=-1)


def moments(panel: Panel, steps: int) -> Floats:
    """Return the centre and spread, by step and region, on the scale of `root`."""
    from scipy.optimize import nnls

    rates = (panel.counts + 0.5) / panel.people
    floor = _FLOOR * np.median(np.quantile(rates, 0.95, axis=0))
    roots = (rates + floor) ** 0.25
    # Each region's quiet and high levels are pulled halfway to those of all.
    low = np.quantile(roots, 0.2, axis=0)
    low = (low + low.mean()) / 2
    size = np.maximum(np.quantile(roots, 0.95, axis=0) - low, 0.02 * low)
    size = np.sqrt(size * size.mean())
    level = (roots - low) / size
    # Poisson variance, carried to that scale by the delta method.
    level_per_count = roots / 4 / (rates + floor) / panel.people / size
    noise = level_per_count**2 * (panel.counts + 1)
    features = _features(panel, level, noise)
    sizes = np.stack([np.sqrt(noise), np.maximum(level, 0), np.ones_like(level)], axis=-1)
    by_step = []
    for step in range(1, steps + 1):
        x, scales = (a[_LAGS:-step].reshape(-1, a.shape[-1]) for a in (features, sizes))
        y = (level[_LAGS + step :] - level[_LAGS:-step]).ravel()
        # Ridge regression for the change, and non-negative least squares for its errors' size.
        penalty = _RIDGE * len(x) * np.eye(x.shape[1])
        slopes = np.linalg.solve(x.T @ x + penalty, x.T @ y)
        centre = level[-1] + features[-1] @ slopes
        error_slopes, _ = nnls(scales, np.abs(y - x @ slopes))
        spread = _SPREAD * sizes[-1] @ error_slopes / TYPICAL_MISS
        ends = np.maximum(np.array([centre, centre + spread]) * size + low, floor**0.25)
        middle, high = root((ends**4 - floor) * panel.people - 0.5)
        by_step.append([middle, np.maximum(high - middle, 0.05)])
    return np.transpose(by_step, (1, 0, 2))
