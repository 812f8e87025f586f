"""The page for a forecast or a backtest."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from episweep.checks.caveats import about_simulation
from episweep.core.tables import Row, records
from episweep.core.ticks import now
from episweep.forecasting.panel import Panel
from episweep.forecasting.results import Backtest, Forecast
from episweep.forecasting.rounds import Prediction, Round
from episweep.forecasting.saved import SavedForecast, forecast_records, from_records
from episweep.forecasting.situation import CredibleInterval, Growth
from episweep.regions.outliers import DISCOUNTED
from episweep.report.charts import forecasts as charts
from episweep.report.draw import html
from episweep.report.pages import assumptions
from episweep.report.pages.brief import Brief, detailed_among
from episweep.report.pages.glances import Glance, Reports
from episweep.report.words import Amounts, series_noun
from episweep.study.loading import PathLike
from episweep.study.schema import Study

_SHOWN_DAYS = 35
_SHOWN_PERIODS = 20  # before the first origin
_MONTH = 30  # days


def write_forecast_page(path: PathLike, result: Forecast | Backtest) -> Path | str:
    study = result.study
    if isinstance(result, Forecast):
        template = "forecast.html"
        values = _forecast(result)
    else:
        template = "backtest.html"
        values = _backtest(result)
    lines = html.with_names([*about_simulation(study), *result.warnings, *result.notes], study)
    values["warnings"] = [line for line in lines if DISCOUNTED not in line]
    values["discounted"] = [line for line in lines if DISCOUNTED in line]
    page = html.render(template, study=study, origin=assumptions.origin(study, now()), **values)
    return html.write(path, page)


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
    return {"code": code, "label": history.region.label, "charts": plots, "table": table}


def _forecast(result: Forecast) -> dict[str, Any]:
    study = result.study
    made = result.made
    panel = made.panel
    forecasts = from_records(forecast_records(result, study), study)
    brief = _brief(result, forecasts)
    detailed = detailed_among([glance.code for glance in brief.regions])
    sections = []
    for code in sorted(
        result.rows, key=lambda x: html.alphabetical(panel.histories[x].region.label)
    ):
        constants = made.made(code)[result.method].constants
        section = {
            "code": code,
            "label": panel.histories[code].region.label,
            "charts": [],
            "table": [],
        }
        if code in detailed:
            section = _section(study, panel, [made], code, constants)
        sections.append(section)
    uses_model = result.method == "posterior"
    return {
        "brief": brief,
        "method": result.method,
        "has_model_trend": bool(made.made(detailed[0])[result.method].latest),
        "forecasts": forecasts,
        "links": {section["code"]: f"region-{place}" for place, section in enumerate(sections, 1)},
        "assumed": assumptions.of_model(study, panel.histories[detailed[0]].region)
        if uses_model
        else [],
        "sections": sections,
    }


def _brief(result: Forecast, forecasts: Mapping[str, SavedForecast]) -> Brief:
    panel = result.made.panel
    smoothed = panel
    if len(panel.ends) and not result.study.keeps_outliers:
        smoothed, _ = panel.without_outliers()
    glances = []
    for code in result.rows:
        glance = _glance(panel, smoothed, code, result.made.made(code)[result.method])
        glances.append(
            glance.with_forecast(result.study, forecasts[code]) if code in forecasts else glance
        )
    histories = [panel.histories[code] for code in result.rows]
    is_count = all(history.counts_people for history in histories)
    parts = [code for code, is_part in zip(panel.codes, panel.parts, strict=True) if is_part]
    series = histories[0].name
    return Brief.of(result.study, series, glances, set(parts), Amounts(is_count), is_count)


def _glance(panel: Panel, smoothed: Panel, code: str, prediction: Prediction) -> Glance:
    """The trend is the model's if one was fitted, and else that of the reports less outliers."""
    history = panel.histories[code]
    region = history.region
    column = panel.codes.index(code)
    is_known = np.isfinite(panel.counts[:, column])
    period = panel.calendar.length or _MONTH
    days = panel.ends[is_known]
    values = panel.counts[is_known, column]
    usual = smoothed.counts[is_known, column]
    if not len(days):  # it is forecast by day, but reported less often
        befores, days, values = history.up_to(history.last_day).reports(is_level=False)
        usual = values
        period = int(np.median(days - befores))
    reports = Reports(days, values, period, history.is_level, history.counts_people)
    filled = reports._replace(values=usual).filled
    growth = Growth.of_reports(filled, period, history.nowcast_cv)
    glance = Glance(
        code, region.name or code, region.label, reports, growth, converged=prediction.converged
    )
    if latest := prediction.latest:
        rt = CredibleInterval.of(latest["Rt"]) if "Rt" in latest else None
        return replace(glance, growth=Growth.of(latest["growth"]), rt=rt)
    return glance


def _backtest(result: Backtest) -> dict[str, Any]:
    first = result.rounds[0]
    last = result.rounds[-1]
    by_region = result.table(["region"])
    histories = result.truth.histories
    codes = sorted(
        set(by_region.region), key=lambda x: html.alphabetical(histories[x].region.label)
    )
    detailed = detailed_among(codes)
    scores_of = dict(list(by_region.groupby("region")))
    sections = []
    rows = []
    for code in codes:
        scores = scores_of[code]
        relative = dict(zip(scores.method, scores.relative_wis, strict=True))
        rows.append({"region": histories[code].region.label, **relative})
        if code in detailed:
            table = html.without(records(scores), "region")
            sections.append(_section(result.study, result.truth, result.rounds, code, table))
    unit = "days ahead" if result.truth.calendar.length else "months ahead"
    horizon = "the hub's horizon" if first.task else unit
    method = next(iter(first.predictions))
    table = records(result.table([]))
    return {
        "series": series_noun(histories[codes[0]].name) or "the reports",
        "rounds": len(result.rounds),
        "since": first.date(first.reference),
        "until": last.date(last.reference),
        "lead": next(row for row in table if row["method"] == method),
        "table": list(map(_in_plain_words, table)),
        "charts": charts.skill(result.scores, result.study.start, horizon),
        "by_region": rows,
        "sections": sections,
    }


def _in_plain_words(scores: Row) -> Row:
    row = {"method": scores["method"], "error": scores["wis"]}
    row["times the baseline's"] = scores["relative_wis"]
    for level in (50, 90):
        held = scores[f"coverage_{level}"]
        row[f"inside its {level} %"] = "" if held is None else f"{100 * held:.0f} %"
    return row
