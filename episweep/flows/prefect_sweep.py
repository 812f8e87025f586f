"""The Prefect flows that sweep a study."""

import datetime as dt
import os
from contextlib import nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial

from prefect import flow

from episweep.analysis import aggregation, caveats, queries
from episweep.flows import prefect_support as support
from episweep.flows import stages
from episweep.flows.background import BackgroundSweep
from episweep.flows.prefect_terminal import from_the_terminal
from episweep.storage.files import is_remote, open_files
from episweep.study.loading import PathLike, load_study


@dataclass(frozen=True)
class _Caller:
    """What `episweep run` has that a flow's parameters cannot carry."""

    sweep: BackgroundSweep  # under way since before Prefect was imported
    report: PathLike | None


_caller: ContextVar[_Caller | None] = ContextVar("caller", default=None)


@flow(name="episweep-sweep", persist_result=False)
def sweep(
    study: str = "demo",
    data: str = "",
    store: str = "",
    regions: str = "",
    fit_until: str = "",
    epsilons: str = "",
    cluster: str = "",
    overwrite: bool = False,
    report: bool = True,
) -> str:
    """Sweep a study's parameter lattice into a store, or resume it.

    Args:
        study: A built-in study (demo, spain-2020, spain-confinement, italy-confinement, spain-cir,
            buenos-aires-2020), the path of a study file, or a study's YAML text.
        data: The path or address of a data file to fit. Leave empty for the study's own data.
        store: The folder or s3:// address for the results. Leave empty to name it after the study.
            Relative paths start where `episweep serve` runs, or on a worker in ~/episweep.
        regions: Region codes with commas between them, such as MD,CT. Leave empty for all.
        fit_until: The last fitted date, such as 2020-04-03, or "latest" for the data's last day.
            Leave empty for the study's own.
        epsilons: Thresholds for the result tables, such as 0.3, 0.2 (errors), 1.5x (times the best
            error) or 1% (the best points). Leave empty for the study's own.
        cluster: A Dask scheduler's address, or the path of a cluster file for SLURM, PBS, SGE or
            LSF. Leave empty to use the cores of the machine that runs the flow.
        overwrite: Start afresh, replacing the store if there is one. Other folders are never
            replaced.
        report: Also write the HTML report, next to the store.
    """

    def prepare() -> stages.Job:
        loaded = load_study(study.strip(), folder=support.home())
        request = stages.Request(
            study=loaded,
            store=support.anchored(store.strip() or f"{stages.safe_name(loaded)}.zarr"),
            data=support.anchored(data),
            regions=regions.strip() or None,
            fit_until=fit_until.strip() or None,
            epsilons=epsilons.replace(",", " ").split(),
            cluster=support.anchored(cluster),
            overwrite=overwrite,
        )
        return stages.prepare(request)

    caller = _caller.get()
    with support.logs_to_prefect():
        job = support.as_task("read and check", (lambda: caller.sweep.job) if caller else prepare)
        with nullcontext(caller.sweep) if caller else BackgroundSweep(job) as background:
            for name, wait in background.follow(support.ProgressArtifact()):
                support.as_task(name, wait)
        support.as_task("summarise", partial(_publish_tables, job))
        if report:
            support.as_task(
                "report", partial(_publish_report, job, caller.report if caller else None)
            )
    return job.files.location


@flow(name="episweep-daily", persist_result=False)
def daily(
    study: str = "demo",
    data: str = "",
    folder: str = "daily",
    regions: str = "",
    epsilons: str = "",
    cluster: str = "",
    report: bool = True,
) -> str:
    """Read the data again, fit it up to its last day, and write a store named after today.

    Args:
        study: A built-in study, the path of a study file, or a study's YAML text. Its horizon must
            lie beyond the data's last day.
        data: The path or address of the file that is kept up to date. Leave empty for the study's
            own.
        folder: The folder or s3:// address that receives STUDY-DATE.zarr.
        regions: Region codes with commas between them, such as MD,CT. Leave empty for all.
        epsilons: Thresholds for the result tables, such as 0.3, 0.2. Leave empty for the study's
            own.
        cluster: A Dask scheduler's address, or the path of a cluster file. Leave empty for this
            machine.
        report: Also write the HTML report, next to the store.
    """
    loaded = load_study(study.strip(), folder=support.home())
    store = f"{folder.strip().rstrip('/') or '.'}/{stages.safe_name(loaded)}-{dt.date.today()}.zarr"
    until = "" if loaded.simulated and not data.strip() else "latest"
    return sweep.fn(study, data, store, regions, until, epsilons, cluster, False, report)


def run_as_flow(
    request: stages.Request, background: BackgroundSweep, report: PathLike | None
) -> None:
    """Follow a sweep that has begun. The parameters are there for the UI to show."""
    job, study = background.job, background.job.observations.study
    token = _caller.set(_Caller(background, report))
    try:
        with from_the_terminal():
            sweep(
                study=str(request.study)[:1000]
                if isinstance(request.study, str | os.PathLike)
                else study.name,
                data=" ".join(source.path or source.url or "" for source in study.data),
                store=job.files.location,
                regions=",".join(job.observations.series) if request.regions is not None else "",
                fit_until=str(study.fit_until),
                epsilons=", ".join(study.thresholds),
                cluster=str(request.cluster or ""),
                overwrite=job.overwrite,
                report=report is not None,
            )
    finally:
        _caller.reset(token)


def _publish_tables(job: stages.Job) -> None:
    sets = queries.all_points(job.files.location, list(job.observations.series))
    reader, codes = sets[0].reader, list(job.observations.series)
    study, thresholds = reader.study, queries.thresholds_of(reader.study, None)
    label = " (simulated data)" * study.simulated
    best, warnings = caveats.about_run(sets)
    support.publish_table("best-fits", f"Best fits{label}", best)
    found = [queries.threshold_rows(each, thresholds, "projected", ()) for each in sets]
    support.publish_table(
        "thresholds", f"Accepted sets{label}", [row for rows in found for row in rows]
    )
    division = aggregation.divide(reader, codes, False)
    if len(sets) > 1:
        sums = aggregation.aggregate_rows(sets, found, division, thresholds)
        support.publish_table("aggregate", f"Regions and their sum{label}", sums)
    notes = [*warnings, *division.warnings]
    lines = [f"The store is {job.files.location}", *notes, caveats.NOT_A_FORECAST]
    support.publish_notes("summary", "Store and warnings", lines)


def _publish_report(job: stages.Job, path: PathLike | None) -> None:
    from episweep.report.page import render_report, write_report

    store, regions = job.files.location, list(job.observations.series)
    location = str(path or f"{store.removesuffix('.zarr')}-report.html")
    if is_remote(location):
        folder, _, name = location.rpartition("/")
        open_files(folder).write(name, render_report(store, regions=regions).encode())
    else:
        location = str(write_report(store, location, regions=regions))
    support.publish_file("report", "The HTML report", location)
