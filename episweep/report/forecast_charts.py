"""Charts of forecasts, and of their scores."""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep.analysis.tables import Row
from episweep.forecasting.history import History
from episweep.forecasting.methods import Prediction
from episweep.forecasting.scores import by_method
from episweep.report.drawing import (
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
from episweep.study.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd

_SHOWN_DAYS = 35
_INTERVALS = ((0.05, 0.95, 0.16, "90 %"), (0.25, 0.75, 0.3, "50 %"))

Fan = tuple[Any, Floats, Floats]  # the days, the levels, and the quantiles by day and level


def fans(start: dt.date, label: str, days: Any, seen: Floats, made: Sequence[Fan]) -> Plot:
    marks = [Mark("dots", times(start, days), seen, INK, "reported")]
    for i, (ahead, levels, quantiles) in enumerate(made):
        at, x = dict(zip(levels.tolist(), quantiles.T, strict=True)), times(start, ahead)
        if 0.5 in at:
            marks.append(Mark("line", x, at[0.5], BLUE, "" if i else "median"))
        for low, high, opacity, name in _INTERVALS:
            if low in at and high in at:
                marks.append(Mark("band", x, [at[low], at[high]], BLUE, "" if i else name, opacity))
    reach = np.concatenate([days, *(ahead for ahead, _, _ in made)])
    x_axis = time_axis(start, reach.min() - 1, reach.max() + 1)
    return Plot(x_axis, ChartAxis(label), marks, f"{label[:1].upper()}{label[1:]}.")


def daily_fans(history: History, made: Mapping[int, Prediction], end: int) -> list[Plot]:
    if not made:
        return []
    total, plots = history.total(end), []
    days = np.arange(max(1, min(made) - _SHOWN_DAYS), len(total))
    for kind, text, seen in (
        ("daily", "a day", np.diff(total, prepend=np.nan)),
        ("cumulative", "in all", total),
    ):
        own = [
            (day + 1 + np.arange(len(x.daily)), x.levels, getattr(x, kind))
            for day, x in made.items()
        ]
        plots.append(fans(history.study.start, f"{history.name} {text}", days, seen[days], own))
    return plots


def rescaling(history: History, rows: Sequence[Row]) -> list[Plot]:
    if not rows:
        return []
    start, days = history.study.start, [history.study.day(row["date"]) for row in rows]
    x, y = times(start, days), {name: [row[name] for row in rows] for name in rows[0]}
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
    """By horizon and through time; then how often the intervals held."""
    colours = dict(zip(scores.method.unique(), [*PALETTE, INK, GREY], strict=False))
    plots, y = [], ChartAxis("WIS relative to the baseline", log=True)
    for key, x, caption in (
        ("horizon", ChartAxis(horizon), "Skill by horizon. Below 1, a method beats the baseline."),
        (
            "origin",
            time_axis(start, scores.origin.min() - 1, scores.origin.max() + 1),
            "Skill through time.",
        ),
    ):
        table, marks = (
            by_method(scores, [key], False).sort_values(key),
            [Mark("dashes", None, 1, GREY)],
        )
        for method, colour in colours.items():
            rows = table[table.method == method]
            along = times(start, rows.origin) if key == "origin" else rows.horizon
            kind: Any = "line" if len(rows) > 1 else "best"
            marks.append(Mark(kind, along, rows.relative_wis, colour, method[:24]))
        plots.append(Plot(x, y, marks, caption))
    nominal, marks = (
        np.array([0.2, 0.4, 0.5, 0.6, 0.8, 0.9, 0.95]),
        [Mark("dashes", [0, 100], [0, 100], GREY)],
    )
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
