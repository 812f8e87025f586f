"""The scenarios of several regions, added up."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from episweep.core.tables import Row
from episweep.decisions.scenarios.contrasts import (
    Contrasts,
    Question,
    band_of,
    mean_change,
    statistics,
)
from episweep.decisions.scenarios.saved import SavedScenarios
from episweep.ensembles.aggregation import Division


def added_up(
    results: Mapping[str, Contrasts], division: Division, question: Question
) -> SavedScenarios:
    """Draws are added one by one. Otherwise the best fits are, and the ends of their ranges."""
    parts = {code: results[code] for code in division.parts}
    first = parts[division.parts[0]]
    charts: dict[str, Any] = {code: part.chart for code, part in parts.items()}
    are_draws = bool(first.chart["medians"])
    answers = (
        _of_draws(parts, division, question) if are_draws else _of_fits(parts, division, question)
    )
    rows = []
    for place, (own, answer) in enumerate(zip(first.rows, answers, strict=True)):
        named = {"region": "sum", "scenario": own["scenario"], "accepted": own["accepted"]}
        starts = {part.rows[place]["start"] for part in parts.values()}
        if len(starts) == 1:
            named["start"] = own["start"]
        rows.append(dict.fromkeys(own) | named | answer)

    bands = {}
    for label in charts[division.parts[0]]["bands"]:
        if not all(label in chart["bands"] for chart in charts.values()):
            continue
        if are_draws:
            curves = division.total_by_member({code: x.drawn[label] for code, x in parts.items()})
            bands[label] = band_of(curves, medians=True)
        else:
            edges = {code: np.array(chart["bands"][label]) for code, chart in charts.items()}
            bands[label] = division.total(edges).tolist()
    return SavedScenarios(rows, first.chart | {"bands": bands})


def _of_draws(parts: Mapping[str, Contrasts], division: Division, question: Question) -> list[Row]:
    totals = division.total_by_member({code: part.outcomes for code, part in parts.items()})
    has_chance = "change_mean" in parts[division.parts[0]].rows[0]
    rows = []
    for values in totals:
        changes = values - totals[question.against]
        row = statistics({question.outcome.column: values, "change": changes}, medians=True)
        if has_chance:
            row |= mean_change(changes, np.arange(len(values), dtype=float))
        rows.append(row | {"points": int(np.isfinite(values).sum())})
    return rows


def _of_fits(parts: Mapping[str, Contrasts], division: Division, question: Question) -> list[Row]:
    names = (question.outcome.column, "change")
    columns = [name + end for name in names for end in ("", "_min", "_max")]
    rows = []
    for of_scenario in zip(*(part.rows for part in parts.values()), strict=True):
        row = {}
        for column in columns:
            by_region = {own["region"]: own[column] for own in of_scenario}
            row[column] = division.total(by_region)
        rows.append(row | {"points": max(own["points"] for own in of_scenario)})
    return rows
