"""The page for a forecast or a backtest."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from episweep.analysis.caveats import about_simulation
from episweep.analysis.tables import Row, records
from episweep.forecasting.backtests import Backtest
from episweep.forecasting.forecasts import Forecast
from episweep.forecasting.history import History
from episweep.forecasting.methods import Prediction
from episweep.report import html
from episweep.report.drawing import BLUE, INK, ORANGE, PALETTE, Axis, Mark, Plot, time_axis, times
from episweep.study.loading import PathLike

_SHOWN_DAYS = 35
_INTERVALS = ((0.05, 0.95, 0.16, "90 %"), (0.25, 0.75, 0.3, "50 %"))


def write_forecast_page(path: PathLike, result: Forecast | Backtest) -> Path | str:
    values = _forecast(result) if isinstance(result, Forecast) else _backtest(result)
    warnings = about_simulation(result.study) + result.warnings + result.notes[:12]
    return html.write(
        path, html.render("forecast.html", study=result.study, warnings=warnings, **values)
    )


def _forecast(result: Forecast) -> dict[str, Any]:
    origin, sections, rows = result.study.day(result.origin), [], []
    for each in result.regions.values():
        history, prediction = each.history, each.prediction
        figures = [*_fans(history, {origin: prediction}, origin), *_curves(history, each.curves)]
        sections.append({"label": history.region.label, "charts": figures, "table": each.constants})
        end = dict(zip(prediction.levels.tolist(), prediction.cumulative[-1], strict=True))
        spread = {"5 %": end[0.05], "95 %": end[0.95]} if len(end) > 1 else {}
        last = history.total(history.last_report(origin) or 0)[-1]
        rows.append(
            {"region": history.region.label, "last report": last, "median": end[0.5], **spread}
        )
    return {
        "title": "Forecast",
        "lead": f"{history.name.capitalize()} by the method {result.method}, "
        f"from data up to {result.origin}.",
        "heading": f"Running total on {result.study.date(origin + len(prediction.cumulative))}",
        "table": rows,
        "charts": [],
        "scored": False,
        "sections": sections,
    }


def _backtest(result: Backtest) -> dict[str, Any]:
    by_region, sections = result.table(["region"]), []
    for code, each in result.regions.items():
        end = each.history.last_day
        figures = [*_fans(each.history, each.fans, end), *_curves(each.history, each.curves)]
        table = html.without(records(by_region[by_region.region == code]), "region")
        sections.append({"label": each.history.region.label, "charts": figures, "table": table})
    by_horizon, marks = result.table(["horizon"]), []
    for method, colour in zip(result.methods, PALETTE, strict=False):
        rows = by_horizon[by_horizon.method == method]
        marks.append(Mark("line", rows.horizon, rows.relative_wis, colour, method))
    return {
        "title": "Backtest",
        "lead": f"Forecasts of cumulative {each.history.name} from each day from {result.first} to "
        f"{result.last}. The fan charts show the method {result.methods[0]}, once a week.",
        "heading": "Scores over all regions and horizons",
        "table": records(result.table([])),
        "charts": [
            Plot(
                Axis("days ahead"),
                Axis("WIS relative to naive", log=True),
                marks,
                "Below 1, a method beats the baseline.",
            )
        ],
        "scored": True,
        "sections": sections,
    }


def _fans(history: History, fans: Mapping[int, Prediction], end: int) -> list[Plot]:
    if not fans:
        return []
    start, total, figures = history.study.start, history.total(end), []
    days = np.arange(max(1, min(fans) - _SHOWN_DAYS), len(total))
    for kind, text, seen in (
        ("daily", "a day", np.diff(total, prepend=np.nan)),
        ("cumulative", "in all", total),
    ):
        marks = [Mark("dots", times(start, days), seen[days], INK, "reported")]
        for i, (origin, prediction) in enumerate(fans.items()):
            at = dict(zip(prediction.levels.tolist(), getattr(prediction, kind).T, strict=True))
            ahead = origin + 1 + np.arange(len(at[0.5]))
            x = times(start, ahead)
            marks.append(Mark("line", x, at[0.5], BLUE, "" if i else "median"))
            for low, high, opacity, name in _INTERVALS if len(at) > 1 else ():
                marks.append(Mark("band", x, [at[low], at[high]], BLUE, "" if i else name, opacity))
        axes = time_axis(start, days[0], max(end, ahead[-1])), Axis(f"{history.name} {text}")
        figures.append(Plot(*axes, marks, f"{history.name.capitalize()} {text}."))
    return figures


def _curves(history: History, rows: Sequence[Row]) -> list[Plot]:
    if not rows:
        return []
    start, days = history.study.start, [history.study.day(row["date"]) for row in rows]
    x, y = times(start, days), {name: [row[name] for row in rows] for name in rows[0]}
    marks = [
        Mark("dots", x, y["actual"], INK, "actual"),
        Mark("dashes", x, y["raw"], ORANGE, "raw"),
        Mark("line", x, y["rescaled"], BLUE, "rescaled"),
    ]
    caption = "Next-day rise as in Aleja et al. The rescaling is fitted to these same days."
    return [
        Plot(time_axis(start, days[0], days[-1] + 1), Axis(f"{history.name} a day"), marks, caption)
    ]
