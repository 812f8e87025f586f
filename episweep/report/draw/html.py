"""Templates, and the pieces that pages are made of."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from episweep._version import __version__
from episweep.core.periods import period_noun
from episweep.core.tables import readable
from episweep.core.text import fold
from episweep.report import words
from episweep.report.draw import svg
from episweep.storage.files import is_remote
from episweep.storage.outputs import absolute, replacing
from episweep.study.loading import PathLike
from episweep.study.schema import Study


def live(values: Iterable[Any], shown: int, write: Callable[[Any], str] = readable) -> Markup:
    """Return a number that follows the slider. `values` has one for each position."""
    texts = [write(value) for value in values]
    if len(set(texts)) == 1:
        return Markup("<span>{}</span>").format(texts[0])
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
    environment.filters |= {
        "cell": readable,
        "chance": words.chance_text,
        "change": words.change_text,
        "date": words.date_text,
        "excess": _excess,
        "live": live,
        "noun": words.series_noun,
        "period": period_noun,
        "svg": svg.render,
        "thumbnail": svg.thumbnail,
    }
    environment.globals |= {"Amounts": words.Amounts, "without": without}
    return environment.get_template(template).render(version=__version__, **values)


def write(path: PathLike, page: str) -> Path | str:
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")
    return str(path) if is_remote(path) else Path(absolute(path))


def without(rows: Sequence[dict[str, Any]], *names: str) -> list[dict[str, Any]]:
    def without_them(row: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in row.items() if key not in names}

    return list(map(without_them, rows))


def alphabetical(label: str) -> tuple[Any, ...]:
    """Return a sort key that ignores case and accents, and puts 2 before 10."""
    pieces = re.split(r"(\d{1,9})", fold(label))  # text and digits take turns
    return tuple(int(piece) if i % 2 else piece for i, piece in enumerate(pieces))


def with_names(lines: Iterable[str], study: Study) -> list[str]:
    """Add the regions' names to each warning that begins with their codes."""
    labels = {region.code: region.label for region in study.regions}
    named = []
    for line in lines:
        codes, colon, rest = line.partition(": ")
        regions = ", ".join(labels.get(code, code) for code in codes.split(", "))
        named.append(f"{regions}: {rest}" if colon else line)
    return named
