"""The commands: parse, call, print. Heavy imports wait until a command runs."""

import gc
import io
import logging
import os
import signal
import sys
from collections.abc import Sequence
from types import FrameType

import typer

from episweep._version import __version__
from episweep.cli.commands import ByTask
from episweep.cli.output import Printer
from episweep.core.errors import EpisweepError
from episweep.core.messages import log
from episweep.core.privacy import shareable

app = typer.Typer(
    cls=ByTask,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"episweep {__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: bool = typer.Option(
        False, "--version", callback=_version, is_eager=True, help="Print the version."
    ),
    debug: bool = typer.Option(False, "--debug", help="Show Dask's logs, and tracebacks."),
) -> None:
    """Calibrate epidemic models by sweeping a whole parameter lattice. Try: episweep run demo"""
    log.setLevel(logging.DEBUG if debug else logging.INFO)


class _Stopped(BaseException):
    """Not KeyboardInterrupt, which Typer would swallow."""


def _stop(number: int, _: FrameType | None) -> None:
    raise _Stopped(number)


def _allow_any_text() -> None:
    """A file or pipe gets UTF-8; a terminal gets escapes for what it cannot show."""
    out = sys.stdout
    if isinstance(out, io.TextIOWrapper):
        out.reconfigure(encoding=None if out.isatty() else "utf-8", errors="backslashreplace")


def main() -> None:
    _allow_any_text()
    # Importing the scientific stack makes many objects that never die. Sweeping them for
    # cycles again and again only slows a short run.
    gc.set_threshold(200_000, 20, 50)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the cluster's threads use the cores
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # it would search every package for one
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    try:
        invoke(sys.argv[1:])
    finally:
        gc.freeze()  # nor on the way out


def invoke(arguments: Sequence[str]) -> None:
    """Run one command, and end in `SystemExit` with its exit code."""
    log.addHandler(Printer())
    log.propagate = False
    try:
        app(args=list(arguments), prog_name="episweep")
    except _Stopped as stop:
        resume = ""
        if {"run", "posterior", "backtest"} & set(arguments):
            resume = " Finished work is kept: run the same command again to resume."
        Printer.say(f"\nInterrupted by {signal.Signals(stop.args[0]).name}.{resume}")
        sys.exit(128 + stop.args[0])
    except (EpisweepError, OSError) as error:
        if log.isEnabledFor(logging.DEBUG):
            raise
        Printer.say(shareable(f"Error: {error}"))
        sys.exit(getattr(error, "exit_code", 1))
