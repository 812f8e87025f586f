"""The Prefect flows that sweep a study."""

import datetime as dt
import os
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any, Literal, cast

from prefect import flow

from episweep.checks.opening import points_for
from episweep.core.privacy import shareable_data
from episweep.ensembles.draws import load_draws
from episweep.flows import stages
from episweep.flows.background import BackgroundSweep
from episweep.flows.options import RunOptions, offered
from episweep.flows.prefect import answers, artifacts, form, support
from episweep.flows.prefect.failures import explaining_failures
from episweep.flows.prefect.terminal import from_the_terminal
from episweep.questions import policies
from episweep.storage.editions import dated_name
from episweep.storage.reader import Reader
from episweep.storage.writer import OtherStudyError
from episweep.study.loading import StudyLike, load_study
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
@form.with_fields(offered("form"))
def sweep(study: str = "demo", built_in: BuiltIn = "", **fields: Any) -> str:
    """Sweep a study's parameter lattice into a store, or resume it.

    Relative paths start where `episweep serve` runs, or on a worker in ~/episweep.

    Args:
        study: A built-in study's name, the path of a study file, or a study's YAML text.
        built_in: Choose a built-in study here, in place of the field `study`.
        posterior: Also compute the posterior. The study needs a likelihood. The study that is
            written for a paste then has one, and a weekly R.
    """

    def prepare() -> stages.CheckedRun:
        options = _run_options(fields)
        pasted = form.is_pasted(fields["data"])
        given: StudyLike = built_in or study.strip()
        if pasted and not built_in and given in ("", "demo"):
            given = form.study_for(str(options["data"]), fields["posterior"])
        loaded = load_study(given, folder=support.home())
        name = stages.usual_store(loaded, options)
        beside_paste = Path(str(options.get("data"))).with_name(name) if pasted else None
        usual = beside_paste or support.anchored(name)
        return stages.prepare(loaded, options | {"store": options.get("store") or usual})

    with form.turn_at(fields["data"]):
        return _sweep(prepare)


sweep.parameters.properties["built_in"]["position"] = -1  # first in the form


def _run_options(fields: Mapping[str, Any]) -> RunOptions:
    return cast(RunOptions, form.read_fields(offered("form"), fields))


def _sweep(prepare: Callable[[], stages.CheckedRun]) -> str:
    begun = _begun.get()
    with support.logs_to_prefect():
        job = support.as_task("read and check", (lambda: begun.job) if begun else prepare)
        _show_study(job)
        with nullcontext(begun) if begun else BackgroundSweep(job) as background:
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
        loaded = load_study(study.strip(), folder=support.home())
        fields = {"data": data, "regions": regions, "epsilons": epsilons, "cluster": cluster}
        fields["fit_until"] = "" if loaded.simulated and not data.strip() else "latest"
        sampling = posterior and loaded.loss.is_likelihood
        options = _run_options(fields | {"report": report, "posterior": sampling, "hub": hub})
        stem = f"{folder.strip().rstrip('/') or '.'}/{stages.safe_name(loaded)}"
        edition = 1
        while True:  # the data may have changed since an earlier run of today
            options["store"] = store = str(
                support.anchored(dated_name(stem, dt.date.today(), edition))
            )
            if options.get("hub") or sampling:
                options["forecast"] = f"{store.removesuffix('.zarr')}-forecast.csv"
            with suppress(OtherStudyError):
                optional = () if options.get("hub") else ("posterior", "forecast")
                return stages.prepare(loaded, options, optional=optional)
            edition += 1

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
    try:
        with from_the_terminal():
            sweep(**shareable_data({"study": name} | form.as_fields(job.options | settled)))
    finally:
        _begun.reset(token)


def _summarise(job: stages.CheckedRun) -> None:
    reader = Reader(job.files.location)
    study = reader.study
    sets = points_for("status", reader, job.regions)
    if job.options.get("posterior") and load_draws(reader, [accepted.cube for accepted in sets]):
        answers.show_posterior(reader, regions=job.regions)
    options: dict[str, Any] = {"regions": job.chosen_regions}
    if study.without_data:
        axes = policies.groupings(sets[0].cube.lattice)[0]
        common = set(axes).intersection(*(accepted.cube.lattice.axes for accepted in sets))
        options["by"] = [name for name in axes if name in common]
        options["outcome"] = policies.outcomes_of(study)[0]
    answers.show_query(reader, **options)


def _show_study(job: stages.CheckedRun) -> None:
    """Show the study under another name, so that an edited copy gets a store of its own."""
    with artifacts.if_possible("the study"):
        study = job.observations.study.for_sharing()
        copy = study_text(study.model_copy(update={"name": f"{study.name[:400]}-edited"}))
        title = "The study. To change it, copy this into the field study of a new run"
        artifacts.text("study", title, copy.rstrip(), wrapped=False)
