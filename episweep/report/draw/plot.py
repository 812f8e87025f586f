"""A chart as plain data. `svg` draws it for a page, and `figures` for Matplotlib."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.ticks import Tick

# Okabe and Ito's palette, which stays distinct for colour-blind readers.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
INK = "#1a1a1a"
GREY = "#6b6b6b"
PALETTE = (BLUE, RED, GREEN, ORANGE, "#CC79A7", "#56B4E9")

EPOCH = dt.date(1970, 1, 1)  # a dated axis counts days from here

MarkKind = Literal["line", "dashes", "band", "bars", "dots", "squares", "best"]
Shape = tuple[Any, Any]  # x and y; a band's y has two rows. NaN breaks a line.


@dataclass(frozen=True)
class ChartAxis:
    label: str
    log: bool = False
    dated: bool = False
    low: float | None = None  # by default, as far as the marks reach
    high: float | None = None
    names: Sequence[str] | None = None  # in place of the numbers 0, 1, …


@dataclass(frozen=True)
class Mark:
    """A line whose x is None runs across the chart, and one whose y is None runs up it."""

    kind: MarkKind
    x: Any
    y: Any
    colour: str = BLUE
    label: str = ""
    opacity: float = 1
    positions: Sequence[Shape] = ()  # what it becomes at each position of the page's slider


@dataclass(frozen=True)
class Cells:
    """A map of values, on a log scale from `least` to `most`."""

    x: Floats  # the cells' edges
    y: Floats
    values: Floats  # [y, x]
    least: float
    most: float
    label: str


@dataclass
class Plot:
    x: ChartAxis
    y: ChartAxis
    marks: list[Mark] = field(default_factory=list)
    caption: str = ""
    small: bool = False
    cells: Cells | None = None


def times(start: dt.date, days: Any) -> Floats:
    """Return where these days lie on a `time_axis`."""
    zero: int = start.number if isinstance(start, Tick) else (start - EPOCH).days
    return np.asarray(np.add(days, zero), float)


def time_axis(start: dt.date, first: int, last: int) -> ChartAxis:
    low, high = times(start, [first, last])
    if isinstance(start, Tick):
        return ChartAxis("time", low=low, high=high)
    ends = [start + dt.timedelta(days=int(day)) for day in (first, last)]
    years = dict.fromkeys(str(date.year) for date in ends)
    return ChartAxis(f"date ({'–'.join(years)})", dated=True, low=low, high=high)


def short(value: float, _: Any = None) -> str:
    for size, suffix in ((1e9, "B"), (1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1000 * size:
            return f"{value / size:.4g}{suffix}"
    return f"{value:.4g}"
