"""The commands that call a Python function, and take their flags from its parameters.

Each gets that function first. Its own parameters are flags too, and the function's come as
`options`, if they were given.
"""

import inspect
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from episweep.cli import options as o
from episweep.cli.output import progress_bar, show
from episweep.core import typed
from episweep.core.errors import IncompleteStoreError, InputError, listing
from episweep.core.messages import log
from episweep.core.progress import listening

PublicFunction = Callable[..., Any]
TABLE = o.Format.table


def _answer(function: PublicFunction, *arguments: Any, **options: Any) -> Any:
    """Call it without its wrappers, so that one that gives rows need not wait for pandas."""
    from episweep.core.tables import ResultRows

    with progress_bar() as bar, listening(bar):
        answer = inspect.unwrap(function)(*arguments, **options)
    return answer.rows if isinstance(answer, ResultRows) else answer


def ask(
    function: PublicFunction,
    store: o.StoreArgument,
    cluster: o.ClusterOption = None,
    style: o.FormatOption = TABLE,
    **options: Any,
) -> None:
    with o.opened(store, cluster) as opened:
        show(_answer(function, opened, **options), style)


def points(
    function: PublicFunction,
    store: o.StoreArgument,
    output: Annotated[
        str | None, Option(metavar="FILE", help="Write to this .csv or .parquet file.")
    ] = None,
    cluster: o.ClusterOption = None,
    style: o.FormatOption = TABLE,
    **options: Any,
) -> None:
    from episweep.questions.points import export_points

    if output is None:
        return ask(function, store, cluster, style, **options)
    with o.opened(store, cluster) as opened:
        log.info("Wrote %s points to %s.", f"{export_points(opened, output, **options):,}", output)


def posterior(
    function: PublicFunction,
    store: o.StoreArgument,
    cluster: o.ClusterOption = None,
    style: o.FormatOption = TABLE,
    **options: Any,
) -> None:
    from episweep.inference.summaries.posteriors import with_verdicts

    with o.opened(store, cluster) as opened:
        rows = _answer(function, opened, **options)
    show(with_verdicts(rows) if style is TABLE else rows, style)


def scenarios(
    function: PublicFunction,
    store: o.StoreArgument,
    cluster: o.ClusterOption = None,
    style: o.FormatOption = TABLE,
    **options: Any,
) -> None:
    from episweep.core.tables import records
    from episweep.decisions.scenarios.saved import in_brief

    with o.opened(store, cluster) as opened:
        table = _answer(function, opened, **options)
    show(in_brief(records(table)) if style is TABLE else table, style)


def compare(
    function: PublicFunction,
    stores: Annotated[list[str], Argument(metavar="STORE...", help="Fits of the same reports.")],
    cluster: o.ClusterOption = None,
    style: o.FormatOption = TABLE,
    **options: Any,
) -> None:
    from episweep.storage.reader import Reader, Store

    with o.opened(stores[0], cluster) as first:
        others = [Store(store, Reader(first).client) for store in stores[1:]]
        show(_answer(function, [first, *others], **options), style)


def refine(
    function: PublicFunction,
    store: o.StoreArgument,
    epsilon: Annotated[
        str, Option(metavar="E", help="The accepted set for the finer study.")
    ] = "1.1x",
    finer: Annotated[
        str | None, Option(metavar="FILE", help="The finer study. Default: next to the store.")
    ] = None,
    cluster: o.ClusterOption = None,
    workers: Annotated[
        int | None, Option(metavar="N", help="Local processes. Default: one for each core.")
    ] = None,
    style: o.FormatOption = TABLE,
    **options: Any,
) -> None:
    from episweep.core.parallel import cpu_count
    from episweep.questions.finer import finer_study, write_study
    from episweep.storage.reader import Reader

    if finer and "://" in finer:
        raise InputError(f"A study must be on a disk, and {finer} is not. Give --finer a path.")
    # SciPy holds the GIL between calls of the kernel, so threads would take turns.
    regions = options.get("regions")
    worthwhile = min(cpu_count(), len(Reader(store).shards(regions)) // 2)
    if not workers and not cluster and worthwhile > 1:
        workers = worthwhile
    with o.opened(store, cluster, workers) as opened:
        study = finer_study(opened, epsilon, regions=regions)
        optima = function(opened, **options | {"all_optima": True})
    shown = optima if options.get("all_optima") else optima.drop_duplicates("region")
    show(shown, style)
    if len(shown) < len(optima):
        log.info("There are %d distinct optima; --all prints them.", len(optima))
    path = write_study(study, Path(finer or f"{_stem(opened.location)}-finer.yaml"))
    log.info("Next, for a finer lattice: episweep plan %s", shlex.quote(str(path)))


def report(
    function: PublicFunction,
    store: o.StoreArgument,
    output: Annotated[
        str | None, Option(metavar="FILE", help="Default: NAME-report.html, next to the store.")
    ] = None,
    cluster: o.ClusterOption = None,
    **options: Any,
) -> None:
    with o.opened(store, cluster) as opened:
        print(function(opened, output or f"{_stem(opened.location)}-report.html", **options))


def _stem(location: str) -> str:
    """Return a store's path without .zarr; for object storage, in the current folder."""
    stem = location.removesuffix(".zarr")
    return stem.rpartition("/")[2] if "://" in stem else stem


def status(
    function: PublicFunction,
    store: o.StoreArgument,
    cluster: o.ClusterOption = None,
    style: o.FormatOption = TABLE,
    **options: Any,
) -> None:
    from episweep.storage.shards import REPAIR
    from episweep.storage.status import describe_run

    with o.opened(store, cluster) as opened:
        table = function(opened, **options)
    show(table, style)
    states = {state: table.region[table.state == state] for state in ("unfinished", "damaged")}
    problems = [f"{state} in {listing(codes)}" for state, codes in states.items() if len(codes)]
    run = table.attrs["run"]
    if run or problems:
        print(describe_run(run), file=sys.stdout if style is TABLE else sys.stderr)
    if problems:
        remedy = "Wait for the run." if run and run["alive"] else REPAIR
        raise IncompleteStoreError(f"The store is {' and '.join(problems)}. {remedy}")


def simulate(
    function: PublicFunction,
    study: o.StudyArgument,
    values: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE...", help="A parameter's value.")
    ] = None,
    style: o.FormatOption = TABLE,
    **options: Any,
) -> None:
    show(function(study, typed.assignments(values, "--set"), **options), style)


def forecast(
    function: PublicFunction, study: o.StudyArgument, style: o.FormatOption = TABLE, **options: Any
) -> None:
    from episweep.forecasting.results import overview

    table = _answer(function, study, **options)
    show(overview(table) if style is TABLE else table, style)
    if style is TABLE and "output" not in options:
        log.info("For every target and quantile, use --format csv or --output FILE.")


def backtest(
    function: PublicFunction, study: o.StudyArgument, style: o.FormatOption = TABLE, **options: Any
) -> None:
    if style is TABLE and "output" not in options:
        options.setdefault("by", "none")
    show(_answer(function, study, **options), style)
