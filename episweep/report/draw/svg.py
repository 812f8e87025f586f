"""Charts as SVG inside a page. It is written directly, as Matplotlib takes fifty times as long."""

import datetime as dt
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from markupsafe import Markup, escape

from episweep.core.arrays import Floats
from episweep.report.draw.plot import EPOCH, Cells, ChartAxis, Mark, Plot, short

# Coordinates are whole numbers, at about two to a pixel.
_WIDE = (920, 600)
_SMALL = (460, 390)
_THUMBNAIL = (320, 150)
_LEFT = 128
_BOTTOM = 96
_RIGHT = 36
_LETTER = 13
_ROW = 34
# Matplotlib's cividis, reversed.
_SHADES = ("#fee838", "#dac856", "#b6a96f", "#928c78", "#727274", "#535a6d", "#273e6e", "#00224e")


@dataclass(frozen=True)
class _Scale:
    axis: ChartAxis
    low: float
    high: float
    length: int
    upward: bool

    @classmethod
    def of(cls, axis: ChartAxis, values: list[Any], length: int, upward: bool) -> "_Scale":
        every = np.concatenate([[], *(np.ravel(x) for x in values if x is not None)])
        every = every[np.isfinite(every) & ((every > 0) | (not axis.log))]
        ends = np.array([every.min(), every.max()] if len(every) else [1.0, 1.0])
        forward, back = (np.log, np.exp) if axis.log else (np.asarray, np.asarray)
        margin = 0.04 * np.ptp(forward(ends)) or 0.1 * abs(forward(ends)[0]) or 1
        low, high = back(forward(ends) + np.array([-margin, margin]))
        low = low if axis.low is None else axis.low
        high = high if axis.high is None else axis.high
        return cls(axis, low, high if high != low else low + 1, length, upward)

    def __call__(self, values: Any) -> Any:
        low = self.low
        high = self.high
        values = np.asarray(values, float)
        if self.axis.log:
            low = math.log(low)
            high = math.log(high)
            values = np.log(np.maximum(values, 1e-300))
        share = np.clip((values - low) / (high - low), -1, 2)
        return np.round(self.length * (1 - share if self.upward else share))

    def ticks(self, most: int) -> list[tuple[float, str]]:
        axis = self.axis
        low, high = sorted((self.low, self.high))
        if axis.names is not None:
            return list(enumerate(axis.names))
        if axis.dated:
            return _date_ticks(low, high, most)
        if axis.log and high > 8 * low:
            powers = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
            multiples = (1,) if high > 100 * low else (1, 3)
            places = np.outer(10.0**powers, multiples).ravel()
            places = places[(places >= low) & (places <= high)]
            stride = math.ceil(len(places) / (most + 1))
            return [(x, short(x)) for x in places[::stride]]
        unit = 10.0 ** math.floor(math.log10((high - low) / most))
        steps = [multiple * unit for multiple in (1, 2, 2.5, 5, 10, 20)]
        step = next(step for step in steps if (high - low) / step <= most)
        counts = np.arange(math.ceil(low / step), math.floor(high / step) + 1)
        places = step * counts + 0.0  # which turns -0 into 0
        distinct = len(set(map(short, places))) == len(places)
        return [(x, short(x) if distinct else f"{x:.10g}") for x in places]


def _date_ticks(low: float, high: float, most: int) -> list[tuple[float, str]]:
    first, last = (EPOCH + dt.timedelta(days=x) for x in (math.ceil(low), math.floor(high)))
    if high - low <= 28 * most:
        step = next(x for x in (1, 2, 3, 7, 14, 21, 28) if (high - low) / x <= most)
        offsets = range(0, (last - first).days + 1, step)
        days = [first + dt.timedelta(days=offset) for offset in offsets]
    else:
        needed = (high - low) / 30 / most
        whole_years = 12 * math.ceil(needed / 12)
        step = next((months for months in (1, 2, 3, 6) if months >= needed), whole_years)
        months = range(12 * first.year + first.month - 1, 12 * last.year + last.month)
        ticks = [divmod(month, 12) for month in months if month % step == 0]
        days = [dt.date(year, month + 1, 1) for year, month in ticks]
    form = "%b %Y" if high - low > 300 else "%d %b"
    return [((day - EPOCH).days, day.strftime(form)) for day in days if day >= first]


def _through(x: Floats, y: Floats) -> str:
    steps = np.column_stack([np.diff(x), np.diff(y)]).astype(int).ravel().tolist()
    return f"M{x[0]:.0f} {y[0]:.0f}l{' '.join(map(str, steps or [0, 0]))}".replace(" -", "-")


def _path(kind: str, x: Any, y: Any, across: _Scale, up: _Scale) -> str:
    if x is None:
        return f"M0 {up(y):.0f}H{across.length}" if np.isfinite(y) else ""
    if y is None:
        return f"M{across(x):.0f} 0V{up.length}"
    x = across(np.atleast_1d(x))
    y = up(np.atleast_2d(y))
    known = np.isfinite(x) & np.isfinite(y).all(axis=0)
    if kind not in ("line", "dashes", "bars", "band"):
        return "".join(f"M{a:.0f} {b:.0f}h0" for a, b in zip(x[known], y[0, known], strict=True))
    runs = np.flatnonzero(np.diff(known, prepend=False, append=False)).reshape(-1, 2)
    if kind == "band":
        outlines = []
        for first, stop in runs:
            along = x[first:stop]
            lower, upper = y[:2, first:stop]
            outlines.append(_through(np.append(along, along[::-1]), np.append(lower, upper[::-1])))
        return "".join(outlines)
    return "".join(_through(x[a:b], y[0, a:b]) for a, b in runs)


def _mark(mark: Mark, path: str, positions: str = "") -> str:
    paint = "fill" if mark.kind == "band" else "stroke"
    more = f' data-positions="{positions}"' if positions else ""
    more += f' opacity="{mark.opacity}"' if mark.opacity < 1 else ""
    return f'<path class="{mark.kind}" {paint}="{mark.colour}" d="{path}"{more}/>'


def _text(x: float, y: float, text: str, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}"{more}>{escape(text)}</text>'


def _legend(plot: Plot, width: int) -> tuple[str, int]:
    """Return the legend and its height. It stands above the plot, where it hides nothing."""
    parts = []
    x = _LEFT
    y = 20
    for mark in (mark for mark in plot.marks if mark.label):
        room = 60 + _LETTER * len(mark.label)
        if x + room > width and x > _LEFT:
            x = _LEFT
            y = y + _ROW
        samples = {"band": f"M{x} {y - 9}h30v18h-30", "line": f"M{x} {y}h30"}
        sample = samples.get(
            "line" if mark.kind in ("dashes", "bars") else mark.kind, f"M{x + 18} {y}h0"
        )
        parts += [_mark(mark, sample), _text(x + 38, y + 8, mark.label, "start")]
        x += room
    if plot.cells:
        cells = plot.cells
        x = _LEFT + _LETTER * len(plot.cells.label) + 110
        parts.append(_text(x - 10, y + 8, f"{cells.label}: {cells.least:.3g}", "end"))
        parts += [
            f'<path fill="{c}" d="M{x + 24 * i} 11h24v18h-24"/>' for i, c in enumerate(_SHADES)
        ]
        parts.append(_text(x + 24 * len(_SHADES) + 10, y + 8, f"{cells.most:.3g}+", "start"))
    return "".join(parts), y + 30 if parts else 20


def _cells(cells: Cells, across: _Scale, up: _Scale) -> Iterator[str]:
    """Yield a path for each shade, in which equal neighbours are one rectangle."""
    share = np.log(cells.values / cells.least) / np.log(cells.most / cells.least)
    shades = np.where(np.isfinite(share), np.clip(share * len(_SHADES), 0, len(_SHADES) - 1), -1)
    x = across(cells.x).astype(int).tolist()
    y = up(cells.y).astype(int).tolist()
    paths: dict[int, list[str]] = {}
    for i, row in enumerate(shades.astype(int)):
        cuts = [0, *(np.flatnonzero(np.diff(row)) + 1).tolist(), len(row)]
        for a, b in pairwise(cuts):
            rectangle = f"M{x[a]} {y[i]}H{x[b]}V{y[i + 1]}H{x[a]}"
            paths.setdefault(row[a], []).append(rectangle)
    for shade in sorted(paths.keys() - {-1}):
        yield f'<path class="cells" fill="{_SHADES[shade]}" d="{"".join(paths[shade])}"/>'


def render(plot: Plot) -> Markup:
    width, height = _SMALL if plot.small else _WIDE
    longest = max(map(len, plot.y.names or ()), default=0)
    left = max(_LEFT, _LETTER * longest + 24)
    legend, top = _legend(plot, width)
    if plot.y.names:
        height = top + _BOTTOM + 50 * len(plot.y.names)
    shapes = [
        shape for m in plot.marks for shape in ((m.x, m.y), *m.positions) if shape[0] is not None
    ]
    across = _Scale.of(plot.x, [x for x, _ in shapes], width - left - _RIGHT, upward=False)
    up = _Scale.of(plot.y, [y for _, y in shapes], height - top - _BOTTOM, upward=True)
    inside = list(_cells(plot.cells, across, up)) if plot.cells else []
    for mark in plot.marks:
        positions = "|".join(_path(mark.kind, *shape, across, up) for shape in mark.positions)
        inside.append(_mark(mark, _path(mark.kind, mark.x, mark.y, across, up), positions))
    floor = top + up.length
    frame = f"M{left} {top}V{floor}h{across.length}"
    texts = []
    for place, name in across.ticks((2 if plot.x.dated or plot.x.log else 3) if plot.small else 5):
        frame += f"M{left + across(place):.0f} {floor}v8"
        middle = min(left + across(place), width - 0.58 * _LETTER * len(name))  # or it is cut off
        texts.append(_text(middle, floor + 36, name))
    for place, name in up.ticks(4 if plot.small else 5):
        frame += f"M{left} {top + up(place):.0f}h-8"
        texts.append(_text(left - 14, top + up(place) + 8, name, "end"))
    texts.append(_text(left + across.length / 2, height - 18, plot.x.label))
    texts.append(_text(-top - up.length / 2, 24, plot.y.label, more=' transform="rotate(-90)"'))
    return Markup(
        f'<svg viewBox="0 0 {width} {height}" role="img" aria-label="{escape(plot.caption)}">'
        f'<svg x="{left}" y="{top}" width="{across.length}" height="{up.length}">{"".join(inside)}'
        f'</svg><path class="frame" d="{frame}"/>{"".join(texts)}{legend}</svg>'
    )


def thumbnail(plot: Plot, label: str, key: str) -> Markup:
    """Draw a chart without axes, in under a kilobyte: only its top value and its ends are named.

    Another place in the page may show it again, by `key`.
    """
    width, height = _THUMBNAIL
    across = _Scale.of(plot.x, [], width, upward=False)
    up = _Scale.of(plot.y, [], height - 2 * _LETTER - 2, upward=True)
    inside = []
    for mark in plot.marks:
        if mark.kind == "dots" and len(mark.x) > 1:
            mark = replace(mark, kind="line")
        inside.append(_mark(mark, _path(mark.kind, mark.x, mark.y, across, up)))
    first, last = (_end_text(plot.x, end) for end in (across.low, across.high))
    texts = [
        _text(2, 18, short(float(f"{up.high:.2g}")), "start"),
        _text(0, height - 4, first, "start"),
        _text(width, height - 4, last, "end"),
    ]
    return Markup(
        f'<svg viewBox="0 0 {width} {height}" role="img" aria-label="{escape(label)}">'
        f'<g id="{escape(key)}"><svg height="{up.length}">{"".join(inside)}</svg>'
        f'<path class="frame" d="M0 {up.length}h{width}"/>{"".join(texts)}</g></svg>'
    )


def _end_text(axis: ChartAxis, value: float) -> str:
    return f"{EPOCH + dt.timedelta(days=value):%d %b}" if axis.dated else short(value)
