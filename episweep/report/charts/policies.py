"""The charts of a best policy: its epidemic, and its frontier."""

import datetime as dt
from collections.abc import Sequence

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.tables import Row
from episweep.decisions.policies.saved import SavedPolicy
from episweep.decisions.scenarios.saved import SavedScenarios
from episweep.report.charts import scenarios
from episweep.report.draw.plot import BLUE, EPOCH, RED, ChartAxis, Mark, Plot
from episweep.study.schema import Study


def epidemic(study: Study, saved: SavedPolicy) -> Plot:
    plot = scenarios.chart(study, SavedScenarios([], saved.chart))
    plot.caption = "The epidemic under the best policy, and without it: medians and 95 % intervals."
    return plot


def frontier(saved: SavedPolicy) -> Plot:
    assert saved.frontier
    name = list(saved.frontier[0])[1]
    x, x_is_dated = _column(saved.frontier, name)
    objective, y_is_dated = _column(saved.frontier, "objective")
    error = np.array([row["se"] for row in saved.frontier], float)
    is_met = np.array([row.get("limits_met", True) for row in saved.frontier])
    within = np.where(is_met, objective, np.nan)
    band = np.array([within - 2 * error, within + 2 * error])
    marks = [
        Mark("band", x, band, BLUE, opacity=0.2),
        Mark("line", x, within, BLUE),
        Mark("dots", x[is_met], objective[is_met], BLUE),
    ]
    if not is_met.all():
        marks.append(Mark("squares", x[~is_met], objective[~is_met], RED, "outside the limits"))
    y = ChartAxis(saved.objective.partition(" ")[2][:40], dated=y_is_dated)
    caption = f"The best that can be had at each value of {name}, with two Monte Carlo errors."
    return Plot(ChartAxis(name[:60], dated=x_is_dated), y, marks, caption)


def _column(rows: Sequence[Row], name: str) -> tuple[Floats, bool]:
    """Return a column as numbers, and whether those stand for dates."""
    cells = [row[name] for row in rows]
    is_dated = any(isinstance(cell, str) for cell in cells)
    return np.array(list(map(_as_number, cells)), float), is_dated


def _as_number(cell: str | float | None) -> float | None:
    return (dt.date.fromisoformat(cell) - EPOCH).days if isinstance(cell, str) else cell
