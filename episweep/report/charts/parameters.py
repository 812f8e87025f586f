"""Charts along a sweep's parameters. `epsilons` has a threshold for each position of the slider."""

import datetime as dt
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.tables import Row, plain
from episweep.questions.profiles import Profile
from episweep.report.draw.plot import (
    EPOCH,
    GREEN,
    GREY,
    ORANGE,
    RED,
    Cells,
    ChartAxis,
    Mark,
    Plot,
    Shape,
    times,
)
from episweep.study.space.lattice import Lattice

_MOST_CELLS = 100  # along one side of a map


def _along(lattice: Lattice, name: str, values: Any) -> Floats:
    return times(lattice.start, values) + 1 if name in lattice.dated else np.asarray(values)


def _axis(lattice: Lattice, name: str) -> ChartAxis:
    values = lattice.axes[name]
    steps = np.diff(values)
    dated = name in lattice.dated
    steps_grow = len(steps) > 1 and steps[-1] > 3 * steps[0]
    log = not dated and values[0] > 0 and steps_grow
    return ChartAxis(name, bool(log), dated)


def profile(
    lattice: Lattice,
    name: str,
    profiled: Profile,
    epsilons: Sequence[float],
    shown: int = 0,
    truth: float | None = None,
) -> Plot:
    x = _along(lattice, name, lattice.axes[name])
    error = np.where(np.isfinite(profiled.error), profiled.error, np.nan)
    marks = [Mark("line", x, error), *([Mark("dots", x, error)] if len(x) <= 25 else [])]
    y = ChartAxis("least error", log=bool(0 < 20 * np.fmin.reduce(error) < np.fmax.reduce(error)))
    if np.isfinite(error).any():
        least = int(np.nanargmin(error))
        most = np.nanmax(error)
        marks.append(Mark("best", x[least], error[least], ORANGE))
        if epsilons[shown] < 1e6 * max(abs(most), 1e-300):
            positions = [(None, epsilon) for epsilon in epsilons]
            marks.append(Mark("dashes", None, epsilons[shown], GREY, positions=positions))
            top = max(most, epsilons[shown])
            margin = 0.06 * (top - error[least] or 1)
            y = replace(y, high=1.3 * top if y.log else top + margin)
    if truth is not None:
        marks.append(Mark("dashes", _along(lattice, name, truth), None, GREEN))
    return Plot(_axis(lattice, name), y, marks, f"Least error along {name}", small=True)


def pair_map(
    lattice: Lattice,
    pair: Sequence[str],
    profiled: Profile,
    likelihood: bool,
    epsilons: Sequence[float],
    shown: int = 0,
) -> Plot:
    """Draw the least error over the other axes, with the accepted cells outlined."""
    error = profiled.error
    edges = []
    for place, name in enumerate(pair):  # a long axis shows the least of neighbouring values
        merged = math.ceil(error.shape[place] / _MOST_CELLS)
        starts = np.arange(0, error.shape[place], merged)
        error = np.minimum.reduceat(error, starts, place)
        edges.append(_cell_edges(lattice, name)[[*starts, -1]])
    x, y = edges
    error = error.T
    valid = np.isfinite(error).any()
    values = np.maximum(error + (1 - error.min() if likelihood and valid else 0), 1e-12)
    least = most = 1.0
    if valid:
        least = float(values.min())
        most = min(float(values[np.isfinite(values)].max()), 10 * least)
    label = "1 + error above the best" if likelihood else "least error"
    outlines = [_outline(error < epsilon, x, y) for epsilon in epsilons]
    across = replace(_axis(lattice, pair[0]), low=x[0], high=x[-1])
    up = replace(_axis(lattice, pair[1]), low=y[0], high=y[-1])
    outline = Mark("line", *outlines[shown], RED, positions=outlines)
    cells = Cells(x, y, values, least, max(most, least * 1.01), label)
    return Plot(across, up, [outline], cells=cells)


def _outline(accepted: np.typing.NDArray[np.bool_], x: Floats, y: Floats) -> Shape:
    inside = np.pad(accepted, 1)
    lines = []
    upright = inside[1:-1, 1:] != inside[1:-1, :-1]
    level = inside[1:, 1:-1] != inside[:-1, 1:-1]
    for borders, along, at, order in ((upright.T, y, x, -1), (level, x, y, 1)):
        rows, ends = np.nonzero(np.diff(borders, prepend=False, append=False))
        points = np.full((2, len(rows) // 2, 3), np.nan)  # a straight run is one line
        points[:, :, :2] = np.reshape([along[ends], at[rows]], (2, -1, 2))
        lines.append(points.reshape(2, -1)[::order])
    across, up = np.hstack(lines)
    return across, up


def _cell_edges(lattice: Lattice, name: str) -> Floats:
    log = _axis(lattice, name).log
    values = lattice.axes[name]
    scaled = np.log(values) if log else values
    middles = (scaled[1:] + scaled[:-1]) / 2
    first = 2 * scaled[0] - middles[0]
    last = 2 * scaled[-1] - middles[-1]
    edges = np.concatenate([[first], middles, [last]])
    return _along(lattice, name, np.exp(edges) if log else edges)


def _placed(cells: Sequence[Any]) -> tuple[Floats, bool]:
    """Numbers or dates as places on an axis, and whether they are dates."""
    cells = [plain(cell) for cell in cells]
    if any(isinstance(cell, str) for cell in cells):
        cells = [cell and (dt.date.fromisoformat(cell[:10]) - EPOCH).days for cell in cells]
        return np.array(cells, float), True
    return np.array(cells, float), False


def drift(rows: Sequence[Row], name: str) -> Plot:
    x, by_date = _placed([row["fit_until"] for row in rows])
    y, dated = _placed([row[name] for row in rows])
    is_wide = not dated and bool(0 < 30 * y.min() < y.max())
    return Plot(
        ChartAxis("last fitted date", dated=by_date),
        ChartAxis(name, is_wide, dated),
        [Mark("line", x, y), Mark("dots", x, y)],
        f"{name} as the window grows",
        small=True,
    )


def recovery(name: str, pairs: Sequence[tuple[Any, Any]]) -> Plot:
    """Draw each region's best fit against its true value."""
    (x, dated), (y, _) = map(_placed, zip(*pairs, strict=True))
    ends = np.array([np.nanmin([x, y]), np.nanmax([x, y])])
    log = not dated and bool(0 < 30 * ends[0] < ends[1])
    return Plot(
        ChartAxis(f"true {name}", log, dated),
        ChartAxis("best fit", log, dated),
        [Mark("dashes", ends, ends, GREY), Mark("best", x, y, opacity=0.5)],
        f"The best fit's {name} against the truth",
        small=True,
    )
