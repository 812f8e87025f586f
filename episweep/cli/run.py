"""Commands that start a run, or look at one."""

import os
import shlex
import sys
from typing import TYPE_CHECKING, Annotated, Any, cast

from typer import Option

import episweep
from episweep.cli import options as o
from episweep.cli.output import Printer, progress_bar, show
from episweep.errors import IncompleteStoreError, listing
from episweep.messages import log, verdict_last
from episweep.progress import listening

if TYPE_CHECKING:
    from episweep.analysis.accepted import Accepted
    from episweep.flows.options import RunOptions
    from episweep.results import Results


@o.takes_options("run")
def run(
    study: o.Study,
    style: o.Output = o.Format.table,
    submission: Annotated[str | None, Option(hidden=True)] = None,  # in the scripts of `submit`
    **options: Any,
) -> None:
    """Sweep a study into a store, or resume it."""
    options["epsilons"] = o.words(options["epsilons"])
    Printer.stamped = bool(submission) or os.path.isfile(options["cluster"] or "")
    with verdict_last():
        with progress_bar() as listener, listening(listener):
            if submission:
                from episweep.flows.driver import run_submitted

                results = run_submitted(study, cast("RunOptions", options), submission)
            else:
                results = episweep.run(study, **options)
        show_result = _show_outcomes if results.study.without_data else _show_best
        if options["posterior"] and style is o.Format.table:  # programs go on getting the best fits
            show_result = _show_posterior
        show_result(_swept(results, options["regions"]), style)
    commands = _next_commands(results, options["posterior"])
    log.info("\nNext:%s", "".join(f"\n  episweep {x}" for x in commands))
    if options["report"]:
        from episweep.storage.outputs import absolute

        log.info("\nThe report is %s", absolute(options["report"]))


def _next_commands(results: "Results", sampled: bool) -> list[str]:
    from episweep.analysis.policies import groupings

    study, here = results.study, os.path.join(os.getcwd(), "")
    store, epsilon = shlex.quote(results.location.removeprefix(here)), study.thresholds[0]
    if study.without_data:
        outcome = f"--outcome {next(iter(study.model.outcomes), 'projected')}"
        axes = groupings(study.lattice(study.select(results.regions[:1])[0]))[0]
        by = f" --by {','.join(axes)}" if axes else ""
        questions = [f"query {store} {outcome}{by}"]
        questions += [f"bands {store}" if study.stochastic else f"sensitivity {store} {outcome}"]
    elif sampled:
        questions = [f"bands {store} --predictive"]
    elif study.loss.is_likelihood:
        questions = [f"posterior {store}"]
        questions += [] if study.varying or study.stochastic else [f"intervals {store}"]
    else:
        questions = [f"query {store} --epsilon {epsilon}", f"aggregate {store} --epsilon {epsilon}"]
    return [*questions, f"report {store}"]


def _swept(results: "Results", regions: list[str] | None) -> list["Accepted"]:
    from episweep.analysis.queries import all_points
    from episweep.storage.reader import Reader

    swept = set(results)
    codes = [region.code for region in results.study.select(regions) if region.code in swept]
    return all_points(Reader(results), codes)


def _show_outcomes(sets: list["Accepted"], style: o.Format) -> None:
    from episweep.analysis.policies import outcome_rows

    study = sets[0].reader.study
    log.info("\nOutcomes, with %s projected to %s:", study.projected, study.date(study.horizon))
    show(outcome_rows(sets), style)
    print(file=sys.stderr)


def _show_posterior(sets: list["Accepted"], style: o.Format) -> None:
    from episweep.inference.posteriors import explain_dates, kept_posteriors, summary, with_verdicts

    study, draws = sets[0].reader.study, kept_posteriors(sets[0].reader, [x.cube for x in sets])
    log.info(
        "\nThe posterior, with %s projected to %s:", study.projected, study.date(study.horizon)
    )
    explain_dates(sets[0].cube)
    show(with_verdicts(summary(list(draws.values()))), style)
    print(file=sys.stderr)


def _show_best(sets: list["Accepted"], style: o.Format) -> None:
    from episweep.analysis import caveats
    from episweep.analysis.fits import best_rows
    from episweep.analysis.tables import readable
    from episweep.study.strata import base_of

    study, best = sets[0].reader.study, [best_rows(each)[0] for each in sets]
    log.info("\nBest fits, with %s projected to %s:", study.projected, study.date(study.horizon))
    if style is o.Format.table:  # a walk has too many values for a line
        best = [{k: x for k, x in row.items() if base_of(k) not in study.walks} for row in best]
    show(best, style)
    if study.simulated and style is o.Format.table:
        print("\nKnown / recovered parameters (simulated data):")
        rows = caveats.known_beside_recovered(sets[0].reader, best)
        for row in rows:
            row |= {k: " / ".join(map(readable, x)) for k, x in row.items() if k != "region"}
        columns = dict.fromkeys(name for row in rows for name in row)  # regions may differ
        show([columns | row for row in rows], style)
        print("Where they differ, another point fits the noisy counts better than the true one.")
    print(file=sys.stderr)


@o.takes_options("submit")
def submit(
    study: o.Study,
    cluster: Annotated[
        str, Option(metavar="FILE", help="A cluster file for SLURM, PBS, Torque, SGE or LSF.")
    ],
    single_job: Annotated[
        bool, Option("--single-job", help="Sweep inside one job; start no worker jobs.")
    ] = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Print the script and submit nothing.")
    ] = False,
    **options: Any,
) -> None:
    """Submit the run as a batch job."""
    options["epsilons"] = o.words(options["epsilons"])
    job = episweep.submit(study, cluster, single_job=single_job, dry_run=dry_run, **options)
    if dry_run:
        print(job.script, end="")
    else:
        print(f"job {job.job_id}\nlog {job.log}")
        log.info("You can log out. Follow it with: episweep status %s", shlex.quote(job.store))


def serve(
    port: Annotated[int, Option(help="The port, if a server has to be started.")] = 4200,
    reports: Annotated[
        str | None,
        Option(metavar="[HOST:]PORT", help="Where to serve reports. Default: the next port."),
    ] = None,
    flows: Annotated[
        bool, Option(help="With --no-flows, only serve the reports, as for a work pool.")
    ] = True,
) -> None:
    """Offer the flows in the Prefect UI, and serve their reports."""
    episweep.serve(port, reports=reports, flows=flows)


def status(
    store: o.Store,
    verify: Annotated[
        bool, Option("--verify", help="Read every chunk against its checksum.")
    ] = False,
    regions: o.Regions = None,
    cluster: o.Cluster = None,
    style: o.Output = o.Format.table,
) -> None:
    """Show a store's progress. Exits 3 unless it is whole."""
    from episweep.storage.shards import REPAIR
    from episweep.storage.status import describe_run

    with o.opened(store, cluster) as results:
        table = results.status(regions=regions, verify=verify)
    show(table, style)
    states = {state: table.region[table.state == state] for state in ("unfinished", "damaged")}
    problems = [f"{state} in {listing(codes)}" for state, codes in states.items() if len(codes)]
    run = table.attrs["run"]
    if run or problems:
        print(describe_run(run), file=sys.stdout if style is o.Format.table else sys.stderr)
    if problems:
        remedy = "Wait for the run." if run and run["alive"] else REPAIR
        raise IncompleteStoreError(f"The store is {' and '.join(problems)}. {remedy}")


COMMANDS = (run, submit, serve, status)
