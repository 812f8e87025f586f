"""The report: one HTML file that needs nothing else."""

from collections.abc import Mapping
from pathlib import Path

from episweep.analysis import aggregation, caveats, checks, kept, statistics
from episweep.analysis.arguments import shared_arguments
from episweep.analysis.kept import KeptScenarios
from episweep.analysis.queries import all_points, thresholds_of
from episweep.analysis.tables import check_page
from episweep.inference.posteriors import kept_posteriors
from episweep.messages import by_text
from episweep.regions.files.fetching import DataLike
from episweep.report import estimates, html, scenario_charts
from episweep.report.later import later_data
from episweep.report.lattice_part import lattice_part
from episweep.report.outcomes_page import render_outcomes
from episweep.report.previous import changes_since
from episweep.storage.reader import Reader, StoreLike
from episweep.study.loading import PathLike
from episweep.study.regions import Regions
from episweep.study.schema import require_data
from episweep.study.thresholds import ThresholdLike


@shared_arguments
def write_report(
    store: StoreLike,
    output: PathLike,
    *,
    data: "DataLike | None" = None,
    epsilon: ThresholdLike | None = None,
    regions: Regions = None,
    previous: StoreLike | None = None,
) -> Path | str:
    """Write the report: one HTML page that needs no network.

    Args:
        {store}
        output: The .html file to write, on a disk or on `s3://`.
        data: A later edition of the data, as a file or DataFrame, to draw over the projections.
        epsilon: The threshold: an error (`0.3`), a multiple of the best error (`"1.2x"`) or a share
            of the points (`"1%"`). The page's slider starts there. Default: the study's first.
        {regions}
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
    epsilon: ThresholdLike | None = None,
    regions: Regions = None,
    scenarios: Mapping[str, KeptScenarios] | None = None,
    previous: StoreLike | None = None,
) -> str:
    """`scenarios` take the place of the store's, which another call may have replaced."""
    sets = all_points(store, regions)
    reader, study = sets[0].reader, sets[0].reader.study
    thresholds = list(
        dict.fromkeys([thresholds_of(study, epsilon)[0], *thresholds_of(study, None)])
    )
    sets = [each.below(statistics.resolve(each, thresholds[0])) for each in sets]
    sets.sort(key=lambda each: html.alphabetical(each.cube.region.label))
    scenarios = kept.kept_scenarios(reader) if scenarios is None else scenarios
    cubes = [each.cube for each in sets]
    what_ifs = {
        x.code: scenario_charts.shown(study, scenarios[x.code])
        for x in cubes
        if x.code in scenarios
    }
    if data is not None:
        require_data(study, "A comparison with later data")
    if previous is not None:
        require_data(study, "--previous")
    if study.without_data:
        return render_outcomes(sets, what_ifs)

    later, later_warnings = later_data(study, cubes, data)
    division, draws = aggregation.divide(sets, regions is not None), kept_posteriors(reader, cubes)
    found = [estimates.estimate(x, reader.levels, later.get(code, {})) for code, x in draws.items()]
    lattice, of_lattice = lattice_part(sets, thresholds, division, later, estimated=set(draws))
    lead = lattice["lead"]
    posterior = None
    if len(found) == len(sets):
        totals = estimates.totals(found, division)
        leading = next(each for each in found if each.code == lead.code)
        posterior = {
            "lead": leading,
            "totals": totals,
            "headline": [*totals, leading.projection][0],
        }
    warnings = [
        *(line for line in caveats.about_data(reader) if line != caveats.SIMULATED),
        *(() if posterior else checks.findings(sets)),
        *kept.about_old_optima(reader, cubes),
        *kept.about_old_scenarios(reader, cubes),
        *by_text({code: each.about["warnings"] for code, each in draws.items()}),
        *(() if posterior else of_lattice),
        *(division.warnings if len(sets) > 1 else ()),
        *reader.manifest.data["warnings"],
        *later_warnings,
        *checks.about_scheme(study),
        *checks.about_little_noise(sets),
        *by_text({cube.code: reader.manifest.notes[cube.code] for cube in cubes}),
    ]
    windows = {
        (study.date(x[0]), study.date(x[-1])) for x in (study.window(c.region) for c in cubes)
    }
    with_scenarios = [x for x in lattice["sections"] if x.code in what_ifs]
    return html.render(
        "report.html",
        study=study,
        manifest=reader.manifest,
        windows=sorted(windows),
        warnings=html.with_names(warnings, study),
        posterior=posterior,
        estimates=found,
        together=estimates.together(list(draws.values())) if study.joining and draws else None,
        changes=None if previous is None else changes_since(previous, sets, draws),
        what_ifs=what_ifs,
        what_if_lead=max(with_scenarios, key=lambda section: section.size, default=None),
        lattice_warnings=[*checks.findings(sets), *of_lattice] if posterior else [],
        without=html.without,
        **lattice,
    )
