"""The stages of a run. The Prefect flow and a plain run call the same ones, in the same order."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import Any, Protocol, TypeVar

from episweep.analysis.queries import Epsilons
from episweep.errors import EpisweepError, listing
from episweep.flows.clusters import ClusterChoice, check_workers
from episweep.flows.progress import Listener, Progress
from episweep.flows.sweeper import Sweeper
from episweep.kernels.system import System, symbols_of
from episweep.messages import log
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
        if end := changes["fit_until"]:  # no region may see later days than were asked for
            changes["regions"] = [
                r.model_copy(update={"fit_until": min(r.fit_until, end)}) if r.fit_until else r
                for r in study.regions
            ]
    if request.epsilons is not None and (thresholds := parse_thresholds(request.epsilons)):
        changes["epsilons"] = list(map(str, thresholds))
    return revise(study, **changes) if changes else study


def doubts(study: Study) -> list[str]:
    """What is allowed, but more likely a slip."""
    system, lines = System.of(study), []
    used = symbols_of([*system.trajectory, *system.observables.values(), system.allowed])
    written = [*study.parameters.items(), *(x for r in study.regions for x in r.parameters.items())]
    if idle := dict.fromkeys(name for name, axis in written if axis.swept and name not in used):
        lines.append(f"The model never uses {listing(idle)}, so sweeping it only repeats the work.")
    times = {name: axis.numbers(study.start, 1) for name, axis in written if axis.dated}
    if late := [name for name, values in times.items() if values[0] >= study.horizon]:
        lines.append(
            f"{listing(late)} lies beyond the horizon ({study.date(study.horizon)}). Check the "
            "year."
        )
    return lines


def prepare(request: Request) -> Job:
    """Read the study and its data, and refuse whatever would fail or do harm later."""
    cluster = ClusterChoice.of(request.cluster, request.workers, request.processes)
    observations = observe(study_of(request), request.data, request.regions)
    observations.warnings += doubts(observations.study)
    manifest = Manifest.of(observations)
    files = open_files(
        f"{safe_name(observations.study)}.zarr" if request.store is None else request.store
    )
    with explain_disk_errors(files):
        check_target(files, manifest, request.overwrite)
    observations.tell()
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
        "Computed %s shard%s%s%s in %.1f s: %s points are in %s.",
        f"{progress.computed:,}",
        "s" * (progress.computed != 1),
        f" ({progress.repaired:,} repaired)" * bool(progress.repaired),
        f" and kept {progress.kept:,}" * bool(progress.kept),
        progress.seconds,
        f"{progress.points:,}",
        job.files.location,
    )
    return progress
