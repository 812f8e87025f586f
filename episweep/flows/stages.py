"""The stages of a run. The Prefect flow and a plain run call the same ones, in the same order."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import Any, Protocol, TypeVar

from episweep.analysis.queries import Epsilons
from episweep.analysis.results import Results
from episweep.errors import EpisweepError
from episweep.flows.clusters import ClusterChoice, check_workers
from episweep.flows.progress import Listener, Progress
from episweep.flows.sweeper import Sweeper
from episweep.messages import log, warn_by_region
from episweep.regions.fetching import DataLike
from episweep.regions.observations import Observations, observe
from episweep.storage.files import Files, open_files
from episweep.storage.manifest import Manifest
from episweep.storage.writer import check_target, explain_disk_errors, open_for_writing
from episweep.study.base import date_argument
from episweep.study.loading import PathLike, StudyLike, load_study, revise
from episweep.study.schema import Regions, Study
from episweep.study.thresholds import parse_thresholds

T = TypeVar("T")


class Stage(Protocol):
    def __call__(self, name: str, work: Callable[[], T]) -> T: ...


def directly(name: str, work: Callable[[], T]) -> T:
    return work()


@dataclass(frozen=True)
class Request:
    """What the user asked for."""

    study: StudyLike
    store: PathLike | None = None
    data: "DataLike | None" = None
    regions: Regions = None
    fit_until: str | dt.date | None = None
    epsilons: Epsilons = None
    cluster: PathLike | None = None
    workers: int | None = None
    processes: bool = False
    overwrite: bool = False


@dataclass(frozen=True)
class Job:
    """A request that has passed every check that needs no cluster."""

    observations: Observations
    manifest: Manifest
    files: Files
    cluster: ClusterChoice
    overwrite: bool


def safe_name(study: Study) -> str:
    """The study's name as one harmless part of a file name."""
    return re.sub(r"[^\w.-]+", "-", study.name)[:50].strip(".-") or "study"


def study_of(request: Request) -> Study:
    study, changes = load_study(request.study), dict[str, Any]()
    if request.fit_until is not None:
        latest = request.fit_until == "latest"
        changes["fit_until"] = None if latest else date_argument(request.fit_until, "fit_until")
    if request.epsilons is not None and (thresholds := parse_thresholds(request.epsilons)):
        changes["epsilons"] = list(map(str, thresholds))
    return revise(study, **changes) if changes else study


def tell(observations: Observations) -> None:
    for choice in observations.choices:
        log.info("%s", choice)
    for warning in observations.warnings:
        log.warning("%s", warning)
    warn_by_region(observations.notes)


def prepare(request: Request) -> Job:
    """Read the study and its data, and refuse whatever would fail or do harm later."""
    cluster = ClusterChoice.of(request.cluster, request.workers, request.processes)
    observations = observe(study_of(request), request.data, request.regions)
    manifest = Manifest.of(observations)
    files = open_files(
        f"{safe_name(observations.study)}.zarr" if request.store is None else request.store
    )
    with explain_disk_errors(files):
        check_target(files, manifest, request.overwrite)
    tell(observations)
    return Job(observations, manifest, files, cluster, request.overwrite)


def sweep(
    job: Job, stage: Stage = directly, listeners: Sequence[Listener] = (), stop: Event | None = None
) -> Progress:
    """`stop` lets another thread end the sweep."""

    def check() -> None:
        writer.claim.check()
        if stop and stop.is_set():
            raise EpisweepError("The run was stopped.")

    with (
        open_for_writing(job.files, job.manifest, job.overwrite) as writer,
        job.cluster.start(check) as running,
    ):
        if not job.cluster.in_this_process:
            check_workers(running.client, job.files, writer.claim.key)
        stage("lay out the store", partial(writer.lay_out, job.observations))
        sweeper = Sweeper(running, writer, job.observations, job.cluster.workers, listeners)
        try:
            for code in job.observations.series:
                stage(f"sweep {code}", partial(sweeper.finish_region, code))
        finally:
            sweeper.cancel()
        writer.finish()
    progress = sweeper.progress
    log.info(
        "Computed %s shards%s%s in %.1f s: %s points are in %s.",
        f"{progress.computed:,}",
        f" ({progress.repaired:,} repaired)" * bool(progress.repaired),
        f" and kept {progress.kept:,}" * bool(progress.kept),
        progress.seconds,
        f"{progress.points:,}",
        job.files.location,
    )
    return progress


def results_of(job: Job) -> Results:
    return Results(job.files.location)
