"""The weekly member `lattice`: seasonal SIRS epidemics, weighted by how well each fits."""

from functools import cache
from pathlib import Path

import numpy as np

from episweep.core.arrays import Days, Floats
from episweep.core.seasons import YEAR
from episweep.forecasting.panel import Panel
from episweep.kernels.kernel import Kernel
from episweep.study.loading import load_study

_WINDOW = 6  # periods that are fitted
_HALF_LIFE = 3  # periods, for the weight of a count in the fit
_MISFIT = 0.25  # of a count's logarithm, besides its noise
_ANCHOR = 0.8  # how much of the last count's misfit stays
_PEAK_SHARE = 0.03  # of the people, infected in a bad season's worst week
_PEAK_LOG_SD = 0.5
_GROWTH_SD = 0.5  # of the growth over two periods, in its prior
_REGIONS_DIFFER = 0.3  # the sd of that growth between regions
_SHOCK = 0.16  # to the logarithm, in each period ahead
_SPREAD = 0.9
_BREAK = 362  # the day of the year from which the holidays show in reports
_PEAK_AFTER_MEAN = 14  # days from the middle of the cases to the peak of transmission


@cache
def _kernel() -> Kernel:
    study = load_study(Path(__file__).with_name("seasons.yaml"))
    return Kernel(study, study.regions[0])


def _epidemics(panel: Panel, ends: Days) -> Floats:
    """Return the logarithms of the infections between `ends`, by period and epidemic."""
    kernel = _kernel()
    of_year = panel.calendar.day_of_year(np.append(panel.ends, ends[0]))
    points = dict(kernel.lattice.points(np.arange(kernel.lattice.size)))
    days = int(ends[-1] - ends[0])
    turn = 2 * np.pi / YEAR
    if of_year is not None and panel.is_seasonal:
        # Each time of year counts once, however often the data has seen it.
        month = (of_year[:-1] // 30.5).astype(int)
        rates = (panel.counts / panel.people) @ panel.weights / np.bincount(month)[month]
        circular_mean = np.angle(rates @ np.exp(1j * turn * of_year[:-1])) / turn
        usual = circular_mean + _PEAK_AFTER_MEAN
        points["t_peak"] = np.full(kernel.lattice.size, usual - of_year[-1])
        points["t_break"] = np.full(kernel.lattice.size, (_BREAK - of_year[-1] + 14) % 365 - 14)
    else:  # nothing is known of its seasons
        points |= dict.fromkeys(("swing", "cut"), np.zeros(kernel.lattice.size))
    totals = kernel.trace(points, days)["total"][ends - ends[0]]
    return np.asarray(np.log(np.maximum(np.diff(totals, axis=0), 1e-300)))


def _softmax(scores: Floats) -> Floats:
    weights = np.exp(scores - scores.max(axis=1, keepdims=True))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def moments(panel: Panel, steps: int) -> Floats:
    """Return the centre and spread, by step and region, on the scale of `root`.

    The work is in logarithms.
    """
    seen = np.log(panel.counts[-_WINDOW:] + 1)
    known = len(seen)
    calendar = panel.calendar
    before_first = calendar.latest(int(panel.ends[-known]) - 1)
    ends = calendar.after(before_first - 1, 1 + known + max(steps, 2))
    curves = _epidemics(panel, ends)

    # Counting noise and misfit, doubled for every half-life of age.
    ages = np.arange(known)[::-1, None]
    variance = (2 / np.exp(seen) + _MISFIT**2) * 2 ** (ages / _HALF_LIFE)
    scale, error = _fit_scales(seen, 1 / variance, curves[:known])
    scores = -error / 2 - _scale_penalty(panel, scale, np.diff(ends)[0])
    coming_growth = curves[known + 1] - curves[known - 1]
    scores -= (coming_growth / _GROWTH_SD) ** 2 / 2

    # Partial pooling: each region's growth is pulled toward the mean of all.
    growth = curves[known] - curves[known - 2]
    common = _softmax(scores) @ growth @ panel.weights
    weights = _softmax(scores - ((growth - common) / _REGIONS_DIFFER) ** 2 / 2)

    paths = scale + curves[known - 1 : known + steps, None, :]  # from the last known period on
    mean = (weights * paths).sum(axis=2)
    disagreement = (weights * (paths - mean[..., None]) ** 2).sum(axis=2)[1:]
    # The part of the last residual that is misfit, and not noise, persists.
    persisting = _ANCHOR * _MISFIT**2 / variance[-1]
    centre = mean[1:] + persisting * (seen[-1] - mean[0])
    shocks = _SHOCK**2 * np.arange(1, steps + 1)[:, None]
    noise = 1.5 / np.exp(np.maximum(centre, 0))
    spread = _SPREAD * np.sqrt(disagreement + shocks + noise)
    fourth_root = np.exp(centre / 4)
    return np.array([fourth_root, fourth_root * spread / 4])  # by the delta method


def _fit_scales(seen: Floats, weights: Floats, curves: Floats) -> tuple[Floats, Floats]:
    """Shift each curve to each region's counts by weighted least squares, as [region, epidemic].

    Returns the shifts, and the squared errors less a constant for each region.
    """
    total = weights.sum(axis=0)[:, None]
    scale = ((weights * seen).sum(axis=0)[:, None] - weights.T @ curves) / total
    curve_squares = weights.T @ curves**2
    cross_terms = 2 * (weights * seen).T @ curves
    error = curve_squares - cross_terms - total * scale**2
    return scale, error


def _scale_penalty(panel: Panel, scale: Floats, days: int) -> Floats:
    """A normal prior. The scale says how many are infected, and so how soon the epidemic turns."""
    worst = np.quantile((panel.counts + 0.1) / panel.people, 0.98, axis=0)
    usual = np.sqrt(worst * np.median(worst)) * panel.people / (_PEAK_SHARE * days / 7)
    sd = _PEAK_LOG_SD if panel.is_seasonal else 10 * _PEAK_LOG_SD
    return np.asarray(((scale - np.log(usual)[:, None]) / sd) ** 2 / 2)
