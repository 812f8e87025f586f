"""The report: one HTML file that needs nothing else."""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from episweep.analysis import aggregation, caveats, checks, identifiability, kept
from episweep.analysis.arguments import shared_arguments
from episweep.analysis.draws import Draws
from episweep.analysis.queries import accepted_sets, thresholds_of
from episweep.analysis.slider import slider_thresholds
from episweep.analysis.tables import Row, check_page, readable
from episweep.inference.posteriors import kept_posteriors, summary, with_verdicts
from episweep.messages import by_text
from episweep.regions.files.fetching import DataLike
from episweep.report import charts, hierarchy_charts, html, parameter_charts
from episweep.report.drawing import Plot
from episweep.report.later import later_data
from episweep.report.outcomes_page import render_outcomes, with_charts
from episweep.report.region_section import Section, build_section
from episweep.storage.reader import Reader, StoreLike
from episweep.study.hierarchies import ALL
from episweep.study.loading import PathLike
from episweep.study.regions import Regions
from episweep.study.schema import require_data
from episweep.study.thresholds import Threshold, ThresholdLike

_WIDE_RANGE = 10


@shared_arguments
def write_report(
    store: StoreLike,
    output: PathLike,
    *,
    data: "DataLike | None" = None,
    epsilon: ThresholdLike | None = None,
    regions: Regions = None,
) -> Path | str:
    """Write the report: one HTML page that needs no network.

    Args:
        {store}
        output: The .html file to write, on a disk or on `s3://`.
        data: A later edition of the data, as a file or DataFrame, to draw over the projections.
        epsilon: The threshold: an error (`0.3`), a multiple of the best error (`"1.2x"`) or a share
            of the points (`"1%"`). The page's slider starts there. Default: the study's first.
        {regions}

    Returns:
        The absolute path of the page, or its address.
    """
    check_page(output)
    return html.write(output, render_report(store, data=data, epsilon=epsilon, regions=regions))


def render_report(
    store: StoreLike | Reader,
    *,
    data: "DataLike | None" = None,
    epsilon: ThresholdLike | None = None,
    regions: Regions = None,
) -> str:
    sets = accepted_sets(store, epsilon, regions)
    reader, study = sets[0].reader, sets[0].reader.study
    if data is not None:
        require_data(study, "A comparison with later data")
    if study.without_data:
        return render_outcomes(sets)
    thresholds = list(
        dict.fromkeys([thresholds_of(study, epsilon)[0], *thresholds_of(study, None)])
    )
    positions = slider_thresholds(sets, thresholds[0])
    shown = positions.index(thresholds[0])
    later, later_warnings = later_data(study, [each.cube for each in sets], data)
    cubes = [each.cube for each in sets]
    saved = {
        "drift": reader.saved("drift"),
        "refine": kept.kept_optima(reader, cubes),
        "scenarios": reader.saved("scenarios"),
    }
    draws, sensitivities = kept_posteriors(reader, cubes), reader.saved("sensitivity")
    sections = [
        build_section(
            each,
            thresholds,
            positions,
            later.get(each.cube.code, {}),
            saved["drift"].get(each.cube.code, []),
            draws.get(each.cube.code),
        )
        for each in sets
    ]
    division = aggregation.divide(sets, regions is not None)
    rows = aggregation.aggregate_rows(sets, [s.positions for s in sections], division, positions)
    *ranges, total = (rows[i :: len(sets) + 1] for i in range(len(sets) + 1))  # each by position
    totals = [
        (s.label, own)
        for s, own in zip(sections, ranges, strict=True)
        if s.code not in division.parts
    ]
    if len(division.parts) > 1 and division.defined:
        totals.append((f"Sum of {len(division.parts)} regions", total))
    lead = max(sections, key=lambda section: section.size)
    notes = by_text({section.code: reader.manifest.notes[section.code] for section in sections})
    warnings = [
        *(line for line in caveats.about_data(reader) if line != caveats.SIMULATED),
        *checks.findings(sets),
        *kept.about_old_optima(reader, cubes),
        *kept.about_old_scenarios(reader, cubes),
        *by_text({code: each.about["warnings"] for code, each in draws.items()}),
        *_about_projection(reader, lead, ranges[sections.index(lead)][shown], thresholds[0]),
        *(caveats.about_prior_draws(study) or caveats.about_best([x.best for x in sections])),
        *caveats.about_empty(
            [x[shown]["region"] for x in ranges if x[shown]["fallback"]], str(thresholds[0])
        ),
        *identifiability.about_parameters(
            [row for s in sections if not s.posterior for row in s.verdicts]
        ),
        *(division.warnings if len(sections) > 1 else ()),
        *reader.manifest.data["warnings"],
        *later_warnings,
    ]
    return html.render(
        "report.html",
        study=study,
        manifest=reader.manifest,
        points=sum(each.cube.lattice.size for each in sets),
        invalid=sum(each.cube.invalid for each in sets),
        windows=sorted(
            {
                (study.date(w[0]), study.date(w[-1]))
                for w in (study.window(e.cube.region) for e in sets)
            }
        ),
        positions=positions,
        shown=shown,
        headline=totals[0] if totals else (lead.label, ranges[sections.index(lead)]),
        misfits=sorted((s.misfit[1], s.label, s.misfit[0]) for s in sections if s.misfit),
        parameters=_parameters(reader, sections),
        combinations=Counter(x.name for s in sections for x in s.combinations).most_common(),
        warnings=warnings,
        notes=[*checks.about_scheme(study), *notes],
        disclaimer=caveats.NOT_A_FORECAST,
        totals=totals,
        totals_chart=_totals_chart(reader, totals, shown),
        overview=list(zip(sections, ranges, strict=True)),
        together=_together(list(draws.values())) if study.joining and draws else None,
        saved=saved,
        sensitivities={code: with_charts(answers) for code, answers in sensitivities.items()},
        without=html.without,
    )


def _together(found: Sequence[Draws]) -> dict[str, object]:
    return {
        "rows": with_verdicts([row for row in summary(found) if row["region"] == ALL]),
        "pools": hierarchy_charts.across_regions(found),
        "marginals": hierarchy_charts.in_common(found),
    }


def _about_projection(
    reader: Reader, section: Section, row: Row, threshold: Threshold
) -> list[str]:
    name, lines = reader.study.projected, []
    if section.later and section.later["reported"] > 0 and math.isfinite(section.later["mean"]):
        later = section.later
        ratio = float(f"{later['mean'] / later['reported']:.2g}")
        lines.append(
            f"{section.label} reported {readable(later['reported'])} {name} on {later['date']}. "
            f"The mean projection for that day is about {readable(ratio)} times that."
        )
    if 0 < _WIDE_RANGE * row["min"] < row["max"]:
        lines.append(
            f"Points that fit {section.label} about equally well (ε = {threshold}) project from "
            f"{readable(row['min'])} to {readable(row['max'])} {name}. The data does not settle "
            "the projection, and its mean depends on the lattice."
        )
    return lines


def _parameters(reader: Reader, sections: Sequence[Section]) -> list[Row]:
    """Each swept parameter over all regions; for simulated data, against its truth."""
    by_name: dict[str, list[Row]] = {}
    for row in (row for section in sections for row in section.verdicts):
        by_name.setdefault(row["parameter"], []).append(row)
    table = []
    for name, rows in by_name.items():
        pairs = [(row["truth"], row["best"]) for row in rows if row["truth"] is not None]
        table.append(
            {
                "name": name,
                "about": reader.study.model.about.get(name),
                "verdicts": Counter(row["verdict"] for row in rows).most_common(),
                "recovered": f"{sum(a == b for a, b in pairs)} of {len(pairs)}" if pairs else "",
                "chart": parameter_charts.recovery(name, pairs) if len(pairs) > 1 else None,
            }
        )
    return table


def _totals_chart(
    reader: Reader, totals: Sequence[tuple[str, list[Row]]], shown: int
) -> Plot | None:
    if len(totals) < 2:
        return None
    by_position, study = list(zip(*(rows for _, rows in totals[-6:]), strict=True)), reader.study
    quantity = f"{study.projected} on {study.date(study.horizon)} (people)"
    return charts.ranges(
        by_position, shown, [row["region"][:8] for row in by_position[0]], quantity
    )
