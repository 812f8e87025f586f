"""Scenarios as a sentence, a short table and a chart."""

from typing import NamedTuple

import numpy as np

from episweep.core.tables import Row, readable
from episweep.decisions.scenarios.saved import SavedScenarios, in_brief
from episweep.report.charts.fan import fan
from episweep.report.draw.html import without
from episweep.report.draw.plot import GREY, PALETTE, ChartAxis, Plot, time_axis, times
from episweep.study.schema import Study

_MOST_SENTENCES = 4
_INTERVAL = ("q0.025", "q0.975")


class Shown(NamedTuple):
    sentences: list[tuple[str, str]]  # a scenario, and what it does
    table: list[Row]
    chart: Plot | None


def shown(study: Study, saved: SavedScenarios) -> Shown:
    table = without(in_brief(saved.rows), "region")
    if not saved.chart:
        return Shown([], table, None)
    others = [row for row in table if row["scenario"] != saved.chart["against"]]
    sentences = [(row["scenario"], _effect(study, saved, row)) for row in others[:_MOST_SENTENCES]]
    return Shown(sentences, table, chart(study, saved))


def _effect(study: Study, saved: SavedScenarios, row: Row) -> str:
    assert saved.chart
    change = row["change"]
    drawn = saved.chart
    if not isinstance(change, int | float):
        return f"has no {saved.column}."
    what = study.projected if saved.column == "projected" else saved.column
    if drawn["outcome"]["kind"] == "final":
        what += f" on {study.date(drawn['days'][-1])}"
    if "change_mean" in row:
        mean, se, low, high = (readable(row[f"change_{x}"]) for x in ("mean", "se", *_INTERVAL))
        return (
            f"changes {what} by {mean} on average (Monte Carlo error {se}), against "
            f"{drawn['against']}. In 95 % of the epidemics, the change is from {low} to {high}."
        )
    ends = [
        x for name, x in row.items() if name.startswith("change_") and isinstance(x, int | float)
    ]
    if ends and min(ends) < 0 < max(ends):
        verb = f"has no clear effect on {what}: it changes"
    elif change < 0:
        verb = f"lowers {what}"
        change = -change
        ends = [-x for x in ends]
    else:
        verb = f"raises {what}"
    kind = "95 % interval" if drawn["medians"] else "range"
    spread = f" ({kind}: {readable(min(ends))} to {readable(max(ends))})" if ends else ""
    return f"{verb} by {readable(change)}{spread}, against {drawn['against']}."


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
    caption = "From the best fit, with the range of any other points."
    if saved.chart["medians"]:
        caption = (
            "Medians and 95 % intervals. Where these overlap, the paired change may still be clear."
        )
    return Plot(time_axis(study.start, 0, days[-1]), ChartAxis(name), [*bands, *lines], caption)
