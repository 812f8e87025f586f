"""Templates, and the pieces that pages are made of."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from episweep._version import __version__
from episweep.core.tables import readable
from episweep.core.text import fold
from episweep.report.draw import svg
from episweep.storage.files import is_remote
from episweep.storage.outputs import absolute, replacing
from episweep.study.loading import PathLike
from episweep.study.schema import Study


def live(values: Iterable[Any], shown: int) -> Markup:
    """A number that follows the slider. `values` has one for each position."""
    texts = [readable(value) for value in values]
    return Markup('<span data-positions="{}">{}</span>').format("|".join(texts), texts[shown])


def _excess(value: float, base: float) -> float:
    return max(value - base, 0)


def render(template: str, **values: Any) -> str:
    environment = Environment(
        loader=PackageLoader("episweep.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"cell": readable, "excess": _excess, "live": live, "svg": svg.render}
    return environment.get_template(template).render(version=__version__, **values)


def write(path: PathLike, page: str) -> Path | str:
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")
    return str(path) if is_remote(path) else Path(absolute(path))


def without(rows: Sequence[dict[str, Any]], *names: str) -> list[dict[str, Any]]:
    return [{key: value for key, value in row.items() if key not in names} for row in rows]


def alphabetical(label: str) -> tuple[Any, ...]:
    """A sort key that ignores case and accents, and puts 2 before 10."""
    return tuple(int(x) if i % 2 else x for i, x in enumerate(re.split(r"(\d{1,9})", fold(label))))


def with_names(lines: Iterable[str], study: Study) -> list[str]:
    """Where a warning begins with regions' codes, it gets their names too."""
    labels = {region.code: region.label for region in study.regions}
    named = []
    for line in lines:
        codes, colon, rest = line.partition(": ")
        named.append(
            ", ".join(labels.get(x, x) for x in codes.split(", ")) + colon + rest if colon else line
        )
    return named
