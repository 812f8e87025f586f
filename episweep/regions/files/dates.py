"""Dates as files spell them. The order of day and month is settled by the whole column."""

import datetime as dt
import re
from collections import Counter
from collections.abc import Mapping
from functools import lru_cache

from episweep.core import limits
from episweep.core.errors import InputError, brief
from episweep.core.front_end import flag_aside
from episweep.core.text import fold
from episweep.regions.files import vocabulary


def _month_numbers() -> dict[str, int]:
    """Return each month's number by its names and their abbreviations."""
    months_by_prefix = Counter[str]()
    for names in vocabulary.MONTHS:
        months_by_prefix.update({name[:3] for name in names})
    numbers = {}
    for number, names in enumerate(vocabulary.MONTHS, 1):
        for name in names:
            if months_by_prefix[name[:3]] == 1:  # "jui" is both juin and juillet
                numbers[name[:3]] = number
            numbers[name[:4]] = numbers[name] = number
    return numbers


_MONTHS = _month_numbers()
_FILLERS = vocabulary.KINDS["date_fillers"] | {
    name[:length] for name in vocabulary.KINDS["weekdays"] for length in (3, None)
}
_TIME = re.compile(
    r"(?:T|,? +)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.? ?m\.?)?"
    r" ?(?:z|utc|gmt|[+-]\d\d:?\d*)?$",
    re.IGNORECASE,
)
_NUMERIC = re.compile(r"X?(\d{1,4})([-/._]) ?(\d\d?)\2 ?(\d{1,4})\.?", re.ASCII)
_COMPACT = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)", re.ASCII)
_SERIAL = re.compile(r"([2-6]\d{4})(?:\.\d+)?", re.ASCII)  # days, as spreadsheets count them
_THROUGH = re.compile(r"/|--|[-–—~]|\.\.| (?:to|al?|au|bis|through) ")

Readings = dict[str, dt.date]  # by order; "" is for a spelling that leaves no doubt


def _date(year: str, month: str | int, day: str) -> dt.date | None:
    number = int(year)
    if len(year) == 2:
        number += 2000 if number < 69 else 1900
    try:
        return dt.date(number, int(month), int(day)) if number in limits.YEARS else None
    except (ValueError, OverflowError):
        return None


@lru_cache(maxsize=100_000)
def _readings(text: str) -> Readings:
    if not 6 <= len(text) <= 60:
        return {}
    text = _TIME.sub("", " ".join(text.lstrip("'").split()))
    options: dict[str, dt.date | None] = {}
    match = _COMPACT.fullmatch(text)
    if match:
        options = {"": _date(*match.groups())}
    elif match := _NUMERIC.fullmatch(text):
        a, _, b, c = match.groups()
        options = {"dmy": _date(c, b, a), "mdy": _date(c, a, b), "ymd": _date(a, b, c)}
        if len(a) == 4:
            options = {"": options["ymd"]}
    else:
        words = re.findall(r"[a-z]+|[0-9]+", fold(text))
        months = [word for word in words if word in _MONTHS]
        numbers = [word for word in words if word.isdigit()]
        if months and len(numbers) == 2 and set(words) <= {*months, *numbers, *_FILLERS}:
            day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
            options = {"": _date(year, _MONTHS[months[-1]], day)}  # "mar" may be a Tuesday first
    return {order: date for order, date in options.items() if date}


@lru_cache(maxsize=100_000)
def range_of(text: str) -> tuple[str, str] | None:
    """Return the ends of `2025-01-06/2025-01-12`.

    The first may lack its year: `6 Jan - 12 Jan 2025`.
    """
    for cut in _THROUGH.finditer(text) if 12 <= len(text) <= 80 and not _readings(text) else ():
        first = text[: cut.start()].strip()
        last = text[cut.end() :].strip()
        if _readings(last):
            first = first if _readings(first) else f"{first} {last[-4:]}"
            if _readings(first):
                return first, last
    return None


def looks_like_date(cell: object) -> bool:
    return isinstance(cell, str) and bool(_readings(cell) or range_of(cell))


def month_number(text: str) -> int | None:
    return _MONTHS.get(fold(text))


def is_serial(text: str) -> bool:
    return bool(_SERIAL.fullmatch(text))


def read_dates(
    lines: Mapping[str, int], name: str, order: str | None
) -> tuple[dict[str, int], str]:
    """Return the ordinal of each text, and the order that was used.

    `lines` says where each text is.
    """
    readings = {text: _readings(text) or _serial(text) for text in lines}
    unsure = {text: options for text, options in readings.items() if "" not in options}
    orders = [order] if order else ["dmy", "mdy", "ymd"]
    for text, options in unsure.items():
        orders = [o for o in orders if o in options]
        if not orders:
            problem = (
                "is not a date" if not options else "does not fit the order of the other dates"
            )
            if options and order:
                problem = f"is not a date in the order {order}"
            raise InputError(
                f"{name}, line {lines[text]}: {brief(text)} {problem}. Write all dates one way, "
                "best as 2020-03-15."
            )
    chosen = _settle(orders, unsure, lines, name) if unsure else ""
    return {t: (o.get("") or o[chosen]).toordinal() for t, o in readings.items()}, chosen


def _serial(text: str) -> Readings:
    match = _SERIAL.fullmatch(text)
    if not match:
        return {}
    return {"": dt.date(1899, 12, 30) + dt.timedelta(days=int(match[1]))}


def _settle(
    orders: list[str], unsure: Mapping[str, Readings], lines: Mapping[str, int], name: str
) -> str:
    def years(order: str) -> int:
        return len({options[order].year for options in unsure.values()})

    # With two-digit years, 20/03/15 has two readings. The wrong one changes year every day.
    fewest = min(map(years, orders))
    first, *others = (order for order in orders if years(order) == fewest)
    for text, options in unsure.items():
        for other in others:
            if options[first] != options[other]:
                raise InputError(
                    f"{name}, line {lines[text]}: the dates are ambiguous. {brief(text)} may be "
                    f"{options[first]} or {options[other]}, and no date in the file settles it. "
                    f"Set `date_order: {first}` or `date_order: "
                    f"{other}`{flag_aside('--date-order')}."
                )
    return first
