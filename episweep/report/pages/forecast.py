"""The page for a forecast or a backtest."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from episweep.checks.caveats import about_simulation
from episweep.core.tables import Row, frame, records
from episweep.forecasting.panel import Panel
from episweep.forecasting.results import Backtest, Forecast, overview
from episweep.forecasting.rounds import Round
from episweep.report.charts import forecasts as charts
from episweep.report.draw import html
from episweep.study.loading import PathLike
from episweep.study.schema import Study

_SHOWN_DAYS = 35
_SHOWN_PERIODS = 20  # before the first origin
_COLUMNS = {0.5: "median", 0.05: "5 %", 0.95: "95 %"}


def write_forecast_page(path: PathLike, result: Forecast | Backtest) -> Path | str:
    values = _forecast(result) if isinstance(result, Forecast) else _backtest(result)
    warnings = html.with_names(
        [*about_simulation(result.study), *result.warnings, *result.notes[:12]], result.study
    )
    values = {"title": "Forecast", "charts": [], "by_region": []} | values
    values["sections"].sort(key=lambda section: html.alphabetical(section["label"]))
    for table in (values["table"], values["by_region"]):
        table.sort(key=lambda row: html.alphabetical(row.get("region", "")))
    return html.write(
        path, html.render("forecast.html", study=result.study, warnings=warnings, **values)
    )


def _section(
    study: Study, known: Panel, rounds: Sequence[Round], code: str, table: Sequence[Row]
) -> dict[str, Any]:
    """Return a region's charts: the first method's fans, and the published curves if any."""
    history = known.histories[code]
    made = []
    for planned in rounds:
        if predictions := list(planned.made(code).values()):
            made.append((planned, predictions[0]))
    every = sum(target.is_scored for target in rounds[0].targets)  # so that no fans overlap
    is_daily = known.calendar.length == 1
    counts = known.aligned([code])[:, 0]
    recent = known.ends >= rounds[0].origin - _SHOWN_DAYS
    recent[max(np.searchsorted(known.ends, rounds[0].origin) - _SHOWN_PERIODS, 0) :] = True
    recent &= known.ends <= max(target.end for target in rounds[-1].targets)
    days = known.ends[recent]
    name = rounds[0].targets[0].name
    series = {name: (f"{history.name} a day" if is_daily else name, counts[recent])}
    if is_daily:
        series[f"cum {history.name}"] = (
            f"{history.name} in all",
            history.total(history.last_day)[days],
        )
    plots = [
        charts.fans(study.start, label, days, seen, target, made[::every])
        for target, (label, seen) in series.items()
    ]
    for prediction in list(rounds[-1].made(code).values())[::-1]:
        if prediction.curves:
            plots += charts.rescaling(history, prediction.curves)
            break
    return {"label": history.region.label, "charts": plots, "table": table}


def _forecast(result: Forecast) -> dict[str, Any]:
    made = result.made
    panel = made.panel
    place, last = max(enumerate(made.targets), key=lambda x: (x[1].is_scored, x[1].end))
    sections = []
    rows = []
    for code in result.rows:
        prediction = made.made(code)[result.method]
        quantiles = overview(frame(result.rows[code])).filter(regex="^(?!target$|location)")
        table = prediction.constants or records(quantiles)
        sections.append(_section(result.study, panel, [made], code, table))
        history = panel.histories[code]
        if last.before is None:
            reported = history.total(history.last_report(made.origin) or 0)[-1]
        else:
            reported = panel.counts[-1, panel.codes.index(code)]
        at = dict(zip(prediction.levels.tolist(), prediction.quantiles[place], strict=True))
        ends = {label: at[level] for level, label in _COLUMNS.items() if level in at}
        rows.append({"region": history.region.label, "last report": reported, **ends})
    known_until = made.origin if last.before is None else panel.ends[-1]
    what = (
        "Running total on" if last.before is None else f"New counts in the {panel.calendar.noun} to"
    )
    return {
        "lead": f"'{last.name}' by the method {result.method}, from data up to "
        f"{made.date(known_until)}.",
        "heading": f"{what} {made.date(last.end)}",
        "table": rows,
        "sections": sections,
    }


def _backtest(result: Backtest) -> dict[str, Any]:
    first = result.rounds[0]
    last = result.rounds[-1]
    by_region = result.table(["region"])
    sections = []
    rows = []
    for code, scores in by_region.groupby("region", sort=False):
        table = html.without(records(scores), "region")
        sections.append(_section(result.study, result.truth, result.rounds, str(code), table))
        relative = dict(zip(scores.method, scores.relative_wis, strict=True))
        rows.append({"region": sections[-1]["label"], **relative})
    unit = "days ahead" if result.truth.calendar.length else "months ahead"
    scored = next(target.name for target in first.targets if target.is_scored)
    since = first.date(first.reference)
    until = last.date(last.reference)
    method = next(iter(first.predictions))
    horizon = "the hub's horizon" if first.task else unit
    return {
        "title": "Backtest",
        "lead": f"Forecasts of '{scored}' in {len(result.rounds)} rounds, from {since} to {until}. "
        f"The fan charts show some of those of the method {method}.",
        "heading": "Scores over all regions and horizons",
        "table": records(result.table([])),
        "charts": charts.skill(result.scores, result.study.start, horizon),
        "by_region": rows,
        "sections": sections,
    }
