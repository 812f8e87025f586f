"""Charts of a sweep's outcomes: by policy, over time, and by the parameters that drive them."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.tables import Row
from episweep.core.ticks import Tick
from episweep.report.charts.fan import CENTRAL, fan_of
from episweep.report.charts.fits import thinned_days
from episweep.report.draw.plot import BLUE, INK, ORANGE, ChartAxis, Mark, Plot, time_axis, times

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_PARAMETERS = 12
_LINE_POINTS = 100


def _rows_axis(names: Sequence[str]) -> ChartAxis:
    return ChartAxis("", low=len(names) - 0.5, high=-0.5, names=names)


def _spans(lows: Floats, highs: Floats, heights: Floats) -> tuple[Floats, Floats]:
    """Return the points of a level line at each height."""
    return np.column_stack([lows, highs, np.full(len(lows), np.nan)]).ravel(), heights.repeat(3)


def _column(rows: Sequence[Row], name: str) -> Floats:
    return np.array([row[name] for row in rows], float)


def distributions(rows: Sequence[Row], names: Sequence[str], quantity: str) -> Plot:
    """Draw a box plot. Each row has the quantiles at `LEVELS`."""
    lowest, low, median, high, highest = (_column(rows, f"q{level:g}") for level in LEVELS)
    y = np.arange(len(rows), dtype=float)
    marks = [
        Mark("line", *_spans(lowest, highest, y), BLUE, "90 %"),
        Mark("bars", *_spans(low, high, y), BLUE, "50 %", 0.6),
        Mark("best", median, y, ORANGE, "median"),
    ]
    return Plot(ChartAxis(quantity), _rows_axis(names), marks)


def with_dates(plot: Plot, start: dt.date) -> Plot:
    """Return a chart whose x counts days from the start, with dates in their place."""
    marks = [replace(mark, x=times(start, mark.x)) for mark in plot.marks]
    return replace(plot, x=replace(plot.x, dated=not isinstance(start, Tick)), marks=marks)


def chances(values: Sequence[float], names: Sequence[str], quantity: str) -> Plot:
    """Draw a bar for each policy."""
    percents = 100 * np.array(values)
    y = np.arange(len(names), dtype=float)
    bars = Mark("bars", *_spans(np.zeros(len(y)), percents, y), BLUE)
    return Plot(ChartAxis(quantity, low=0, high=100), _rows_axis(names), [bars])


def band(start: dt.date, curves: Floats, name: str) -> Plot:
    """`curves` is [day, trajectory]."""
    days = thinned_days(len(curves) - 1, _LINE_POINTS)
    marks = fan_of(times(start, days), curves[days], CENTRAL)
    return Plot(time_axis(start, 0, days[-1]), ChartAxis(name), marks)


def sensitivity(rows: Sequence[Row], where: str | None) -> Plot | None:
    """Draw the indices, the greatest total one first. None if there are none."""
    known = [row for row in rows if row["total"] is not None]
    if not known:
        return None
    shown = sorted(known, key=lambda row: -row["total"])[:_MOST_PARAMETERS]
    marks = []
    for index, colour, shift in (("total", BLUE, -0.15), ("first", ORANGE, 0.15)):
        value, low, high = (_column(shown, index + end) for end in ("", "_low", "_high"))
        y = np.arange(len(shown), dtype=float) + shift
        marks.append(Mark("bars", *_spans(0 * value, value, y), colour, index))
        if np.any(high > low):
            marks.append(Mark("line", *_spans(low, high, y), INK, "" if shift < 0 else "95 %"))
    outcome = rows[0]["outcome"]
    caption = f"What {outcome} is sensitive to" + (f", where {where}." if where else ".")
    if len(shown) < len(known):
        caption += f" These are the first {len(shown)} of {len(known)} parameters."
    x = ChartAxis(f"share of the variance of {outcome}", low=0)
    return Plot(x, _rows_axis([row["parameter"][:24] for row in shown]), marks, caption)
