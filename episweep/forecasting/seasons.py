"""The weekly member `lattice`: seasonal SIRS epidemics, weighted by how well each fits."""

from functools import cache
from pathlib import Path

import numpy as np

from episweep.forecasting.panel import YEAR, Days, Panel
from episweep.kernels.kernel import Kernel
from episweep.study.lattice import Floats
from episweep.study.loading import load_study

PERIODS_NEEDED = 3

_WINDOW, _HALF_LIFE = 6, 3  # periods
_MISFIT = 0.25  # of a count's logarithm, besides its noise
_ANCHOR = 0.8  # how much of the last count's misfit stays
_PEAK_SHARE, _PEAK_DOUBT = 0.03, 0.5  # infected in a bad season's worst week, and its log's sd
_GROWTH_DOUBT, _REGIONS_DIFFER = 0.5, 0.3  # sds of the growth over two periods
_SHOCK = 0.16  # to the logarithm, in each period ahead
_SPREAD = 0.9
_BREAK = 362  # the day of the year from which the holidays show in reports
_PEAK_AFTER_MEAN = 14  # days from the middle of the cases to the peak of transmission


@cache
def _kernel() -> Kernel:
    study = load_study(Path(__file__).with_name("seasons.yaml"))
    return Kernel(study, study.regions[0])


def _epidemics(panel: Panel, ends: Days) -> Floats:
    """The logarithms of the infections between `ends`, by period and epidemic."""
    kernel, of_year = _kernel(), panel.calendar.day_of_year(np.append(panel.ends, ends[0]))
    points = dict(kernel.lattice.points(np.arange(kernel.lattice.size)))
    days, turn = int(ends[-1] - ends[0]), 2 * np.pi / YEAR
    if of_year is not None and panel.is_seasonal:
        # Each time of year counts once, however often the data has seen it.
        month = (of_year[:-1] // 30.5).astype(int)
        rates = (panel.counts / panel.people) @ panel.weights / np.bincount(month)[month]
        usual = np.angle(rates @ np.exp(1j * turn * of_year[:-1])) / turn + _PEAK_AFTER_MEAN
        points["t_peak"] = np.full(kernel.lattice.size, usual - of_year[-1])
        points["t_break"] = np.full(kernel.lattice.size, (_BREAK - of_year[-1] + 14) % 365 - 14)
    else:  # nothing is known of its seasons
        points |= dict.fromkeys(("swing", "cut"), np.zeros(kernel.lattice.size))
    totals = kernel.trace(points, days)["total"][ends - ends[0]]
    return np.asarray(np.log(np.maximum(np.diff(totals, axis=0), 1e-300)))


def _shares(scores: Floats) -> Floats:
    weights = np.exp(scores - scores.max(axis=1, keepdims=True))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def moments(panel: Panel, steps: int) -> Floats:
    """Centre and spread, by step and region, on the scale of `root`."""
    seen = np.log(panel.counts[-_WINDOW:] + 1)
    n, calendar = len(seen), panel.calendar
    ends = calendar.after(calendar.latest(int(panel.ends[-n]) - 1) - 1, 1 + n + max(steps, 2))
    curves = _epidemics(panel, ends)
    variance = (2 / np.exp(seen) + _MISFIT**2) * 2 ** (np.arange(n)[::-1, None] / _HALF_LIFE)
    # Each epidemic's best scale, and its weighted squared error, by region and epidemic.
    w, past = 1 / variance, curves[:n]
    total = w.sum(axis=0)[:, None]
    scale = ((w * seen).sum(axis=0)[:, None] - w.T @ past) / total
    error = w.T @ past**2 - 2 * (w * seen).T @ past - total * scale**2
    # The scale says how many are infected, and so how soon the epidemic must turn.
    worst = np.quantile((panel.counts + 0.1) / panel.people, 0.98, axis=0)
    usual = np.sqrt(worst * np.median(worst)) * panel.people / (_PEAK_SHARE * np.diff(ends)[0] / 7)
    doubt = _PEAK_DOUBT if panel.is_seasonal else 10 * _PEAK_DOUBT
    scores = -error / 2 - ((scale - np.log(usual)[:, None]) / doubt) ** 2 / 2
    scores -= ((curves[n + 1] - curves[n - 1]) / _GROWTH_DOUBT) ** 2 / 2
    growth = curves[n] - curves[n - 2]
    common = _shares(scores) @ growth @ panel.weights
    shares = _shares(scores - ((growth - common) / _REGIONS_DIFFER) ** 2 / 2)
    paths = scale + curves[n - 1 : n + steps, None, :]
    mean = (shares * paths).sum(axis=2)
    doubts = (shares * (paths - mean[..., None]) ** 2).sum(axis=2)[1:]
    centre = mean[1:] + _ANCHOR * _MISFIT**2 / variance[-1] * (seen[-1] - mean[0])
    shocks = _SHOCK**2 * np.arange(1, steps + 1)[:, None]
    spread = _SPREAD * np.sqrt(doubts + shocks + 1.5 / np.exp(np.maximum(centre, 0)))
    return np.array([np.exp(centre / 4), np.exp(centre / 4) * spread / 4])
