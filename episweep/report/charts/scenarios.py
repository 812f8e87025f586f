"""Scenarios as a sentence, a short table and a chart."""

from typing import NamedTuple

import numpy as np

from episweep.core.tables import Row, readable
from episweep.decisions.scenarios.saved import KeptScenarios, in_brief
from episweep.report.charts.fan import fan
from episweep.report.draw.plot import GREY, PALETTE, ChartAxis, Plot, time_axis, times
from episweep.study.schema import Study

_MOST_SENTENCES = 4
_INTERVAL = ("q0.025", "q0.975")


class Shown(NamedTuple):
    sentences: list[tuple[str, str]]  # a scenario, and what it does
    table: list[Row]
    chart: Plot | None


def shown(study: Study, kept: KeptScenarios) -> Shown:
    table = [{k: x for k, x in row.items() if k != "region"} for row in in_brief(kept.rows)]
    if not kept.chart:
        return Shown([], table, None)
    others = [row for row in table if row["scenario"] != kept.chart["against"]]
    sentences = [(row["scenario"], _effect(study, kept, row)) for row in others[:_MOST_SENTENCES]]
    return Shown(sentences, table, chart(study, kept))


def _effect(study: Study, kept: KeptScenarios, row: Row) -> str:
    assert kept.chart
    change = row["change"]
    about = kept.chart
    if not isinstance(change, int | float):
        return f"has no {kept.column}."
    what = study.projected if kept.column == "projected" else kept.column
    if about["outcome"]["kind"] == "final":
        what += f" on {study.date(about['days'][-1])}"
    if "change_mean" in row:
        mean, se, low, high = (readable(row[f"change_{x}"]) for x in ("mean", "se", *_INTERVAL))
        return (
            f"changes {what} by {mean} on average (Monte Carlo error {se}), against "
            f"{about['against']}. In 95 % of the epidemics, the change is from {low} to {high}."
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
    kind = "95 % interval" if about["medians"] else "range"
    spread = f" ({kind}: {readable(min(ends))} to {readable(max(ends))})" if ends else ""
    return f"{verb} by {readable(change)}{spread}, against {about['against']}."


def chart(study: Study, kept: KeptScenarios) -> Plot:
    assert kept.chart
    days = kept.chart["days"]
    against = kept.chart["against"]
    x = times(study.start, days)
    colours = iter(PALETTE)
    bands = []
    lines = []
    for label, (low, middle, high) in kept.chart["bands"].items():
        colour = GREY if label == against else next(colours)
        band, line = fan(x, {"": [low, high]}, np.array(middle), colour, label[:40])
        bands.append(band)
        lines.append(line)
    name = kept.chart["outcome"]["expression"]
    caption = "From the best fit, with the range of any other points."
    if kept.chart["medians"]:
        caption = (
            "Medians and 95 % intervals. Where these overlap, the paired change may still be clear."
        )
    return Plot(time_axis(study.start, 0, days[-1]), ChartAxis(name), [*bands, *lines], caption)
