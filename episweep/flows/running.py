"""`episweep.run`: the stages under Prefect if there is a server, and directly otherwise."""

from typing import Any, cast

from episweep.checks import caveats, sweeps
from episweep.checks.opening import points_for
from episweep.core import progress
from episweep.core.errors import NotConvergedError
from episweep.core.messages import each_warning_once, log, note_not_converged, verdict_log
from episweep.ensembles.draws import load_draws
from episweep.flows import stages
from episweep.flows.background import BackgroundSweep
from episweep.flows.options import RunOptions, takes_options
from episweep.flows.prefect.server import is_configured, is_prefects_fault, require_listening
from episweep.results import Results
from episweep.storage.reader import Reader
from episweep.study.loading import PathLike, StudyLike


@takes_options("run")
def run(study: StudyLike, store: PathLike | None = None, **given: Any) -> Results:
    """Sweep a study into a store, or resume it.

    Returns:
        The finished store, as `episweep.open` gives it.
    """
    options = cast(RunOptions, given | {"store": store})
    with each_warning_once():
        return run_job(study, stages.prepare(study, options))


def run_job(study: StudyLike, job: stages.CheckedRun) -> Results:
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
            except NotConvergedError:
                pass  # the flow has failed for it, and the warnings below say so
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
    for line in sweeps.about_scheme(results.study):
        verdict_log.info("%s", line)
    sets = points_for("status", Reader(results), job.regions)
    if options.get("posterior"):
        draws = load_draws(sets[0].reader, [accepted.cube for accepted in sets])
        note_not_converged(code for code, saved in draws.items() if not saved.record["converged"])
    shows_best = not options.get("posterior") and not results.study.needs_posterior
    for line in caveats.about_run(sets, of_best=shows_best):
        verdict_log.warning("%s", line)
    for line in sweeps.about_little_noise(sets):
        verdict_log.info("%s", line)
    return results
