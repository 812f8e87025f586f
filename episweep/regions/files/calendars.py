"""Weeks and months as files spell them. Each is dated on its last day."""

import calendar
import datetime as dt
import re
from functools import lru_cache

from episweep.core import limits
from episweep.regions.files.dates import month_number

_MARK = r"(?:w|wk|week|kw|s|se|ew)"
_WEEKS = [
    re.compile(rf"(?P<year>\d{{4}})[-/_ ]?{_MARK}[-. ]?(?P<part>\d\d?)", re.I | re.A),
    re.compile(rf"{_MARK}[-. ]?(?P<part>\d\d?)[-/_, ]+(?P<year>\d{{4}})", re.I | re.A),
]
_NUMBERED = re.compile(
    r"(?:w|wk|week|kw|se|ew|sem|semana|semaine|settimana|woche)[-_. ]*(\d\d?)", re.I
)
_BARE = [
    re.compile(r"(?P<year>\d{4})(?:[-/_]|-?M)(?P<part>\d\d?)", re.A),
    re.compile(r"(?P<part>\d\d?)[-/](?P<year>\d{4})", re.A),
]
_PACKED = [re.compile(r"(?P<year>(?:19|20)\d\d)(?P<part>[0-5]\d)", re.A)]
_NAMED = [
    re.compile(r"(?P<part>[^\W\d]{3,})\.?[-/ ](?:de )?(?P<year>\d{4})"),
    re.compile(r"(?P<year>\d{4})[-/ ](?P<part>[^\W\d]{3,})\.?"),
]
YearAnd = tuple[int, int]


def _first(patterns: list[re.Pattern[str]], text: str) -> YearAnd | None:
    for pattern in patterns if len(text) < 30 else ():
        match = pattern.fullmatch(text.lstrip("'"))
        if match and int(match["year"]) in limits.YEARS:
            text_of_part = match["part"]
            part = int(text_of_part) if text_of_part.isdecimal() else month_number(text_of_part)
            return (int(match["year"]), part) if part is not None else None
    return None


@lru_cache(maxsize=100_000)
def marked_week(text: str) -> YearAnd | None:
    """`2024-W40`."""
    return _first(_WEEKS, text)


@lru_cache(maxsize=100_000)
def year_and_number(text: str, packed: bool = False) -> YearAnd | None:
    """`2024-10`, `Oct 2024` or, if `packed`, `202410`. Only a header can say week or month."""
    return _first([*_BARE, *_NAMED, *(_PACKED if packed else ())], text)


def week_number(text: str) -> int | None:
    """Read a week without a year, such as `week 7`."""
    match = _NUMBERED.fullmatch(text[:30])
    number = int(match[1]) if match else 0
    return number if 1 <= number <= 53 else None


def looks_like_period(text: str) -> bool:
    period = marked_week(text) or year_and_number(text)
    return bool(period and period[1] <= 54)


def is_season(text: str) -> bool:
    """Tell whether it is a season such as `2024-25`, which could also be a week."""
    years = _first(_BARE[:1], text)
    return bool(years and years[1] == (years[0] + 1) % 100)


def end_of_week(year: int, week: int, system: str) -> dt.date:
    from epiweeks import Week

    return Week(year, week, "iso" if system == "iso" else "cdc").enddate()


def end_of_month(year: int, month: int) -> dt.date:
    return dt.date(year, month, calendar.monthrange(year, month)[1])
