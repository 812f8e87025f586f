"""Commands that run the model again from a store, and keep or write what they find."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import episweep
from episweep.cli import options as o
from episweep.cli.output import show
from episweep.errors import InputError
from episweep.messages import log
from episweep.study import arguments

if TYPE_CHECKING:
    from episweep.results import Results

TABLE = o.Format.table


def _stem(results: "Results") -> Path:
    """The store's path without .zarr; for object storage, in the current folder."""
    stem = results.location.removesuffix(".zarr")
    return Path(stem.rpartition("/")[2] if "://" in stem else stem)


def refine(
    store: o.Store,
    starts: Annotated[int, Option(help="How many distinct lattice points to start from.")] = 5,
    method: Annotated[str, Option(help="trf, l-bfgs-b or newton.")] = "trf",
    all_optima: Annotated[
        bool, Option("--all", help="Print every distinct optimum, best first.")
    ] = False,
    outcomes: o.Outcomes = False,
    epsilon: Annotated[
        str, Option(metavar="E", help="The accepted set for the finer study.")
    ] = "1.1x",
    finer: Annotated[
        str | None, Option(metavar="FILE", help="The finer study. Default: next to the store.")
    ] = None,
    regions: o.Regions = None,
    cluster: o.Cluster = None,
    workers: Annotated[
        int | None, Option(metavar="N", help="Local processes. Default: one for each core.")
    ] = None,
    style: o.Output = TABLE,
) -> None:
    """Continuous optima, and a study with a finer lattice."""
    from episweep.analysis.finer import write_study
    from episweep.parallel import cpu_count
    from episweep.storage.reader import Reader

    # SciPy holds the GIL between calls of the kernel, so threads would take turns.
    many = min(cpu_count(), len(Reader(store).shards(regions)) // 2)
    if finer and "://" in finer:
        raise InputError(f"A study must be on a disk, and {finer} is not. Give --finer a path.")
    with o.opened(
        store, cluster, workers or (many if many > 1 and not cluster else None)
    ) as results:
        study = results.finer_study(epsilon, regions=regions)
        table = results.refine(
            regions=regions, starts=starts, method=method, all_optima=True, outcomes=outcomes
        )
    show(table if all_optima else table.drop_duplicates("region"), style)
    if not all_optima and table.region.duplicated().any():
        log.info("There are %d distinct optima; --all prints them.", len(table))
    path = write_study(study, Path(finer or f"{_stem(results)}-finer.yaml"))
    log.info("Next, for a finer lattice: episweep plan %s", shlex.quote(str(path)))


def scenarios(
    store: o.Store,
    start: Annotated[
        str | None,
        Option(
            "--from",
            metavar="DATE",
            help="The changes begin on this day. Default: the day after the fit.",
        ),
    ] = None,
    values: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="NAME=VALUE,...",
            help="New values of a parameter or an input, such as alpha=0.1,0.2 or beta_3=beta_2.",
        ),
    ] = None,
    multiply: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=FACTOR,...",
            help="Factors for a parameter or an input, such as alpha=1..10.",
        ),
    ] = None,
    delays: Annotated[
        str, Option(metavar="DAYS,...", help="Start this many days later, such as 0..7.")
    ] = "0",
    epsilon: o.Epsilons = None,
    refined: Annotated[
        bool, Option("--refined", help="Start from the optima that `refine` found.")
    ] = False,
    sample: Annotated[
        int, Option(help="Sample a larger accepted set down to this size; 0 uses all.")
    ] = 20_000,
    file: Annotated[
        str | None, Option(metavar="FILE.yaml", help="Named scenarios, and their combinations.")
    ] = None,
    against: Annotated[
        str | None, Option(metavar="SCENARIO", help="Measure change from this. Default: no change.")
    ] = None,
    outcome: Annotated[
        str | None,
        Option(metavar="NAME", help="An outcome, an observable or a stratum of one, to compare."),
    ] = None,
    output: Annotated[
        str | None, Option(metavar="FILE.nc", help="Also write the trajectories to this file.")
    ] = None,
    posterior: o.Posterior = False,
    days: o.Days = None,
    where: o.Where = None,
    regions: o.Regions = None,
    cluster: o.Cluster = None,
    style: o.Output = TABLE,
) -> None:
    """What-ifs from the best fit, the accepted set or the posterior. CSV has more columns."""
    from episweep.analysis.kept import in_brief
    from episweep.analysis.tables import records

    waits = arguments.whole_days(delays, "--delays")
    with o.opened(store, cluster) as results:
        table = results.scenarios(
            start=start,
            values={
                n: arguments.alternatives(x)
                for n, x in arguments.assignments(values, "--set").items()
            },
            multiply={
                n: arguments.alternatives(x)
                for n, x in arguments.assignments(multiply, "--multiply").items()
            },
            delays=waits,
            epsilon=o.one_epsilon(epsilon),
            refined=refined,
            regions=regions,
            where=where,
            sample=sample or None,
            days=days,
            posterior=posterior,
            file=file,
            against=against,
            outcome=outcome,
            output=output,
        )
    show(in_brief(records(table)) if style is TABLE else table, style)


def drift(
    store: o.Store, regions: o.Regions = None, cluster: o.Cluster = None, style: o.Output = TABLE
) -> None:
    """The best fit as the fitted window grows a day at a time."""
    with o.opened(store, cluster) as results:
        show(results.drift(regions=regions), style)


def report(
    store: o.Store,
    output: Annotated[
        str | None, Option(metavar="FILE", help="Default: NAME-report.html, next to the store.")
    ] = None,
    data: Annotated[
        list[str] | None,
        Option(metavar="FILE", help="Later observations to draw over the projection."),
    ] = None,
    epsilon: o.Epsilons = None,
    regions: o.Regions = None,
    cluster: o.Cluster = None,
    previous: Annotated[
        str | None, Option(metavar="STORE", help="An earlier fit: show what has changed since.")
    ] = None,
) -> None:
    """Write one self-contained HTML page."""
    with o.opened(store, cluster) as results:
        path = output or f"{_stem(results)}-report.html"
        print(
            episweep.write_report(
                results,
                path,
                data=data,
                epsilon=o.one_epsilon(epsilon),
                regions=regions,
                previous=previous,
            )
        )


COMMANDS = (refine, scenarios, drift, report)
