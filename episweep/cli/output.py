"""Results on standard output; progress on standard error."""

import json
import logging
import math
import shutil
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from episweep.cli.options import Format
from episweep.core.messages import log

if TYPE_CHECKING:
    import pandas as pd

    from episweep.core.progress import Listener, Progress

_LOG_EVERY_SECONDS = 60


def show(table: "pd.DataFrame | Sequence[dict[str, Any]]", style: Format) -> None:
    from episweep.core.tables import records, write_csv

    rows = records(table)
    columns = list(rows[0] if rows else getattr(table, "columns", ()))
    columns = [str(name) for name in columns]
    if style is Format.json:
        print(json.dumps(rows, indent=1, ensure_ascii=False))
    elif style is Format.csv:
        write_csv(rows, columns, sys.stdout)
    elif columns:
        _print_table(rows, columns)
    sys.stdout.flush()


def _print_table(rows: Sequence[dict[str, Any]], columns: list[str]) -> None:
    """Pad it by hand: a table library would cut or wrap numbers to fit a narrow terminal."""
    from episweep.core.tables import readable

    padded_columns = []
    for name in columns:
        cells = [name, *(_printable(readable(row[name])) for row in rows)]
        width = max(map(len, cells))
        has_text = any(isinstance(row[name], str) for row in rows)
        pad = str.ljust if has_text else str.rjust
        padded_columns.append([pad(cell, width) for cell in cells])
    widths = [len(column[0]) for column in padded_columns]
    for number, block in enumerate(_blocks(widths)):
        if number:
            print()
        for line in zip(*(padded_columns[i] for i in block), strict=True):
            print("  ".join(line).rstrip())


def _blocks(widths: Sequence[int]) -> list[list[int]]:
    """Return the columns in groups that fit the terminal, each led by the first column."""
    room = shutil.get_terminal_size().columns if sys.stdout.isatty() else math.inf
    blocks = [[0]]
    for column in range(1, len(widths)):
        needed = sum(widths[i] + 2 for i in blocks[-1]) + widths[column]
        if len(blocks[-1]) > 1 and needed > room:
            blocks.append([0])
        blocks[-1].append(column)
    return blocks


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)


@contextmanager
def progress_bar() -> Iterator["Listener"]:
    """Show a live bar on a terminal, and a line now and then in a log."""
    if not sys.stderr.isatty():
        yield _Lines()
        return
    from rich import progress as rich
    from rich.console import Console

    columns = (rich.BarColumn(), rich.TaskProgressColumn(), rich.TimeRemainingColumn())
    with rich.Progress(
        "{task.description}", *columns, "left", console=Console(stderr=True), transient=True
    ) as bar:
        task = bar.add_task("", total=None)

        def update(progress: "Progress") -> None:
            bar.update(
                task, description=progress.doing, completed=progress.done, total=progress.points
            )

        yield update


class _Lines:
    def __init__(self) -> None:
        self._last = time.monotonic() - 0.75 * _LOG_EVERY_SECONDS

    def __call__(self, progress: "Progress") -> None:
        if time.monotonic() - self._last >= _LOG_EVERY_SECONDS:
            log.info("%s: %s", progress.doing, progress)
            self._last = time.monotonic()


class Printer(logging.Handler):
    stamped = False  # a batch run's log is read days later

    def emit(self, record: logging.LogRecord) -> None:
        self.say(("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())

    @classmethod
    def say(cls, text: str) -> None:
        if cls.stamped:
            text = time.strftime("%Y-%m-%d %H:%M:%S ") + text.lstrip("\n")
        print(text, file=sys.stderr)  # looked up now, since a progress bar swaps the stream
