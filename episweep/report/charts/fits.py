"""Charts of a sweep over time."""

import datetime as dt
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.tables import Row
from episweep.report.charts.fan import fan
from episweep.report.charts.slider import NestedSample
from episweep.report.charts.views import View
from episweep.report.draw.plot import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PALETTE,
    RED,
    ChartAxis,
    Mark,
    Plot,
    time_axis,
    times,
)
from episweep.storage.reader import Cube

_LINE_POINTS = 250
_BAND_POINTS = 50  # along a curve; more adds bytes and nothing visible
_MOST_NAMED = 16
_SHADED = ("#440154", "#46327e", "#365c8d", "#277f8e", "#1fa187", "#4ac16d", "#a0da39")  # viridis


def thinned_days(last: int, most: int) -> np.typing.NDArray[np.intp]:
    return np.unique(np.linspace(0, last, min(last + 1, most)).round().astype(int))


def band(start: dt.date, sample: NestedSample, curves: Floats, name: str, last: int) -> Plot:
    """Draw the best fit and the accepted set's spread, from day 0 to day `last`."""
    days = thinned_days(last, _BAND_POINTS)
    x = times(start, days)
    by_position = [
        {"accepted": quantiles[[0, 3]], "90 % of its points": quantiles[[1, 2]]}
        for quantiles in sample.quantiles(curves[days])
    ]
    *bands, best = fan(x, by_position[sample.shown], curves[days, 0], label="best fit")
    marks = []
    for mark in bands:
        positions = [(x, edges[mark.label]) for edges in by_position]
        marks.append(replace(mark, positions=positions))
    days = thinned_days(last, _LINE_POINTS)  # one line can afford more than the slider's bands
    marks.append(replace(best, x=times(start, days), y=curves[days, 0]))
    y = ChartAxis(name if name in ("R0", "Rt") else f"{name} (people)")
    return Plot(time_axis(start, 0, last), y, marks)


def _observations(cube: Cube, values: Floats) -> Mark:
    days = np.array(cube.study.window(cube.region))
    return Mark("dots", times(cube.study.start, days), values[days], INK, "fitted data")


def later_marks(cube: Cube, view: View, later: Floats | None) -> list[Mark]:
    """Draw the reports that are not final, completed, and those of a later edition of the data."""
    marks = []
    stop = cube.study.window(cube.region).stop
    later = view.later(later)
    for first, values, colour, label in (
        (0, view.completed(), ORANGE, "completed"),
        (stop, later, RED, "reported later"),
    ):
        if values is not None and np.isfinite(values[first:]).any():
            x = times(cube.study.start, np.arange(first, len(values)))
            marks.append(Mark("squares", x, values[first:], colour, label))
    return marks


def greatest(*arrays: Floats, default: float = 1.0) -> float:
    """`default` if none is above 0."""
    values = np.concatenate([np.ravel(x) for x in arrays])
    return float(np.max(values[np.isfinite(values)], initial=0)) or default


def fit(cube: Cube, sample: NestedSample, view: View) -> Plot:
    start = cube.study.start
    last = cube.study.window(cube.region)[-1]
    plot = band(start, sample, view.model(sample.curves[view.name]), view.label, last)
    plot.marks.append(_observations(cube, view.data()))
    wide, _, best, data = (mark.y for mark in plot.marks)
    top = min(greatest(wide, best, data), 2 * greatest(best, data))
    floor = np.min(data[np.isfinite(data)], initial=0)
    plot.x = time_axis(start, 0, last + 1)
    plot.y = replace(plot.y, low=1.05 * floor, high=1.05 * top)
    plot.caption = f"Observed and fitted {view.label}."
    return plot


def residuals(cube: Cube, sample: NestedSample, view: View) -> Plot:
    start = cube.study.start
    last = cube.study.window(cube.region)[-1]
    dots = replace(_observations(cube, view.residuals(sample.curves[view.name][:, 0])), label="")
    reach = 1.1 * greatest(np.abs(dots.y))
    return Plot(
        time_axis(start, 0, last + 1),
        ChartAxis("reported less fitted", low=-reach, high=reach),
        [Mark("dashes", None, 0, GREY), dots],
        f"Residuals of {view.label}. A run on one side of 0 is a pattern that the model misses.",
    )


def projection(cube: Cube, sample: NestedSample, view: View, later: Floats | None) -> Plot:
    """Draw the fit up to the horizon, on a log scale: the range often spans several powers of
    ten."""
    start = cube.study.start
    window = cube.study.window(cube.region)
    curves = view.model(sample.curves[view.name])
    values = view.data()
    plot = band(start, sample, curves, view.label, len(curves) - 1)
    plot.marks += [
        _observations(cube, values),
        Mark("dashes", times(start, window[-1]), None, GREY),
    ]
    plot.marks += (more := later_marks(cube, view, later))
    top = greatest(curves, values, *(mark.y for mark in more))
    floor = max(float(np.min(values[values > 0], initial=top)) / 2, top / 1e7)
    plot.y = ChartAxis(f"{view.label} (people, log scale)", log=True, low=floor, high=1.5 * top)
    plot.caption = f"Projected {view.label}. The fit ends at the dashed line."
    return plot


def reproduction(start: dt.date, sample: NestedSample) -> Plot:
    plot = band(start, sample, sample.curves["Rt"], "Rt", len(sample.curves["Rt"]) - 1)
    plot.marks.append(Mark("dashes", None, 1, GREY))
    plot.y = replace(plot.y, low=0, high=1.1 * max(1, greatest(sample.curves["Rt"])))
    plot.caption = "The reproduction number over time."
    return plot


def by_label(start: dt.date, curves: Floats, labels: Sequence[str], name: str) -> Plot:
    """Draw a line for each label.

    `curves` is [day, label]. Many labels shade from dark to light, and only some are named.
    """
    days = thinned_days(len(curves) - 1, _LINE_POINTS)
    every = math.ceil(len(labels) / _MOST_NAMED)
    marks = []
    for i, label in enumerate(labels):
        many = len(labels) > len(PALETTE)
        shade = i * len(_SHADED) // len(labels)
        colour = _SHADED[shade] if many else PALETTE[i]
        text = "" if i % every else label[:14]
        marks.append(Mark("line", times(start, days), curves[days, i], colour, text))
    return Plot(time_axis(start, 0, days[-1]), ChartAxis(f"{name} (people)"), marks)


def ranges(
    by_position: Sequence[Sequence[Row]], shown: int, names: Sequence[str], quantity: str
) -> Plot:
    """Draw each row's min to max as a bar, and its mean as a dot: grey where a best fit stands
    in."""
    y = np.arange(len(names), dtype=float)

    def spans(rows: Sequence[Row]) -> Floats:
        return np.ravel([(row["min"], row["max"], np.nan) for row in rows])

    def means(rows: Sequence[Row], fallback: bool) -> list[float]:
        return [row["mean"] if row["fallback"] == fallback else np.nan for row in rows]

    bars = [(spans(rows), y.repeat(3)) for rows in by_position]
    marks = [Mark("bars", *bars[shown], opacity=0.45, positions=bars)]
    for fallback, colour in ((False, BLUE), (True, GREY)):
        dots = [(means(rows, fallback), y) for rows in by_position]
        marks.append(Mark("best", *dots[shown], colour, positions=dots))
    has_positive = any(row["min"] > 0 for row in by_position[shown])
    return Plot(
        ChartAxis(quantity, log=has_positive),
        ChartAxis("", low=len(names) - 0.5, high=-0.5, names=names),
        marks,
        "Range and mean. Grey: no point is accepted, and the best fit stands in.",
    )
