"""Templates, and the pieces that pages are made of."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.axes import Axes

from episweep._version import __version__
from episweep.analysis.tables import check_page, readable
from episweep.report.style import embedded
from episweep.storage.files import is_remote
from episweep.storage.outputs import absolute, replacing
from episweep.study.loading import PathLike


@dataclass(frozen=True)
class Chart:
    source: str
    caption: str

    @classmethod
    def of(cls, axes: Axes, caption: str) -> "Chart":
        return cls(embedded(axes), caption)


def render(template: str, **values: Any) -> str:
    environment = Environment(
        loader=PackageLoader("episweep.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["cell"] = readable
    return environment.get_template(template).render(version=__version__, **values)


def write(path: PathLike, page: str) -> Path | str:
    check_page(path)
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")
    return str(path) if is_remote(path) else Path(absolute(path))


def without(rows: Sequence[dict[str, Any]], *names: str) -> list[dict[str, Any]]:
    return [{key: value for key, value in row.items() if key not in names} for row in rows]
