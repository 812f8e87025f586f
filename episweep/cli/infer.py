"""Commands that turn a cube of likelihoods into intervals."""

from typing import Annotated

from typer import Argument, Option

from episweep.cli import options as o
from episweep.cli.output import progress_bar, show
from episweep.progress import listening
from episweep.study import arguments


def posterior(
    store: o.Store,
    regions: o.Regions = None,
    quantiles: o.Quantiles = "0.025,0.5,0.975",
    seed: Annotated[
        int | None, Option(metavar="N", help="Default: that of the kept posterior, or else 0.")
    ] = None,
    output: Annotated[
        str | None, Option(metavar="FILE", help="Also write the draws to this .nc file, for ArviZ.")
    ] = None,
    cluster: o.Cluster = None,
    style: o.Output = o.Format.table,
) -> None:
    """Posterior means and credible intervals, for a likelihood."""
    from episweep.inference.posteriors import posterior_rows, with_verdicts
    from episweep.storage.reader import Store

    levels = arguments.numbers(quantiles, "--quantiles")
    with o.opened_as(Store, store, cluster) as opened, progress_bar() as bar, listening(bar):
        rows, _ = posterior_rows(opened, regions, levels, seed, output)  # pandas is slow to load
    if style is o.Format.table:
        rows = with_verdicts(rows)
    show(rows, style)


def intervals(
    store: o.Store,
    level: Annotated[float, Option(help="The confidence level.")] = 0.95,
    regions: o.Regions = None,
    cluster: o.Cluster = None,
    style: o.Output = o.Format.table,
) -> None:
    """Profile-likelihood intervals, for a likelihood."""
    with o.opened(store, cluster) as results:
        show(results.intervals(regions=regions, level=level), style)


def compare(
    stores: Annotated[list[str], Argument(metavar="STORE...", help="Fits of the same reports.")],
    regions: o.Regions = None,
    cluster: o.Cluster = None,
    style: o.Output = o.Format.table,
) -> None:
    """Rank models by leave-one-out prediction, with their evidence and AIC."""
    from episweep.inference.comparison import compare
    from episweep.results import Results
    from episweep.storage.reader import Reader

    with o.opened(stores[0], cluster) as first, progress_bar() as bar, listening(bar):
        others = [Results(store, Reader(first).client) for store in stores[1:]]
        table = compare([first, *others], regions=regions)
    show(table, style)


COMMANDS = (posterior, intervals, compare)
