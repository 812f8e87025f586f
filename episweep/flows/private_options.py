"""Handing a job the options that hold secrets, through its standard input.

Every user of a node can read a command line. An environment variable would not do either: `-V`
copies it into the worker jobs, where Grid Engine shows it, and a container may drop it.
"""

import json
import sys
from typing import Any, cast

from episweep.core.errors import InputError
from episweep.core.privacy import without_secrets
from episweep.flows.options import RunOptions

MARK = "stdin"  # the last of a submission's terms, if it has private options


def split(options: RunOptions) -> tuple[RunOptions, str]:
    """Return the options that anyone may see, and the text of the others, which may be empty."""
    public: dict[str, Any] = {}
    private: dict[str, Any] = {}
    for name, value in options.items():
        items = value if isinstance(value, list | tuple) else [value]
        texts = [str(item) for item in items]
        if any(without_secrets(text) != text for text in texts):
            private[name] = value
        else:
            public[name] = value
    text = json.dumps(private, default=str) if private else ""
    return cast(RunOptions, public), text


def read() -> RunOptions:
    try:
        return cast(RunOptions, json.load(sys.stdin))
    except ValueError:
        raise InputError(
            "The job gets an address with a password or a query on its standard input, and that "
            "has not reached it. Let the cluster file's `python` pass the input on, as `docker "
            "run -i` does."
        ) from None
