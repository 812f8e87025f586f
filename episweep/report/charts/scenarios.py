"""The chart of scenarios."""

import numpy as np

from episweep.core.periods import period_noun
from episweep.decisions.scenarios.saved import SavedScenarios
from episweep.report.charts.fan import fan
from episweep.report.draw.plot import GREY, PALETTE, ChartAxis, Plot, time_axis, times
from episweep.study.schema import Study


def chart(study: Study, saved: SavedScenarios) -> Plot:
    assert saved.chart
    days = saved.chart["days"]
    against = saved.chart["against"]
    x = times(study.start, days)
    colours = iter(PALETTE)
    bands = []
    lines = []
    for label, (low, middle, high) in saved.chart["bands"].items():
        colour = GREY if label == against else next(colours)
        band, line = fan(x, {"": [low, high]}, np.array(middle), colour, label[:40])
        bands.append(band)
        lines.append(line)
    name = saved.chart["outcome"]["expression"]
    if period := saved.chart.get("period"):
        name = f"new {name} a {period_noun(period)}"
    caption = "From the best fit, with the range of any other points."
    if saved.chart["medians"]:
        caption = (
            "Medians and 95 % intervals. Where these overlap, the paired change may still be clear."
        )
    return Plot(
        time_axis(study.start, days[0], days[-1]), ChartAxis(name), [*bands, *lines], caption
    )
