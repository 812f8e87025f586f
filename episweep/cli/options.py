"""Options that several commands share, and the parsing of their values."""

import inspect
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from enum import StrEnum
from itertools import starmap
from typing import TYPE_CHECKING, Annotated, Any, cast

from typer import Argument, Option
from typer.core import TyperCommand

from episweep.core.messages import each_warning_once, failing_unless_converged, verdict_last
from episweep.core.options import F, options_of, with_parameters
from episweep.core.options import Option as FunctionOption
from episweep.flows.options import Interface, offered

if TYPE_CHECKING:
    from episweep.storage import reader

_ASSIGNMENT = re.compile(r"\w+=.*", re.DOTALL)
_SEVERAL = {
    "--epsilon": re.compile(r"-?[\d.][\d.,eE+x%CIci-]*"),
    "--set": _ASSIGNMENT,
    "--multiply": _ASSIGNMENT,
    "--column": _ASSIGNMENT,
    "--filter": _ASSIGNMENT,
}


class Command(TyperCommand):
    """Accepts `--epsilon 0.3 0.2` as well as `--epsilon 0.3 --epsilon 0.2`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spread: list[str] = []
        for word in args:
            option = spread[-2] if len(spread) > 1 else ""
            spread += (
                [option, word]
                if option in _SEVERAL and _SEVERAL[option].fullmatch(word)
                else [word]
            )
        return super().parse_args(ctx, spread)

    def invoke(self, ctx: Any) -> Any:
        with failing_unless_converged(), each_warning_once(), verdict_last():
            return super().invoke(ctx)


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


def _text(name: str, metavar: str | None, text: str) -> Any:
    return Option(name, metavar=metavar, help=text, show_default=False)


StudyArgument = Annotated[
    str,
    Argument(metavar="STUDY", help="A study file, or a built-in name such as demo or spain-2020."),
]
StoreArgument = Annotated[str, Argument(metavar="STORE", help="A store's folder or s3:// address.")]
ClusterOption = Annotated[
    str | None, _text("--cluster", "ADDRESS|FILE", "A Dask scheduler's address, or a cluster file.")
]
FormatOption = Annotated[Format, Option("--format", help="How results are printed.")]
RegionsOption = Annotated[list[str] | None, _text("--regions", "MD,CT", "Only these regions.")]

# Any other kind may be repeated.
_TYPES = {
    **dict.fromkeys(["text", "path", "page"], str | None),
    "number": int | None,
    "decimal": float | None,
    "switch": bool,
    "yes-no": bool | None,
}

_READING = {
    "region_column": ("C", "The column that names the region."),
    "date_column": ("C", "The column of dates, weeks or months."),
    "column": ("SERIES=C", "A column to read, such as deaths=Fallecidos."),
    "filter": ("C=VALUE", "Keep only these rows, such as pathogen=RSV. May be repeated."),
    "as_of": ("DATE", "Read each value as it was last published by this date."),
    "counts": ("KIND", "cumulative, new, level, or rows for a line list."),
    "series": ("NAME", "What a file counts, if no header says so."),
    "date_order": ("ORDER", "dmy, mdy or ymd."),
    "decimal": ("MARK", "The decimal mark: . or ,"),
    "option": ("KEY=VALUE", "Any other key of a study's `data`, such as weeks=mmwr or gaps=zero."),
}


def takes_reading(command: F) -> F:
    """Give a command the flags that say how a data file is read."""
    options = {}
    for name, (metavar, text) in _READING.items():
        is_repeatable = "=" in metavar
        options[name] = FunctionOption("texts" if is_repeatable else "text", text, metavar)
    return with_parameters(command, starmap(_flag, options.items()), {})


def takes_options(place: Interface) -> Callable[[F], F]:
    """Give a command a flag for each run option that `place` offers."""
    return lambda command: _with_flags(command, offered(place))


def with_flags_of(function: Callable[..., Any], command: F) -> F:
    """Give a command a flag for each of a function's parameters that it does not have itself."""
    options = options_of(function)
    required = []
    for name, parameter in inspect.signature(function).parameters.items():
        default = parameter.default
        if default is parameter.empty:
            required.append(name)
        elif default and "Default" not in options[name].help:
            shown = ",".join(map(str, default)) if isinstance(default, tuple) else default
            options[name] = replace(options[name], help=f"{options[name].help} Default: {shown}.")
    return _with_flags(command, options, required)


def _with_flags(
    command: F, options: Mapping[str, FunctionOption], required: Collection[str] = ()
) -> F:
    """The command gets only the options that were given, so each default has one home."""
    signature = inspect.signature(command)
    flags = {name: x for name, x in options.items() if name not in signature.parameters}

    def carry_out(**given: Any) -> None:
        for name, option in flags.items():
            value = given.pop(name)
            if value is None or (value is False and option.kind == "switch"):
                continue
            is_listed = isinstance(value, list)
            given[name] = option.parse(value, option.flag_for(name)) if is_listed else value
        command(**given)

    carry_out.__doc__ = command.__doc__
    carry_out.__signature__ = signature  # type: ignore[attr-defined]
    added = [_flag(name, option, name in required) for name, option in flags.items()]
    return cast(F, with_parameters(carry_out, added, {}))


def _flag(name: str, option: FunctionOption, is_required: bool = False) -> inspect.Parameter:
    flag = option.flag_for(name)
    if option.kind == "yes-no":
        flag += f"/--no-{flag[2:]}"
    about = _text(flag, option.metavar, option.help.replace("`", ""))
    hint = Annotated[_TYPES.get(option.kind, list[str] | None), about]  # type: ignore[valid-type]
    default = False if option.kind == "switch" else None
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if is_required else default,
        annotation=hint,
    )


@contextmanager
def opened(
    store: str, cluster: str | None = None, workers: int | None = None
) -> Iterator["reader.Store"]:
    """Open a store, on a cluster if one is asked for."""
    from episweep.storage import reader

    local = reader.Store(store)  # first, so that no cluster starts for a wrong path
    if not cluster and not workers:
        yield local
        return
    from episweep.flows.clusters.choice import ClusterChoice

    with ClusterChoice.of(cluster, workers, processes=bool(workers)).client() as client:
        yield reader.Store(store, client)
