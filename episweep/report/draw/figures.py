"""Charts on Matplotlib axes."""

from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from episweep.report.draw.plot import (
    EPOCH,
    GREY,
    INK,
    Cells,
    ChartAxis,
    Mark,
    MarkKind,
    Plot,
    short,
)

_STYLES: dict[MarkKind, dict[str, Any]] = {
    "line": {"lw": 1.6},
    "dashes": {"lw": 1, "ls": "--"},
    "bars": {"lw": 3, "solid_capstyle": "butt"},
    "dots": {"ls": "", "marker": "o", "ms": 3, "mew": 0},
    "squares": {"ls": "", "marker": "s", "ms": 2.6, "mew": 0},
    "best": {"ls": "", "marker": "o", "ms": 6, "mec": INK, "mew": 0.6, "clip_on": False},
}


def new_figure(title: str, size: tuple[float, float] = (6.4, 4.2)) -> Figure:
    figure = Figure(size, layout="constrained")
    figure.suptitle(title, parse_math=False, fontsize=11)
    return figure


def draw(axes: Axes, plot: Plot) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9, length=3, color=GREY)
    if plot.cells:
        _cells(axes, plot, plot.cells)
    for mark in plot.marks:
        _mark(axes, plot, mark)
    _axis(axes, "x", plot.x, 3 if plot.small else 5)
    _axis(axes, "y", plot.y, 3 if plot.small else 5)
    if any(mark.label for mark in plot.marks):  # above the plot, where it hides nothing
        options = {"frameon": False, "handlelength": 1.3, "columnspacing": 0.9, "borderaxespad": 0}
        legend = axes.legend(
            loc="lower left", bbox_to_anchor=(0, 1), ncols=3, fontsize=8.5, **options
        )
        for text in legend.get_texts():
            text.set_parse_math(False)


def _along(axis: ChartAxis, values: Any) -> Any:
    if not axis.dated or values is None:
        return values
    return np.datetime64(EPOCH) + (np.asarray(values) * 86400).astype("timedelta64[s]")


def _mark(axes: Axes, plot: Plot, mark: Mark) -> None:
    x = _along(plot.x, mark.x)
    y = _along(plot.y, mark.y)
    look: dict[str, Any] = {"color": mark.colour, "alpha": mark.opacity, "label": mark.label}
    look |= _STYLES.get(mark.kind, {"lw": 0})
    if mark.kind == "band":
        axes.fill_between(x, *y, **look)
    elif x is None:
        axes.axhline(y, **look)
    elif y is None:
        axes.axvline(x, **look)
    else:
        axes.plot(x, y, **look)


def _cells(axes: Axes, plot: Plot, cells: Cells) -> None:
    x = _along(plot.x, cells.x)
    y = _along(plot.y, cells.y)
    values = np.ma.masked_invalid(cells.values)
    norm = LogNorm(cells.least, cells.most)
    mesh = axes.pcolormesh(x, y, values, cmap="cividis_r", norm=norm, rasterized=True)
    bar = axes.figure.colorbar(mesh, cax=axes.inset_axes((1.03, 0, 0.04, 1)), extend="max")
    places = np.geomspace(cells.least, cells.most, 4)
    bar.set_ticks(list(places), labels=[f"{x:.3g}" for x in places], fontsize=9)
    bar.minorticks_off()
    bar.set_label(cells.label, fontsize=9.5)


def _axis(axes: Axes, which: str, axis: ChartAxis, ticks: int) -> None:
    line = getattr(axes, f"{which}axis")
    line.set_label_text(axis.label, fontsize=9.5, parse_math=False)
    if axis.log:
        getattr(axes, f"set_{which}scale")("log")
    getattr(axes, f"set_{which}lim")(_along(axis, axis.low), _along(axis, axis.high))
    low, high = sorted(line.get_view_interval())
    if axis.names is not None:
        line.set_ticks(range(len(axis.names)), axis.names, parse_math=False)
    elif axis.dated:
        line.set_major_locator(dates.AutoDateLocator(minticks=2, maxticks=ticks + 2))
        line.set_major_formatter(dates.DateFormatter("%b %Y" if high - low > 300 else "%d %b"))
    else:
        if axis.log and high > 4 * low:
            subs = (1,) if high > 30 * low else (1, 3)
            line.set_major_locator(ticker.LogLocator(subs=subs, numticks=ticks + 1))
        else:
            line.set_major_locator(ticker.MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10]))
        line.set_minor_locator(ticker.NullLocator())
        line.set_major_formatter(ticker.FuncFormatter(short))
