"""Charts of a posterior's walks and pools."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from episweep.core.arrays import Floats
from episweep.ensembles.draws import Draws
from episweep.ensembles.ensemble import CREDIBLE
from episweep.inference.density.unknowns import priors_of
from episweep.report.charts.posteriors import over_time, prior_and_posterior
from episweep.report.draw.plot import GREEN, GREY, INK, ChartAxis, Mark, Plot
from episweep.study.space.hierarchies import Hierarchy

_MOST_ROWS = 22  # of one chart


def within_region(draws: Draws) -> list[Plot]:
    plots = []
    for name, hierarchy in draws.cube.lattice.hierarchies.items():
        if hierarchy.kind == "walk":
            plots.append(_walk(name, draws))
        elif hierarchy.kind == "strata":
            members = {cell[len(name) + 1 : -1]: draws[cell] for cell in hierarchy.cells}
            plots += _side_by_side(name, members, _centre(hierarchy, draws))
    return plots


def across_regions(posteriors: Sequence[Draws]) -> list[Plot]:
    """Draw each pool of regions."""
    pools: dict[str, list[Draws]] = {}
    for draws in posteriors:
        for name, hierarchy in draws.cube.lattice.hierarchies.items():
            if hierarchy.kind == "region" and draws.is_joint:
                pools.setdefault(name, []).append(draws)
    plots = []
    for name, members in pools.items():
        values = {x.cube.region.name or x.cube.code: x[name] for x in members}
        centre = _centre(members[0].cube.lattice.hierarchies[name], members[0])
        by_median = sorted(values.items(), key=lambda member: np.median(member[1]))
        plots += _side_by_side(name, dict(by_median), centre)
    return plots


def in_common(posteriors: Sequence[Draws]) -> list[Plot]:
    """Draw the prior and the posterior of what the regions share."""
    plots = {}
    for draws in posteriors:
        for name, prior in priors_of(draws.cube.kernel()).items():
            if name in draws.shared and name not in plots:
                plots[name] = prior_and_posterior(name, prior, draws)
    return list(plots.values())


def _centre(pool: Hierarchy, draws: Draws) -> Floats:
    fixed = draws.cube.lattice.fixed
    return np.array([fixed[pool.anchor]]) if pool.anchor in fixed else draws[pool.anchor]


def _walk(name: str, draws: Draws) -> Plot:
    study = draws.cube.study
    walk = study.walks[name]
    edges = np.append(walk.first_days - 1, study.horizon).repeat(2)[1:-1]
    values = np.array([draws[cell].ravel() for cell in walk.cells]).repeat(2, axis=0)
    plot = over_time(draws, name, edges, values)
    plot.caption = f"{name} through time. After the dashed line it has no data, and walks on."
    return plot


def _side_by_side(name: str, members: Mapping[str, Floats], centre: Floats) -> list[Plot]:
    """Draw a forest plot; of many members, several on one scale."""
    intervals = np.array([np.quantile(x, CREDIBLE) for x in members.values()])
    low, middle, high = np.quantile(centre, CREDIBLE)
    least = min(intervals.min(), low)
    most = max(intervals.max(), high)
    x = ChartAxis(name, low=least - (most - least) / 20, high=most + (most - least) / 20)
    plots = []
    labels = np.array([label[:22] for label in members])
    charts = math.ceil(len(members) / _MOST_ROWS)
    for rows in np.array_split(np.arange(len(members)), charts):
        lows, medians, highs = intervals[rows].T
        y = np.arange(len(rows), dtype=float)
        ends = np.column_stack([lows, highs, np.full(len(rows), np.nan)])
        bottom = len(rows) - 0.5
        everywhere = np.array([[-0.5, -0.5], [bottom, bottom]])
        marks = [
            Mark("band", np.array([low, high]), everywhere, GREY, "their centre", 0.2),
            Mark("dashes", middle, None, GREY),
            Mark("line", ends.ravel(), y.repeat(3), GREEN, "95 % credible"),
            Mark("dots", medians, y, INK),
        ]
        names = ChartAxis("", low=bottom, high=-0.5, names=labels[rows].tolist())
        plots.append(Plot(x, names, marks, f"{name} side by side, with the common centre."))
    return plots
