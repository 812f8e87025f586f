"""Charts of a posterior. They are green, so that none passes for an accepted set's blue."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from episweep.analysis.draws import CREDIBLE, Draws
from episweep.analysis.paths import traced
from episweep.analysis.predictive import Predictive
from episweep.report.charts import greatest, later_marks, thinned_days
from episweep.report.drawing import GREEN, GREY, INK, ChartAxis, Mark, Plot, time_axis, times
from episweep.report.views import View
from episweep.study.arrays import Floats
from episweep.study.priors import Prior

_MOST_PAIRS = 10
_SAMPLE, _RT_SAMPLE, _SCATTERED = 1000, 200, 400
_MOST_DAYS = 250  # along a curve


def prior_and_posterior(name: str, prior: Prior, draws: Draws) -> Plot:
    """Each is scaled to its own peak, since a posterior may be a thousand times as narrow."""
    values = draws[name].ravel()
    low, high = np.quantile(values, [0.001, 0.999])
    reach = prior.quantile(np.array([0.02, 0.98]))
    ends = (
        min(low, max(reach[0], low - 6 * (high - low))),
        max(high, min(reach[1], high + 6 * (high - low))),
    )
    log = bool(ends[0] > 0 and high > 30 * low)
    spaced = np.geomspace if log else np.linspace
    x, edges = spaced(ends[0], ends[1], 100), spaced(low, high, 31)
    heights, counts = (
        np.exp(prior.log_density(x)) * (x if log else 1),
        np.histogram(values, edges)[0],
    )
    bars = np.array([np.zeros(2 * len(counts)), counts.repeat(2) / counts.max()])
    marks = [
        Mark("dashes", x, heights / heights[np.isfinite(heights)].max(), GREY),
        Mark("band", edges.repeat(2)[1:-1], bars, GREEN, opacity=0.7),
    ]
    y = ChartAxis("", low=0, high=1.1, names=())
    return Plot(ChartAxis(name, log), y, marks, f"Prior and posterior of {name}", small=True)


def pairs(priors: Mapping[str, Prior], draws: Draws) -> list[Plot]:
    """Draws of each pair; of many pairs, those that go together most."""
    points = draws.points(_SCATTERED)

    def strength(pair: tuple[str, str]) -> float:
        return abs(float(np.corrcoef(points[pair[0]], points[pair[1]])[0, 1]))

    strongest = sorted(combinations(priors, 2), key=strength, reverse=True)[:_MOST_PAIRS]
    return [replace(scatter(points, *pair), small=True) for pair in strongest]


def scatter(points: Mapping[str, Floats], x: str, y: str) -> Plot:
    across, up = (ChartAxis(n, bool(0 < 30 * points[n].min() < points[n].max())) for n in (x, y))
    dots = Mark("dots", points[x], points[y], GREEN, opacity=0.5)
    return Plot(across, up, [dots], f"Posterior draws of {x} and {y}")


def over_time(draws: Draws, name: str, days: Floats, values: Floats) -> Plot:
    """`values` is [day, draw]."""
    study = draws.cube.study
    low, lower, median, upper, high = np.quantile(values, [0.025, 0.25, 0.5, 0.75, 0.975], axis=1)
    x, last = times(study.start, days), study.window(draws.cube.region)[-1]
    marks = [
        Mark("band", x, np.array([low, high]), GREEN, "95 % credible", 0.18),
        Mark("band", x, np.array([lower, upper]), GREEN, "50 %", 0.4),
        Mark("line", x, median, GREEN),
        Mark("dashes", times(study.start, last), None, GREY),
    ]
    return Plot(time_axis(study.start, 0, study.horizon), ChartAxis(name), marks)


def trajectory(draws: Draws, name: str) -> Plot:
    """Any curve of the model. Each day of Rt costs an eigenvalue problem, so it gets few draws."""
    study, size = draws.cube.study, _RT_SAMPLE if name == "Rt" else _SAMPLE
    curves = traced(draws.cube.kernel(), draws.points(size), [name], study.horizon)[name]
    days = thinned_days(study.horizon, _MOST_DAYS)
    plot = over_time(draws, name, days.astype(float), curves[days, 1:])
    plot.caption = f"{name} over time. The data ends at the upright dashed line."
    if name == "Rt":
        plot.marks.append(Mark("dashes", None, 1, GREY))
        plot.caption = "The reproduction number over time. Above 1, the epidemic grows."
    return plot


def projection(draws: Draws, view: View, later: Floats | None = None) -> Plot:
    """The data, the fit, and what follows up to the horizon."""
    study, window = draws.cube.study, draws.cube.study.window(draws.cube.region)
    found = Predictive.of(draws, view.name, _SAMPLE, study.horizon)
    spans = found.days - found.before
    shown = np.flatnonzero(found.days >= view.target.days[0])
    shown = shown[thinned_days(len(shown) - 1, _MOST_DAYS)]
    marks = _bands(
        found,
        shown,
        times(study.start, found.days[shown]),
        view.period / spans[shown] if view.period else 1,
    )
    data, more = view.data()[window], later_marks(draws.cube, view, later)
    # A wide projection must not flatten the data.
    top = min(greatest(marks[0].y, data), 3 * greatest(marks[-1].y, data))
    marks += [
        Mark("dots", times(study.start, window), data, INK, "data"),
        Mark("dashes", times(study.start, window[-1]), None, GREY),
        *more,
    ]
    top = greatest(np.array(top), *(mark.y for mark in more))
    low = -greatest(-marks[0].y, -data, default=0)
    return Plot(
        time_axis(study.start, found.days[shown[0]] - 1, study.horizon),
        ChartAxis(view.label, low=1.05 * low, high=1.05 * top),
        marks,
        "The data, the fit and, after the dashed line, the projection.",
    )


def _bands(found: Predictive, rows: Any, x: Floats, scale: Any) -> list[Mark]:
    """`scale` brings irregular reports to the usual period."""
    marks = []
    for curves, opacity, text in (
        (found.reported, 0.18, "95 % predictive"),
        (found.expected, 0.4, "95 % credible"),
    ):
        low, median, high = np.quantile(curves[rows, 1:], CREDIBLE, axis=1) * scale
        marks.append(Mark("band", x, np.array([low, high]), GREEN, text, opacity))
    return [*marks, Mark("line", x, median, GREEN)]


def predictive(draws: Draws, view: View) -> Plot:
    study = draws.cube.study
    last = study.window(draws.cube.region)[-1]
    found = Predictive.of(draws, view.name, _SAMPLE, last, as_reported=True)
    fitted = np.isin(found.days, view.target.days)
    days, observed = found.days[fitted], view.target.values[found.days[fitted]]
    spans = (found.days - found.before)[fitted]
    scale, x = view.period / spans if view.period else 1, times(study.start, days)
    marks = [*_bands(found, fitted, x, scale), Mark("dots", x, observed * scale, INK, "data")]
    caption = f"About 19 of 20 reports of {view.name} should lie in the predictive band."
    return Plot(
        time_axis(study.start, days[0] - 1, days[-1] + 1), ChartAxis(view.label), marks, caption
    )
