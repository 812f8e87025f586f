"""Charts of a posterior. They are green, so that none passes for an accepted set's blue."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from episweep.core.arrays import Floats
from episweep.ensembles.draws import Draws
from episweep.ensembles.ensemble import CREDIBLE
from episweep.ensembles.predictive import report_ends
from episweep.ensembles.trajectories import quantiles_by_row
from episweep.kernels.numeric import validity
from episweep.report.charts.fan import OF_POSTERIOR, fan, fan_of
from episweep.report.charts.fits import greatest, later_marks, thinned_days
from episweep.report.charts.views import View
from episweep.report.draw.plot import GREEN, GREY, INK, ChartAxis, Mark, Plot, time_axis, times
from episweep.study.space.priors import Prior

_MOST_PAIRS = 10
_SAMPLE = 1000
_RT_SAMPLE = 200
_SCATTERED = 400
_MOST_DAYS = 250  # along a curve


def prior_and_posterior(name: str, prior: Prior, draws: Draws) -> Plot:
    """Draw both, each scaled to its own peak, since a posterior may be a thousand times as
    narrow."""
    values = draws[name].ravel()
    low, high = np.quantile(values, [0.001, 0.999])
    reach = prior.quantile(np.array([0.02, 0.98]))
    margin = 6 * (high - low)
    left = min(low, max(reach[0], low - margin))
    right = max(high, min(reach[1], high + margin))
    log = bool(left > 0 and high > 30 * low)
    spaced = np.geomspace if log else np.linspace
    x = spaced(left, right, 100)
    edges = spaced(low, high, 31)
    heights = np.exp(prior.log_density(x)) * (x if log else 1)
    counts = np.histogram(values, edges)[0]
    bars = np.array([np.zeros(2 * len(counts)), counts.repeat(2) / counts.max()])
    peak = heights[np.isfinite(heights)].max()
    marks = [
        Mark("dashes", x, heights / peak, GREY),
        Mark("band", edges.repeat(2)[1:-1], bars, GREEN, opacity=0.7),
    ]
    y = ChartAxis("", low=0, high=1.1, names=())
    return Plot(ChartAxis(name, log), y, marks, f"Prior and posterior of {name}", small=True)


def pairs(priors: Mapping[str, Prior], draws: Draws) -> list[Plot]:
    """Scatter the draws of each pair; of many pairs, those that go together most."""
    points = draws.ensemble.first(_SCATTERED).points

    def strength(pair: tuple[str, str]) -> float:
        first, second = pair
        return abs(float(np.corrcoef(points[first], points[second])[0, 1]))

    strongest = sorted(combinations(priors, 2), key=strength, reverse=True)[:_MOST_PAIRS]
    return [replace(scatter(points, *pair), small=True) for pair in strongest]


def scatter(points: Mapping[str, Floats], x: str, y: str) -> Plot:
    def axis(name: str) -> ChartAxis:
        values = points[name]
        return ChartAxis(name, log=bool(0 < 30 * values.min() < values.max()))

    dots = Mark("dots", points[x], points[y], GREEN, opacity=0.5)
    return Plot(axis(x), axis(y), [dots], f"Posterior draws of {x} and {y}")


def over_time(draws: Draws, name: str, days: Floats, values: Floats) -> Plot:
    """`values` is [day, draw]."""
    study = draws.cube.study
    last = study.window(draws.cube.region)[-1]
    marks = fan_of(times(study.start, days), values, OF_POSTERIOR, GREEN)
    marks.append(Mark("dashes", times(study.start, last), None, GREY))
    return Plot(time_axis(study.start, 0, study.horizon), ChartAxis(name), marks)


def trajectory(draws: Draws, name: str) -> Plot:
    """Draw any curve of the model.

    Each day of Rt costs an eigenvalue problem, so it gets few draws.
    """
    study = draws.cube.study
    size = _RT_SAMPLE if name == "Rt" else _SAMPLE
    curves = draws.ensemble.first(size).trace([name])[name]
    days = thinned_days(study.horizon, _MOST_DAYS)
    plot = over_time(draws, name, days.astype(float), curves[days])
    plot.caption = f"{name} over time. The data ends at the upright dashed line."
    if name == "Rt":
        plot.marks.append(Mark("dashes", None, 1, GREY))
        plot.caption = "The reproduction number over time. Above 1, the epidemic grows."
    return plot


def projection(draws: Draws, view: View, later: Floats | None = None) -> Plot:
    """Draw the data, the fit, and what follows up to the horizon."""
    study = draws.cube.study
    window = draws.cube.study.window(draws.cube.region)
    ensemble = draws.ensemble.first(_SAMPLE)
    traced = [ensemble.trace([view.name], noise=True), ensemble.expected_reports([view.name])]
    scale: Any = 1
    if study.loss.of_new_counts(view.name):
        ends = report_ends(ensemble.kernel, view.name, study.horizon)
        traced = [curves.over(ends, [view.name]) for curves in traced]
        scale = view.period / np.diff(ends)[:, None]  # irregular reports, in the usual period
    shown = np.flatnonzero(traced[0].days >= view.target.days[0])
    shown = shown[thinned_days(len(shown) - 1, _MOST_DAYS)]
    days = traced[0].days[shown]
    reported, expected = (curves[view.name] * scale for curves in traced)
    marks = _bands(times(study.start, days), reported[shown], expected[shown])
    data = view.data()[window]
    more = later_marks(draws.cube, view, later)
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
        time_axis(study.start, days[0] - 1, study.horizon),
        ChartAxis(view.label, low=1.05 * low, high=1.05 * top),
        marks,
        "The data, the fit and, after the dashed line, the projection.",
    )


def _bands(x: Floats, reported: Floats, expected: Floats) -> list[Mark]:
    """Draw the reports' band, and that of what they scatter around. Both are [report, draw]."""
    low, median, high = quantiles_by_row(expected, CREDIBLE)
    of_reports = quantiles_by_row(reported, CREDIBLE[::2])
    return fan(x, {"95 % predictive": of_reports, "95 % credible": [low, high]}, median, GREEN)


def predictive(draws: Draws, view: View) -> Plot:
    """Return the fitted reports as the likelihood sees them, with as much as is in so far."""
    study = draws.cube.study
    target = view.target
    days = target.days
    curves = (
        draws.ensemble.first(_SAMPLE).trace(validity.needed(study), len(target.values) - 1).curves
    )
    expected = validity.expected_reports(study, view.name, target, curves)
    noise = validity.noise_of_reports(study, view.name, target, curves)
    reported = noise.draw(np.random.default_rng(draws.record["seed"]), expected)
    likelihood = study.loss.likelihood_of(view.name)
    if likelihood and likelihood.trials:  # the model gives a share of them
        trials = target.trials
        by_day = curves[study.spreads[view.name]] if trials is None else trials[:, None]
        expected = expected * by_day[days]
    scale = np.ones((len(days), 1))
    if view.period:
        scale *= view.period / (days - target.befores)[:, None]
    x = times(study.start, days)
    marks = _bands(x, reported * scale, expected * scale)
    marks.append(Mark("dots", x, target.values[days] * scale[:, 0], INK, "data"))
    caption = f"About 19 of 20 reports of {view.name} should lie in the predictive band."
    return Plot(
        time_axis(study.start, days[0] - 1, days[-1] + 1), ChartAxis(view.label), marks, caption
    )
