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
from episweep.report import html, style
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
    axes, by_horizon = style.new_axes(top=0.42), result.table(["horizon"])
    for method, colour, marker in zip(result.methods, style.PALETTE, "osD^", strict=False):
        rows = by_horizon[by_horizon.method == method]
        axes.plot(rows.horizon, rows.relative_wis, marker=marker, ms=4, color=colour, label=method)
    style.number_axis(axes.yaxis, log=True)
    style.label(axes, "days ahead", "WIS relative to naive")
    style.legend(axes)
    return {
        "title": "Backtest",
        "lead": f"Forecasts of cumulative {each.history.name} from each day from {result.first} to "
        f"{result.last}. The fan charts show the method {result.methods[0]}, once a week.",
        "heading": "Scores over all regions and horizons",
        "table": records(result.table([])),
        "charts": [html.Chart.of(axes, "Below 1, a method beats the baseline.")],
        "scored": True,
        "sections": sections,
    }


def _fans(history: History, fans: Mapping[int, Prediction], end: int) -> list[html.Chart]:
    if not fans:
        return []
    start, total, figures = history.study.start, history.total(end), []
    days = np.arange(max(1, min(fans) - _SHOWN_DAYS), len(total))
    for kind, text, seen in (
        ("daily", "a day", np.diff(total, prepend=np.nan)),
        ("cumulative", "in all", total),
    ):
        axes = style.new_axes(top=0.42)
        axes.plot(
            style.days_from(start, days),
            seen[days],
            "o",
            color=style.INK,
            ms=2.6,
            mew=0,
            label="reported",
        )
        for i, (origin, prediction) in enumerate(fans.items()):
            at = dict(zip(prediction.levels.tolist(), getattr(prediction, kind).T, strict=True))
            dates = style.days_from(start, origin + 1 + np.arange(len(at[0.5])))
            axes.plot(dates, at[0.5], color=style.BLUE, lw=1.8, label="" if i else "median")
            for low, high, shade, name in _INTERVALS if len(at) > 1 else ():
                axes.fill_between(
                    dates,
                    at[low],
                    at[high],
                    color=style.BLUE,
                    alpha=shade,
                    lw=0,
                    label="" if i else name,
                )
        style.date_axis(axes.xaxis)
        style.number_axis(axes.yaxis)
        style.label(
            axes,
            style.years(history.study.date(days[0]), history.study.date(end)),
            f"{history.name} {text} (people)",
        )
        style.legend(axes)
        figures.append(html.Chart.of(axes, f"{history.name.capitalize()} {text}."))
    return figures


def _curves(history: History, rows: Sequence[Row]) -> list[html.Chart]:
    if not rows:
        return []
    axes, dates = (
        style.new_axes(top=0.42),
        style.as_times([row["date"] for row in rows]),
    )
    for name, colour, line in (
        ("actual", style.INK, "o"),
        ("raw", style.ORANGE, "--"),
        ("rescaled", style.BLUE, "-"),
    ):
        axes.plot(dates, [row[name] for row in rows], line, color=colour, ms=2.6, label=name)
    style.date_axis(axes.xaxis)
    style.number_axis(axes.yaxis)
    style.label(
        axes, style.years(rows[0]["date"], rows[-1]["date"]), f"{history.name} a day (people)"
    )
    style.legend(axes)
    caption = "Next-day rise as in Aleja et al. The rescaling is fitted to these same days."
    return [html.Chart.of(axes, caption)]
