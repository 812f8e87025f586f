"""What a flow shows in Prefect's UI. Failing to show something never stops the work."""

import base64
import io
import re
import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from prefect import artifacts

from episweep.core.messages import log
from episweep.core.privacy import shareable, without_home
from episweep.core.progress import Progress
from episweep.core.tables import Row, frame, readable
from episweep.flows.prefect import outputs
from episweep.flows.prefect.support import home
from episweep.storage.files import is_remote, open_files
from episweep.storage.outputs import write_tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 500


@contextmanager
def if_possible(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        log.warning("Prefect will not show %s: %s", what, str(error).partition("\n")[0])


class ProgressBar:
    """A listener that updates the run's progress every two seconds at most."""

    def __init__(self) -> None:
        self._id: Any = None
        self._shown = -1.0
        self._due = 0.0

    def __call__(self, progress: Progress) -> None:
        share = progress.done / progress.points
        if share <= self._shown or (share < 1 and time.monotonic() < self._due):
            return
        self._shown = share
        pause = 60
        with if_possible("the progress"):
            text = f"{progress.doing}: {progress}"
            if self._id:
                artifacts.update_progress_artifact(self._id, 100 * share, text)
            else:
                self._id = artifacts.create_progress_artifact(100 * share, description=text)
            pause = 2
        self._due = time.monotonic() + pause


def _literal(text: str) -> str:
    """Return Markdown that shows `text` as it is.

    Of all escapes, only this one works in both UIs.
    """
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence} {' '.join(shareable(text).split())} {fence}"


def table(
    key: str, title: str, rows: Sequence[Row], where: str | None = None, brief: Sequence[Row] = ()
) -> None:
    """Show the rows as people read them, or else `brief`, with a link to all their columns and
    digits."""
    with if_possible(f"the table {key}"):
        path = outputs.new_path(home(), f"{key}.csv")
        write_tables([frame(rows)], path)
        shown = []
        for row in (brief or rows)[:_MOST_ROWS]:
            shown.append({name: shareable(readable(cell)) for name, cell in row.items()})
        title += f", where {_literal(where)}" if where else ""
        title += f", the first {_MOST_ROWS} rows" if len(rows) > _MOST_ROWS else ""
        address = _linked(path)
        title += f". [As CSV]({address})" if address else f". As CSV: {_literal(str(path))}"
        artifacts.create_table_artifact(shown, key, title)


def notes(key: str, title: str, lines: Sequence[str]) -> None:
    with if_possible(f"the {key}"):
        text = "\n".join(f"- {_literal(line)}" for line in lines)
        artifacts.create_markdown_artifact(text, key, title)


def text(key: str, title: str, content: str, wrapped: bool = True) -> None:
    """Show text as it is.

    The first line is prose if `wrapped`, and the others are lines to copy.
    """
    with if_possible(f"the {key}"):
        prose, _, lines = content.partition("\n") if wrapped else ("", "", content)
        fence = "`" * max(3, 1 + max(map(len, re.findall("`+", lines)), default=0))
        parts = [_literal(prose)] if prose else []
        if lines:
            parts.append(f"{fence}\n{lines}\n{fence}")
        artifacts.create_markdown_artifact("\n\n".join(parts), key, title)


def picture(key: str, title: str, figure: "Figure") -> None:
    """Show a figure. It travels inside the artifact, so it needs no server."""
    with if_possible(f"the picture {key}"):
        figure.savefig(content := io.BytesIO(), format="png", dpi=110)
        address = f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"
        artifacts.create_image_artifact(address, key, title)


def link(key: str, title: str, published: Path) -> None:
    with if_possible(f"the link {key}"):
        if address := _linked(published):
            artifacts.create_link_artifact(address, f"Open {published.name}", key, title)
        else:
            artifacts.create_markdown_artifact(_literal(str(published)), key, title)


def file(key: str, title: str, location: str) -> None:
    """Publish a copy of an output, and link to it."""
    with if_possible(f"the link {key}"):
        folder, _, name = location.rpartition("/")
        copy = outputs.new_path(home(), name)
        copy.parent.mkdir(parents=True)
        if is_remote(location):
            copy.write_bytes(open_files(folder).read(name) or b"")
        else:
            shutil.copyfile(location, copy)
        link(key, title, copy)


def _linked(path: Path) -> str | None:
    """Return the file's address, unless that would spell out the home folder."""
    address = outputs.address_of(path)
    if address.startswith("file:") and without_home(str(path)) != str(path):
        return None
    return address.replace("(", "%28").replace(")", "%29")
