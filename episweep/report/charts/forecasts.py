"""Charts of forecasts, and of their scores."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep.core.arrays import Days, Floats, columns_of
from episweep.core.tables import Row
from episweep.forecasting.history import History
from episweep.forecasting.rounds import Prediction, Round
from episweep.forecasting.scores import by_method
from episweep.report.charts.fan import CENTRAL, quantile_fan
from episweep.report.draw.plot import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PALETTE,
    ChartAxis,
    Mark,
    Plot,
    time_axis,
    times,
)
from episweep.report.words import capitalised

if TYPE_CHECKING:
    import pandas as pd


def fans(
    start: dt.date,
    label: str,
    days: Days,
    seen: Floats,
    name: str,
    made: Sequence[tuple[Round, Prediction]],
) -> Plot:
    """Return the reports, with each round's forecast of the targets of that name."""
    marks = [Mark("dots", times(start, days), seen, INK, "reported")]
    reach = days.tolist()
    for i, (planned, prediction) in enumerate(made):
        places = [k for k, target in enumerate(planned.targets) if target.name == name]
        ends = [planned.targets[k].end for k in places]
        at = dict(zip(prediction.levels.tolist(), prediction.quantiles[places].T, strict=True))
        drawn = quantile_fan(times(start, ends), at, CENTRAL)
        marks += [replace(mark, label="") for mark in drawn] if i else drawn
        reach += ends
    across = time_axis(start, min(reach) - 1, max(reach) + 1)
    return Plot(across, ChartAxis(label), marks, f"{capitalised(label)}.")


def rescaling(history: History, rows: Sequence[Row]) -> list[Plot]:
    start = history.study.start
    days = [history.study.day(row["date"]) for row in rows]
    x = times(start, days)
    y = columns_of(rows, ("actual", "raw", "rescaled"))
    marks = [
        Mark("dots", x, y["actual"], INK, "actual"),
        Mark("dashes", x, y["raw"], ORANGE, "raw"),
        Mark("line", x, y["rescaled"], BLUE, "rescaled"),
    ]
    caption = "Next-day rise as in Aleja et al. The rescaling is fitted to these same days."
    return [
        Plot(
            time_axis(start, days[0], days[-1] + 1),
            ChartAxis(f"{history.name} a day"),
            marks,
            caption,
        )
    ]


def skill(scores: "pd.DataFrame", start: dt.date, horizon: str) -> list[Plot]:
    """Draw the skill by horizon and through time, and then how often the intervals held."""
    colours = dict(zip(scores.method.unique(), [*PALETTE, INK, GREY], strict=False))
    plots = []
    y = ChartAxis("WIS relative to the baseline", log=True)
    for key, x, caption in (
        ("horizon", ChartAxis(horizon), "Skill by horizon. Below 1, a method beats the baseline."),
        (
            "origin",
            time_axis(start, scores.origin.min() - 1, scores.origin.max() + 1),
            "Skill through time.",
        ),
    ):
        table = by_method(scores, [key], False).sort_values(key)
        marks = [Mark("dashes", None, 1, GREY)]
        for method, colour in colours.items():
            rows = table[table.method == method]
            along = times(start, rows.origin) if key == "origin" else rows.horizon
            kind: Any = "line" if len(rows) > 1 else "best"
            marks.append(Mark(kind, along, rows.relative_wis, colour, method[:24]))
        plots.append(Plot(x, y, marks, caption))
    nominal = np.array([0.2, 0.4, 0.5, 0.6, 0.8, 0.9, 0.95])
    marks = [Mark("dashes", [0, 100], [0, 100], GREY)]
    for method, colour in colours.items():
        needed = scores.narrowest[scores.method == method].dropna().to_numpy(float)
        if len(needed):
            held = (needed[:, None] <= nominal + 1e-9).mean(axis=0)
            marks.append(Mark("line", 100 * nominal, 100 * held, colour, method[:24]))
    caption = "Calibration. Below the dashed line, the intervals were too narrow."
    return [
        *plots,
        Plot(ChartAxis("interval (%)"), ChartAxis("reports inside it (%)"), marks, caption),
    ]
