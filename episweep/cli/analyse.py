"""Commands that ask a store."""

from typing import Annotated

from typer import Option

from episweep.cli import options as o
from episweep.cli.output import explain_ranges, progress_bar, show, show_ranges
from episweep.messages import log
from episweep.progress import listening
from episweep.study import arguments

TABLE = o.Format.table


def best(
    store: o.Store,
    top: Annotated[int, Option(metavar="K", help="List the best K points of each region.")] = 1,
    where: o.Where = None,
    outcomes: o.Outcomes = False,
    regions: o.Regions = None,
    cluster: o.Cluster = None,
    style: o.Output = TABLE,
) -> None:
    """The best fit of each region."""
    from episweep.analysis.fits import best_fits
    from episweep.storage.reader import Store

    with o.opened_as(Store, store, cluster) as opened:
        show(best_fits(opened, regions, top, where, outcomes)[0], style)


def query(
    store: o.Store,
    epsilon: o.Epsilons = None,
    where: o.Where = None,
    quantiles: o.Quantiles = None,
    outcome: o.Outcome = "projected",
    by: Annotated[
        list[str] | None,
        Option(metavar="AXIS,...", help="A row for each combination of these axes' values."),
    ] = None,
    regions: o.Regions = None,
    cluster: o.Cluster = None,
    style: o.Output = TABLE,
) -> None:
    """How many points are accepted, and what they project."""
    from episweep.analysis.queries import answer
    from episweep.storage.reader import Store

    levels = arguments.numbers(quantiles, "--quantiles")
    with o.opened_as(Store, store, cluster) as opened:
        rows, study = answer(opened, o.words(epsilon), regions, where, levels, outcome, by)
    show(rows, style)
    explain_ranges(bool(study.without_data))


def aggregate(
    store: o.Store,
    epsilon: o.Epsilons = None,
    where: o.Where = None,
    quantiles: o.Quantiles = None,
    assume: Annotated[
        str, Option(help="For the sum's quantiles, regions err: together or independent.")
    ] = "together",
    posterior: o.Posterior = False,
    outcome: o.Outcome = "projected",
    regions: o.Regions = None,
    cluster: o.Cluster = None,
    style: o.Output = TABLE,
) -> None:
    """The regions, their sum, and the whole."""
    levels = arguments.numbers(quantiles, "--quantiles")
    with o.opened(store, cluster) as results:
        table = results.aggregate(
            o.words(epsilon),
            regions=regions,
            where=where,
            quantiles=levels,
            assume=assume,
            outcome=outcome,
            posterior=posterior,
        )
    (show if posterior else show_ranges)(table, style)


def curve(
    store: o.Store,
    steps: Annotated[int, Option(help="How many thresholds.")] = 50,
    up_to: Annotated[float, Option(help="The last one, as a multiple of the best error.")] = 5.0,
    where: o.Where = None,
    outcome: o.Outcome = "projected",
    regions: o.Regions = None,
    cluster: o.Cluster = None,
    style: o.Output = TABLE,
) -> None:
    """Count and projection as curves over epsilon."""
    with o.opened(store, cluster) as results:
        show_ranges(
            results.curve(regions=regions, where=where, outcome=outcome, steps=steps, up_to=up_to),
            style,
        )


def points(
    store: o.Store,
    epsilon: o.Epsilons = None,
    output: Annotated[
        str | None, Option(metavar="FILE", help="Write to this .csv or .parquet file.")
    ] = None,
    where: o.Where = None,
    regions: o.Regions = None,
    cluster: o.Cluster = None,
    style: o.Output = TABLE,
) -> None:
    """The accepted points themselves."""
    with o.opened(store, cluster) as results:
        if output is None:
            show(results.points(o.one_epsilon(epsilon), regions=regions, where=where), style)
        else:
            count = results.export_points(
                output, o.one_epsilon(epsilon), regions=regions, where=where
            )
            log.info("Wrote %s points to %s.", f"{count:,}", output)


def profile(
    store: o.Store,
    parameters: Annotated[
        list[str], Option(metavar="R0,alpha", help="One swept parameter, or a pair.")
    ],
    epsilon: o.Epsilons = None,
    where: o.Where = None,
    regions: o.Regions = None,
    cluster: o.Cluster = None,
    style: o.Output = TABLE,
) -> None:
    """Least error and accepted points along a parameter."""
    with o.opened(store, cluster) as results:
        show(
            results.profile(
                o.words(parameters) or [], o.one_epsilon(epsilon), regions=regions, where=where
            ),
            style,
        )


def identify(
    store: o.Store,
    epsilon: o.Epsilons = None,
    where: o.Where = None,
    regions: o.Regions = None,
    cluster: o.Cluster = None,
    style: o.Output = TABLE,
) -> None:
    """Which parameters the data pins down, and which trade off."""
    with o.opened(store, cluster) as results:
        show(results.identify(o.one_epsilon(epsilon), regions=regions, where=where), style)


def bands(
    store: o.Store,
    epsilon: o.Epsilons = None,
    name: Annotated[
        str | None, Option(help="A compartment or observable. Default: the projected one.")
    ] = None,
    quantiles: o.Quantiles = "0.05,0.5,0.95",
    sample: Annotated[int, Option(help="Sample a larger accepted set down to this size.")] = 2000,
    days: o.Days = None,
    posterior: o.Posterior = False,
    predictive: Annotated[
        bool, Option("--predictive", help="As --posterior, with the observation noise.")
    ] = False,
    where: o.Where = None,
    regions: o.Regions = None,
    cluster: o.Cluster = None,
    style: o.Output = TABLE,
) -> None:
    """The accepted set's or the posterior's trajectories, day by day."""
    levels, threshold = arguments.numbers(quantiles, "--quantiles"), o.one_epsilon(epsilon)
    with o.opened(store, cluster) as results:
        table = results.bands(
            threshold,
            name=name,
            regions=regions,
            where=where,
            quantiles=levels,
            sample=sample,
            days=days,
            posterior=posterior,
            predictive=predictive,
        )
    (show if posterior or predictive else show_ranges)(table, style)


def joint(
    store: o.Store,
    shared: Annotated[
        list[str], Option(metavar="t_I,tau", help="The parameters that all regions share.")
    ],
    where: o.Where = None,
    regions: o.Regions = None,
    cluster: o.Cluster = None,
    style: o.Output = TABLE,
) -> None:
    """The best fit with some parameters shared by all regions."""
    with o.opened(store, cluster) as results:
        show(results.joint(o.words(shared) or [], regions=regions, where=where), style)


def sensitivity(
    store: o.Store,
    outcome: o.Outcome = "projected",
    where: Annotated[
        str | None, Option(metavar="EXPR", help='Hold some axes, such as "doses == 0.005".')
    ] = None,
    samples: Annotated[
        int | None, Option(metavar="N", help="For drawn parameters. Default: the study's.")
    ] = None,
    regions: o.Regions = None,
    cluster: o.Cluster = None,
    style: o.Output = TABLE,
) -> None:
    """Which parameters an outcome's variance comes from: Sobol indices."""
    from episweep.analysis.sensitivity import sensitivity_rows

    with o.opened(store, cluster) as results, progress_bar() as bar, listening(bar):
        rows, _ = sensitivity_rows(results, outcome, regions, where, samples)
    show(rows, style)


COMMANDS = (best, query, aggregate, curve, points, profile, identify, sensitivity, bands, joint)
