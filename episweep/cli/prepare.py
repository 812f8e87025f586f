"""Commands for the time before a run."""

import shlex
from typing import Annotated, Any

from typer import Argument, Option

import episweep
from episweep.cli import options as o
from episweep.cli.output import show
from episweep.core import typed as arguments
from episweep.core.messages import duration, log, size_text


def _reading(flags: dict[str, Any]) -> dict[str, Any]:
    """Return the keys of a study's `data` that the flags of `o.takes_reading` give."""
    chosen: dict[str, list[str]] = {}
    for text in flags.pop("filter") or ():
        for column, value in arguments.assignments([text], "--filter").items():
            chosen.setdefault(column, []).append(value)
    columns = arguments.assignments(flags.pop("column"), "--column")
    others = flags.pop("option")
    options = {
        "columns": columns,
        "filter": chosen,
        **flags,
        **arguments.assignments(others, "--option"),
    }
    if "part_columns" in options:
        options["part_columns"] = options["part_columns"].split(",")
    return {key: value for key, value in options.items() if value}


@o.takes_reading
def init(
    folder: Annotated[str, Argument(metavar="DIR", help="The folder that gets study.yaml.")],
    study: Annotated[
        str | None, Option("--from", metavar="STUDY", help="Start from this study. Default: demo.")
    ] = None,
    data: Annotated[
        list[str] | None, Option(metavar="FILE", help="Write a study that runs on this file.")
    ] = None,
    populations: Annotated[
        str | None, Option(metavar="FILE", help="A table of the regions' populations.")
    ] = None,
    posterior: Annotated[
        bool, Option("--posterior", help="Give it a likelihood, and an R that changes every week.")
    ] = False,
    **flags: Any,
) -> None:
    path = episweep.init(
        folder,
        study=study,
        data=data,
        populations=populations,
        posterior=posterior,
        **_reading(flags),
    )
    print(path)
    log.info("Edit it, then: episweep run %s", shlex.quote(str(path)))


@o.takes_reading
def data(
    files: Annotated[
        list[str],
        Argument(metavar="FILE...", help="CSV, TSV, JSON, Excel or Parquet, packed or not."),
    ],
    regions: o.RegionsOption = None,
    explain: Annotated[bool, Option("--explain", help="Show each column's role, and why.")] = False,
    style: o.FormatOption = o.Format.table,
    **flags: Any,
) -> None:
    """The table is a summary. CSV and JSON hold every value, with new counts as running totals."""
    summary = style is o.Format.table
    reading = _reading(flags)
    show(
        episweep.read_data(files, regions=regions, summary=summary, explain=explain, **reading),
        style,
    )


@o.takes_options("plan")
def plan(study: o.StudyArgument, style: o.FormatOption = o.Format.table, **options: Any) -> None:
    table = episweep.plan(study, **options)
    if style is o.Format.table:
        table["disk"], table["memory"] = (
            table.pop(f"{x}_bytes").map(size_text) for x in ("disk", "memory")
        )
        table["time"] = table.pop("seconds").map(duration)
    show(table, style)
