"""Forecasts by day for all regions of a study, from one origin."""

import datetime as dt
from collections.abc import Iterator, Sequence

import numpy as np

from episweep.analysis.tables import Row
from episweep.errors import InputError, listing
from episweep.forecasting import posterior, rescaled
from episweep.forecasting.archive import Snapshot, series_name, single_observables
from episweep.forecasting.history import MOST_DAYS, History
from episweep.forecasting.methods import DailyMethods, Prediction, by_day, use_model
from episweep.forecasting.results import Forecast, RegionByDay
from episweep.forecasting.rounds import hub_row
from episweep.forecasting.trajectories import Trajectories
from episweep.messages import by_text
from episweep.parallel import Client, map_in_order
from episweep.study.schema import Study


def check_days(days: int | None, constants: Sequence[rescaled.Constants] | None) -> int:
    most = min(MOST_DAYS, len(constants)) if constants else MOST_DAYS
    if days is not None and not 1 <= days <= most:
        why = ", as many as there are constants" if constants else ""
        raise InputError(f"days is {days}. Choose 1 to {most}{why}.")
    return days or most


def check_history(
    study: Study, methods: Sequence[str], origin: dt.date, days: int, searching: bool
) -> None:
    for method in methods:
        needed = by_day(method).days_needed(days, searching)
        if study.day(origin) < needed:
            raise InputError(
                f"The history is too short: {method} needs {needed} days after `start` "
                f"({study.start}), and {origin} gives {max(study.day(origin), 0)}. Forecast from "
                f"{study.date(needed)} or later."
            )


def check_model(study: Study, methods: Sequence[str], observable: str | None) -> None:
    name, varying = series_name(study, observable), study.varying
    if posterior.NAME in methods:
        posterior.check_study(study, name)
    if study.stochastic and use_model(methods):
        raise InputError(
            "raw and rescaled need exact errors, so they cannot take a stochastic study. Choose "
            "the method posterior, ensemble or naive."
        )
    if varying and use_model(methods):
        raise InputError(
            "raw and rescaled fit each region's constants on the lattice, so they cannot take a "
            f"parameter that walks, is pooled or is shared, such as {varying[0]}. Choose the "
            "method posterior, ensemble or naive."
        )
    if name not in single_observables(study) and use_model(methods):
        how = " as one series" if name in study.model.observe else ""
        others = listing(single_observables(study)) or "another model"
        raise InputError(
            f"raw and rescaled use the model, which does not observe '{name}'{how}. Choose "
            f"{others}, or the method ensemble or naive."
        )


def forecast_region(
    history: History,
    method: str,
    origin: int,
    days: int,
    constants: Sequence[rescaled.Constants] | None,
    trajectories: Trajectories | None,
) -> RegionByDay | str:
    """The forecast, or why there is none."""
    methods = DailyMethods(history.reaching(origin), origin, constants, trajectories)
    prediction = methods.predict(method, origin, days)
    if isinstance(prediction, str):
        return prediction
    if not use_model([method]):
        return RegionByDay(history, {origin: prediction}, [], [])
    reported, used = history.last_report(origin) or origin, []
    if method == "rescaled":
        for horizon in range(1, days + 1):
            if found := methods.rescaled.constants(reported, horizon):
                used.append({"horizon": horizon, **found._asdict()})
    return RegionByDay(history, {origin: prediction}, paper_curves(methods, reported), used)


def paper_curves(methods: DailyMethods, origin: int) -> list[Row]:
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
    data: Snapshot,
    method: str,
    origin: dt.date,
    days: int,
    constants: Sequence[rescaled.Constants] | None,
    client: Client | None,
    fits: posterior.Fits,
) -> Forecast:
    """`fits` are empty, but for the method posterior."""
    observations, study, name = data.observations, data.observations.study, data.histories[0].name
    day, failed = study.day(origin), fits.failed | observations.skipped
    histories = [history for history in data.completed if history.region.code not in failed]
    calls = (
        (history, method, day, days, constants, fits.trajectories.get(history.region.code))
        for history in histories
    )
    results = map_in_order(forecast_region, calls, client)

    made = {}
    for history, result in zip(histories, results, strict=True):
        if isinstance(result, str):
            failed[history.region.code] = f"{result}."
        else:
            made[history.region.code] = result
    warnings = by_text({code: [f"no forecast, because {why}"] for code, why in failed.items()})
    if not made:
        raise InputError(
            f"{listing(warnings, 3)} Choose a later --as-of, fewer --days, or other data."
        )
    warnings += by_text(posterior.about_unsettled(fits.unsettled))
    rows = {code: list(_rows(x.predictions[day], name, origin, code)) for code, x in made.items()}
    return Forecast(study, method, origin, name, rows, made, warnings, by_text(observations.notes))


def _rows(prediction: Prediction, name: str, origin: dt.date, code: str) -> Iterator[Row]:
    """Horizons are in days, also for the weekly totals."""
    for kind, days, by_horizon in (
        ("inc", 1, prediction.daily),
        ("cum", 1, prediction.cumulative),
        ("wk inc", 7, prediction.weekly),
    ):
        for step, quantiles in enumerate(by_horizon, 1):
            end = origin + dt.timedelta(days=days * step)
            for level, value in zip(prediction.levels, quantiles, strict=True):
                yield hub_row(origin, f"{kind} {name}", days * step, end, code, level, value)
