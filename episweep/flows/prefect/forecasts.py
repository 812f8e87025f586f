"""The Prefect flows that forecast and score."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Literal

from prefect import flow

from episweep.analysis.caveats import simulated_label
from episweep.analysis.tables import records, write_tables
from episweep.errors import InputError
from episweep.flows import forecasts
from episweep.flows.prefect import artifacts, form, support
from episweep.flows.prefect.failures import explaining_failures
from episweep.flows.stages import safe_name
from episweep.forecasting.history import MOST_DAYS
from episweep.forecasting.methods import DAILY
from episweep.forecasting.results import Backtest, Forecast, overview
from episweep.regions.observations import observe
from episweep.storage.input_files import InputFiles
from episweep.study.loading import load_study
from episweep.study.schema import Study

if TYPE_CHECKING:
    MethodName = str
else:
    MethodName = Literal[DAILY]  # the form's choices

_USUAL = "spain-forecast"


@flow(name="episweep-forecast", persist_result=False)
@explaining_failures
def forecast(
    study: str = _USUAL,
    data: str = "",
    method: MethodName = "ensemble",
    as_of: str = "",
    days: int = 14,
    regions: str = "",
    output: str = "",
    cluster: str = "",
    weeks: int = 0,
    hub: str = "",
    round: str = "",
) -> str:
    """Forecast the coming days, as quantiles in the forecast hubs' format.

    Args:
        study: A built-in study (spain-forecast, italy-forecast, flusight), a study file's path, or
            its YAML text.
        data: The path or address of a data file, or its pasted text. Leave empty for the study's
            own data. With no study chosen, one is written to suit a paste.
        method: ensemble is the one to use; posterior is the study's own model; naive is the
            baseline; raw and rescaled are published ones.
        as_of: Use data up to this date only, such as 2020-04-09. Leave empty for all of it.
        days: How many days ahead, from 1 to 14.
        regions: Region codes with commas between them, such as MD,CT. Leave empty for all.
        output: The .csv or .parquet file to write; the page with charts goes next to it. Leave
            empty to name it after the study and the date.
        cluster: A Dask scheduler's address, or the path of a cluster file. Leave empty for this
            machine.
        weeks: How many weeks ahead, from 1 to 8. With 0, the data's own period decides.
        hub: The path of a forecast hub's tasks.json, whose format and rounds to use.
        round: The date of that hub's round. Leave empty for the next.
    """
    loaded = _study(study, data, method == "posterior")
    inputs = replace(_inputs(data, regions, cluster, weeks, hub), round=round.strip() or None)
    chosen_path = support.anchored(output)
    if chosen_path:
        _check_files(chosen_path, loaded, inputs)
    with support.logs_to_prefect():
        work = partial(
            forecasts.run_forecast,
            loaded,
            method,
            as_of.strip() or None,
            None if days == MOST_DAYS else days,
            inputs,
        )
        result = support.as_task("forecast", work)
        name = f"{safe_name(loaded)}-{method}-{result.origin}.csv"
        path = chosen_path or str(support.anchored(name))
        _check_files(path, loaded, inputs)
        table = result.table()
        write_tables([table], path)
        label = simulated_label(result.study)
        artifacts.table("forecast", f"Median and 90 % interval{label}", records(overview(table)))
        artifacts.file("forecast-file", "All quantiles", path)
        _publish_page("forecast", path, result)
    return path


@flow(name="episweep-backtest", persist_result=False)
@explaining_failures
def backtest(
    study: str = _USUAL,
    first: str = "2020-03-25",
    last: str = "2020-04-30",
    data: str = "",
    methods: str = "",
    days: int = 7,
    regions: str = "",
    output: str = "",
    cluster: str = "",
    weeks: int = 0,
    hub: str = "",
) -> str:
    """Forecast from each day of a period, and score the forecasts against what was reported later.

    Args:
        study: A built-in study (spain-forecast, italy-forecast, flusight), a study file's path, or
            its YAML text.
        first: The first day to forecast from, such as 2020-03-25.
        last: The last day to forecast from.
        data: The path or address of a data file, or its pasted text. Leave empty for the study's
            own data. With no study chosen, one is written to suit a paste.
        methods: Any of ensemble, posterior, naive, raw and rescaled, with commas between them.
            Leave empty for all but posterior.
        days: How many days ahead to score, from 1 to 14.
        regions: Region codes with commas between them, such as MD,CT. Leave empty for all.
        output: The .csv or .parquet file to write; the page with charts goes next to it. Leave
            empty to name it after the study.
        cluster: A Dask scheduler's address, or the path of a cluster file. Leave empty for this
            machine.
        weeks: How many weeks ahead, from 1 to 8. With 0, the data's own period decides.
        hub: The path of a forecast hub's tasks.json, whose format and rounds to use.
    """
    loaded = _study(study, data, "posterior" in methods)
    name = f"{safe_name(loaded)}-backtest.csv"
    path = support.anchored(output.strip() or name) or name
    inputs = _inputs(data, regions, cluster, weeks, hub)
    _check_files(path, loaded, inputs)
    with support.logs_to_prefect():
        work = partial(
            forecasts.run_backtest,
            loaded,
            first.strip(),
            last.strip(),
            methods.replace(",", " ").split() or None,
            forecasts.BACKTEST_DAYS if days == 7 else days,  # the form sends its default too
            inputs,
        )
        result = support.as_task("backtest", work)
        write_tables([result.table()], path)
        label = simulated_label(result.study)
        artifacts.table("scores", f"Scores by method{label}", records(result.table([])))
        artifacts.file("scores-file", "Scores by region and horizon", path)
        _publish_page("backtest", path, result)
    return path


def _study(study: str, data: str, posterior: bool) -> Study:
    """A paste gets the study that `sweep` would write for it, unless one is chosen."""
    name = study.strip()
    if form.is_pasted(data) and (not name or (name == _USUAL and not _is_usual_data(data))):
        return load_study(form.study_for(str(form.data_file(data)), posterior))
    return load_study(name, folder=support.home())


def _is_usual_data(pasted: str) -> bool:
    """The form's own study was not chosen, but a paste may be an edition of its data."""
    try:
        observe(load_study(_USUAL), form.data_file(pasted))
    except InputError:
        return False
    return True


def _page_beside(table: str) -> str:
    return f"{table.rpartition('.')[0]}.html"


def _check_files(table: str, study: Study, inputs: forecasts.Inputs) -> None:
    read = InputFiles.of(study, inputs.data, inputs.hub)
    forecasts.check_files(table, _page_beside(table), read)


def _publish_page(kind: str, beside: str, result: Forecast | Backtest) -> None:
    from episweep.report.forecast_page import write_forecast_page

    work = partial(write_forecast_page, _page_beside(beside), result)
    artifacts.file(f"{kind}-page", f"The {kind} page", str(support.as_task("page", work)))


def _inputs(data: str, regions: str, cluster: str, weeks: int, hub: str) -> forecasts.Inputs:
    return forecasts.Inputs(
        form.data_file(data),
        regions.strip() or None,
        cluster=support.anchored(cluster),
        weeks=weeks or None,
        hub=support.anchored(hub),
    )
