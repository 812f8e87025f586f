"""`episweep.run`: the stages under Prefect if there is a server, and directly otherwise."""

import datetime as dt
from collections.abc import Sequence

from episweep.analysis import caveats
from episweep.analysis.queries import Epsilons, all_points
from episweep.analysis.results import Results
from episweep.analysis.tables import check_page
from episweep.flows import stages
from episweep.flows.background import BackgroundSweep
from episweep.flows.prefect_server import is_configured, require_listening
from episweep.flows.progress import Listener
from episweep.messages import log
from episweep.regions.fetching import DataLike
from episweep.study.loading import PathLike, StudyLike
from episweep.study.schema import Regions


def run(
    study: StudyLike,
    store: PathLike | None = None,
    *,
    data: "DataLike | None" = None,
    regions: Regions = None,
    fit_until: str | dt.date | None = None,
    epsilons: Epsilons = None,
    cluster: PathLike | None = None,
    workers: int | None = None,
    processes: bool = False,
    prefect: bool | None = None,
    overwrite: bool = False,
) -> Results:
    """Sweep a study into a store, or resume it.

    Args:
        study: A built-in name, a YAML file, a mapping or a `Study`.
        store: A folder or `s3://` address; `<name>.zarr` by default.
        data: A file, address or DataFrame (or a list of them) in place of the study's own.
        regions: Sweep only these. A later run may add others to the same store.
        fit_until: The last fitted date in place of the study's, or `"latest"`.
        epsilons: Default thresholds in place of the study's. They do not affect the sweep.
        cluster: A Dask scheduler's address, or a cluster file. A local cluster by default.
        workers: The local cluster's size; one for each core by default.
        processes: Make the local workers processes, not threads. A script then needs the usual
            `if __name__ == "__main__":`.
        prefect: Run as a Prefect flow. By default, only if a server is configured.
        overwrite: Start afresh, replacing any store that is there. No other folder is ever
            replaced.
    """
    request = stages.Request(
        study, store, data, regions, fit_until, epsilons, cluster, workers, processes, overwrite
    )
    job = stages.prepare(request)
    results = execute(request, job, prefect)
    for line in caveats.about_run(all_points(results, list(job.observations.series)))[1]:
        log.warning("%s", line)
    return results


def execute(
    request: stages.Request,
    job: stages.Job,
    prefect: bool | None,
    listeners: Sequence[Listener] = (),
    report: PathLike | None = None,
) -> Results:
    if report:
        check_page(report)
    if is_configured() if prefect is None else prefect:
        require_listening()
        with BackgroundSweep(job, listeners) as background:
            from episweep.flows.prefect_sweep import run_as_flow

            run_as_flow(request, background, report)
    else:
        stages.sweep(job, listeners=listeners)
        if report:
            from episweep.report.page import write_report

            write_report(job.files.location, report, regions=list(job.observations.series))
    return Results(job.files.location)
