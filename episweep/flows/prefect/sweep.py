"""The Prefect flows that sweep a study."""

import datetime as dt
import itertools
import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from contextvars import ContextVar
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, cast

import locket
from prefect import flow
from prefect.client.orchestration import get_client
from prefect.runtime import flow_run

from episweep.checks.opening import points_for
from episweep.core.options import OPTIONS
from episweep.core.privacy import shareable_data
from episweep.ensembles.draws import load_draws
from episweep.flows import stages
from episweep.flows.background import BackgroundSweep
from episweep.flows.options import RunOptions, offered
from episweep.flows.prefect import answers, artifacts, form, studies, support
from episweep.flows.prefect.failures import explaining_failures
from episweep.flows.prefect.terminal import from_the_terminal
from episweep.questions import policies
from episweep.regions.observations import observe
from episweep.storage.manifest import is_store, read_manifest
from episweep.storage.reader import Reader, Store
from episweep.storage.writer import OtherStudyError
from episweep.study.loading import StudyLike
from episweep.study.schema import Study
from episweep.study.writing import study_text

BuiltIn = Literal[
    "",
    "demo",
    "spain-2020",
    "spain-confinement",
    "italy-confinement",
    "spain-cir",
    "buenos-aires-2020",
]

# The sweep of `episweep run`, under way since before Prefect was imported.
_begun: ContextVar[BackgroundSweep | None] = ContextVar("begun", default=None)


@flow(name="episweep-sweep", persist_result=False)
@explaining_failures
@form.with_fields({"data": OPTIONS["data"]} | studies.FIELDS | offered("form"))
def sweep(study: str = "demo", built_in: BuiltIn = "", **fields: Any) -> str:
    """Sweep a study's parameter lattice into a store, or resume it.

    Relative paths start where `episweep serve` runs, or on a worker in ~/episweep.

    Args:
        study: A built-in study's name, the path of a study file, or a study's YAML text.
        built_in: Choose a built-in study here, in place of the field `study`.
        posterior: Also compute the posterior. The study needs a likelihood. The study that is
            written for a paste then has one, and gives R and a forecast.
    """

    def prepare() -> stages.CheckedRun:
        options = _run_options(fields)
        asked = studies.StudyFields.of(built_in or _chosen(study, fields["data"]), fields)
        loaded = asked.load(fields["posterior"])
        is_pasted = form.is_pasted(fields["data"])
        if options.get("store") or not (is_pasted or form.is_pasted(asked.study) or asked.keys):
            usual = support.anchored(stages.usual_store(loaded, options))
            return stages.prepare(loaded, options | {"store": options.get("store") or usual})
        stem = stages.usual_store(loaded, options).removesuffix(".zarr")
        if is_pasted:
            stem = f"{form.PASTES}/{_dated_by_its_data(loaded, options)}"
        turns.enter_context(_turn_at(stem))
        return _in_first_free_store(loaded, stem, options)

    with ExitStack() as turns:
        return _sweep(prepare)


sweep.parameters.properties["built_in"]["position"] = -1  # first in the form


def _chosen(study: str, data: str) -> str:
    """The form's own study is not one that the user has chosen for a paste."""
    return "" if form.is_pasted(data) and study.strip() == "demo" else study


def _dated_by_its_data(study: Study, options: RunOptions) -> str:
    """Return NAME-DATE, by which next week's paste finds this one."""
    observed = observe(stages.study_of(study, options), options["data"], options.get("regions"))
    last = max(map(observed.study.last_fitted, observed.regions))
    return f"{stages.safe_name(study)}-{last}"


def _turn_at(stem: str) -> AbstractContextManager[object]:
    """Runs on like pastes may share a store. So the second waits, and then finds the work done."""
    path = Path(str(support.anchored(f"{stem}.lock")))
    path.parent.mkdir(parents=True, exist_ok=True)
    lock: AbstractContextManager[object] = locket.lock_file(str(path))
    return lock


def _in_first_free_store(
    study: Study, stem: str, options: RunOptions, forecast: bool = False
) -> stages.CheckedRun:
    """Prepare a run into STEM.zarr. If that holds other data or another study, add -2 or more.

    With `forecast`, one is written beside it, if it can be made.
    """
    optional = ("posterior", "forecast") if forecast and not options.get("hub") else ()
    for edition in itertools.count(1):
        name = f"{stem}-{edition}" if edition > 1 else stem
        options = options | {"store": support.anchored(f"{name}.zarr")}
        if forecast:
            options["forecast"] = support.anchored(f"{name}-forecast.csv")
        with suppress(OtherStudyError):
            job = stages.prepare(study, options, optional=optional)
            if job.overwrite or _asks_the_same(job):
                return job
    raise AssertionError("the editions have no end")


def _asks_the_same(job: stages.CheckedRun) -> bool:
    """These keys may change within a store, but would replace the answers of its earlier run."""
    if not is_store(job.files):
        return True
    stored = read_manifest(job.files).study
    keys = ("priors", "bounds", "forecast", "conditions")
    return all(getattr(stored, key) == getattr(job.manifest.study, key) for key in keys)


def _run_options(fields: Mapping[str, Any]) -> RunOptions:
    return cast(RunOptions, form.read_fields(offered("form"), fields))


def _sweep(prepare: Callable[[], stages.CheckedRun]) -> str:
    begun = _begun.get()
    with support.logs_to_prefect():
        job = support.as_task("read and check", (lambda: begun.job) if begun else prepare)
        _show_study(job)
        _name_the_run(job)
        with nullcontext(begun) if begun else BackgroundSweep(job) as background:
            # Matplotlib takes a second to import, and now there is only waiting to do.
            with artifacts.if_possible("the pictures"):
                import_module("episweep.report.plots")
            for name, wait in background.follow(artifacts.ProgressBar()):
                support.as_task(name, wait)
        with artifacts.if_possible("the results"):
            support.as_task("summarise", partial(_summarise, job))
        try:
            if stages.wants_forecast(job):
                written = support.as_task("forecast", partial(stages.forecast, job))
                if written:
                    artifacts.file("forecast-file", "The forecast, with all quantiles", written)
        finally:  # a hub may have no round this week
            if job.options.get("report"):
                page = support.as_task("report", partial(stages.report, job))
                artifacts.file("report", "The HTML report", page)
    return job.files.location


@flow(name="episweep-daily", persist_result=False)
@explaining_failures
@form.with_fields(studies.FIELDS)
def daily(
    study: str = "demo",
    data: str = "",
    folder: str = "daily",
    regions: str = "",
    epsilons: str = "",
    cluster: str = "",
    report: bool = True,
    posterior: bool = True,
    hub: str = "",
    **fields: Any,
) -> str:
    """Read the data again, fit it up to its last day, and write a store named after today.

    Its report shows what has changed since the folder's last store of the study.

    Args:
        study: A built-in study, the path of a study file, or a study's YAML text. Give it `ahead`,
            or a horizon beyond the data's last day.
        data: The path or address of the file that is kept up to date. Leave empty for the study's
            own.
        folder: The folder or s3:// address that receives STUDY-DATE.zarr. If the data has changed
            since an earlier run of today, the name ends in -2, -3 and so on.
        regions: Region codes with commas between them, such as MD,CT. Leave empty for all.
        epsilons: Thresholds for the result tables, such as 0.3, 0.2. Leave empty for the study's
            own.
        cluster: A Dask scheduler's address, or the path of a cluster file. Leave empty for this
            machine.
        report: Also write the HTML report, next to the store.
        posterior: If the study has a likelihood, also compute the posterior, and write the
            study's forecast next to the store.
        hub: The path of a forecast hub's tasks.json, whose format and next round that forecast
            takes.
    """

    def prepare() -> stages.CheckedRun:
        asked = studies.StudyFields.of(_chosen(study, data), fields | {"data": data})
        loaded = asked.load(posterior)
        given = {"data": data, "regions": regions, "epsilons": epsilons, "cluster": cluster}
        given["fit_until"] = "" if loaded.simulated and not data.strip() else "latest"
        sampling = posterior and loaded.loss.is_likelihood
        options = _run_options(given | {"report": report, "posterior": sampling, "hub": hub})
        stem = f"{folder.strip().rstrip('/') or '.'}/{stages.safe_name(loaded)}-{dt.date.today()}"
        return _in_first_free_store(loaded, stem, options, forecast=bool(hub.strip() or sampling))

    return _sweep(prepare)


def run_as_flow(given: StudyLike, background: BackgroundSweep) -> None:
    """Follow a sweep that has begun. The parameters are there for the UI to show."""
    job = background.job
    study = background.job.observations.study
    sources = [source.path or source.url or "" for source in study.data]
    settled: RunOptions = {
        "data": sources,
        "store": job.files.location,
        "regions": job.chosen_regions,
        "fit_until": study.fit_until,
        "epsilons": None if study.without_data else study.thresholds,
    }
    name = str(given)[:1000] if isinstance(given, str | os.PathLike) else study.name
    token = _begun.set(background)
    following = support.is_following_a_command.set(True)
    try:
        with from_the_terminal():
            sweep(**shareable_data({"study": name} | form.as_fields(job.options | settled)))
    finally:
        _begun.reset(token)
        support.is_following_a_command.reset(following)


def _summarise(job: stages.CheckedRun) -> None:
    store = Store(job.files.location)
    sets = points_for("status", Reader(store), job.regions)
    reader = Reader(store, is_checked=True)
    study = reader.study
    if job.options.get("posterior") and load_draws(reader, [accepted.cube for accepted in sets]):
        answers.show_posterior(reader, regions=job.regions)
    options: dict[str, Any] = {"regions": job.chosen_regions}
    if study.without_data:
        axes = policies.groupings(sets[0].cube.lattice)[0]
        common = set(axes).intersection(*(accepted.cube.lattice.axes for accepted in sets))
        options["by"] = [name for name in axes if name in common]
        options["outcome"] = policies.outcomes_of(study)[0]
    answers.show_query(reader, **options)


def _name_the_run(job: stages.CheckedRun) -> None:
    """In the list of runs, the store's name tells this one from others."""
    name = job.files.location.rpartition("/")[2].removesuffix(".zarr")
    with artifacts.if_possible("the run's name"), get_client(sync_client=True) as client:
        client.set_flow_run_name(flow_run.id, name)


def _show_study(job: stages.CheckedRun) -> None:
    """Show the study as it was asked for, so that a copy follows later data as it did."""
    with artifacts.if_possible("the study"):
        study = job.asked.model_copy(update={"data": job.observations.study.data})
        copy = study_text(study.for_sharing())
        title = "The study. To change it, copy this into the field study of a new run"
        artifacts.text("study", title, copy.rstrip(), wrapped=False)
