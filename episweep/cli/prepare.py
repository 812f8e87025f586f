"""Commands for the time before a run."""

import shlex
from typing import Annotated, Any

from typer import Argument, Option

import episweep
from episweep.cli import options as o
from episweep.cli.output import show
from episweep.core import typed as arguments
from episweep.core.errors import Ambiguity, InputError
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
        bool, Option("--posterior", help="Write a renewal model, for R(t) and a forecast.")
    ] = False,
    generation: Annotated[
        str | None,
        Option(metavar="MEAN,SD", help="Its generation interval, in days. Default: unknown."),
    ] = None,
    delay: Annotated[
        str | None,
        Option(metavar="MEAN,SD", help="Its days from infection to report. Default: a few."),
    ] = None,
    **flags: Any,
) -> None:
    path = episweep.init(
        folder,
        study=study,
        data=data,
        populations=populations,
        posterior=posterior,
        generation=generation,
        delay=delay,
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
    try:
        table = episweep.read_data(
            files, regions=regions, summary=summary, explain=explain, **reading
        )
    except Ambiguity as question:
        _show_the_way(question, files, reading, summary)
    else:
        show(table, style)


def _show_the_way(
    question: Ambiguity, files: list[str], reading: dict[str, Any], summary: bool
) -> None:
    """Show a file's columns, and a command that reads it. Fail, unless only a choice is open."""
    from episweep.regions.files.columns.values import UnknownColumn
    from episweep.regions.survey import columns_in, command_that_reads

    if summary:
        show(columns_in(files, reading), o.Format.table)
    command = command_that_reads(files, reading)
    if command is None:
        raise question
    if not summary or reading or not isinstance(question, UnknownColumn):
        raise InputError(f"{question}\nOne way to read it is:\n  {command}")
    print(
        f"\nChoose the counts with --column NAME=COLUMN. One way to read this file is:\n  {command}"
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
