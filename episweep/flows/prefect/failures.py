"""A flow's failure as one plain message, in the words of its form."""

import functools
import inspect
import logging
from collections.abc import Collection
from contextlib import nullcontext
from typing import Any, cast

from episweep.core.errors import EpisweepError
from episweep.core.front_end import in_words_of_form
from episweep.core.messages import failing_unless_converged
from episweep.core.options import OPTIONS, F, Option
from episweep.flows.options import offered
from episweep.flows.prefect import artifacts, support

_HOW_TO_READ = "To set a key that stands in backticks, put it into the field 'keys'."


def _names_by_flag(fields: Collection[str]) -> dict[str, str]:
    """Return what this form calls each flag. What it lacks is in the form of `sweep`."""
    of_sweep = offered("form")
    names = {x.flag_for(name): f"'{name}' (in the flow 'sweep')" for name, x in of_sweep.items()}
    for name in fields:
        declared = OPTIONS.get(name) or of_sweep.get(name) or Option()
        names[declared.flag_for(name)] = f"'{name}'"
    return names


def explaining_failures(function: F) -> F:
    """Wrap a flow's function, so that a failure leaves an artifact that says why."""
    fields = inspect.signature(function).parameters
    names = _names_by_flag(fields)

    @functools.wraps(function)
    def explained(*arguments: Any, **options: Any) -> Any:
        words = nullcontext() if support.is_following_a_command.get() else in_words_of_form(names)
        try:
            with words, failing_unless_converged():
                return function(*arguments, **options)
        except (EpisweepError, OSError) as error:
            message = str(error)
            if "keys" in fields and "`" in message:
                prose, newline, lines = message.partition("\n")
                message = f"{prose} {_HOW_TO_READ}{newline}{lines}"
            artifacts.text("error", "Why the run failed", message)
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
