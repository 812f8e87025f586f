"""Charts of what chance does. A mean of extinctions and outbreaks describes neither."""

import datetime as dt

import numpy as np

from episweep.core.arrays import Floats
from episweep.report.charts.fits import thinned_days
from episweep.report.draw.plot import BLUE, ChartAxis, Mark, Plot, time_axis, times

EPIDEMICS = 30  # in one chart
_LINE_POINTS = 150
_BINS = 40


def epidemics(start: dt.date, curves: Floats, name: str, colour: str = BLUE) -> Plot:
    """Draw single epidemics, until soon after the last of them ends.

    `curves` is [day, epidemic], in no order.
    """
    curves = curves[:, :EPIDEMICS]
    moving = np.flatnonzero(np.diff(curves, axis=0).any(axis=1))
    last_move = moving.max(initial=len(moving) or len(curves))
    last = min(len(curves) - 1, int(1.1 * last_move) + 2)
    days = thinned_days(last, _LINE_POINTS)
    marks = [Mark("line", times(start, days), x, colour, opacity=0.35) for x in curves[days].T]
    caption = f"{name} in {len(marks)} single epidemics."
    return Plot(time_axis(start, 0, last), ChartAxis(name), marks, caption)


def histogram(values: Floats, name: str, among: Floats, colour: str = BLUE) -> Plot:
    """Draw a histogram.

    `among` sets the bins, so that several charts can share them, and has a finite value.
    """
    known = among[np.isfinite(among)]
    low = known.min()
    high = known.max()
    if np.all(known % 1 == 0):  # each bin holds equally many whole numbers
        width = np.ceil((high - low + 1) / _BINS)
        edges = np.arange(low - 0.5, high + width, width)
    else:
        edges = np.histogram_bin_edges(known, _BINS)
    counts, _ = np.histogram(values[np.isfinite(values)], edges)
    shares = 100 * counts / max(len(values), 1)
    bars = np.array([np.zeros(2 * len(shares)), shares.repeat(2)])
    marks = [Mark("band", edges.repeat(2)[1:-1], bars, colour, opacity=0.7)]
    caption = f"The distribution of {name}, in {len(values):,} epidemics."
    return Plot(ChartAxis(name), ChartAxis("% of the epidemics", low=0), marks, caption)
