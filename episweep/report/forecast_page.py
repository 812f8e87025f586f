"""The page for a forecast or a backtest."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from episweep.analysis.caveats import about_simulation
from episweep.analysis.tables import Row, frame, records
from episweep.forecasting.results import Backtest, Forecast, RegionByDay, ScoredRounds, overview
from episweep.forecasting.rounds import Round
from episweep.report import forecast_charts as charts
from episweep.report import html
from episweep.report.drawing import Plot
from episweep.study.loading import PathLike
from episweep.study.schema import Study

_SHOWN_PERIODS = 20


def write_forecast_page(path: PathLike, result: Forecast | Backtest) -> Path | str:
    if isinstance(result, Forecast):
        if isinstance(result.detail, Round):
            values = _period_forecast(result, result.detail)
        else:
            values = _forecast(result, result.detail)
    elif isinstance(result.detail, ScoredRounds):
        values = _period_backtest(result, result.detail)
    else:
        values = _backtest(result, result.detail)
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


def _labels(study: Study) -> dict[str, str]:
    return {region.code: region.label for region in study.regions}


def _section(label: str, plots: list[Plot], table: list[Row]) -> dict[str, Any]:
    return {"label": label, "charts": plots, "table": table}


def _forecast(result: Forecast, regions: Mapping[str, RegionByDay]) -> dict[str, Any]:
    origin, sections, rows = result.study.day(result.origin), [], []
    for each in regions.values():
        history, prediction = each.history, each.predictions[origin]
        plots = charts.daily_fans(history, {origin: prediction}, origin)
        plots += charts.rescaling(history, each.curves)
        sections.append(_section(history.region.label, plots, each.constants))
        end = dict(zip(prediction.levels.tolist(), prediction.cumulative[-1], strict=True))
        spread = {"5 %": end[0.05], "95 %": end[0.95]} if len(end) > 1 else {}
        last = history.total(history.last_report(origin) or 0)[-1]
        rows.append(
            {"region": history.region.label, "last report": last, "median": end[0.5], **spread}
        )
    return {
        "lead": f"{history.name.capitalize()} by the method {result.method}, "
        f"from data up to {result.origin}.",
        "heading": f"Running total on {result.study.date(origin + len(prediction.cumulative))}",
        "table": rows,
        "sections": sections,
    }


def _period_forecast(result: Forecast, made: Round) -> dict[str, Any]:
    sections, last, labels = [], [], _labels(result.study)
    panel, recent = made.panel, slice(-_SHOWN_PERIODS, None)
    for code in result.rows:
        k, label = panel.codes.index(code), labels.get(code, code)
        fan = made.ends, made.levels, made.quantiles[result.method][:, k]
        seen = panel.ends[recent], panel.counts[recent, k]
        plot = charts.fans(result.study.start, result.target, *seen, [fan])
        rows = overview(frame(result.rows[code]))
        sections.append(
            _section(label, [plot], records(rows.filter(regex="^(?!target$|location)")))
        )
        quantiles = {name: x for row in sections[-1]["table"][-1:] for name, x in row.items()}
        last.append({"region": label, "last report": panel.counts[-1, k], **quantiles})
    return {
        "lead": f"'{result.target}' by the method {result.method}, from data up to "
        f"{made.date(panel.ends[-1])}.",
        "heading": f"New counts in the {panel.calendar.noun} to {made.date(made.ends[-1])}",
        "table": html.without(last, "horizon", "target_end_date"),
        "sections": sections,
    }


def _scored(
    result: Backtest, horizon: str, plots: dict[str, tuple[str, list[Plot]]]
) -> dict[str, Any]:
    """`plots` has each region's label and charts."""
    table, sections, rows = result.table(["region"]), [], []
    for code, (label, own) in plots.items():
        scores = table[table.region == code]
        sections.append(_section(label, own, html.without(records(scores), "region")))
        if len(scores):
            rows.append(
                {"region": label, **dict(zip(scores.method, scores.relative_wis, strict=True))}
            )
    return {
        "title": "Backtest",
        "heading": "Scores over all regions and horizons",
        "table": records(result.table([])),
        "charts": charts.skill(result.scores, result.study.start, horizon),
        "by_region": rows,
        "sections": sections,
    }


def _backtest(result: Backtest, regions: Mapping[str, RegionByDay]) -> dict[str, Any]:
    plots = {}
    for code, each in regions.items():
        own = charts.daily_fans(each.history, each.predictions, each.history.last_day)
        plots[code] = each.history.region.label, own + charts.rescaling(each.history, each.curves)
    return _scored(result, "days ahead", plots) | {
        "lead": f"Forecasts of cumulative {result.target} from each day from {result.period[0]} to "
        f"{result.period[1]}. The fan charts show the method {result.methods[0]}, once a week."
    }


def _period_backtest(result: Backtest, scored: ScoredRounds) -> dict[str, Any]:
    first, last, truth, plots = scored.rounds[0], scored.rounds[-1], scored.truth, {}
    method, labels = next(iter(first.quantiles)), _labels(result.study)
    shown = (truth.ends >= first.panel.ends[-3]) & (truth.ends <= last.ends[-1])
    for code in result.scores.region.unique():
        made = [
            (x.ends, x.levels, x.quantiles[method][:, x.panel.codes.index(code)])
            for x in scored.rounds[:: len(first.ends)]
            if code in x.panel.codes
        ]
        seen = truth.ends[shown], truth.aligned([code])[shown, 0]
        plots[code] = (
            labels.get(code, code),
            [charts.fans(result.study.start, result.target, *seen, made)],
        )
    unit = "days ahead" if truth.calendar.length else "months ahead"
    return _scored(result, "the hub's horizon" if first.task else unit, plots) | {
        "lead": f"Forecasts of '{result.target}' in {len(scored.rounds)} rounds, from "
        f"{first.date(first.reference)} to {last.date(last.reference)}. The fan charts show some "
        f"of those of the method {method}."
    }
