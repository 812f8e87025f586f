"""Commands that start a run, or look at one."""

import os
import shlex
import sys
from typing import TYPE_CHECKING, Annotated

from typer import Option

import episweep
from episweep.cli import options as o
from episweep.cli.output import progress_bar, show
from episweep.errors import IncompleteStoreError, listing
from episweep.messages import log

if TYPE_CHECKING:
    from episweep.analysis.results import Results


def run(
    study: o.Study,
    store: o.NewStore = None,
    data: o.Data = None,
    regions: o.Regions = None,
    fit_until: o.FitUntil = None,
    cluster: o.Cluster = None,
    workers: o.Workers = None,
    processes: Annotated[
        bool, Option("--processes", help="Local workers are processes, not threads.")
    ] = False,
    prefect: Annotated[
        bool | None,
        Option(
            help="Run as a Prefect flow. Default: only if a server is configured.",
            show_default=False,
        ),
    ] = None,
    overwrite: o.Overwrite = False,
    report: Annotated[
        str | None, Option(metavar="FILE", help="Also write the HTML report.")
    ] = None,
    style: o.Output = o.Format.table,
) -> None:
    """Sweep a study into a store, or resume it."""
    from episweep.flows import running, stages

    request = stages.Request(
        study, store, data, regions, fit_until, None, cluster, workers, processes, overwrite
    )
    job = stages.prepare(request)
    with progress_bar() as listener:
        results = running.execute(request, job, prefect, [listener], report)
    _conclude(results, list(job.observations.series), style)
    if report:
        log.info("\nThe report is %s", os.path.abspath(os.path.expanduser(report)))


def _conclude(results: "Results", regions: list[str], style: o.Format) -> None:
    from episweep.analysis import caveats
    from episweep.analysis.queries import all_points
    from episweep.analysis.tables import readable

    sets = all_points(results, regions)
    study, (best, warnings) = sets[0].reader.study, caveats.about_run(sets)
    log.info("\nBest fits, with %s projected to %s:", study.projected, study.date(study.horizon))
    show(best, style)
    if study.simulated and style is o.Format.table:
        print("\nKnown / recovered parameters (simulated data):")
        pairs = caveats.known_beside_recovered(sets[0].reader, best)
        show(
            [
                {k: " / ".join(map(readable, x)) if k != "region" else x for k, x in row.items()}
                for row in pairs
            ],
            style,
        )
        print("Where they differ, another point fits the noisy counts better than the true one.")
    print(file=sys.stderr)
    for line in warnings:
        log.warning("%s", line)
    here = os.path.join(os.getcwd(), "")
    store, epsilon = shlex.quote(results.location.removeprefix(here)), study.thresholds[0]
    commands = [
        f"query {store} --epsilon {epsilon}",
        f"aggregate {store} --epsilon {epsilon}",
        f"report {store}",
    ]
    log.info("\nNext:%s", "".join(f"\n  episweep {command}" for command in commands))


def submit(
    study: o.Study,
    cluster: Annotated[
        str, Option(metavar="FILE", help="A cluster file for SLURM, PBS, SGE or LSF.")
    ],
    store: o.NewStore = None,
    data: o.Data = None,
    regions: o.Regions = None,
    fit_until: o.FitUntil = None,
    overwrite: o.Overwrite = False,
    single_job: Annotated[
        bool, Option("--single-job", help="Sweep inside one job; start no worker jobs.")
    ] = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Print the script and submit nothing.")
    ] = False,
) -> None:
    """Submit the run as a batch job."""
    job = episweep.submit(
        study,
        cluster,
        store,
        data=data,
        regions=regions,
        fit_until=fit_until,
        overwrite=overwrite,
        single_job=single_job,
        dry_run=dry_run,
    )
    print(job.script if dry_run else f"job {job.job_id}\nlog {job.log}\n", end="")
    if not dry_run:
        log.info("You can log out. Follow it with: episweep status %s", shlex.quote(job.store))


def serve(
    port: Annotated[int, Option(help="The port, if a server has to be started.")] = 4200,
) -> None:
    """Offer the flows in the Prefect UI."""
    episweep.serve(port)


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

    with o.opened(store, cluster) as results:
        table = results.status(regions=regions, verify=verify)
    show(table, style)
    states = {state: table.region[table.state == state] for state in ("unfinished", "damaged")}
    if problems := [
        f"{state} in {listing(codes)}" for state, codes in states.items() if len(codes)
    ]:
        raise IncompleteStoreError(f"The store is {' and '.join(problems)}. {REPAIR}")


COMMANDS = (run, submit, serve, status)
