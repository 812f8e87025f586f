"""Forecasts for all regions of a study, from one day."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from episweep.analysis.tables import Row, frame
from episweep.errors import InputError, listing
from episweep.forecasting import rescaled
from episweep.forecasting.history import MOST_DAYS, History
from episweep.forecasting.methods import Methods, Prediction, method_named, use_model
from episweep.messages import by_text
from episweep.parallel import Client, map_in_order
from episweep.regions.files.fetching import ReadOnce
from episweep.regions.observations import Observations, observe
from episweep.regions.series import Series, describe_falls
from episweep.study.loading import revise
from episweep.study.loss import Likelihood
from episweep.study.regions import Regions
from episweep.study.schema import Study
from episweep.study.strata import base_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class RegionForecast:
    history: History
    prediction: Prediction
    curves: list[Row]  # for raw and rescaled: each day's actual, raw and rescaled next-day rise
    constants: list[Row]


@dataclass(frozen=True)
class Forecast:
    study: Study
    method: str
    origin: dt.date
    regions: dict[str, RegionForecast]
    warnings: list[str]
    notes: list[str]  # on the data

    def table(self) -> "pd.DataFrame":
        """The hubs' columns. Horizons are in days, also for the weekly totals."""
        rows = [
            {
                "reference_date": self.origin,
                "target": f"{kind} {each.history.name}",
                "horizon": step * i,
                "target_end_date": self.origin + dt.timedelta(days=step * i),
                "location": code,
                "output_type": "quantile",
                "output_type_id": level,
                "value": value,
            }
            for code, each in self.regions.items()
            for kind, step, values in (
                ("inc", 1, each.prediction.daily),
                ("cum", 1, each.prediction.cumulative),
                ("wk inc", 7, each.prediction.weekly),
            )
            for i, quantiles in enumerate(values, 1)
            for level, value in zip(each.prediction.levels, quantiles, strict=True)
        ]
        return frame(rows, self.study.simulated)


def overview(table: "pd.DataFrame") -> "pd.DataFrame":
    """The median and the 90 % interval: of the running total, if the table has it."""
    names = {0.05: "q0.05", 0.5: "median", 0.95: "q0.95"}
    rows = table[table.output_type_id.isin(names)]
    if "target" in rows and rows.target.str.startswith("cum ").any():
        rows = rows[rows.target.str.startswith("cum ")]
    keys = [name for name in ("location", "target", "horizon", "target_end_date") if name in rows]
    wide = rows.pivot_table("value", keys, "output_type_id", sort=False)
    return wide.rename(columns=names).rename_axis(columns=None).reset_index()


def check_days(days: int | None, constants: Sequence[rescaled.Constants] | None) -> int:
    most = min(MOST_DAYS, len(constants)) if constants else MOST_DAYS
    if days is not None and not 1 <= days <= most:
        why = ", as many as there are constants" if constants else ""
        raise InputError(f"days is {days}. Choose 1 to {most}{why}.")
    return days or most


def read_histories(
    study: Study,
    data: ReadOnce,
    regions: Regions,
    observable: str | None,
    until: dt.date | None,
) -> tuple[Observations, list[History]]:
    """The series up to `until`. Falls are left in; `History` repairs them origin by origin."""
    name = _series_name(study, observable)
    repair = any(source.falls == "repair" for source in study.data)
    changes: dict[str, object] = {
        "data": [s.model_copy(update={"falls": "keep"}) for s in study.data]
    }
    counts = Likelihood(distribution="poisson", values="new")
    alone = {name: counts if study.loss.is_likelihood else 1.0}
    loss = study.loss.model_copy(update={"observables": alone})
    if name in _single(study) and name not in study.fitted:
        changes["loss"] = loss
    study = revise(study, **changes)
    if name not in _single(study):  # the methods that need no model take any series
        model = study.model.model_copy(update={"observe": {name: "0"}, "outcomes": {}})
        study = study.model_copy(update={"model": model, "loss": loss, "project": None})
    observations = observe(study, data, regions, until=until, whole=True)
    if name in observations.levels:
        raise InputError(
            f"{name} is a level, and only running totals are forecast. Choose another --observable."
        )
    for code, series in observations.series.items():
        fall = describe_falls(Series(study.start.toordinal(), series[name]))
        if fall:
            observations.notes[code].append(
                f"{name} {fall}{', which is repaired' if repair else ''}."
            )
    study = observations.study
    histories = []
    for region in observations.regions:
        series, since = (
            observations.series[region.code],
            observations.since.get((region.code, name)),
        )
        histories.append(History(study.only(region), region, series, name, repair, since))
    return observations, histories


def check_history(
    study: Study, methods: Sequence[str], origin: dt.date, days: int, searching: bool
) -> None:
    for method in methods:
        needed = method_named(method).days_needed(days, searching)
        if study.day(origin) < needed:
            raise InputError(
                f"The history is too short: {method} needs {needed} days after `start` "
                f"({study.start}), and {origin} gives {max(study.day(origin), 0)}. Forecast from "
                f"{study.date(needed)} or later."
            )


def check_model(study: Study, methods: Sequence[str], observable: str | None) -> None:
    name = _series_name(study, observable)
    if name not in _single(study) and use_model(methods):
        how = " as one series" if name in study.model.observe else ""
        raise InputError(
            f"raw and rescaled use the model, which does not observe '{name}'{how}. Choose "
            f"{listing(_single(study)) or 'another model'}, or the method ensemble or naive."
        )


def _single(study: Study) -> list[str]:
    """The observables without strata."""
    return [name for name in study.model.observe if not study.model.shapes.dims(name)]


def _series_name(study: Study, observable: str | None) -> str:
    if observable and observable != base_of(observable):
        raise InputError(
            f"One stratum cannot be forecast. Choose {base_of(observable)}, and keep that "
            "stratum's rows with `filter`."
        )
    return observable or study.main


def forecast_region(
    history: History,
    method: str,
    origin: int,
    days: int,
    constants: Sequence[rescaled.Constants] | None,
) -> RegionForecast | str:
    methods = Methods(history.reaching(origin), origin, constants)
    prediction = methods.predict(method, origin, days)
    if isinstance(prediction, str):
        return prediction
    if not use_model([method]):
        return RegionForecast(history, prediction, [], [])
    reported = history.last_report(origin) or origin
    found = {
        k: methods.rescaled.constants(reported, k)
        for k in range(1, days + 1)
        if method == "rescaled"
    }
    used = [{"horizon": k, **each._asdict()} for k, each in found.items() if each]
    return RegionForecast(history, prediction, paper_curves(methods, reported), used)


def paper_curves(methods: Methods, origin: int) -> list[Row]:
    days, predictor = list(range(rescaled.FIRST_DAY, origin + 1)), methods.rescaled
    columns = {
        "actual": predictor.actual(np.array(days, dtype=int), 1),
        "raw": methods.raw.rise(days, 1),
        "rescaled": predictor.rise(days, 1, predictor.constants(origin, 1)),
    }
    dates = (methods.history.study.date(day + 1) for day in days)
    return [
        {"date": date} | {name: x[i] for name, x in columns.items()} for i, date in enumerate(dates)
    ]


def make_forecast(
    observations: Observations,
    histories: Sequence[History],
    method: str,
    origin: dt.date,
    days: int,
    constants: Sequence[rescaled.Constants] | None,
    client: Client | None,
) -> Forecast:
    study = observations.study
    calls = ((history, method, study.day(origin), days, constants) for history in histories)
    codes = (history.region.code for history in histories)
    results = dict(zip(codes, map_in_order(forecast_region, calls, client), strict=True))
    failed = observations.skipped | {
        c: f"{why}." for c, why in results.items() if isinstance(why, str)
    }
    warnings = by_text({code: [f"no forecast, because {why}"] for code, why in failed.items()})
    made = {code: each for code, each in results.items() if not isinstance(each, str)}
    if not made:
        raise InputError(
            f"{listing(warnings, 3)} Choose a later --as-of, fewer --days, or other data."
        )
    return Forecast(study, method, origin, made, warnings, by_text(observations.notes))
