"""A flow's failure as one plain message, in the words of its form."""

import functools
import inspect
import logging
import re
from collections.abc import Collection
from typing import Any, cast

from prefect.runtime import deployment

from episweep.core.errors import EpisweepError
from episweep.core.messages import failing_unless_converged
from episweep.core.options import F
from episweep.flows.prefect import artifacts
from episweep.study.sources import Source

_ASIDE = re.compile(r" \(--[a-z][^()]*\)")  # the flag for a key that has just been named
_FLAG = re.compile(r"`?(?<![\w-])--([a-z][a-z-]*)(?: (?:\w+=)?[A-Z]{2,}\b(?!'))?`?")
_COMMAND = re.compile(r"`episweep (\w+)[^`]*`")
_FIELDS = {
    "set": "values",
    "from": "start",
    "to": "last",
    "epsilon": "epsilons",
    "method": "methods",
}
_DATA_KEYS = {"column": "columns", "option": "…"}
_FLOWS = ("query", "posterior", "scenarios", "forecast", "backtest")


def in_words_of_form(message: str, fields: Collection[str]) -> str:
    """Flags become fields or keys of the study, and commands become flows."""

    def for_command(match: re.Match[str]) -> str:
        if match[1] in (*_FLOWS, "run"):
            return f"the flow {'sweep' if match[1] == 'run' else match[1]}"
        return f"the command line's {match[1]}"

    def for_flag(match: re.Match[str]) -> str:
        name = match[1].replace("-", "_")
        for field in (x for x in (name, _FIELDS.get(name)) if x in fields):
            return f"the field '{field}'"
        if name in _DATA_KEYS or name in Source.model_fields:
            return f"`data: {{{_DATA_KEYS.get(name, name)}: …}}` in a study that you give"
        return (
            f"the study's `{name}`"
            if name in ("populations", "keep")
            else f"the command line's option '{name}'"
        )

    return _FLAG.sub(for_flag, _COMMAND.sub(for_command, _ASIDE.sub("", message)))


def explaining_failures(function: F) -> F:
    """Wrap a flow's function, so that a failure leaves an artifact that says why."""
    fields = inspect.signature(function).parameters

    @functools.wraps(function)
    def explained(*arguments: Any, **options: Any) -> Any:
        try:
            with failing_unless_converged():
                return function(*arguments, **options)
        except (EpisweepError, OSError) as error:
            message = in_words_of_form(str(error), fields)
            artifacts.text("error", "Why the run failed", message)
            if deployment.id and isinstance(error, EpisweepError):  # the UI shows this too
                error.args = (message,)
            raise
        except Exception as error:
            message = (
                f"episweep itself has failed ({type(error).__name__}). The run's logs say where."
            )
            artifacts.text("error", "Why the run failed", message)
            raise

    return cast(F, explained)


def _without_traceback(record: logging.LogRecord) -> bool:
    """A refusal is no fault of the program, so where it was raised helps nobody."""
    if record.exc_info and isinstance(record.exc_info[1], EpisweepError):
        record.exc_info = None
    return True


for _name in ("prefect.flow_runs", "prefect.task_runs"):
    logging.getLogger(_name).addFilter(_without_traceback)
