"""Options as the fields of a Prefect form, and back."""

import hashlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from episweep.core.options import F, Option, described_in, options_of, with_parameters
from episweep.flows.options import RunOptions, offered
from episweep.flows.prefect.support import anchored, home
from episweep.storage.outputs import replacing

PASTES = "pasted"  # the folder of pasted files and their stores
PASTE = "You can also paste the text of a CSV file here, up to 500 kB."


def is_pasted(text: str) -> bool:
    return "\n" in text.strip()


def data_file(text: str) -> str | None:
    """Return the path behind a field for data.

    Pasted text is saved, under a name that follows from it.
    """
    if not is_pasted(text):
        return anchored(text)
    content = text.strip("\r\n").encode(errors="replace") + b"\n"
    path = home() / PASTES / hashlib.sha256(content).hexdigest()[:10] / "pasted.csv"
    with replacing(path) as draft:
        draft.write_bytes(content)
    return str(path)


def _empty(option: Option) -> bool | int | str:
    """Return what a field holds if it is left alone."""
    if option.kind in ("switch", "yes-no", "page"):
        return option.kind == "page"  # in the UI, the report is how a result is seen
    return 0 if option.kind == "number" else ""


def with_fields(options: Mapping[str, Option]) -> Callable[[F], F]:
    """Give a flow a field for each option. Its own parameters and their descriptions go first."""

    def decorate(function: F) -> F:
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        empty = {name: _empty(option) for name, option in options.items()}
        fields = [
            inspect.Parameter(name, kind, default=value, annotation=type(value))
            for name, value in empty.items()
        ]
        helps = {
            name: option.help for name, option in (options_of(function) | dict(options)).items()
        }
        helps |= described_in(function)
        if "data" in helps:
            helps["data"] += f" {PASTE} With no study chosen, one is then written to suit it."
        plain = {name: text.replace("`", "") for name, text in helps.items()}
        return with_parameters(function, fields, plain)

    return decorate


def read_fields(options: Mapping[str, Option], fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that were filled in, as a function takes them."""
    given: dict[str, Any] = {}
    for name, option in options.items():
        value = fields.get(name)
        if not value or not str(value).strip():
            continue
        if not isinstance(value, str):
            given[name] = value
        elif option.kind == "paths":
            given[name] = data_file(value)
        elif option.kind == "path":
            given[name] = anchored(value)
        elif option.kind in ("text", "texts"):
            given[name] = value.strip()
        else:
            lines = filter(str.strip, value.replace(";", "\n").splitlines())
            given[name] = option.parse(list(lines), name)
    return given


def as_fields(options: RunOptions) -> dict[str, Any]:
    """Return what the UI shows for a run that was started elsewhere."""
    fields: dict[str, Any] = {}
    for name, option in offered("form").items():
        value = options.get(name)
        if isinstance(_empty(option), bool):
            fields[name] = bool(value)
        elif isinstance(value, list):
            fields[name] = ", ".join(map(str, value))[:1000]
        else:
            fields[name] = "" if value is None else str(value)[:1000]
    return fields
