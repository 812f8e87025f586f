"""Options that several commands share, and the parsing of their values."""

import inspect
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any, TypeVar, assert_never

from typer import Argument, Option
from typer.core import TyperCommand

from episweep.errors import InputError
from episweep.flows.options import F, Kind, Place, offered, with_parameters
from episweep.messages import each_warning_once, verdict_last

if TYPE_CHECKING:
    from episweep.results import Results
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
        with each_warning_once(), verdict_last():
            return super().invoke(ctx)


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


def _text(name: str, metavar: str | None, text: str) -> Any:
    return Option(name, metavar=metavar, help=text, show_default=False)


Study = Annotated[
    str,
    Argument(metavar="STUDY", help="A study file, or a built-in name such as demo or spain-2020."),
]
Store = Annotated[str, Argument(metavar="STORE", help="A store's folder or s3:// address.")]
Data = Annotated[
    list[str] | None,
    _text("--data", "FILE", "A data file or address, in place of the study's own."),
]
Regions = Annotated[list[str] | None, _text("--regions", "MD,CT", "Only these regions.")]
Cluster = Annotated[
    str | None, _text("--cluster", "ADDRESS|FILE", "A Dask scheduler's address, or a cluster file.")
]
Workers = Annotated[
    int | None, _text("--workers", "N", "The local cluster's size. Default: one for each core.")
]
Output = Annotated[Format, Option("--format", help="How results are printed.")]
Epsilons = Annotated[
    list[str] | None,
    _text(
        "--epsilon",
        "E...",
        "An error (0.3), a multiple of the best (1.2x), a share of the points (1%) or, for a "
        "likelihood, a level (95%CI).",
    ),
]
Where = Annotated[str | None, _text("--where", "EXPR", 'A condition such as "R0 <= 5".')]
Outcome = Annotated[
    str,
    Option("--outcome", metavar="NAME", help="An outcome, parameter, compartment or observable."),
]
Outcomes = Annotated[bool, Option("--outcomes", help="Add the outcomes that the model declares.")]
Posterior = Annotated[
    bool,
    Option("--posterior", help="Use the draws of `episweep posterior`, in place of an epsilon."),
]
Quantiles = Annotated[str | None, _text("--quantiles", "Q,...", "Levels between 0 and 1.")]
Days = Annotated[int | None, _text("--days", "N", "The last day. Default: the study's horizon.")]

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
    flags = []
    for name, (metavar, text) in _READING.items():
        about = _text(f"--{name.replace('_', '-')}", metavar, text)
        flags.append(_flag(name, "texts" if "=" in metavar else "text", about, None))
    return with_parameters(command, flags, {})


def _flag(name: str, kind: Kind, about: Any, default: Any) -> inspect.Parameter:
    hint = Annotated[_type_of(kind), about]  # type: ignore[valid-type]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=hint)


def takes_options(place: Place) -> Callable[[F], F]:
    """Give a command a flag for each run option that `place` offers."""
    flags = []
    for name, option in offered(place).items():
        flag = option.flag_for(name)
        if option.kind == "yes-no":
            flag += f"/--no-{flag[2:]}"
        about = _text(flag, option.metavar, option.describe("Default:"))
        flags.append(_flag(name, option.kind, about, option.default))
    return lambda command: with_parameters(command, flags, {})


def _type_of(kind: Kind) -> Any:
    match kind:
        case "text" | "path" | "page":
            return str | None
        case "texts" | "words" | "paths":
            return list[str] | None
        case "number":
            return int | None
        case "switch":
            return bool
        case "yes-no":
            return bool | None
    assert_never(kind)


def words(values: Sequence[str] | None) -> list[str] | None:
    return (
        [word for value in values for word in value.replace(",", " ").split()] if values else None
    )


def one_epsilon(values: Sequence[str] | None) -> str | None:
    found = words(values) or []
    if len(found) > 1:
        raise InputError("This command takes one --epsilon. Run it once for each.")
    return found[0] if found else None


StoreKind = TypeVar("StoreKind", bound="reader.Store")


@contextmanager
def opened(
    store: str, cluster: str | None = None, workers: int | None = None
) -> Iterator["Results"]:
    """A store, on a cluster if one is asked for."""
    from episweep.results import Results

    with opened_as(Results, store, cluster, workers) as results:
        yield results


@contextmanager
def opened_as(
    kind: type[StoreKind], store: str, cluster: str | None, workers: int | None = None
) -> Iterator[StoreKind]:
    """`Results` imports every question, which a quick one has no time for."""
    results = kind(store)
    if not cluster and not workers:
        yield results
        return
    from episweep.flows.clusters.choice import ClusterChoice

    with ClusterChoice.of(cluster, workers, processes=bool(workers)).client() as client:
        yield kind(store, client)
