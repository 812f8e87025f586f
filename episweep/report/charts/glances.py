"""A region's last reports and what comes next, as the first screen of a page draws them."""

import datetime as dt
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from episweep.report.charts.fits import greatest
from episweep.report.draw.plot import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ChartAxis,
    Mark,
    Plot,
    time_axis,
    times,
)

if TYPE_CHECKING:
    from episweep.report.pages.glances import Glance

_CAPTIONS = {
    "forecast": "The forecast has a 95 % interval.",
    "model": "The model's curve has a 95 % credible interval, and after the dashed line no data.",
    "best fit": "After the dashed line, the best fit has no data. It is not a forecast.",
}


def overview(start: dt.date, glance: "Glance", unit: str) -> Plot:
    plot = _recent(start, glance, unit, max(26 * glance.reports.period, 112))
    plot.x = replace(plot.x, low=None, high=None)  # so that the dots at the ends are whole
    if band := glance.band:
        is_bare_forecast = band.label == "forecast" and not np.ptp(band.quantiles, axis=0).any()
        plot.caption = (
            "This method gives no interval." if is_bare_forecast else _CAPTIONS[band.label]
        )
    return plot


def thumbnail(start: dt.date, glance: "Glance") -> Plot:
    return _recent(start, glance, "", max(12 * glance.reports.period, 42))


def _recent(start: dt.date, glance: "Glance", unit: str, days_back: int) -> Plot:
    reports = glance.reports
    is_shown = reports.days > glance.last_day - days_back
    days = reports.days[is_shown]
    values = reports.values[is_shown]
    marks = []
    top = greatest(values)
    last = glance.last_day
    if band := glance.band:
        is_drawn = band.days >= days[0]
        x = times(start, band.days[is_drawn])
        low, middle, high = band.quantiles[:, is_drawn]
        colour = BLUE if band.label == "best fit" else GREEN
        if np.any(high > low):
            marks.append(Mark("band", x, np.array([low, high]), colour, "95 %", 0.2))
        marks.append(Mark("line" if len(x) > 1 else "best", x, middle, colour, band.label))
        # What comes next must not flatten the reports.
        top = min(greatest(values, high), max(2 * top, min(1.3 * greatest(middle), 3 * top)))
        last = max(last, int(band.days[-1]))
    if last > glance.last_day:
        marks.append(Mark("dashes", times(start, glance.last_day), None, GREY))
    marks.append(Mark("dots", times(start, days), values, INK, "reported"))
    y = ChartAxis(unit, low=min(0, 1.05 * values.min()), high=1.05 * top)
    return Plot(time_axis(start, days[0], max(last, days[0] + 1)), y, marks)
