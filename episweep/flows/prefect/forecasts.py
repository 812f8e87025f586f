"""The Prefect flows that forecast and score."""

import datetime as dt
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from prefect import flow

from episweep.checks.caveats import simulated_label
from episweep.core.errors import InputError
from episweep.core.options import options_of
from episweep.core.tables import records
from episweep.core.ticks import from_ordinal
from episweep.flows import forecasts
from episweep.flows.clusters.choice import ClusterChoice
from episweep.flows.prefect import artifacts, form, studies, support
from episweep.flows.prefect.failures import explaining_failures
from episweep.flows.stages import safe_name
from episweep.forecasting.archive import Archive
from episweep.forecasting.driver import make_backtest, make_forecast
from episweep.forecasting.methods.table import BY_DAY
from episweep.forecasting.results import Backtest, Forecast, overview
from episweep.forecasting.setting import ForecastRequest
from episweep.regions.observations import observe
from episweep.storage.input_files import InputFiles
from episweep.storage.outputs import write_tables
from episweep.study.base import date_argument
from episweep.study.loading import load_study
from episweep.study.schema import Study

if TYPE_CHECKING:
    MethodName = str
else:
    MethodName = Literal[("", *BY_DAY)]  # the form's choices

_USUAL = "spain-forecast"


_NOT_IN_FORMS = ("workers", "report", "constants", "by", "truth", "compare")
_FORECAST = options_of(forecasts.forecast, *_NOT_IN_FORMS)
_BACKTEST = options_of(forecasts.backtest, *_NOT_IN_FORMS)


@flow(name="episweep-forecast", persist_result=False)
@explaining_failures
@form.with_fields(_FORECAST | studies.FIELDS)
def forecast(study: str = _USUAL, method: MethodName = "", **fields: Any) -> str:
    """Forecast the coming days or weeks, as quantiles in the forecast hubs' format.

    Args:
        output: The .csv or .parquet file to write; the page with charts goes next to it. Default:
            named after the study and the date.
    """
    options = form.read_fields(_FORECAST, fields)
    loaded = _study(study, fields, [method])
    request = _request(loaded, [method] if method else [], options)
    if "output" in options:
        _check_files(options["output"], request)
    with support.logs_to_prefect():
        cluster = ClusterChoice.of(options.get("cluster")).client_if_chosen
        work = partial(make_forecast, request, options.get("as_of"), cluster)
        result = support.as_task("forecast", work)
        date = result.made.date(result.made.reference)
        name = f"{safe_name(request.study)}-{result.method}-{date}.csv"
        path = _output(options, fields["data"], name)
        _check_files(path, request)
        table = result.table()
        write_tables([table], path)
        label = simulated_label(result.study)
        artifacts.table("forecast", f"Median and 90 % interval{label}", records(overview(table)))
        artifacts.file("forecast-file", "All quantiles", path)
        _publish_page("forecast", path, result)
    return path


@flow(name="episweep-backtest", persist_result=False)
@explaining_failures
@form.with_fields(_BACKTEST | studies.FIELDS)
def backtest(study: str = _USUAL, first: str = "", last: str = "", **fields: Any) -> str:
    """Forecast from each day of a period, and score the forecasts against what was reported later.

    Args:
        first: The first date to forecast from. Default: two weeks before the last; of weekly or
            monthly data, twelve periods.
        last: The last date to forecast from. Default: the last that can be scored a week ahead.
        output: The .csv or .parquet file to write; the page with charts goes next to it. Default:
            named after the study.
    """
    options = form.read_fields(_BACKTEST, fields)
    methods = options.get("methods", [])
    request = _request(_study(study, fields, methods), methods, options)
    name = f"{safe_name(request.study)}-backtest.csv"
    path = _output(options, fields["data"], name)
    _check_files(path, request)
    with support.logs_to_prefect():
        cluster = ClusterChoice.of(options.get("cluster")).client_if_chosen
        period = _period(request, first.strip(), last.strip())
        work = partial(make_backtest, request, *period, cluster)
        result = support.as_task("backtest", work)
        write_tables([result.table()], path)
        label = simulated_label(result.study)
        artifacts.table("scores", f"Scores by method{label}", records(result.table([])))
        artifacts.file("scores-file", "Scores by region and horizon", path)
        _publish_page("backtest", path, result)
    return path


def _output(options: Mapping[str, Any], data: str, name: str) -> str:
    """Different pastes may give one name, so each has its output beside it."""
    if "output" in options:
        return str(options["output"])
    if form.is_pasted(data):
        return str(Path(options["data"]).with_name(name))
    return str(support.anchored(name))


def _request(study: Study, methods: Sequence[str], options: Mapping[str, Any]) -> ForecastRequest:
    names = ("days", "weeks", "observable", "data", "regions", "hub", "round")
    return ForecastRequest(
        study, methods, **{name: options[name] for name in names if name in options}
    )


def _study(study: str, fields: Mapping[str, Any], methods: Sequence[str]) -> Study:
    """A paste gets the study that `sweep` would write for it, unless one is chosen."""
    data = fields["data"]
    if form.is_pasted(data) and study.strip() == _USUAL and not _is_usual_data(data):
        study = ""
    needs_lattice = any(BY_DAY[name].uses_lattice for name in methods if name in BY_DAY)
    return studies.StudyFields.of(study, fields).load(posterior=not needs_lattice)


def _period(request: ForecastRequest, first: str, last: str) -> tuple[str | dt.date, str | dt.date]:
    """Return the first and the last origin of a backtest. Those not given follow from the data."""
    if first and last:
        return first, last
    latest = Archive(request.study, request.files, None, request.observable).until(None)
    observations = latest.observations
    study = observations.study
    period = dt.timedelta(days=latest.calendar.length or 31)
    week = dt.timedelta(weeks=1)
    end = study.date(latest.histories[0].last_day) - max(period, week)
    if last:
        end = date_argument(last, "last", study.start)
    if first:
        return first, end

    wanted = end - (13 if period < week else 11) * period
    first_report = max(study.start, observations.first or study.start)
    enough_history = first_report + max(3 * period, 2 * week)
    first_version = map(from_ordinal, observations.versions[:1])
    return min(max(wanted, enough_history, *first_version), end), end


def _is_usual_data(pasted: str) -> bool:
    """The form's own study was not chosen, but a paste may be an edition of its data."""
    try:
        observe(load_study(_USUAL), form.data_file(pasted))
    except InputError:
        return False
    return True


def _page_beside(table: str) -> str:
    return f"{table.rpartition('.')[0]}.html"


def _check_files(table: str, request: ForecastRequest) -> None:
    read = InputFiles.of(request.study, request.data, request.hub)
    forecasts.check_files(table, _page_beside(table), read)


def _publish_page(kind: str, beside: str, result: Forecast | Backtest) -> None:
    from episweep.report.pages.forecast import write_forecast_page

    work = partial(write_forecast_page, _page_beside(beside), result)
    artifacts.file(f"{kind}-page", f"The {kind} page", str(support.as_task("page", work)))
