"""A run's options as the fields of a Prefect form, and back."""

import hashlib
import inspect
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, cast

import locket

from episweep.flows.options import F, Option, RunOptions, offered, with_parameters
from episweep.flows.prefect.support import anchored, home
from episweep.regions.scaffold import init
from episweep.storage.outputs import replacing

PASTE = "You can also paste the text of a CSV file here, up to 500 kB."


def is_pasted(text: str) -> bool:
    return "\n" in text.strip()


def data_file(text: str) -> str | None:
    """The path behind a field for data. Pasted text is saved, under a name that follows from it."""
    if not is_pasted(text):
        return anchored(text)
    content = text.strip("\r\n").encode(errors="replace") + b"\n"
    path = home() / f"pasted-{hashlib.sha256(content).hexdigest()[:10]}" / "data.csv"
    with replacing(path) as draft:
        draft.write_bytes(content)
    return str(path)


def study_for(pasted: str, posterior: bool = False) -> Path:
    """The study that `init` writes for a pasted file, beside it."""
    folder = Path(pasted).parent
    own = folder / f"{folder.name}-posterior" if posterior else folder
    with locket.lock_file(str(folder / "study.lock")):
        if not (own / "study.yaml").exists():
            init(own, data=pasted, posterior=posterior)
    return own / "study.yaml"


def turn_at(data: str) -> AbstractContextManager[object]:
    """Runs on one paste share its stores. So the second waits, and then finds the work done."""
    if not is_pasted(data):
        return nullcontext()
    lock: AbstractContextManager[object] = locket.lock_file(
        str(Path(data_file(data) or "").with_name("run.lock"))
    )
    return lock


def _default(option: Option) -> bool | str:
    if option.kind in ("switch", "page"):
        return option.kind == "page"  # in the UI, the report is how a result is seen
    return ""


def with_fields(function: F) -> F:
    """Give a flow a field for each option."""
    options = offered("form")
    fields = [
        inspect.Parameter(
            name,
            inspect.Parameter.POSITIONAL_OR_KEYWORD,
            default=_default(option),
            annotation=type(_default(option)),
        )
        for name, option in options.items()
    ]
    helps = {name: option.describe("Leave empty for") for name, option in options.items()}
    helps["data"] += f" {PASTE} With no study chosen, one is then written to suit it."
    helps["posterior"] += " The study that is written for a paste then has one, and a weekly R."
    return with_parameters(function, fields, helps)


def read_fields(fields: Mapping[str, Any]) -> RunOptions:
    options: dict[str, Any] = {}
    for name, option in offered("form").items():
        value = fields[name]
        if isinstance(value, bool):
            options[name] = value
        elif not value.strip():
            options[name] = None
        elif option.kind == "paths":
            options[name] = data_file(value)
        elif option.kind == "path":
            options[name] = anchored(value)
        elif option.kind == "words":
            options[name] = value.replace(",", " ").split()
        elif option.kind == "number":
            options[name] = int(value)
        else:
            options[name] = value.strip()
    return cast(RunOptions, options)


def as_fields(options: RunOptions) -> dict[str, Any]:
    """What the UI shows for a run that was started elsewhere."""
    fields: dict[str, Any] = {}
    for name, option in offered("form").items():
        value = options.get(name)
        if isinstance(_default(option), bool):
            fields[name] = bool(value)
        elif isinstance(value, list):
            fields[name] = ", ".join(map(str, value))[:1000]
        else:
            fields[name] = "" if value is None else str(value)[:1000]
    return fields
