"""The report: one HTML file that needs nothing else."""

from pathlib import Path
from typing import Any

import numpy as np

from episweep.checks import caveats, sweeps
from episweep.checks.needs import require
from episweep.checks.opening import about_failures, points_for
from episweep.core.messages import by_text, note_not_converged
from episweep.core.options import documented
from episweep.decisions.scenarios.saved import saved_scenarios
from episweep.ensembles.aggregation import divide
from episweep.ensembles.ensemble import Ensemble
from episweep.ensembles.sources import Choice, at_threshold, members, thresholds_of
from episweep.forecasting.saved import saved_forecasts
from episweep.inference.summaries.posteriors import saved_posteriors
from episweep.regions.files.fetching import DataLike
from episweep.report.charts import scenarios as scenario_charts
from episweep.report.draw import html
from episweep.report.pages import estimates
from episweep.report.pages.later import later_data
from episweep.report.pages.lattice_part import lattice_part
from episweep.report.pages.outcomes import render_outcomes
from episweep.report.pages.previous import changes_since
from episweep.storage.old.analyses import about_old_optima, about_old_scenarios
from episweep.storage.outputs import check_page
from episweep.storage.reader import Cube, Reader, StoreLike
from episweep.study.loading import PathLike
from episweep.study.regions import Regions
from episweep.study.thresholds import Epsilons


@documented
def write_report(
    store: StoreLike,
    output: PathLike,
    *,
    data: "DataLike | None" = None,
    epsilon: Epsilons = None,
    regions: Regions = None,
    previous: StoreLike | None = None,
) -> Path | str:
    """Write the report: one HTML page that needs no network.

    Args:
        output: The .html file to write, on a disk or on `s3://`.
        data: A later edition of the data, to draw over the projections.
        epsilon: Lead with the accepted set at this threshold, even if there is a posterior. The
            page's slider starts there.
        previous: The store of an earlier fit. The page then shows which reports were revised, how
            Rt has changed, and that fit's forecast beside what came.

    Returns:
        The absolute path of the page, or its address.
    """
    check_page(output, Reader(store).manifest.input_files.including(data))
    page = render_report(store, data=data, epsilon=epsilon, regions=regions, previous=previous)
    return html.write(output, page)


def render_report(
    store: StoreLike | Reader,
    *,
    data: "DataLike | None" = None,
    epsilon: Epsilons = None,
    regions: Regions = None,
    previous: StoreLike | None = None,
) -> str:
    every_point = points_for("report", store, regions)
    every_point.sort(key=lambda accepted: html.alphabetical(accepted.cube.region.label))
    reader = every_point[0].reader
    study = reader.study
    for option, given in (("--data", data), ("--previous", previous)):
        if given is not None:
            require(option, study)
    sets = [at_threshold(accepted, epsilon) for accepted in every_point]
    scenarios = saved_scenarios(reader)
    cubes = [accepted.cube for accepted in sets]
    what_ifs = {
        x.code: scenario_charts.shown(study, scenarios[x.code])
        for x in cubes
        if x.code in scenarios
    }
    if study.without_data:
        return render_outcomes(sets, what_ifs)

    later, later_warnings = later_data(study, cubes, data)
    division = divide(sets, regions is not None)
    draws = saved_posteriors(reader, cubes)
    note_not_converged(code for code, saved in draws.items() if not saved.record["converged"])
    forecasts = saved_forecasts(reader, list(draws))
    estimated = [
        estimates.estimate(x, reader.levels, later.get(code, {}), forecasts.get(code))
        for code, x in draws.items()
    ]
    largest_first = sorted(cubes, key=_greatest_report, reverse=True)
    lead = largest_first[0].code
    posterior = None
    if all(isinstance(points, Ensemble) for points in members(every_point, Choice(epsilon))):
        totals = estimates.totals(estimated, division)
        leading = next(estimate for estimate in estimated if estimate.code == lead)
        posterior = {
            "lead": leading,
            "totals": totals,
            "headline": [*totals, leading.projection][0],
        }
    lattice: dict[str, Any] = {}
    of_lattice: list[str] = []
    if not (posterior and study.needs_posterior):  # or its points are only the sampler's starts
        thresholds = list(
            dict.fromkeys([*thresholds_of(study, epsilon)[:1], *thresholds_of(study, None)])
        )
        lattice, of_lattice = lattice_part(sets, thresholds, division, later, set(draws), lead)
    warnings = [line for line in caveats.about_data(reader) if line != caveats.SIMULATED]
    if not posterior:
        warnings += sweeps.findings(sets)
    warnings += about_failures(
        reader, [x.code for x in study.select(regions) if x.code not in draws]
    )
    warnings += about_old_optima(reader, cubes)
    warnings += about_old_scenarios(reader, cubes)
    warnings += by_text({code: saved.record["warnings"] for code, saved in draws.items()})
    if not posterior:
        warnings += of_lattice
    if len(sets) > 1:
        warnings += division.warnings
    warnings += reader.manifest.data["warnings"]
    warnings += later_warnings
    warnings += sweeps.about_scheme(study)
    warnings += sweeps.about_little_noise(sets)
    warnings += by_text({cube.code: reader.manifest.notes[cube.code] for cube in cubes})
    lattice_warnings = [*sweeps.findings(sets), *of_lattice] if posterior else []

    fitted_days = [study.window(cube.region) for cube in cubes]
    windows = {(study.date(days[0]), study.date(days[-1])) for days in fitted_days}
    together = estimates.together(list(draws.values())) if study.joining and draws else None
    changes = None if previous is None else changes_since(previous, every_point)
    what_if_lead = next((cube.region for cube in largest_first if cube.code in what_ifs), None)
    points = sum(cube.lattice.size for cube in cubes)
    invalid = sum(cube.invalid for cube in cubes)
    return html.render(
        "report.html",
        study=study,
        manifest=reader.manifest,
        windows=sorted(windows),
        warnings=html.with_names(warnings, study),
        posterior=posterior,
        estimates=estimated,
        together=together,
        changes=changes,
        what_ifs=what_ifs,
        what_if_lead=what_if_lead,
        regions=len(cubes),
        points=points,
        invalid=invalid,
        has_lattice=bool(lattice),
        lattice_warnings=lattice_warnings,
        without=html.without,
        **lattice,
    )


def _greatest_report(cube: Cube) -> float:
    peaks = [np.nanmax(series) for series in cube.observed().values()]
    return float(max(peaks))
