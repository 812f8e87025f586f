"""The stages of a run. The Prefect flow and a plain run call the same ones, in the same order."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import Any, Protocol, TypeVar

from episweep.analysis.doubts import doubts
from episweep.analysis.draws import require_likelihood
from episweep.analysis.tables import check_page
from episweep.errors import EpisweepError
from episweep.flows import memory
from episweep.flows.clusters.choice import ClusterChoice
from episweep.flows.clusters.workers import check_limits, check_workers
from episweep.flows.options import RunOptions, offered
from episweep.flows.sweeper import Sweeper
from episweep.messages import log
from episweep.parallel import Client
from episweep.progress import Listener, Progress
from episweep.regions.observations import Observations
from episweep.regions.without_data import observe_if_given
from episweep.storage import submissions
from episweep.storage.files import Files, open_files
from episweep.storage.manifest import Manifest
from episweep.storage.reader import Reader, Store
from episweep.storage.writer import check_target, explain_disk_errors, open_for_writing
from episweep.study.base import date_argument
from episweep.study.loading import StudyLike, load_study, revise
from episweep.study.schema import Study, require_data
from episweep.study.strata import base_of
from episweep.study.thresholds import parse_thresholds

T = TypeVar("T")


class Stage(Protocol):
    def __call__(self, name: str, work: Callable[[], T]) -> T: ...


def directly(name: str, work: Callable[[], T]) -> T:
    return work()


@dataclass(frozen=True)
class Job:
    """A run that has passed every check that needs no cluster."""

    options: RunOptions
    observations: Observations
    manifest: Manifest
    files: Files
    cluster: ClusterChoice
    overwrite: bool
    submission: str | None  # shared by all the batch jobs that one `submit` leads to

    @property
    def regions(self) -> list[str]:
        return list(self.observations.series)


def safe_name(study: Study) -> str:
    """The study's name as one harmless part of a file name."""
    return re.sub(r"[^\w.-]+", "-", study.name)[:50].strip(".-") or "study"


def study_of(given: StudyLike, options: RunOptions) -> Study:
    """The study, with what the options change in it."""
    study, changes = load_study(given), dict[str, Any]()
    fit_until, epsilons = options.get("fit_until"), options.get("epsilons")
    if fit_until == "latest":
        changes["fit_until"] = None
    elif fit_until is not None:
        end = changes["fit_until"] = date_argument(fit_until, "fit_until", study.start)
        changes["regions"] = [  # no region may see later days than were asked for
            r.model_copy(update={"fit_until": min(r.fit_until, end)}) if r.fit_until else r
            for r in study.regions
        ]
    thresholds = [] if epsilons is None else parse_thresholds(epsilons, study.loss.is_likelihood)
    if thresholds:
        changes["epsilons"] = list(map(str, thresholds))
    if options.get("keep") not in (None, ""):
        changes["keep"] = str(options["keep"])
    return revise(study, **changes) if changes else study


def prepare(study: StudyLike, options: RunOptions, submission: str | None = None) -> Job:
    """Read the study and its data, and refuse whatever would fail or do harm later."""
    cluster = ClusterChoice.of(
        options.get("cluster"), options.get("workers"), options.get("processes", False)
    )
    report, store = options.get("report"), options.get("store")
    if report and report is not True:
        check_page(report)
    observations = observe_if_given(
        study_of(study, options), options.get("data"), options.get("regions")
    )
    for name in ("fit_until", "epsilons", "posterior"):
        if options.get(name):
            require_data(observations.study, offered("run")[name].flag_for(name))
    observations.warnings += doubts(observations.study)
    if options.get("posterior"):
        require_likelihood(
            observations.study, "--posterior", set(map(base_of, observations.levels))
        )
    manifest = Manifest.of(observations)
    if cluster.batch:
        needed = memory.of_a_worker(manifest.layouts.values(), cluster.batch.cores)
        memory.check_job(cluster.batch, needed)
    files = open_files(f"{safe_name(observations.study)}.zarr" if store is None else store)
    with explain_disk_errors(files):
        overwrite = options.get("overwrite", False) and submission not in submissions.read(files)
        check_target(files, manifest, observations, overwrite)
    observations.tell()
    return Job(options, observations, manifest, files, cluster, overwrite, submission)


def sweep(
    job: Job, stage: Stage = directly, listeners: Sequence[Listener] = (), stop: Event | None = None
) -> Progress:
    """`stop` lets another thread end the sweep."""

    def check() -> None:
        writer.claim.check()
        if stop and stop.is_set():
            raise EpisweepError("The run was stopped.")

    def note(progress: Progress) -> None:
        writer.claim.about = progress.state()

    layouts = [job.manifest.layouts[code] for code in job.regions]
    with (
        open_for_writing(job.files, job.manifest, job.observations, job.overwrite) as writer,
        job.cluster.start(check, sum(layout.bundles.count for layout in layouts)) as client,
    ):
        if not job.cluster.in_this_process:
            check_workers(client, job.files, writer.claim.key)
            check_limits(client, partial(memory.of_a_worker, layouts))
        stage("lay out the store", partial(writer.lay_out, job.observations, job.submission))
        threads = job.cluster.workers
        sweeper = Sweeper(client, check, writer, job.observations, threads, [note, *listeners])
        try:
            for code in job.regions:
                stage(f"sweep {code}", partial(sweeper.finish_region, code))
        finally:
            sweeper.cancel()
        writer.finish()
        log.info("%s are in %s.", sweeper.progress.summary(), job.files.location)
        if job.options.get("posterior"):
            stage("posterior", partial(_sample, job, client))
    return sweeper.progress


def _sample(job: Job, client: Client) -> None:
    from episweep.analysis.queries import all_points
    from episweep.inference.posteriors import sampled

    log.info("Sampling the posterior.")
    # Unless the user has chosen the workers, the sampler chooses between threads and processes.
    chosen = not job.cluster.in_this_process or job.options.get("workers")
    store = Store(job.files.location, client if chosen else None)
    sampled(all_points(Reader(store), job.regions), None)


def report_location(job: Job) -> str:
    store, wanted = job.files.location, job.options.get("report")
    return f"{store.removesuffix('.zarr')}-report.html" if wanted is True else str(wanted)


def report(job: Job) -> str:
    """Write the report that the options ask for, and return where it is."""
    from episweep.report import html
    from episweep.report.page import render_report

    page = render_report(Reader(job.files.location), regions=job.regions)
    return str(html.write(report_location(job), page))
