"""Charts of a posterior. They are green, so that none passes for an accepted set's blue."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from episweep.analysis.draws import CREDIBLE, Draws
from episweep.analysis.predictive import Predictive
from episweep.report.drawing import GREEN, GREY, INK, ChartAxis, Mark, Plot, time_axis, times
from episweep.report.views import View
from episweep.study.priors import Prior

_MOST_PAIRS = 10
_SAMPLE, _SCATTERED = 1000, 400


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
    axes = {n: ChartAxis(n, bool(0 < 30 * points[n].min() < points[n].max())) for n in priors}

    def strength(pair: tuple[str, str]) -> float:
        return abs(float(np.corrcoef(points[pair[0]], points[pair[1]])[0, 1]))

    return [
        Plot(
            axes[x],
            axes[y],
            [Mark("dots", points[x], points[y], GREEN, opacity=0.5)],
            f"Posterior draws of {x} and {y}",
            small=True,
        )
        for x, y in sorted(combinations(priors, 2), key=strength, reverse=True)[:_MOST_PAIRS]
    ]


def predictive(draws: Draws, view: View) -> Plot:
    study = draws.cube.study
    last = study.window(draws.cube.region)[-1]
    found = Predictive.of(draws, view.name, _SAMPLE, last, as_reported=True)
    fitted = np.isin(found.days, view.target.days)
    days, observed = found.days[fitted], view.target.values[found.days[fitted]]
    spans = np.diff(found.days, prepend=np.argmax(view.target.take != 0))[fitted]
    scale = view.period / spans if view.period else 1  # irregular reports, to the usual period
    x, marks = times(study.start, days), []
    for curves, opacity, text in (
        (found.reported, 0.18, "95 % predictive"),
        (found.expected, 0.4, "95 % credible"),
    ):
        low, median, high = np.quantile(curves[fitted, 1:], CREDIBLE, axis=1) * scale
        marks.append(Mark("band", x, np.array([low, high]), GREEN, text, opacity))
    marks += [Mark("line", x, median, GREEN), Mark("dots", x, observed * scale, INK, "data")]
    caption = f"About 19 of 20 reports of {view.name} should lie in the predictive band."
    return Plot(
        time_axis(study.start, days[0] - 1, days[-1] + 1), ChartAxis(view.label), marks, caption
    )
