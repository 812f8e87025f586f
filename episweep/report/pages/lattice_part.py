"""What a report says of the accepted sets of all regions."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from episweep.checks import caveats
from episweep.core.arrays import Floats
from episweep.core.tables import Row, readable
from episweep.cube.accepted import Accepted
from episweep.ensembles.aggregation import Division
from episweep.ensembles.sources import saved_optima
from episweep.questions import aggregation, identifiability
from episweep.report.charts import fits as charts
from episweep.report.charts import parameters as parameter_charts
from episweep.report.charts.slider import slider_thresholds
from episweep.report.draw.plot import Plot
from episweep.report.pages import estimates
from episweep.report.pages.outcomes import with_charts
from episweep.report.pages.region_section import RegionSection, add_detail, build_section
from episweep.storage.reader import Reader
from episweep.study.thresholds import Threshold

_WIDE_RANGE = 10


class Shown(NamedTuple):
    """What a page shows of the lattice."""

    thresholds: Sequence[Threshold]  # the slider starts at the first
    later: Mapping[str, Mapping[str, Floats]]  # a later edition of each region's series
    estimated: Collection[str]  # the regions that have a posterior
    detailed: Collection[str]  # those that get all their charts
    leading: str  # the one that stands for all, if they have no total


def lattice_part(
    sets: Sequence[Accepted], division: Division, page: Shown
) -> tuple[dict[str, Any], list[str]]:
    """Return the template's values, and the warnings on them."""
    reader = sets[0].reader
    cubes = [accepted.cube for accepted in sets]
    threshold = page.thresholds[0]
    positions = slider_thresholds(sets, threshold)
    drift = reader.saved("drift")
    shown = positions.index(threshold)
    sections = []
    for accepted in sets:
        code = accepted.cube.code
        remembering = accepted.remembering()
        in_detail = code in page.detailed
        section = build_section(remembering, page.thresholds, positions, in_detail)
        if in_detail:
            add_detail(section, remembering, page.later.get(code, {}), drift.get(code, []))
        sections.append(section)
    rows = aggregation.aggregate_rows(sets, [s.positions for s in sections], division, positions)
    stride = len(sets) + 1  # each position has a row for each region, and one for their sum
    *ranges, total = (rows[i::stride] for i in range(stride))
    overview = list(zip(sections, ranges, strict=True))
    totals = [
        (s.label, rows_of_region, s.reported)
        for s, rows_of_region in overview
        if s.code not in division.parts
    ]
    if division.has_sum:
        reported = estimates.reported_in_all({s.code: s.reported for s in sections}, division)
        totals.append((f"Sum of {len(division.parts)} regions", total, reported))
    lead, of_lead = next(pair for pair in overview if pair[0].code == page.leading)
    empty = [x[shown]["region"] for x in ranges if x[shown]["fallback"]]
    at_threshold = [section.positions[shown] for section in sections]
    verdicts = [row for x in sections if x.code not in page.estimated for row in x.verdicts]
    warnings = [
        *_about_projection(reader, lead, of_lead[shown], threshold),
        *caveats.about_best([section.best for section in sections]),
        *caveats.about_empty(empty, str(threshold)),
        *caveats.about_few(at_threshold, str(threshold)),
        *identifiability.about_parameters(verdicts),
    ]
    misfits = [(x.misfit[1], x.label, x.misfit[0]) for x in sections if x.misfit]
    combinations = Counter(x.name for section in sections for x in section.combinations)
    totals_chart = _totals_chart(reader, [table for _, table, _ in totals], shown)
    sensitivities = {code: with_charts(x) for code, x in reader.saved("sensitivity").items()}
    values = {
        "positions": positions,
        "shown": shown,
        "sections": sections,
        "lead": lead,
        "headline": totals[0] if totals else (lead.label, of_lead, lead.reported),
        "misfits": sorted(misfits),
        "parameters": _parameters(reader, sections),
        "combinations": combinations.most_common(),
        "disclaimer": caveats.NOT_A_FORECAST,
        "totals": totals,
        "totals_chart": totals_chart,
        "overview": overview,
        "optima": saved_optima(reader, cubes),
        "sensitivities": sensitivities,
    }
    return values, warnings


def _about_projection(
    reader: Reader, section: RegionSection, row: Row, threshold: Threshold
) -> list[str]:
    name = reader.study.projected
    lines = []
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


def _parameters(reader: Reader, sections: Sequence[RegionSection]) -> list[Row]:
    """Return each swept parameter over all regions; for simulated data, against its truth."""
    by_name: dict[str, list[Row]] = {}
    for row in (row for section in sections for row in section.verdicts):
        by_name.setdefault(row["parameter"], []).append(row)
    table = []
    for name, rows in by_name.items():
        pairs = [(row["truth"], row["best"]) for row in rows if row["truth"] is not None]
        recovered = sum(truth == best for truth, best in pairs)
        verdicts = Counter(row["verdict"] for row in rows)
        chart = parameter_charts.recovery(name, pairs) if len(pairs) > 1 else None
        table.append(
            {
                "name": name,
                "about": reader.study.model.about.get(name),
                "verdicts": verdicts.most_common(),
                "recovered": f"{recovered} of {len(pairs)}" if pairs else "",
                "chart": chart,
            }
        )
    return table


def _totals_chart(reader: Reader, totals: Sequence[list[Row]], shown: int) -> Plot | None:
    if len(totals) < 2:
        return None
    by_position = list(zip(*totals[-6:], strict=True))
    study = reader.study
    quantity = f"{study.projected} on {study.date(study.horizon)} (people)"
    return charts.ranges(
        by_position, shown, [row["region"][:8] for row in by_position[0]], quantity
    )
