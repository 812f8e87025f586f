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
from episweep.forecasting.saved import SavedForecast
from episweep.forecasting.situation import CredibleInterval
from episweep.inference.density.unknowns import priors_of
from episweep.inference.summaries.posteriors import summary, with_verdicts
from episweep.kernels.losses.targets import gaps_key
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
    since: int = 0  # it counts from the end of this day


def reported_so_far(cube: Cube, levels: set[str]) -> Reported | None:
    study = cube.study
    observed = cube.observed()
    cells = [x for x in observed if study.projected in (x, f"sum({base_of(x)})")]
    if not cells or study.main in levels:
        return None
    reported = [np.flatnonzero(np.isfinite(observed[cell])) for cell in cells]
    if not all(map(len, reported)):
        return None
    days = [int(known[-1]) for known in reported]
    total = sum(observed[x][day] for x, day in zip(cells, days, strict=True))
    # Of new counts, the model's total holds only those since day 0.
    since = 0
    targets = cube.kernel().targets
    for cell in filter(study.loss.of_new_counts, cells):
        first = int(np.argmax(targets[cell].take))
        gaps = cube.shards.observed(gaps_key(cell)) if targets[cell].gapped else observed[cell]
        total -= np.nan_to_num(np.fmax(observed[cell], gaps)[first])
        since = max(since, first)
    return Reported(max(days), total, since)


def reported_in_all(
    by_region: Mapping[str, Reported | None], division: Division
) -> Reported | None:
    known = {code: part for code in division.parts if (part := by_region[code])}
    if len(known) < len(division.parts):
        return None
    last_day = max(part.day for part in known.values())
    total = division.total({code: part.total for code, part in known.items()})
    return Reported(last_day, total, max(part.since for part in known.values()))


@dataclass(frozen=True, eq=False)
class Projection:
    """The projected total of a region, or of their sum."""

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


def estimate(
    draws: Draws, levels: set[str], later: Mapping[str, Floats], forecast: SavedForecast | None
) -> Estimate:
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
    beside_first = [posterior_charts.trajectory(draws, "Rt")] if rt else []
    for view in views:
        beside_first += recent.completed_counts(cube, view)
    charts[1:1] = beside_first
    charts += _of_chance(draws) if study.stochastic else []
    apart = {*draws.shared, *study.estimated_factors(cube.region)}
    priors = {name: prior for name, prior in priors_of(kernel).items() if name not in apart}
    charts += hierarchy_charts.within_region(draws)
    charts += [posterior_charts.predictive(draws, view) for view in views]
    marginals = [posterior_charts.prior_and_posterior(*item, draws) for item in priors.items()]
    rows = [row for row in summary([draws]) if row["region"] == cube.code]
    return Estimate(
        code=cube.code,
        label=cube.region.label,
        converged=draws.record["converged"],
        projection=Projection(cube.region.label, curve[-1].copy(), reported, rises),
        rt=rt,
        growing=growing,
        coming=recent.coming_reports(forecast) if forecast else [],
        quantities=_quantities(draws, rt),
        table=with_verdicts(rows),
        charts=charts,
        marginals=marginals + posterior_charts.pairs(priors, draws),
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
    """Return rt and each walk as the data ends, then the other parameters and the outcomes."""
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
    last_step = max(last - 1, 0)
    latest = {walk.cells[last_step // walk.days] for walk in study.walks.values()}
    names = [
        x
        for x in draws.record["effective_draws"]
        if x not in ("projected", *latest_names(study.model))
    ]
    names = [x for x in names if x in latest or base_of(x) not in study.walks]
    factors = study.estimated_factors(cube.region)
    for name in sorted(names, key=lambda name: (name not in latest, name in factors)):
        values = draws[name].ravel()
        record = study.model.about.get(base_of(name))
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
                "about": record.meaning if record else "",
                "interval": ends,
                "verdict": verdict,
            }
        )
    return rows


def totals(estimates: Sequence[Estimate], division: Division) -> list[Projection]:
    """Return each total, and the parts added draw by draw."""
    projections = [x.projection for x in estimates if x.code not in division.parts]
    if division.has_sum:
        by_region = {x.code: x.projection for x in estimates}
        label = f"the sum of {len(division.parts)} regions"
        draws = division.total({code: x.draws for code, x in by_region.items()})
        reported = reported_in_all({code: x.reported for code, x in by_region.items()}, division)
        rises = division.total({code: x.rises for code, x in by_region.items()})
        projections.append(Projection(label, draws, reported, rises))
    return projections


def together(posteriors: Sequence[Draws]) -> dict[str, object]:
    """Return what regions that were fitted together have in common."""
    common = [row for row in summary(posteriors) if row["region"] == ALL]
    return {
        "rows": with_verdicts(common),
        "pools": hierarchy_charts.across_regions(posteriors),
        "marginals": hierarchy_charts.in_common(posteriors),
    }
