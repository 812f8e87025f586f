"""Commands that forecast, and score forecasts."""

from typing import Annotated

from typer import Context, Option

import episweep
from episweep.cli import options as o
from episweep.cli.output import progress_bar, show
from episweep.messages import log
from episweep.progress import listening

Target = Annotated[
    str | None, Option(metavar="NAME", help="A cumulative observable. Default: the projected one.")
]
File = Annotated[
    str | None, Option("--output", metavar="FILE", help="Write to this .csv or .parquet file.")
]
Page = Annotated[
    str | None, Option("--report", metavar="FILE", help="Also write an HTML page with charts.")
]
Constants = Annotated[
    str | None,
    Option(
        metavar="TEXT",
        help="For rescaled: 'paper', or a,b,c,t_o for each horizon with ';' between them. "
        "Default: searched.",
    ),
]
Weeks = Annotated[
    int | None,
    Option(metavar="K", help="Weeks ahead, 1 to 8. Default: 4, if the data is not daily."),
]
Hub = Annotated[
    str | None, Option(metavar="FILE", help="A hub's tasks.json, whose format and rounds to use.")
]


def forecast(
    study: o.Study,
    method: Annotated[
        str,
        Option(
            metavar="M", help="Such as ensemble, posterior (the study's own model), naive or raw."
        ),
    ] = "ensemble",
    as_of: Annotated[
        str | None, Option(metavar="DATE", help="Use data up to this date. Default: all.")
    ] = None,
    days: Annotated[
        int | None, Option(metavar="K", help="Days ahead, 1 to 14. Default: 14.")
    ] = None,
    observable: Target = None,
    constants: Constants = None,
    data: o.Data = None,
    regions: o.Regions = None,
    cluster: o.Cluster = None,
    workers: o.Workers = None,
    output: File = None,
    page: Page = None,
    weeks: Weeks = None,
    hub: Hub = None,
    named_round: Annotated[
        str | None, Option("--round", metavar="DATE", help="The hub's round. Default: the next.")
    ] = None,
    style: o.Output = o.Format.table,
) -> None:
    """A quantile forecast, in the forecast hubs' columns."""
    from episweep.forecasting.results import overview

    with progress_bar() as bar, listening(bar):
        table = episweep.forecast(
            study,
            method=method,
            as_of=as_of,
            days=days,
            observable=observable,
            constants=constants,
            data=data,
            regions=regions,
            cluster=cluster,
            workers=workers,
            output=output,
            report=page,
            weeks=weeks,
            hub=hub,
            round=named_round,
        )
    show(overview(table) if style is o.Format.table else table, style)
    if style is o.Format.table and not output:
        log.info("For every target and quantile, use --format csv or --output FILE.")


def backtest(
    context: Context,
    study: o.Study,
    first: Annotated[str, Option("--from", metavar="DATE", help="The first day to forecast from.")],
    last: Annotated[str, Option("--to", metavar="DATE", help="The last day to forecast from.")],
    method: Annotated[
        list[str] | None,
        Option(metavar="M,...", help="Default: all but posterior. naive is always scored."),
    ] = None,
    days: Annotated[
        int, Option(metavar="K", help="Days ahead, 1 to 14. By week, the default is 4 weeks.")
    ] = 7,
    by: Annotated[
        str | None,
        Option(
            metavar="region,horizon",
            help="What to keep apart, or none. Default: both; in a table, none.",
        ),
    ] = None,
    observable: Target = None,
    constants: Constants = None,
    data: o.Data = None,
    regions: o.Regions = None,
    cluster: o.Cluster = None,
    workers: o.Workers = None,
    output: File = None,
    page: Page = None,
    weeks: Weeks = None,
    hub: Hub = None,
    truth: Annotated[
        str | None, Option(metavar="FILE", help="By week, a later file to score against.")
    ] = None,
    compare: Annotated[
        list[str] | None,
        Option(metavar="PATH", help="With --hub: other models' files, or a table of their scores."),
    ] = None,
    style: o.Output = o.Format.table,
) -> None:
    """Score forecasts from each day or week of a period."""
    from episweep.flows.forecasts import BACKTEST_DAYS

    source = context.get_parameter_source("days")
    days = days if source and source.name == "COMMANDLINE" else BACKTEST_DAYS
    by = by or ("none" if style is o.Format.table and not output else "region,horizon")
    with progress_bar() as bar, listening(bar):
        table = episweep.backtest(
            study,
            first,
            last,
            methods=o.words(method),
            days=days,
            by=[word for word in o.words([by]) or () if word != "none"],
            observable=observable,
            constants=constants,
            data=data,
            regions=regions,
            cluster=cluster,
            workers=workers,
            output=output,
            report=page,
            weeks=weeks,
            hub=hub,
            truth=truth,
            compare=compare or (),
        )
    show(table, style)


COMMANDS = (forecast, backtest)
