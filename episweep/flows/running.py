"""`episweep.run`: the stages under Prefect if there is a server, and directly otherwise."""

from typing import Any, cast

from episweep import progress
from episweep.analysis import caveats, checks
from episweep.analysis.queries import all_points
from episweep.flows import stages
from episweep.flows.background import BackgroundSweep
from episweep.flows.options import RunOptions, takes_options
from episweep.flows.prefect.server import is_configured, is_prefects_fault, require_listening
from episweep.messages import log, verdict_log
from episweep.results import Results
from episweep.storage.reader import Reader
from episweep.study.loading import PathLike, StudyLike


@takes_options("run")
def run(study: StudyLike, store: PathLike | None = None, **given: Any) -> Results:
    """Sweep a study into a store, or resume it.

    Args:
        study: A built-in name, a YAML file, YAML text, a mapping or a `Study`.
        {options}

    Returns:
        The finished store, as `episweep.open` gives it.
    """
    options = cast(RunOptions, given | {"store": store})
    return run_job(study, stages.prepare(study, options))


def run_job(study: StudyLike, job: stages.Job) -> Results:
    options = job.options
    as_flow = options.get("prefect")
    if as_flow is None:
        as_flow = is_configured()
    if as_flow:
        require_listening()
        with BackgroundSweep(job, progress.listeners()) as background:
            from episweep.flows.prefect.sweep import run_as_flow

            try:
                run_as_flow(study, background)
            except Exception as error:
                if not is_prefects_fault(error):
                    raise
                log.warning("Prefect has failed, and the run goes on without it: %s", error)
                background.wait()
                stages.outputs(job)
    else:
        stages.sweep(job, listeners=progress.listeners())
        stages.outputs(job)
    results = Results(job.files.location)
    for line in checks.about_scheme(results.study):
        verdict_log.info("%s", line)
    sets = all_points(Reader(results), job.regions)
    for line in caveats.about_run(sets, of_best=not options.get("posterior")):
        verdict_log.warning("%s", line)
    for line in checks.about_little_noise(sets):
        verdict_log.info("%s", line)
    return results
