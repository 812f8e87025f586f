"""Forecasts from each day of a period, scored against what was reported later."""

import datetime as dt
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from episweep.analysis.tables import Row, frame
from episweep.errors import InputError, listing
from episweep.forecasting.forecasts import paper_curves
from episweep.forecasting.history import History
from episweep.forecasting.methods import Methods, Prediction, use_model
from episweep.forecasting.rescaled import Constants
from episweep.forecasting.scores import BASELINE, by_method, score
from episweep.messages import by_text
from episweep.parallel import Client, map_in_order
from episweep.regions.observations import Observations
from episweep.study.schema import Study
from episweep.study.ticks import from_ordinal

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class RegionBacktest:
    history: History
    scores: list[Row]
    fans: dict[int, Prediction]  # the first method's forecast from every seventh origin
    curves: list[Row]
    gaps: list[str]


@dataclass(frozen=True)
class Backtest:
    study: Study
    methods: Sequence[str]
    first: dt.date
    last: dt.date
    regions: dict[str, RegionBacktest]
    scores: "pd.DataFrame"  # a row for each method, region, origin and horizon
    warnings: list[str]
    notes: list[str]  # on the data

    def table(self, by: Sequence[str] = ("region", "horizon")) -> "pd.DataFrame":
        return by_method(self.scores, by, self.study.simulated)


Vintages = Mapping[int, Mapping[str, History]]  # by the day of publication, then by region


def read_vintages(
    read: Callable[[dt.date], Sequence[History]],
    study: Study,
    versions: Sequence[int],
    period: tuple[dt.date, dt.date],
) -> Vintages:
    """Each version that was the latest on some day of the period."""
    first, last = (day.toordinal() for day in period)
    if versions[0] > first:
        raise InputError(
            f"The data's first version is of {from_ordinal(versions[0])}. Begin then or later."
        )
    current = versions[bisect_right(versions, first) - 1 : bisect_right(versions, last)]
    return {
        study.day(day): {each.region.code: each for each in read(day)}
        for day in map(from_ordinal, current)
    }


def backtest_region(
    history: History,
    names: Sequence[str],
    origins: range,
    days: int,
    constants: Sequence[Constants] | None,
    versions: Mapping[int, History | None] | None = None,
) -> RegionBacktest:
    """Only forecasts that every method made are scored, so that all face the same days."""
    methods, truth = Methods(history, origins[-1], constants), history.series[history.name]
    rows, fans, reasons = [], {}, []
    for origin in origins:
        if versions:
            known = versions[max(day for day in versions if day <= origin)]
            if known is None:
                reasons.append("no data had been published for it")
                continue
            methods = Methods(known.reaching(origin), origin, constants)
        elif (known := history.known_on(origin)) is not history:
            methods = Methods(known, origin, constants)
        results = {name: methods.predict(name, origin, days) for name in names}
        made = {name: each for name, each in results.items() if not isinstance(each, str)}
        if len(made) < len(names):
            reasons.append(next(each for each in results.values() if isinstance(each, str)))
            continue
        if (origin - origins[0]) % 7 == 0:
            fans[origin] = made[names[0]]
        coming = slice(origin + 1, origin + days + 1)
        whole = np.cumsum(history.unknown[coming]) == 0  # no unknown count is missing from it
        for ahead in np.flatnonzero(np.isfinite(truth[coming]) & whole):
            observed = truth[origin + 1 + ahead]
            found = {
                name: score(p.levels, p.cumulative[ahead], observed) for name, p in made.items()
            }
            about = {"region": history.region.code, "origin": origin, "horizon": int(ahead) + 1}
            rows += [
                {"method": n, **about, **x, "baseline": found[BASELINE]["wis"]}
                for n, x in found.items()
            ]
    gaps = (
        [f"{len(reasons)} origins are not scored; at the first, {reasons[0]}."] if reasons else []
    )
    reported = methods.history.last_report(origins[-1])
    curves = paper_curves(methods, reported) if reported and use_model(names) else []
    return RegionBacktest(history, rows, fans, curves, gaps)


def make_backtest(
    observations: Observations,
    histories: Sequence[History],
    methods: Sequence[str],
    period: tuple[dt.date, dt.date],
    days: int,
    constants: Sequence[Constants] | None,
    client: Client | None,
    vintages: Vintages | None = None,
) -> Backtest:
    study = observations.study
    origins = range(study.day(period[0]), study.day(period[1]) + 1)

    def versions(code: str) -> dict[int, History | None]:
        return {day: regions.get(code) for day, regions in (vintages or {}).items()}

    calls = ((h, methods, origins, days, constants, versions(h.region.code)) for h in histories)
    regions = {
        each.history.region.code: each for each in map_in_order(backtest_region, calls, client)
    }
    skipped = {code: [f"not scored, because {why}"] for code, why in observations.skipped.items()}
    warnings = by_text(skipped | {code: each.gaps for code, each in regions.items()})
    rows = [
        row
        for name in methods
        for each in regions.values()
        for row in each.scores
        if row["method"] == name
    ]
    if not rows:
        raise InputError(
            f"No forecast could be scored. {listing(warnings, 3)} Choose another period."
        )
    return Backtest(
        study, methods, *period, regions, frame(rows), warnings, by_text(observations.notes)
    )
