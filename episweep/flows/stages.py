"""The stages of a run. The Prefect flow and a plain run call the same ones, in the same order."""

import datetime as dt
import logging
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import Any, Protocol, TypeVar

from episweep.checks.chance import check_before_sweep
from episweep.checks.doubts import doubts
from episweep.checks.needs import require
from episweep.checks.opening import open_for, points_for
from episweep.core.errors import EpisweepError, InputError
from episweep.core.front_end import option
from episweep.core.messages import log
from episweep.core.parallel import Client
from episweep.core.progress import Listener, Progress
from episweep.core.ticks import from_ordinal
from episweep.core.workers import DaskWorkers, Threads
from episweep.ensembles.carried import with_carried_draws
from episweep.flows import memory
from episweep.flows.clusters.choice import ClusterChoice
from episweep.flows.clusters.workers import check_gpus, check_limits, check_workers
from episweep.flows.options import RunOptions, offered
from episweep.flows.sweeper import Sweeper, threads_without_cluster
from episweep.questions.conditions import check_conditions
from episweep.regions.files.fetching import ReadOnce
from episweep.regions.inputs import with_labels
from episweep.regions.observations import Observations, observe
from episweep.regions.without_data import observe_if_given
from episweep.storage import submissions
from episweep.storage.editions import dated_name, earlier_store, has_like_reports, in_common
from episweep.storage.files import Files, open_files
from episweep.storage.input_files import InputFiles
from episweep.storage.manifest import Manifest
from episweep.storage.outputs import absolute, check_output, check_page, write_tables
from episweep.storage.reader import Reader, Store
from episweep.storage.writer import (
    check_target,
    explain_disk_errors,
    open_for_writing,
    with_step_of_store,
)
from episweep.study.base import date_argument
from episweep.study.loading import StudyLike, known_on, load_study, revise, with_reading
from episweep.study.regions import Region
from episweep.study.schema import Study
from episweep.study.thresholds import parse_thresholds

T = TypeVar("T")


class Stage(Protocol):
    def __call__(self, name: str, work: Callable[[], T]) -> T: ...


def directly(name: str, work: Callable[[], T]) -> T:
    return work()


@dataclass(frozen=True)
class CheckedRun:
    """A run that has passed every check that needs no cluster."""

    asked: Study  # as it was before its data was read
    options: RunOptions
    data: ReadOnce
    observations: Observations
    manifest: Manifest
    files: Files
    cluster: ClusterChoice
    overwrite: bool
    submission: str | None  # shared by all the batch jobs that one `submit` leads to
    # Those of the stages `posterior` and `forecast` that nobody asked for by name.
    optional: Collection[str] = ()

    @property
    def regions(self) -> list[str]:
        return list(self.observations.series)

    @property
    def chosen_regions(self) -> list[str] | None:
        """The regions if the user has named them, and otherwise None."""
        return None if self.options.get("regions") is None else self.regions


def safe_name(study: Study) -> str:
    """Return the study's name as one harmless part of a file name."""
    return re.sub(r"[^\w.-]+", "-", study.name)[:50].strip(".-") or "study"


def usual_store(study: Study, options: RunOptions) -> str:
    if as_of := options.get("as_of"):
        return dated_name(safe_name(study), date_argument(as_of, "as_of", study.start))
    return f"{safe_name(study)}.zarr"


def study_of(given: StudyLike, options: RunOptions) -> Study:
    """Return the study, with what the options change in it."""
    study = load_study(given)
    changes = dict[str, Any]()
    if as_of := options.get("as_of"):
        if not study.data and not study.regions_from_data and options.get("data") is None:
            raise InputError(
                f"{option('--as-of')} chooses among the data, and the study has none. Pass "
                f"{option('--data')}."
            )
        study = known_on(study, date_argument(as_of, "as_of", study.start))
    fit_until = options.get("fit_until")
    epsilons = options.get("epsilons")
    if fit_until == "latest":
        changes["fit_until"] = None
    elif fit_until is not None:
        end = changes["fit_until"] = date_argument(fit_until, "fit_until", study.start)
        # No region may see later days than were asked for.
        changes["regions"] = [_ending_by(region, end) for region in study.regions]
    thresholds = [] if epsilons is None else parse_thresholds(epsilons, study.loss.is_likelihood)
    if thresholds:
        changes["epsilons"] = list(map(str, thresholds))
    if options.get("keep") not in (None, ""):
        changes["keep"] = str(options["keep"])
    if study.carried and options.get("data") is not None:
        raise InputError(f"Draws from a store are for a projection. Leave out {option('--data')}.")
    study = with_carried_draws(with_labels(study)) if study.carried else study
    return revise(study, **changes) if changes else study


def _ending_by(region: Region, end: dt.date) -> Region:
    if not region.fit_until:
        return region
    return region.model_copy(update={"fit_until": min(region.fit_until, end)})


def prepare(
    study: StudyLike,
    options: RunOptions,
    submission: str | None = None,
    optional: Collection[str] = (),
) -> CheckedRun:
    """Read the study and its data, and refuse whatever would fail or do harm later."""
    cluster = ClusterChoice.of(
        options.get("cluster"),
        options.get("workers"),
        options.get("processes", False),
        options.get("device"),
    )
    store = options.get("store")
    asked = with_labels(study_of(study, options))
    read = InputFiles.of(asked, options.get("data"))
    files = open_files(usual_store(asked, options) if store is None else store)
    if report := options.get("report"):
        check_page(_page_for(files, report), read.including(options.get("hub")))
    data = ReadOnce(options.get("data"))
    observations = _observed(asked, data, options)
    with explain_disk_errors(files):
        overwrite = options.get("overwrite", False) and submission not in submissions.read(files)
        if not overwrite:
            observations.study = with_step_of_store(files, observations.study)
    forecasts_from_draws = (
        options.get("forecast") and _forecast_method(asked, options) == "posterior"
    )
    if forecasts_from_draws or (
        options.get("posterior") is None and observations.study.needs_posterior
    ):
        options = options | {"posterior": True}
    for name in ("fit_until", "epsilons", "posterior"):
        if options.get(name):
            require(offered("run")[name].flag_for(name), observations.study)
    if observations.study.keep:
        require("keep", observations.study)
    check_conditions(observations.study)
    observations.warnings += doubts(observations.study)
    observations.warnings += check_before_sweep(observations.study, observations.regions)
    manifest = Manifest.of(observations, read)
    _check_outputs(manifest, options)
    if options.get("posterior") and "posterior" not in optional:
        _check_posterior(observations)
    if cluster.batch:
        memory.check_job(cluster.batch, memory.of_a_job(manifest.layouts.values(), cluster.batch))
    with explain_disk_errors(files):
        check_target(files, manifest, observations, overwrite)
    observations.tell()
    return CheckedRun(
        asked,
        options,
        data,
        observations,
        manifest,
        files,
        cluster,
        overwrite,
        submission,
        optional,
    )


def _observed(study: Study, data: ReadOnce, options: RunOptions) -> Observations:
    """Read the data. A broken version is passed over for the one before, as in a forecast."""
    regions = options.get("regions")
    try:
        return observe_if_given(study, data, regions)
    except InputError as error:
        with suppress(InputError):
            published = _versions_known(study, data)
            if len(published) > 1:
                before, broken = published[-2:]
                observations = observe_if_given(known_on(study, before), data, regions)
                warning = f"The version of {broken} is passed over for that of {before}. {error}"
                observations.warnings.insert(0, warning)
                return observations
        raise


def _versions_known(study: Study, data: ReadOnce) -> list[dt.date]:
    """Return those up to the study's `as_of`; none if it has no such date."""
    dates = [source.as_of for source in study.data if source.as_of]
    if not dates:
        return []
    whole = observe(with_reading(study, as_of=None), data, all_days=True)
    return [date for date in map(from_ordinal, whole.versions) if date <= max(dates)]


def _forecast_method(study: Study, options: RunOptions) -> str:
    return options.get("method") or study.forecast_method(options.get("observable"))


def _check_posterior(observations: Observations) -> None:
    from episweep.inference.samplers.sampling import checked_densities

    checked_densities(observations)


def _check_outputs(manifest: Manifest, options: RunOptions) -> None:
    """What comes after the sweep must not fail for a reason that is known before it."""
    starts = {layout.study.start for layout in manifest.layouts.values()}
    for name in ("report", "forecast", "as_of", "fit_until") if len(starts) > 1 else ():
        if options.get(name):
            flag = option("--" + name.replace("_", "-"))
            raise InputError(
                f"{flag} takes regions with one `start`. Leave it out, or choose "
                f"{option('--regions')}."
            )
    if previous := options.get("previous"):
        if not options.get("report"):
            raise InputError(
                f"{option('--previous')} is for the report. Add {option('--report', 'FILE')}."
            )
        require("--previous", manifest.study)
        earlier = open_for("--previous", Reader(previous))
        earlier.cubes()
        in_common(manifest, earlier.manifest)
    for name in ("hub", "method", "observable"):
        if options.get(name) and not options.get("forecast"):
            raise InputError(
                f"{option(f'--{name}')} is for a forecast. Add {option('--forecast', 'FILE')}."
            )
    if output := options.get("forecast"):
        from episweep.flows.forecasts import check_forecast

        hub = options.get("hub")
        study = manifest.study
        require("--forecast", study)
        check_output(output, manifest.input_files.including(hub))
        check_forecast(study, _forecast_method(study, options), options.get("observable"), hub)


def sweep(
    job: CheckedRun,
    stage: Stage = directly,
    listeners: Sequence[Listener] = (),
    stop: Event | None = None,
) -> Progress:
    """Sweep every region, and sample the posterior if that is wanted.

    `stop` lets another thread end it.
    """

    def check() -> None:
        writer.claim.check()
        if stop and stop.is_set():
            raise EpisweepError("The run was stopped.")

    def note(progress: Progress) -> None:
        writer.claim.progress = progress.state()

    layouts = [job.manifest.layouts[code] for code in job.regions]
    cluster: AbstractContextManager[Any]
    count = threads_without_cluster(layouts)
    if job.cluster.chosen or not count:
        cluster = job.cluster.start(check, sum(layout.bundles.count for layout in layouts))
        count = job.cluster.workers
    else:
        cluster = nullcontext()
    with (
        open_for_writing(job.files, job.manifest, job.observations, job.overwrite) as writer,
        cluster as client,
    ):
        if client and not job.cluster.in_this_process:
            check_workers(client, job.files, writer.claim.key)
            check_limits(client, partial(memory.of_a_worker, layouts))
            if job.cluster.device == "cuda":
                check_gpus(client)
        stage("lay out the store", partial(writer.lay_out, job.observations, job.submission))
        with DaskWorkers(client) if client else Threads(count) as workers:
            sweeper = Sweeper(
                workers,
                check,
                writer,
                job.observations,
                count,
                [note, *listeners],
                job.cluster.device,
            )
            if job.options.get("posterior") and not client:
                _compile_for_posterior(job.observations)
            for code in job.regions:
                stage(f"sweep {code}", partial(sweeper.finish_region, code))
        if not job.cluster.in_this_process:
            writer.remove_drafts(job.regions)
        writer.declare_complete(job.regions, last=True)
        log.info("%s are in %s.", sweeper.progress.summary(), job.files.location)
        if job.options.get("posterior"):
            stage("posterior", partial(_sample, job, client))
    return sweeper.progress


def _compile_for_posterior(observations: Observations) -> None:
    from episweep.inference.samplers.sampling import compile_ahead

    compile_ahead(observations)


def _sample(job: CheckedRun, client: Client | None) -> None:
    from episweep.inference.summaries.posteriors import sampled

    log.info("Sampling the posterior.")
    # Unless the user has chosen the workers, the sampler chooses between threads and processes.
    store = Store(job.files.location, client if job.cluster.chosen else None)
    try:
        sampled(points_for("posterior", Reader(store), job.regions), None)
    except InputError as error:
        if "posterior" not in job.optional:
            raise
        log.warning("There is no posterior. %s", error)


def report_location(job: CheckedRun) -> str:
    return _page_for(job.files, job.options.get("report"))


def _page_for(store: Files, wanted: object) -> str:
    if wanted is True:
        return f"{store.location.removesuffix('.zarr')}-report.html"
    return str(wanted)


def _earlier(job: CheckedRun) -> str | None:
    """Return the store of the same name from an earlier day, unless it is of other data."""
    earlier = earlier_store(job.files.location)
    try:
        is_alike = earlier and has_like_reports(Reader(job.files.location), Reader(earlier))
        return earlier if is_alike else None
    except InputError:
        return None


def report(job: CheckedRun) -> str:
    """Write the report that the options ask for, and return where it is."""
    from episweep.report.draw import html
    from episweep.report.pages.report import render_report

    store = job.files.location
    previous = job.options.get("previous")
    page = render_report(Reader(store), regions=job.regions, previous=previous or _earlier(job))
    return str(html.write(report_location(job), page))


def wants_forecast(job: CheckedRun) -> bool:
    """The table of a study with a walk shows one, and so does the report of any posterior."""
    options = job.options
    is_shown = job.manifest.study.walks or options.get("report")
    return bool(options.get("forecast") or (options.get("posterior") and is_shown))


def forecast(job: CheckedRun) -> str | None:
    """Make the study's forecast, and keep it in the store. Return its file, if one is wanted."""
    from episweep.flows.forecasts import forecast_of_run

    output = job.options.get("forecast")
    try:
        made = forecast_of_run(job.asked, job.options, job.data, Reader(job.files.location))
    except InputError as error:
        if output and "forecast" not in job.optional:
            raise
        log.log(logging.WARNING if output else logging.INFO, "There is no forecast. %s", error)
        return None
    if not output:
        return None
    write_tables([made.table()], output)
    log.info("The forecast is %s", absolute(output))
    return absolute(output)


def outputs(job: CheckedRun) -> None:
    """Write the forecast, and the report even if a hub has no round this week."""
    try:
        if wants_forecast(job):
            forecast(job)
    finally:
        if job.options.get("report"):
            report(job)
