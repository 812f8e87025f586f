"""Lists and assignments as they are typed, after a flag or into a form."""

import re
from collections.abc import Sequence

from episweep.core.errors import InputError, brief


def numbers(text: str | None, option: str) -> list[float]:
    try:
        return [float(word) for word in alternatives(text or "")]
    except ValueError:
        raise InputError(
            f"{option} is {brief(text)}. Write numbers with commas between them."
        ) from None


def alternatives(text: str) -> list[str]:
    """Split `1,2,min(a, b)` into three items, and `1..10` into ten."""
    items = [""]
    depth = 0
    for letter in text:
        if letter == "(":
            depth += 1
        elif letter == ")":
            depth -= 1
        if letter == "," and not depth:
            items.append("")
        else:
            items[-1] += letter
    if re.search(r"\.\d+\.\.|\.\.\d*\.\d", text):
        raise InputError(
            f"A range in {brief(text)} has decimals. List them with commas: 0.5,1,1.5."
        )
    expanded = []
    for item in filter(None, map(str.strip, items)):
        span = re.fullmatch(r"(-?\d{1,4})\.\.(-?\d{1,4})", item)
        if span:
            first, last = map(int, span.groups())
            expanded += [str(number) for number in range(first, last + 1)]
        else:
            expanded.append(item)
    return expanded


def assignments(values: Sequence[str] | None, option: str) -> dict[str, str]:
    assigned: dict[str, str] = {}
    for text in values or ():
        name, sign, value = (part.strip() for part in text.partition("="))
        if not (name and sign and (value or option == "--filter")):  # a label may be blank
            raise InputError(f"{option} got {brief(text)}. Write NAME=VALUE.")
        if assigned.setdefault(name, value) != value:
            raise InputError(f"{option} gives {name} twice. Keep one.")
    return assigned


def whole_days(text: str, option: str) -> list[int]:
    days = numbers(text, option)
    if any(day % 1 for day in days):
        raise InputError(f"{option} takes whole days, such as 0,7,14 or 0..7.")
    return list(map(int, days))
