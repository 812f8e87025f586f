"""What a posterior says of one region, and of all: the part that leads a report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.tables import Row
from episweep.cube.paths import main_curve
from episweep.ensembles.aggregation import Division
from episweep.ensembles.draws import Draws, latest_names, latest_rt
from episweep.ensembles.ensemble import CREDIBLE
from episweep.inference.density.unknowns import priors_of
from episweep.inference.summaries.posteriors import summary, with_verdicts
from episweep.questions import identifiability
from episweep.report.charts import chance as chance_charts
from episweep.report.charts import hierarchies as hierarchy_charts
from episweep.report.charts import posteriors as posterior_charts
from episweep.report.charts.views import View
from episweep.report.draw.plot import GREEN, Plot
from episweep.report.pages import recent
from episweep.storage.reader import Cube
from episweep.study.model.strata import base_of
from episweep.study.space.hierarchies import ALL


class Reported(NamedTuple):
    """The last report of a running total that is projected."""

    day: int
    total: float


def reported_so_far(cube: Cube, levels: set[str]) -> Reported | None:
    study = cube.study
    observed = cube.observed()
    cells = [x for x in observed if study.projected in (x, f"sum({base_of(x)})")]
    if not cells or study.main in levels or not all(np.isfinite(observed[x]).any() for x in cells):
        return None
    days = [int(np.flatnonzero(np.isfinite(observed[x]))[-1]) for x in cells]
    total = sum(observed[x][day] for x, day in zip(cells, days, strict=True))
    # Of new counts, the model's total holds only those since day 0.
    earlier = np.nansum([observed[x][0] for x in cells if study.loss.of_new_counts(x)])
    return Reported(max(days), total - earlier)


def reported_in_all(
    by_region: Mapping[str, Reported | None], division: Division
) -> Reported | None:
    known = {code: part for code in division.parts if (part := by_region[code])}
    if len(known) < len(division.parts):
        return None
    last_day = max(part.day for part in known.values())
    return Reported(last_day, division.total({code: part.total for code, part in known.items()}))


class CredibleInterval(NamedTuple):
    low: float
    median: float
    high: float

    @classmethod
    def of(cls, draws: Floats) -> "CredibleInterval":
        known = draws[np.isfinite(draws)]
        return cls(*np.quantile(known if len(known) else np.nan, CREDIBLE))


@dataclass(frozen=True, eq=False)
class Projection:
    """Of a region, or of their sum."""

    label: str
    draws: Floats
    reported: Reported | None
    rises: Floats  # of those draws, since that report

    @property
    def total(self) -> CredibleInterval:
        return CredibleInterval.of(self.draws)

    @property
    def to_come(self) -> CredibleInterval:
        return CredibleInterval.of(self.rises)


@dataclass(frozen=True, eq=False)
class Estimate:
    code: str
    label: str
    converged: bool
    projection: Projection
    rt: CredibleInterval | None  # on the last fitted day
    growing: float  # the chance that it is above 1
    coming: list[Row]  # the next reports
    quantities: list[Row]  # the few that matter most
    table: list[Row]
    charts: list[Plot]  # the first has the data with the fit and the projection
    marginals: list[Plot]


def estimate(draws: Draws, levels: set[str], later: Mapping[str, Floats]) -> Estimate:
    cube = draws.cube
    study = draws.cube.study
    kernel = draws.cube.kernel()
    last = study.window(cube.region)[-1]
    reported = reported_so_far(cube, levels)
    ensemble = draws.ensemble
    # Both from the same draws, so that what is to come is part of the total.
    curve = ensemble.trace([study.projected])[study.projected]
    rises = curve[-1] - curve[reported.day if reported else last]
    rt = None
    growing = np.nan
    if study.model.has_rt:
        values = (
            draws["Rt"] if "Rt" in latest_names(study.model) else latest_rt(kernel, ensemble.points)
        )
        rt = CredibleInterval.of(values)
        growing = float(np.mean(values > 1))

    views = [View.of(cube, name) for name, target in kernel.targets.items() if len(target.days)]
    views.sort(key=lambda view: (base_of(view.name) != study.main, -np.nanmax(view.observed)))
    charts = [posterior_charts.projection(draws, view, later.get(view.name)) for view in views]
    charts[1:1] = [
        *([posterior_charts.trajectory(draws, "Rt")] if rt else []),
        *(plot for view in views for plot in recent.completed_counts(cube, view)),
    ]
    charts += _of_chance(draws) if study.stochastic else []
    apart = {*draws.shared, *study.estimated_factors(cube.region)}
    priors = {name: prior for name, prior in priors_of(kernel).items() if name not in apart}
    return Estimate(
        cube.code,
        cube.region.label,
        draws.about["converged"],
        Projection(cube.region.label, curve[-1].copy(), reported, rises),
        rt,
        growing,
        recent.coming_reports(draws, views[0]) if base_of(views[0].name) == study.main else [],
        _quantities(draws, rt),
        with_verdicts([row for row in summary([draws]) if row["region"] == cube.code]),
        [
            *charts,
            *hierarchy_charts.within_region(draws),
            *(posterior_charts.predictive(draws, x) for x in views),
        ],
        [posterior_charts.prior_and_posterior(*x, draws) for x in priors.items()]
        + posterior_charts.pairs(priors, draws),
    )


def _of_chance(draws: Draws) -> list[Plot]:
    study = draws.cube.study
    name = main_curve(draws.cube.study)
    ends = draws["projected"].ravel()
    curves = draws.ensemble.first(chance_charts.EPIDEMICS).trace([name])[name]
    return [
        chance_charts.epidemics(study.start, curves, name, GREEN),
        chance_charts.histogram(ends, f"{study.projected} at the horizon", ends, GREEN),
    ]


def _quantities(draws: Draws, rt: CredibleInterval | None) -> list[Row]:
    """Rt and each walk as the data ends, then the other parameters and the outcomes."""
    cube = draws.cube
    study = draws.cube.study
    lattice = draws.cube.lattice
    last = study.window(cube.region)[-1]
    priors = priors_of(cube.kernel())
    rows = (
        [{"name": "Rt", "about": f"on {study.date(last)}", "interval": rt, "verdict": ""}]
        if rt
        else []
    )
    latest = {x.cells[max(last - 1, 0) // x.days] for x in study.walks.values()}
    names = [
        x
        for x in draws.about["effective_draws"]
        if x not in ("projected", *latest_names(study.model))
    ]
    names = [x for x in names if x in latest or base_of(x) not in study.walks]
    factors = study.estimated_factors(cube.region)
    for name in sorted(names, key=lambda name: (name not in latest, name in factors)):
        values = draws[name].ravel()
        about = study.model.about.get(base_of(name))
        dated = name in lattice.dated
        kind = study.model.outcomes[name].kind if name in study.model.outcomes else ""
        ends: Sequence[object] = CredibleInterval.of(values)
        if dated:
            ends = [lattice.shown(name, np.floor(x)) for x in CredibleInterval.of(values)]
        elif kind.endswith("_day") and np.isfinite(values).any():
            ends = [study.date(round(x)) for x in CredibleInterval.of(values)]
        verdict = identifiability.verdict_on(priors[name], values, dated) if name in priors else ""
        rows.append(
            {
                "name": name,
                "about": about.meaning if about else "",
                "interval": ends,
                "verdict": verdict,
            }
        )
    return rows


def totals(estimates: Sequence[Estimate], division: Division) -> list[Projection]:
    """Each whole, and the parts added draw by draw."""
    found = [x.projection for x in estimates if x.code not in division.parts]
    if division.has_sum:
        by_region = {x.code: x.projection for x in estimates}
        found.append(
            Projection(
                f"the sum of {len(division.parts)} regions",
                division.total({code: x.draws for code, x in by_region.items()}),
                reported_in_all({code: x.reported for code, x in by_region.items()}, division),
                division.total({code: x.rises for code, x in by_region.items()}),
            )
        )
    return found


def together(found: Sequence[Draws]) -> dict[str, object]:
    """What regions that were fitted together have in common."""
    return {
        "rows": with_verdicts([row for row in summary(found) if row["region"] == ALL]),
        "pools": hierarchy_charts.across_regions(found),
        "marginals": hierarchy_charts.in_common(found),
    }
