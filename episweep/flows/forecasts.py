"""`episweep.forecast` and `episweep.backtest`: check, start a cluster, and do a region per task."""

import datetime as dt
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

from episweep.analysis.caveats import about_simulation
from episweep.analysis.tables import check_output, check_page, write_tables
from episweep.checkpoints import journal_of
from episweep.errors import InputError, listing
from episweep.flows import rounds
from episweep.flows.clusters.choice import ClusterChoice
from episweep.forecasting import forecasts, posterior
from episweep.forecasting.archive import Archive
from episweep.forecasting.backtests import make_backtest
from episweep.forecasting.history import MOST_LAG
from episweep.forecasting.hub import Hub
from episweep.forecasting.methods import DAILY, by_default, use_model
from episweep.forecasting.rescaled import ConstantsLike, parse_constants
from episweep.forecasting.results import Backtest, Forecast
from episweep.forecasting.scores import BASELINE
from episweep.messages import log
from episweep.parallel import ClusterLike
from episweep.regions.files.fetching import DataLike, ReadOnce
from episweep.storage.input_files import InputFiles
from episweep.study.base import date_argument
from episweep.study.loading import PathLike, StudyLike, load_study, with_reading
from episweep.study.regions import Regions
from episweep.study.schema import Study

if TYPE_CHECKING:
    import pandas as pd

Result = TypeVar("Result", Forecast, Backtest)


class _Default(int):
    """A default that can be told from the same number, asked for."""


BACKTEST_DAYS = _Default(7)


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
    round: str | dt.date | None = None

    @cached_property
    def files(self) -> ReadOnce:
        return ReadOnce(self.data)

    def archive(self, study: Study) -> Archive:
        return Archive(study, self.files, self.regions, self.observable)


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
    round: str | dt.date | None = None,
) -> "pd.DataFrame":
    """Forecast a series by day, week or month, as it is reported. Nothing after `as_of` is read.

    Args:
        study: A built-in name, a YAML file, YAML text, a mapping or a `Study`.
        method: `ensemble`, `posterior` (the study's own model), `naive`, `raw` or `rescaled`. The
            last two give a median only. By week, also the ensemble's members `lattice` and
            `autoregression`.
        as_of: The last date of data to use. Default: the study's `as_of`, or else the data's last.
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
            horizons, locations and levels, for the study's `target`. With `posterior`, it also has
            the samples, trends and peaks that the hub takes.
        round: The date of the hub's round. Default: the next.

    Returns:
        The forecast hubs' columns: reference_date, target (`inc X`, `cum X` or `wk inc X`), horizon
        (days), target_end_date, location, output_type, output_type_id (the quantile's level) and
        value.
    """
    study = load_study(study)
    check_files(output, report, InputFiles.of(study, data, hub))
    inputs = Inputs(data, regions, observable, constants, cluster, workers, weeks, hub, round)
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
        methods: The methods to score. Default: all but `posterior`. `naive` is always scored, as
            the baseline.
        days: How many days ahead to score, from 1 to 14. For weekly data, the weeks that hold so
            many days; without it, 4.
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
    study = load_study(study)
    check_files(output, report, InputFiles.of(study, data, hub, truth, compare))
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


def check_own_forecast(study: Study, hub: PathLike | None) -> None:
    """As much as can be known of `run --forecast` before the run."""
    posterior.check_study(study, study.main)
    if hub:
        Hub.read(hub, study.target or f"wk inc {study.main}", study.horizon_zero)


def run_forecast(
    study: StudyLike,
    method: str,
    as_of: str | dt.date | None,
    days: int | None,
    inputs: Inputs,
) -> Forecast:
    study, given = load_study(study), parse_constants(inputs.constants)
    choice = ClusterChoice.of(inputs.cluster, inputs.workers)
    if given and method != "rescaled":
        raise InputError("Only the method rescaled takes constants. Add --method rescaled.")
    if days and (inputs.weeks or inputs.hub):
        raise InputError("--days does not go with --weeks or --hub. Leave it out.")
    if inputs.round and not inputs.hub:
        raise InputError("--round names a hub's round. Add --hub.")
    until = date_argument(as_of, "as_of", study.start) if as_of else None
    if until and until <= study.start:
        raise InputError(f"The study starts on {study.start}. Choose a later --as-of.")
    if until:  # it takes the place of the study's own
        study = with_reading(study, as_of=None)
    archive = inputs.archive(study)
    forecasts.check_model(study, [method], inputs.observable)
    stated = [source.as_of for source in study.data if source.as_of]
    if stated and archive.until(None).observations.versions:
        until = max(stated)
    if _by_period(inputs, archive, until, bool(days) or use_model([method])):
        return _told(rounds.forecast(_request(study, inputs, archive, [method], choice), until))
    days = forecasts.check_days(days, given)
    forecasts.check_history(study, [method], until or dt.date.max, days, given is None)
    observations, histories = data = archive.until(until)
    if rounds.calendar_of(data).length != 1:
        log.warning("The data is not daily, and forecasts by day are poor on it. Use --weeks.")
    observations.tell()
    end = study.date(histories[0].last_day)
    if until and (until - end).days > MOST_LAG:
        raise InputError(f"The data ends on {end}, long before {until}. Choose an earlier --as-of.")
    forecasts.check_history(study, [method], until or end, days, given is None)
    origin, fits = until or end, posterior.Fits()
    with choice.client() as client:
        if method == posterior.NAME:
            codes = [history.region.code for history in histories]
            wanted = posterior.Wanted(origin, origin + dt.timedelta(days=days), codes)
            (fits,) = posterior.fits(archive, [wanted], client if choice.chosen else None)
        return _told(forecasts.make_forecast(data, method, origin, days, given, client, fits))


def run_backtest(
    study: StudyLike,
    first: str | dt.date,
    last: str | dt.date,
    methods: str | Sequence[str] | None,
    days: int,
    inputs: Inputs,
    truth: "DataLike | None" = None,
    compare: Sequence[PathLike] = (),
) -> Backtest:
    study, given = load_study(study), parse_constants(inputs.constants)
    choice = ClusterChoice.of(inputs.cluster, inputs.workers)
    asked = [methods] if isinstance(methods, str) else methods or ()
    period = date_argument(first, "from", study.start), date_argument(last, "to", study.start)
    if period[0] > period[1]:
        raise InputError(f"The period is empty: {period[0]} is after {period[1]}. Swap them.")
    if compare and not inputs.hub:
        raise InputError("Other models are compared on a hub's rounds. Add --hub.")
    archive = inputs.archive(study)
    if _by_period(inputs, archive, None, use_model(asked)):
        names = list(dict.fromkeys([*asked, BASELINE])) if asked else []
        request = _request(study, inputs, archive, names, choice)
        forecasts.check_model(study, names, inputs.observable)
        if days is not BACKTEST_DAYS and inputs.weeks is None:
            request = replace(request, periods=math.ceil(days / 7))
        later = None
        if truth is not None:
            final = with_reading(study, nowcast=None)
            later = replace(inputs, data=truth).archive(final).until(None).histories
        return _told(rounds.backtest(request, period, later, compare))
    if truth is not None:
        raise InputError("--truth serves backtests by week. Add --weeks, or leave it out.")
    usual = [name for name in by_default(DAILY) if not (study.stochastic and use_model([name]))]
    names = list(dict.fromkeys([*(asked or usual), BASELINE]))
    days = forecasts.check_days(days, given)
    forecasts.check_model(study, names, inputs.observable)
    forecasts.check_history(study, names, period[0], days, given is None)
    latest = archive.until(None)
    # Notes on later days would only distract. But `incomplete` would drop the days to score.
    if not latest.observations.versions and not any(x.incomplete for x in study.data):
        latest = archive.until(period[1] + dt.timedelta(days=days))
    latest.observations.tell()
    end = study.date(latest.histories[0].last_day)
    if period[1] >= end:
        raise InputError(
            f"The data ends on {end}, so nothing can score a forecast from {period[1]}. End "
            "earlier."
        )
    basis = [archive.basis(), names, period, days, given]
    with journal_of("the backtest", basis) as journal, choice.client() as client:
        for_fits = client if choice.chosen else None
        result = make_backtest(
            archive, latest, names, period, days, given, client, for_fits, journal
        )
    return _told(result)


def _by_period(inputs: Inputs, archive: Archive, until: dt.date | None, by_day: bool) -> bool:
    if inputs.weeks is not None or inputs.hub:
        return True
    return not by_day and rounds.calendar_of(archive.until(until)).length != 1


def _request(
    study: Study, inputs: Inputs, archive: Archive, methods: Sequence[str], choice: ClusterChoice
) -> rounds.Request:
    if inputs.regions is not None:
        archive = Archive(study, inputs.files, None, inputs.observable)
    named = date_argument(inputs.round, "round", study.start) if inputs.round else None
    return rounds.Request(archive, inputs.regions, methods, inputs.weeks, inputs.hub, choice, named)


def _told(result: Result) -> Result:
    for warning in about_simulation(result.study) + result.warnings:
        log.warning("%s", warning)
    return result


def check_files(output: PathLike | None, report: PathLike | None, read: InputFiles) -> None:
    if output:
        check_output(output, read)
    if report:
        check_page(report, read)


def _deliver(
    table: "pd.DataFrame",
    result: Forecast | Backtest,
    output: PathLike | None,
    report: PathLike | None,
) -> "pd.DataFrame":
    if output:
        write_tables([table], output)
    if report:
        from episweep.report.forecast_page import write_forecast_page

        log.info("The page is %s", write_forecast_page(report, result))
    return table
