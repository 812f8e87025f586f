"""Options, declared once for a Python function, its command and its Prefect form.

A function's signature names its options, and its docstring describes them. The tables here
describe those that several functions share, and say how each is typed as text.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, Literal, TypeVar, cast

from episweep.core import typed

F = TypeVar("F", bound=Callable[..., Any])

# How a value is written on the command line and in a form.
OptionKind = Literal[
    "text",
    "texts",  # the flag may be repeated
    "words",  # with commas or spaces between them
    "numbers",
    "days",
    "choices",  # NAME=VALUE,VALUE
    "path",
    "paths",
    "page",
    "number",
    "decimal",
    "switch",
    "yes-no",
]


@dataclass(frozen=True)
class Option:
    kind: OptionKind = "text"
    help: str = ""
    metavar: str | None = None
    flag: str | None = None  # if it is not the name
    in_python: str = ""  # what only the functions need to say

    @property
    def for_python(self) -> str:
        return f"{self.help} {self.in_python}"

    def flag_for(self, name: str) -> str:
        return self.flag or f"--{name.replace('_', '-')}"

    def parse(self, texts: list[str], label: str) -> Any:
        """Return what a function takes for these texts. `label` names the option in a message."""
        match self.kind:
            case "words":
                return " ".join(texts).replace(",", " ").split()
            case "numbers":
                return typed.numbers(",".join(texts), label)
            case "days":
                return typed.whole_days(",".join(texts), label)
            case "choices":
                given = typed.assignments(texts, label)
                return {name: typed.alternatives(text) for name, text in given.items()}
        return texts


OPTIONS = {
    "store": Option(
        "path",
        "A store's folder or `s3://` address.",
        in_python="It may also be what `episweep.open` returns.",
    ),
    "study": Option(
        "text",
        "A built-in study's name, a study file's path, or a study's YAML text.",
        in_python="It may also be a mapping or a `Study`.",
    ),
    "data": Option(
        "paths",
        "The path or address of a data file. Default: the study's own data.",
        "FILE",
        in_python="It may also be a DataFrame, or a list of these.",
    ),
    "regions": Option(
        "texts", "Only these regions, by code or name, such as `MD,CT`. Default: all.", "MD,CT"
    ),
    "region": Option("text", "The region's code or name. A store with one region needs none."),
    "cluster": Option(
        "path",
        "A Dask scheduler's address, or the path of a cluster file. Default: the cores of this "
        "machine.",
        "ADDRESS|FILE",
        in_python="It may also be a Dask `Client` or cluster object, which is left running.",
    ),
    "workers": Option("number", "The local cluster's size. Default: one for each core.", "N"),
    "epsilon": Option(
        "words",
        "Use the accepted set at this threshold: an error (`0.3`), a multiple of the best error "
        "(`1.2x`), a share of the points (`1%`) or, for a likelihood, a level (`95%CI`). `query` "
        "and `aggregate` take several.",
        "E...",
    ),
    "posterior": Option("switch", "Use the kept posterior, and refuse if there is none."),
    "best": Option("switch", "Use the best fit alone."),
    "refined": Option("switch", "Use the optima that `refine` has kept."),
    "where": Option(
        "text",
        "Count only the points that meet this condition, such as `R0 <= 5` or "
        "`peak(I, 2025-01-01, 2025-01-31) > 500`.",
        "EXPR",
    ),
    "outcome": Option(
        "text",
        "What to summarise: `projected`, an outcome of the model, a parameter, a compartment or "
        "observable at the horizon, `at(X, DATE)`, `new(X, FROM, TO)`, `peak(X, FROM, TO)`, or an "
        "expression of those.",
        "EXPR",
    ),
    "outcomes": Option("switch", "Add a column for each outcome that the model declares."),
    "quantiles": Option("numbers", "Levels between 0 and 1.", "Q,..."),
    "days": Option("number", "The last day, counted from `start`. Default: the horizon.", "N"),
    "per": Option(
        "text",
        "`day`, `week` or `month`. A running total then gives each period's new count, and "
        "anything else its value at the period's end.",
        "PERIOD",
    ),
    "sample": Option(
        "number",
        "Use at most so many points, chosen with a fixed seed. Default: all of a posterior's "
        "draws, and 2,000 of other points.",
        "N",
    ),
    "seed": Option(
        "number", "The same seed gives the same draws. Default: the kept posterior's, or 0.", "N"
    ),
    "ax": Option("text", "The Matplotlib Axes to draw on. Default: a new figure."),
    "observable": Option("text", "The series to forecast. Default: the projected one.", "NAME"),
    "constants": Option(
        "text",
        "For `rescaled`: `paper`, or a,b,c,t_o for each horizon with `;` between them. Default: "
        "searched.",
        in_python="It may also be a list of such tuples.",
    ),
    "weeks": Option(
        "number",
        "How many weeks ahead, from 1 to 8; months, for monthly data. Daily counts are then added "
        "up into weeks. Default: 4, unless the data is daily.",
        "K",
    ),
    "output": Option("path", "Also write the table to this .csv or .parquet file.", "FILE"),
    "report": Option("path", "Also write an HTML page with charts to this file.", "FILE"),
    # Each function that has one of these describes it itself.
    "all_optima": Option("switch", flag="--all"),
    "as_of": Option(metavar="DATE"),
    "by": Option("words", metavar="NAME,..."),
    "compare": Option("paths", metavar="PATH"),
    "delays": Option("days", metavar="DAYS,..."),
    "file": Option(metavar="FILE.yaml"),
    "first": Option(metavar="DATE", flag="--from"),
    "hub": Option("path", metavar="FILE"),
    "last": Option(metavar="DATE", flag="--to"),
    "methods": Option("words", metavar="M,...", flag="--method"),
    "multiply": Option("choices", metavar="NAME=FACTOR,..."),
    "parameters": Option("words", metavar="R0,alpha"),
    "previous": Option("path", metavar="STORE"),
    "round": Option(metavar="DATE"),
    "shared": Option("words", metavar="t_I,tau"),
    "start": Option(metavar="DATE", flag="--from"),
    "truth": Option("path", metavar="FILE"),
    "values": Option("choices", metavar="NAME=VALUE,...", flag="--set"),
}

_BY_TYPE: dict[Any, Option] = {
    bool: Option("switch"),
    int: Option("number", metavar="N"),
    int | None: Option("number", metavar="N"),
    float: Option("decimal", metavar="X"),
}
_ARGUMENTS = re.compile(r"^Args:\n((?:    .*\n)+)\n?", re.MULTILINE)
_ENTRY = re.compile(r"^    (\w+): (.*\n(?:        .*\n)*)", re.MULTILINE)


def described_in(function: Callable[..., Any]) -> dict[str, str]:
    """Return the arguments that a function's own docstring describes."""
    section = _ARGUMENTS.search(f"{inspect.getdoc(inspect.unwrap(function))}\n")
    entries = _ENTRY.findall(section[1]) if section else []
    return {name: " ".join(text.split()) for name, text in entries}


def options_of(function: Callable[..., Any], *left_out: str) -> dict[str, Option]:
    """Return an option for each of a function's parameters."""
    described = described_in(function)
    options = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD or name in left_out:
            continue
        option = OPTIONS.get(name) or _BY_TYPE.get(parameter.annotation, Option())
        options[name] = replace(option, help=described[name]) if name in described else option
    return options


def documented(function: F) -> F:
    """Return the function with all its arguments in its docstring, the shared ones too."""
    helps = {name: option.for_python for name, option in options_of(function).items()}
    return with_parameters(function, (), helps)


def with_parameters(function: F, added: Iterable[inspect.Parameter], helps: dict[str, str]) -> F:
    """Return `function` with named parameters in place of its `**options`, and with these texts
    for its arguments."""
    signature = inspect.signature(function)
    declared = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    new = [p for p in added if p.name not in signature.parameters]
    signature = signature.replace(parameters=sorted([*declared, *new], key=lambda p: p.kind))

    @wraps(function)
    def named(*arguments: Any, **keywords: Any) -> Any:
        try:
            given = signature.bind(*arguments, **keywords)
        except TypeError as error:
            raise TypeError(f"{function.__name__}() {error}") from None
        given.apply_defaults()
        return function(**given.arguments)

    if helps:
        named.__doc__ = _with_arguments(inspect.getdoc(function) or "", helps)
    named.__annotations__ = {p.name: p.annotation for p in signature.parameters.values()}
    named.__annotations__["return"] = signature.return_annotation
    named.__signature__ = signature  # type: ignore[attr-defined]
    return cast(F, named)


def _with_arguments(docstring: str, helps: dict[str, str]) -> str:
    summary, heading, returns = _ARGUMENTS.sub("", f"{docstring}\n").partition("Returns:\n")
    entries = [
        textwrap.fill(f"{name}: {text}", 92, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for name, text in helps.items()
    ]
    return "\n".join([summary.rstrip(), "", "Args:", *entries, "", heading + returns]).rstrip()
