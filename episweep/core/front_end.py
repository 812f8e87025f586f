"""The words for an option or a command in a message: a terminal's, or those of a Prefect form.

A flow has its process to itself, and its stages run on several threads. So the choice is global.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

_form: dict[str, str] = {}  # what each flag is called in the form that has started this process


@contextmanager
def in_words_of_form(names_by_flag: Mapping[str, str]) -> Iterator[None]:
    _form.update(names_by_flag)
    try:
        yield
    finally:
        _form.clear()


def either(in_terminal: str, in_form: str) -> str:
    return in_form if _form else in_terminal


def option(flag: str, value: str = "") -> str:
    """Name an option, and perhaps its value. One in capitals only stands for a value."""
    if flag not in _form:
        return f"{flag} {value}".strip()
    if not value or value.isupper():
        return _form[flag]
    return f"{_form[flag]} as {value}"


def flag_aside(flag: str) -> str:
    """Return the flag that does the same as a key that has just been named. A form has none."""
    return either(f" ({flag})", "")


def command(name: str) -> str:
    """Name one of the commands that are flows too."""
    return either(f"`episweep {name}`", f"the flow '{'sweep' if name == 'run' else name}'")
