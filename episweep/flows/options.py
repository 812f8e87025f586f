"""The options of a run, declared once.

The functions `run`, `plan` and `submit`, their commands, and the Prefect form all take their
parameters and their help from `RunOptions`. A new option is one entry here, at the end.
"""

import datetime as dt
import inspect
import os
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import wraps
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypedDict, TypeVar, cast, get_args

if TYPE_CHECKING:  # `episweep --help` reads this file, and must not wait for NumPy
    from episweep.analysis.queries import Epsilons
    from episweep.parallel import ClusterLike
    from episweep.regions.files.fetching import DataLike

F = TypeVar("F", bound=Callable[..., Any])

# How a value is written on the command line and in the form.
Kind = Literal["text", "texts", "words", "path", "paths", "page", "number", "switch", "yes-no"]
# Who offers an option: the functions, then the commands of the same names, and the Prefect form.
Place = Literal["run", "plan", "submit", "form"]
_EVERYWHERE: tuple[Place, ...] = get_args(Place)


@dataclass(frozen=True)
class Option:
    kind: Kind
    help: str
    otherwise: str = ""  # what holds without it
    metavar: str | None = None
    places: tuple[Place, ...] = _EVERYWHERE
    flag: str | None = None  # if it is not the name
    in_python: str = ""  # what only the functions need to say

    @property
    def default(self) -> bool | None:
        return False if self.kind == "switch" else None

    def flag_for(self, name: str) -> str:
        return self.flag or f"--{name.replace('_', '-')}"

    def describe(self, lead: str) -> str:
        """The help, in which `lead` introduces the default."""
        return f"{self.help} {lead} {self.otherwise}." if self.otherwise else self.help


class RunOptions(TypedDict, total=False):
    data: Annotated[
        "DataLike | None",
        Option(
            "paths",
            "The path or address of a data file to fit.",
            "the study's own data",
            "FILE",
            in_python="It may also be a DataFrame, or a list of these.",
        ),
    ]
    store: Annotated[
        str | os.PathLike[str] | None,
        Option("path", "The folder or s3:// address for the results.", "NAME.zarr", "PATH"),
    ]
    regions: Annotated[
        str | Iterable[str] | None,
        Option(
            "texts",
            "Region codes with commas between them, such as MD,CT. A later run may add others to "
            "the same store.",
            "all regions",
            "MD,CT",
        ),
    ]
    fit_until: Annotated[
        str | dt.date | None,
        Option(
            "text",
            "The last fitted date, such as 2020-04-03, or 'latest' for the data's last day.",
            "the study's own",
            "DATE",
            ("run", "submit", "form"),
        ),
    ]
    epsilons: Annotated[
        "Epsilons",
        Option(
            "words",
            "Thresholds for the result tables, such as 0.3 (an error), 1.5x (times the best error) "
            "or 1% (the best points). They do not affect the sweep.",
            "the study's own",
            "E...",
            ("run", "submit", "form"),
            flag="--epsilon",
        ),
    ]
    cluster: Annotated[
        "ClusterLike | None",
        Option(
            "path",
            "A Dask scheduler's address, or the path of a cluster file for a batch scheduler.",
            "the cores of this machine",
            "ADDRESS|FILE",
            ("run", "plan", "form"),
            in_python="It may also be a Dask `Client` or cluster object, which is left running.",
        ),
    ]
    workers: Annotated[
        int | None,
        Option("number", "The local cluster's size.", "one for each core", "N", ("run", "plan")),
    ]
    processes: Annotated[
        bool,
        Option(
            "switch",
            "Make the local workers processes, not threads.",
            places=("run",),
            in_python='A script then needs the usual `if __name__ == "__main__":`.',
        ),
    ]
    prefect: Annotated[
        bool | None,
        Option("yes-no", "Run as a Prefect flow.", "if a server is configured", places=("run",)),
    ]
    overwrite: Annotated[
        bool,
        Option(
            "switch",
            "Start afresh, replacing the store if there is one. Other folders are never replaced.",
            places=("run", "submit", "form"),
        ),
    ]
    report: Annotated[
        str | os.PathLike[str] | bool | None,
        Option(
            "page",
            "Also write the HTML report.",
            metavar="FILE",
            places=("run", "submit", "form"),
            in_python="Give its path, or `True` to put it next to the store.",
        ),
    ]
    keep: Annotated[
        str | float | None,
        Option(
            "text",
            "Store only the errors below this ceiling, such as 0.3 or 1.5x (times the best error). "
            "The store is then far smaller.",
            "the study's own, or else the full cube",
            "E",
        ),
    ]
    posterior: Annotated[
        bool,
        Option(
            "switch",
            "Also compute the posterior, on the same cluster. The study needs a likelihood.",
            places=("run", "submit", "form"),
        ),
    ]
    as_of: Annotated[
        str | dt.date | None,
        Option(
            "text",
            "Fit the data as it stood on this date, up to its last report. The usual store is then "
            "NAME-DATE.zarr.",
            "the study's own",
            "DATE",
        ),
    ]
    previous: Annotated[
        str | os.PathLike[str] | None,
        Option(
            "path",
            "The store of an earlier fit. The report then shows what has changed since.",
            "the latest earlier one, if the store is named NAME-DATE.zarr",
            "STORE",
            ("run", "submit", "form"),
        ),
    ]
    forecast: Annotated[
        str | os.PathLike[str] | None,
        Option(
            "path",
            "Also write the forecast of the study's own model to this .csv or .parquet file. The "
            "study needs a likelihood.",
            metavar="FILE",
            places=("run", "submit", "form"),
        ),
    ]
    hub: Annotated[
        str | os.PathLike[str] | None,
        Option(
            "path",
            "A hub's tasks.json, whose format and next round that forecast takes.",
            metavar="FILE",
            places=("run", "submit", "form"),
        ),
    ]


def offered(place: Place) -> dict[str, Option]:
    declared = {name: hint.__metadata__[0] for name, hint in RunOptions.__annotations__.items()}
    return {name: option for name, option in declared.items() if place in option.places}


def as_flags(options: RunOptions) -> list[str]:
    """The words that give `episweep run` these options."""
    words = []
    for name, option in offered("run").items():
        value, flag = options.get(name), option.flag_for(name)
        if value is True:
            words.append(flag)
        elif value is False and option.kind == "yes-no":
            words.append(f"--no-{flag[2:]}")
        elif isinstance(value, Iterable) and not isinstance(value, str):
            words += [f"{flag}={item}" for item in value]
        elif value is not None and value is not False:
            words.append(f"{flag}={value}")
    return words


def with_parameters(function: F, added: Iterable[inspect.Parameter], helps: dict[str, str]) -> F:
    """`function` with named parameters in place of its `**options`, also in its docstring."""
    signature = inspect.signature(function)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    new = [p for p in added if p.name not in signature.parameters]
    positional = [p for p in own if p.kind is not p.KEYWORD_ONLY]
    signature = signature.replace(parameters=[*positional, *new, *own[len(positional) :]])

    @wraps(function)
    def named(*arguments: Any, **keywords: Any) -> Any:
        try:
            given = signature.bind(*arguments, **keywords)
        except TypeError as error:
            raise TypeError(f"{function.__name__}() {error}") from None
        given.apply_defaults()
        return function(**given.arguments)

    lines = "\n".join(
        textwrap.fill(f"{name}: {text}", 92, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for name, text in helps.items()
    )
    named.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("    {options}", lines)
    named.__annotations__ = {p.name: p.annotation for p in signature.parameters.values()}
    named.__annotations__["return"] = signature.return_annotation
    named.__signature__ = signature  # type: ignore[attr-defined]
    return cast(F, named)


def takes_options(place: Place) -> Callable[[F], F]:
    """Give a public function the options of `place`, by keyword."""
    options = offered(place)
    added = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=option.default,
            annotation=_as_written(RunOptions.__annotations__[name].__origin__),
        )
        for name, option in options.items()
    ]
    helps = {name: f"{x.describe('Default:')} {x.in_python}".strip() for name, x in options.items()}
    return lambda function: with_parameters(function, added, helps)


def _as_written(hint: Any) -> Any:
    """Names that only a type checker knows must not break `typing.get_type_hints`."""
    return Any if hasattr(hint, "__forward_arg__") else hint
