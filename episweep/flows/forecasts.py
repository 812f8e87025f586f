"""`episweep.forecast` and `episweep.backtest`: their options, and the files that they write."""

import datetime as dt
import os
from collections.abc import Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING

from episweep.core.errors import InputError, listing
from episweep.core.messages import log
from episweep.core.options import documented
from episweep.core.parallel import ClusterLike
from episweep.ensembles.draws import load_draws
from episweep.flows.clusters.choice import ClusterChoice
from episweep.flows.options import RunOptions
from episweep.forecasting.archive import series_name
from episweep.forecasting.driver import make_backtest, make_forecast
from episweep.forecasting.hubs.tasks import Hub
from episweep.forecasting.methods import posterior
from episweep.forecasting.methods.rescaled import ConstantsLike
from episweep.forecasting.methods.table import BY_DAY, methods_named
from episweep.forecasting.methods.work import Fit
from episweep.forecasting.results import Backtest, Forecast
from episweep.forecasting.saved import forecast_records
from episweep.forecasting.setting import ForecastRequest
from episweep.regions.files.fetching import DataLike, ReadOnce
from episweep.storage.input_files import InputFiles
from episweep.storage.outputs import check_output, check_page, write_tables
from episweep.storage.reader import Reader
from episweep.study.loading import PathLike, StudyLike, load_study
from episweep.study.regions import Regions
from episweep.study.schema import Study

if TYPE_CHECKING:
    import pandas as pd


@documented
def forecast(
    study: StudyLike,
    *,
    method: str | None = None,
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
        method: `ensemble`, `posterior` (the study's own model), `naive`, `raw` or `rescaled`. The
            last two give a median only. By week, also the ensemble's members `lattice`, `trend`
            and `autoregression`. Default: the study's `forecast`, or else `ensemble`.
        as_of: The last date of data to use. Default: the study's `as_of`, or else the data's last.
        days: How many days ahead, from 1 to 14. Default: 14, for daily data.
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
    request = ForecastRequest(
        study,
        [method] if method else [],
        days,
        weeks,
        observable,
        constants,
        data,
        regions,
        hub,
        round,
    )
    result = make_forecast(request, as_of, ClusterChoice.of(cluster, workers).client_if_chosen)
    return _deliver(result.table(), result, output, report)


@documented
def backtest(
    study: StudyLike,
    first: str | dt.date,
    last: str | dt.date,
    *,
    methods: str | Sequence[str] | None = None,
    days: int | None = None,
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
        first: The first date to forecast from.
        last: The last date to forecast from.
        methods: The methods to score. Default: the study's own, and the usual others. `naive` is
            always scored, as the baseline.
        days: How many days ahead to score, from 1 to 14; by week, the weeks that hold so many.
            Default: 7 days, or 4 weeks.
        by: What to keep apart: `region`, `horizon`, both or `none`.
        hub: A forecast hub's `tasks.json`. Only its rounds are forecast, with its horizons.
        truth: A later file to score against. Default: the data's last version.
        compare: With `hub`: other models' files or folders in the hub's format, or a table of their
            scores. All models are then scored on the tasks that these have.

    Returns:
        The columns method, those of `by`, mae (mean absolute error), wis (weighted interval score),
        relative_wis (to `naive`), and coverage_50 and coverage_90 (the share of reports inside that
        interval). A method without a spread has its absolute error as its WIS, and no coverage.
    """
    by = [by] if isinstance(by, str) else by
    by = [name for name in dict.fromkeys(by) if name != "none"]
    unknown = set(by) - {"region", "horizon"}
    if unknown:
        raise InputError(
            f"Scores cannot be kept apart by {listing(unknown)}. Use region or horizon."
        )
    study = load_study(study)
    check_files(output, report, InputFiles.of(study, data, hub, truth, compare))
    named = [methods] if isinstance(methods, str) else list(methods or ())
    request = ForecastRequest(study, named, days, weeks, observable, constants, data, regions, hub)
    others = [compare] if isinstance(compare, str | os.PathLike) else compare
    client = ClusterChoice.of(cluster, workers).client_if_chosen
    result = make_backtest(request, first, last, client, truth, others)
    return _deliver(result.table(by), result, output, report)


def check_forecast(study: Study, method: str, observable: str | None, hub: PathLike | None) -> None:
    """Check as much of `run --forecast` as can be known before the run."""
    name = series_name(study, observable)
    methods_named([method], by_day=method in BY_DAY)
    if method == "posterior":
        posterior.check_study(study, name)
    if hub and study.target and name == study.main:
        Hub.read(hub, study.target, study.horizon_zero)
    elif hub:
        Hub.read(hub, f"wk inc {name}", study.horizon_zero)


def forecast_of_run(study: Study, options: RunOptions, data: ReadOnce, reader: Reader) -> Forecast:
    """Forecast from the files that a run has parsed and the draws in its store, and save that."""
    method = options.get("method")
    request = ForecastRequest(
        study,
        methods=[method] if method else [],
        observable=options.get("observable"),
        data=data,
        regions=options.get("regions"),
        hub=options.get("hub"),
    )
    fits = {}
    if (method or request.own_method) == "posterior":
        for code, draws in load_draws(reader, reader.cubes()).items():
            fits[code] = Fit(draws.ensemble, draws.record["converged"])
    as_of = options.get("as_of") or study.fit_until
    result = make_forecast(request, as_of, nullcontext, fits)
    reader.save("forecast", forecast_records(result, reader.study))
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
        from episweep.report.pages.forecast import write_forecast_page

        log.info("The page is %s", write_forecast_page(report, result))
    return table
