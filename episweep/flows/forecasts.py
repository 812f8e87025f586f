"""`episweep.forecast` and `episweep.backtest`: check, start a cluster, and do a region per task."""

import datetime as dt
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, TypeVar

from episweep.analysis.caveats import about_simulation
from episweep.analysis.tables import check_output, check_page, write_tables
from episweep.errors import InputError, listing
from episweep.flows import rounds
from episweep.flows.clusters.choice import ClusterChoice
from episweep.forecasting import forecasts, pooled
from episweep.forecasting.backtests import Backtest, make_backtest, read_vintages
from episweep.forecasting.forecasts import Forecast
from episweep.forecasting.history import MOST_LAG, History
from episweep.forecasting.methods import METHODS, use_model
from episweep.forecasting.rescaled import ConstantsLike, parse_constants
from episweep.forecasting.rounds import PeriodBacktest, PeriodForecast
from episweep.forecasting.scores import BASELINE
from episweep.messages import log
from episweep.parallel import ClusterLike
from episweep.regions.files.fetching import DataLike, ReadOnce
from episweep.regions.observations import Observations
from episweep.study.base import date_argument
from episweep.study.loading import PathLike, StudyLike, load_study
from episweep.study.regions import Regions
from episweep.study.schema import Study
from episweep.study.ticks import from_ordinal

if TYPE_CHECKING:
    import pandas as pd

AnyResult = Forecast | Backtest | PeriodForecast | PeriodBacktest
Result = TypeVar("Result", bound=AnyResult)

BACKTEST_DAYS = 7


@dataclass(frozen=True)
class Inputs:
    data: "DataLike | None" = None
    regions: Regions = None
    observable: str | None = None
    constants: ConstantsLike = None
    cluster: ClusterLike | None = None
    workers: int | None = None
    weeks: int | None = None
    hub: PathLike | None = None

    @cached_property
    def files(self) -> ReadOnce:
        return ReadOnce(self.data)


def forecast(
    study: StudyLike,
    *,
    method: str = "ensemble",
    as_of: str | dt.date | None = None,
    days: int | None = None,
    observable: str | None = None,
    constants: ConstantsLike = None,
    data: "DataLike | None" = None,
    regions: Regions = None,
    cluster: ClusterLike | None = None,
    workers: int | None = None,
    output: PathLike | None = None,
    report: PathLike | None = None,
    weeks: int | None = None,
    hub: PathLike | None = None,
) -> "pd.DataFrame":
    """Forecast a series by day, week or month, as it is reported. Nothing after `as_of` is read.

    Args:
        study: A built-in name, a YAML file, YAML text, a mapping or a `Study`.
        method: `ensemble`, `naive`, `raw` or `rescaled`. The last two give a median only. By
            week, also the ensemble's members `lattice` and `autoregression`.
        as_of: The last date of data to use. Default: the data's last.
        days: How many days ahead, from 1 to 14. Default: 14, for daily data.
        observable: The series to forecast. Default: the study's projected one.
        constants: For `rescaled`: `"paper"`, or (a, b, c, t_o) for each horizon. Default: searched.
        data: A file, address or DataFrame, or a list of these, in place of the study's own data.
        regions: Only these regions, by code or name: a list, or text such as `"MD,CT"`. Default:
            all.
        cluster: A Dask client, cluster object or scheduler's address, which is left running; or the
            path of a cluster file. Default: the cores of this machine.
        workers: The local cluster's size. Default: one for each core.
        output: Also write the table to this .csv or .parquet file.
        report: Also write an HTML page with fan charts to this file.
        weeks: How many weeks ahead, from 1 to 8; months, for monthly data. Daily counts are then
            added up into weeks. Default: 4, for such data.
        hub: A forecast hub's `tasks.json`. The table then has that hub's columns, reference date,
            horizons, locations and levels, for the study's `target`.

    Returns:
        The forecast hubs' columns: reference_date, target (`inc X`, `cum X` or `wk inc X`), horizon
        (days), target_end_date, location, output_type, output_type_id (the quantile's level) and
        value.
    """
    _check_files(output, report)
    inputs = Inputs(data, regions, observable, constants, cluster, workers, weeks, hub)
    result = run_forecast(study, method, as_of, days, inputs)
    return _deliver(result.table(), result, output, report)


def backtest(
    study: StudyLike,
    first: str | dt.date,
    last: str | dt.date,
    *,
    methods: str | Sequence[str] | None = None,
    days: int = BACKTEST_DAYS,
    by: Sequence[str] = ("region", "horizon"),
    observable: str | None = None,
    constants: ConstantsLike = None,
    data: "DataLike | None" = None,
    regions: Regions = None,
    cluster: ClusterLike | None = None,
    workers: int | None = None,
    output: PathLike | None = None,
    report: PathLike | None = None,
    weeks: int | None = None,
    hub: PathLike | None = None,
    truth: "DataLike | None" = None,
    compare: PathLike | Sequence[PathLike] = (),
) -> "pd.DataFrame":
    """Forecast from each day, week or month from `first` to `last`, and score the forecasts.

    By day, the running total is scored; otherwise each period's new count.

    Args:
        study: A built-in name, a YAML file, YAML text, a mapping or a `Study`.
        first: The first date to forecast from.
        last: The last date to forecast from.
        methods: The methods to score. Default: all. `naive` is always scored, as the baseline.
        days: How many days ahead to score, from 1 to 14, for daily data.
        by: What to keep apart: `region`, `horizon`, both or neither.
        observable: The series to forecast. Default: the study's projected one.
        constants: For `rescaled`: `"paper"`, or (a, b, c, t_o) for each horizon. Default: searched.
        data: A file, address or DataFrame, or a list of these, in place of the study's own data.
        regions: Only these regions, by code or name: a list, or text such as `"MD,CT"`. Default:
            all.
        cluster: A Dask client, cluster object or scheduler's address, which is left running; or the
            path of a cluster file. Default: the cores of this machine.
        workers: The local cluster's size. Default: one for each core.
        output: Also write the table to this .csv or .parquet file.
        report: Also write an HTML page with the scores and fan charts to this file.
        weeks: As in `forecast`.
        hub: As in `forecast`. Only the hub's rounds are forecast, and horizons are the hub's.
        truth: By week, a later file to score against. Default: the data's last version.
        compare: With `hub`: other models' files or folders in the hub's format, or a table of their
            scores. All models are then scored on the tasks that these have.

    Returns:
        The columns method, those of `by`, mae (mean absolute error), wis (weighted interval score),
        relative_wis (to `naive`), and coverage_50 and coverage_90 (the share of reports inside that
        interval). A method without a spread has its absolute error as its WIS, and no coverage.
    """
    by = [by] if isinstance(by, str) else list(dict.fromkeys(by))
    unknown = set(by) - {"region", "horizon"}
    if unknown:
        raise InputError(
            f"Scores cannot be kept apart by {listing(unknown)}. Use region or horizon."
        )
    _check_files(output, report)
    result = run_backtest(
        study,
        first,
        last,
        methods,
        days,
        Inputs(data, regions, observable, constants, cluster, workers, weeks, hub),
        truth,
        [compare] if isinstance(compare, str | os.PathLike) else compare,
    )
    return _deliver(result.table(by), result, output, report)


def run_forecast(
    study: StudyLike,
    method: str,
    as_of: str | dt.date | None,
    days: int | None,
    inputs: Inputs,
) -> Forecast | PeriodForecast:
    study, given = load_study(study), parse_constants(inputs.constants)
    choice = ClusterChoice.of(inputs.cluster, inputs.workers)
    if given and method != "rescaled":
        raise InputError("Only the method rescaled takes constants. Add --method rescaled.")
    if days and (inputs.weeks or inputs.hub):
        raise InputError("--days does not go with --weeks or --hub. Leave it out.")
    until = date_argument(as_of, "as_of", study.start) if as_of else None
    if until and until <= study.start:
        raise InputError(f"The study starts on {study.start}. Choose a later --as-of.")
    read = _reader(study, inputs)
    forecasts.check_model(study, [method], inputs.observable)
    if _by_period(inputs, read, until, bool(days) or use_model([method])):
        return _told(rounds.forecast(_request(study, inputs, read, [method]), until))
    days = forecasts.check_days(days, given)
    forecasts.check_history(study, [method], until or dt.date.max, days, given is None)
    observations, histories = read(until)
    if rounds.calendar_of(observations, histories).length != 1:
        log.warning("The data is not daily, and forecasts by day are poor on it. Use --weeks.")
    observations.tell()
    end = study.date(histories[0].last_day)
    if until and (until - end).days > MOST_LAG:
        raise InputError(f"The data ends on {end}, long before {until}. Choose an earlier --as-of.")
    forecasts.check_history(study, [method], until or end, days, given is None)
    with choice.client() as client:
        result = forecasts.make_forecast(
            observations, histories, method, until or end, days, given, client
        )
    return _told(result)


def run_backtest(
    study: StudyLike,
    first: str | dt.date,
    last: str | dt.date,
    methods: str | Sequence[str] | None,
    days: int,
    inputs: Inputs,
    truth: "DataLike | None" = None,
    compare: Sequence[PathLike] = (),
) -> Backtest | PeriodBacktest:
    study, given = load_study(study), parse_constants(inputs.constants)
    choice = ClusterChoice.of(inputs.cluster, inputs.workers)
    asked = [methods] if isinstance(methods, str) else methods or ()
    period = date_argument(first, "from", study.start), date_argument(last, "to", study.start)
    if period[0] > period[1]:
        raise InputError(f"The period is empty: {period[0]} is after {period[1]}. Swap them.")
    if compare and not inputs.hub:
        raise InputError("Other models are compared on a hub's rounds. Add --hub.")
    read = _reader(study, inputs)
    if _by_period(inputs, read, None, use_model(asked)):
        names: Sequence[str] = list(dict.fromkeys([*asked, BASELINE])) if asked else pooled.METHODS
        request = _request(study, inputs, read, names)
        if days != BACKTEST_DAYS and inputs.weeks is None:
            request = replace(request, periods=-(-days // 7))
        later = None if truth is None else _reader(study, replace(inputs, data=truth))(None)[1]
        return _told(rounds.backtest(request, period, choice, later, compare))
    if truth is not None:
        raise InputError("--truth serves backtests by week. Add --weeks, or leave it out.")
    names = list(dict.fromkeys([*(asked or METHODS), BASELINE]))
    days = forecasts.check_days(days, given)
    forecasts.check_model(study, names, inputs.observable)
    forecasts.check_history(study, names, period[0], days, given is None)
    observations, histories = read(None)
    vintages = None
    if observations.versions:  # forecast from the data as it stood, and score on the latest
        vintages = read_vintages(lambda day: read(day)[1], study, observations.versions, period)
    elif not any(source.incomplete for source in study.data):  # it would drop the days to score
        observations, histories = read(period[1] + dt.timedelta(days=days))
    observations.tell()
    end = study.date(histories[0].last_day)
    if period[1] >= end:
        raise InputError(
            f"The data ends on {end}, so nothing can score a forecast from {period[1]}. End "
            "earlier."
        )
    with choice.client() as client:
        return _told(
            make_backtest(observations, histories, names, period, days, given, client, vintages)
        )


def _reader(study: Study, inputs: Inputs, every_region: bool = False) -> rounds.Read:
    regions = None if every_region else inputs.regions
    read = partial(forecasts.read_histories, study, inputs.files, regions, inputs.observable)

    @lru_cache(maxsize=1)
    def as_of(day: dt.date | None) -> tuple[Observations, list[History]]:
        """Agencies do publish broken versions. A forecaster then has only the one before."""
        try:
            return read(day)
        except InputError as error:
            versions = [x for x in read(None)[0].versions if x <= day.toordinal()] if day else []
            if len(versions) < 2:
                raise
            broken, before = (from_ordinal(x) for x in (versions[-1], versions[-2]))
            found = read(before)
            log.warning(
                "The version of %s is passed over for that of %s. %s", broken, before, error
            )
            return found

    return as_of


def _by_period(inputs: Inputs, read: rounds.Read, until: dt.date | None, by_day: bool) -> bool:
    if inputs.weeks is not None or inputs.hub:
        return True
    return not by_day and rounds.calendar_of(*read(until)).length != 1


def _request(
    study: Study, inputs: Inputs, read: rounds.Read, methods: Sequence[str]
) -> rounds.Request:
    if inputs.regions is not None:
        read = _reader(study, inputs, every_region=True)
    return rounds.Request(read, inputs.regions, methods, inputs.weeks, inputs.hub)


def _told(result: Result) -> Result:
    for warning in about_simulation(result.study) + result.warnings:
        log.warning("%s", warning)
    return result


def _check_files(output: PathLike | None, report: PathLike | None) -> None:
    if output:
        check_output(output)
    if report:
        check_page(report)


def _deliver(
    table: "pd.DataFrame",
    result: AnyResult,
    output: PathLike | None,
    report: PathLike | None,
) -> "pd.DataFrame":
    if output:
        write_tables([table], output)
    if report:
        from episweep.report.forecast_page import write_forecast_page

        log.info("The page is %s", write_forecast_page(report, result))
    return table
