"""Numbers, dates and names as a reader of a page wants them."""

import datetime as dt
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from episweep.core.tables import plain, readable
from episweep.core.ticks import Tick
from episweep.regions.files import vocabulary

_MOST_WHOLE = 1e15


@dataclass(frozen=True)
class Amounts:
    """Writes the values of one series."""

    are_people: bool

    def __call__(self, value: Any) -> str:
        """Return it for a table. People come in whole numbers."""
        value = plain(value)
        is_count = self.are_people and isinstance(value, int | float) and abs(value) < _MOST_WHOLE
        return f"{round(value):,}" if is_count else readable(value)

    def about(self, interval: Sequence[float]) -> list[str]:
        """Return an estimate for a sentence: its low end, its middle and its high end.

        Each has two digits, or as many more as tell the ends apart.
        """
        low, _, high = interval
        return [self._rounded(value, high - low) for value in interval]

    def _rounded(self, value: float, width: float) -> str:
        if not (math.isfinite(value) and value and width > 0):
            return self(value)
        last_digit = math.floor(math.log10(min(abs(value), width))) - 1
        return self(round(value, -last_digit))


def chance_text(chance: float) -> str:
    """A sample cannot show that something is certain."""
    if math.isnan(chance):
        return "unknown"
    if chance > 0.99:
        return "over 99\N{NO-BREAK SPACE}%"
    if chance < 0.01:
        return "under 1\N{NO-BREAK SPACE}%"
    return f"{100 * chance:.0f}\N{NO-BREAK SPACE}%"


def change_text(factor: float) -> str:
    """Return a factor as a change, such as +30 %."""
    if not math.isfinite(factor):
        return ""
    percent = round(float(f"{100 * (factor - 1):.2g}"))
    if factor > 0.005:
        percent = max(percent, -99)
    text = f"{percent:+,}".replace("-", "\N{MINUS SIGN}") if percent else "0"
    return f"{text}\N{NO-BREAK SPACE}%"


def date_text(date: dt.date, with_year: bool = True) -> str:
    if isinstance(date, Tick):
        return f"day\N{NO-BREAK SPACE}{date}"
    day_and_month = f"{date.day}\N{NO-BREAK SPACE}{date:%B}"
    return f"{day_and_month} {date.year}" if with_year else day_and_month


def series_noun(name: str) -> str:
    """Return what a series counts. It is empty for a name such as `value`, which does not say."""
    name = re.sub(r"^sum\((\w+)\)$", r"\1", name)  # over its strata
    return "" if vocabulary.is_value(name) else name.replace("_", " ")


def all_regions(count: int) -> str:
    return "both regions" if count == 2 else f"all {count:,} regions"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def in_words(names: Sequence[str], most: int = 5) -> str:
    """Join names as a sentence does, and count those beyond `most`."""
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1:,} more"]
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
