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
    """`1,2,min(a, b)` as three items, and `1..10` as ten."""
    items = [""]
    depth = 0
    for letter in text:
        depth += (letter == "(") - (letter == ")")
        items[-1:] = [items[-1], ""] if letter == "," and not depth else [items[-1] + letter]
    if re.search(r"\.\d+\.\.|\.\.\d*\.\d", text):
        raise InputError(
            f"A range in {brief(text)} has decimals. List them with commas: 0.5,1,1.5."
        )
    spans = (
        (item.strip(), re.fullmatch(r"\s*(-?\d{1,4})\.\.(-?\d{1,4})\s*", item)) for item in items
    )
    return [
        str(x)
        for item, span in spans
        if item
        for x in (range(int(span[1]), int(span[2]) + 1) if span else [item])
    ]


def assignments(values: Sequence[str] | None, option: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in values or ():
        name, sign, value = (part.strip() for part in text.partition("="))
        if not (name and sign and (value or option == "--filter")):  # a label may be blank
            raise InputError(f"{option} got {brief(text)}. Write NAME=VALUE.")
        if found.setdefault(name, value) != value:
            raise InputError(f"{option} gives {name} twice. Keep one.")
    return found


def whole_days(text: str, option: str) -> list[int]:
    days = numbers(text, option)
    if any(day % 1 for day in days):
        raise InputError(f"{option} takes whole days, such as 0,7,14 or 0..7.")
    return list(map(int, days))
