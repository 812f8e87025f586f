"""Which columns say when a row is, and the day that they mean."""

import datetime as dt
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from episweep.core.errors import Ambiguity, InputError, brief
from episweep.core.front_end import flag_aside
from episweep.core.ticks import NUMBERS, Tick
from episweep.regions.files import calendars, vocabulary
from episweep.regions.files.columns.sheet import Sheet
from episweep.regions.files.dates import (
    is_serial,
    looks_like_date,
    month_number,
    range_of,
    read_dates,
)
from episweep.regions.files.formats.cells import text_of
from episweep.regions.files.formats.coded import Coded, zipped
from episweep.study.inputs import Input
from episweep.study.sources import Source

_ORDERS = {"dmy": ", day first", "mdy": ", month first", "ymd": ", year first", "": ""}
_WHOLE = re.compile(r"-?\d{1,7}(\.0+)?", re.ASCII)


def looks_like_time(text: str) -> bool:
    return looks_like_date(text) or calendars.looks_like_period(text)


def is_whole(text: str) -> bool:
    return bool(_WHOLE.fullmatch(text))


@dataclass(frozen=True)
class Clock:
    """The columns that give the time: one, or year and week, or year, month and perhaps day;
    none across a header."""

    columns: Sequence[int]
    header: str
    unit: str  # date, week, month or number
    first_days: str = ""  # week or month, if its dates are the first days of those

    @classmethod
    def of(
        cls, columns: Sequence[int], header: str, texts: Sequence[str], source: Source
    ) -> "Clock":
        weekly, monthly = (vocabulary.mentions_time(header, unit) for unit in ("week", "month"))
        numbered = "week" if weekly or (source.weeks and not monthly) else "month"
        dates = sum(looks_like_date(text) or is_serial(text) for text in texts)
        weeks = sum(bool(calendars.marked_week(text)) for text in texts)
        numbers = sum(int(float(text)) in NUMBERS for text in filter(is_whole, texts))
        votes = {"date": dates, "week": weeks, "month": 0, "number": numbers}
        packed = weekly or monthly or bool(source.weeks)
        votes[numbered] += sum(bool(calendars.year_and_number(text, packed)) for text in texts)
        return cls(columns, header, max(votes, key=votes.__getitem__))

    def texts(self, sheet: Sheet) -> Coded[str]:
        """Return each row's time as one text; empty if the times are across the header."""
        if len(self.columns) == 1:
            return sheet.texts(self.columns[0])

        def number(text: str) -> str:
            if is_whole(text):
                return str(int(float(text)))
            return str(month_number(text) or text)

        parts = zipped([sheet.texts(i) for i in self.columns], len(sheet))
        return parts.map(lambda cells: "-".join(map(number, cells)))

    def reads(self, text: str) -> bool:
        if self.unit == "date":
            return looks_like_date(text) or is_serial(text)
        if self.unit == "number":
            return is_whole(text) and int(float(text)) in NUMBERS
        marked = self.unit == "week" and calendars.marked_week(text)
        return bool(marked or calendars.year_and_number(text, True))

    def ordinals(
        self, lines: Mapping[str, int], name: str, source: Source
    ) -> tuple[dict[str, int], str]:
        """Return the day of each text, and how they were read. `lines` says where each text is.

        A count is dated when its week or month ends, and an input when it begins.
        """
        begins = isinstance(source, Input)
        if self.unit == "date":
            return self._dates(lines, name, source)
        if self.unit == "number":
            numbers = {text: int(float(text)) for text in lines}
            steps = pairwise(numbers.values())
            wraps = any(week >= 52 and following == 1 for week, following in steps)
            if wraps and vocabulary.mentions_time(self.header, "week"):
                raise InputError(
                    f"{name}: the weeks in '{self.header}' run into a new year, and no column "
                    "gives the year. Add one."
                )
            return _numbered_days(numbers, name, source)
        if self.unit == "month":
            hint = "If these are weeks, set `weeks: iso` or `weeks: mmwr`."
            days = _ends(lines, name, "month", calendars.end_of_month, hint)
            if begins:
                days = {t: x + 1 - dt.date.fromordinal(x).day for t, x in days.items()}
            return days, ", months"
        system = self._week_system(lines, name, source)
        hint = "Correct it, or set `weeks` to the other of iso and mmwr."
        days = _ends(
            lines,
            name,
            f"{system.upper()} week",
            lambda y, w: calendars.end_of_week(y, w, system),
            hint,
        )
        if begins:
            days = {text: day - 6 for text, day in days.items()}
        return days, f", {system.upper()} weeks"

    def settled(self, how: str) -> dict[str, str]:
        """Return the keys that read these times again as `ordinals` says that it has."""
        keys = {"date_column": self.header} if len(self.columns) == 1 and self.header else {}
        for order in ("dmy", "mdy"):
            if _ORDERS[order] in how:
                keys["date_order"] = order
        if self.first_days:
            keys["dated"] = "start"
        return keys

    def _week_system(self, lines: Mapping[str, int], name: str, source: Source) -> str:
        named = [x for x in ("mmwr", "iso") if x in self.header.lower()]
        if source.weeks or named or all(map(calendars.marked_week, lines)):
            return source.weeks or next(iter(named), "iso")
        raise Ambiguity(
            f"{name}: the weeks in '{self.header}' may end on Sunday (ISO) or on Saturday (MMWR, "
            "as in the Americas). Set `weeks: iso` or `weeks: "
            f"mmwr`{flag_aside('--option weeks=mmwr')}.",
            {"weeks": "mmwr"},
        )

    def _dates(
        self, lines: Mapping[str, int], name: str, source: Source
    ) -> tuple[dict[str, int], str]:
        if any(map(range_of, lines)):
            return _ranges(lines, name, source)
        ordinals, order = read_dates(lines, name, source.date_order)
        if self.first_days == "week":
            ordinals = {text: day + 6 for text, day in ordinals.items()}
        elif self.first_days == "month":
            days = {text: dt.date.fromordinal(day) for text, day in ordinals.items()}
            ordinals = {
                t: calendars.end_of_month(x.year, x.month).toordinal() for t, x in days.items()
            }
        moved = f", moved to each {self.first_days}'s last day" if self.first_days else ""
        return ordinals, _ORDERS[order] + moved


def _numbered_days(
    numbers: Mapping[str, int], name: str, source: Source
) -> tuple[dict[str, int], str]:
    """With `days_each`, the period n ends on day n times that. An input is dated when it begins."""
    length = source.days_each or 1
    earlier = length - 1 if isinstance(source, Input) else 0
    days = {text: number * length - earlier for text, number in numbers.items()}
    if any(day not in NUMBERS for day in days.values()):
        raise InputError(f"{name}: its times are too large for `days_each: {length}`. Remove that.")
    how = ", as numbers" if length == 1 else f", as numbers of periods of {length} days"
    return {text: Tick.of(day).toordinal() for text, day in days.items()}, how


def _ranges(lines: Mapping[str, int], name: str, source: Source) -> tuple[dict[str, int], str]:
    ends = {text: range_of(text) or (text, text) for text in lines}
    dates = {date: lines[text] for text, both in ends.items() for date in both}
    days, order = read_dates(dates, name, source.date_order)
    if isinstance(source, Input):
        return {text: days[first] for text, (first, _) in ends.items()}, _ORDERS[order]
    # If each range ends on the day that the next begins, that day belongs to the next.
    firsts = {days[first] for first, last in ends.values() if first != last}
    lasts = {text: days[last] for text, (_, last) in ends.items()}
    touching = sum(day in firsts for day in lasts.values())
    if 2 * touching >= max(len(ends), 2):
        lasts = {text: day - 1 for text, day in lasts.items()}
    return lasts, f"{_ORDERS[order]}, ranges dated by their last day"


def _ends(
    lines: Mapping[str, int], name: str, what: str, end: Callable[[int, int], dt.date], hint: str
) -> dict[str, int]:
    ordinals = {}
    for text, line in lines.items():
        year, part = calendars.marked_week(text) or calendars.year_and_number(text, True) or (0, 0)
        try:
            ordinals[text] = end(year, part).toordinal()
        except ValueError:
            raise InputError(
                f"{name}, line {line}: {brief(text)} is no {what} of {year}. {hint}"
            ) from None
    return ordinals


def find_clock(sheet: Sheet, free: Sequence[int], source: Source) -> Clock:
    """Find the columns of the time.

    Dates come first, then weeks or months, then time in several columns, then plain numbers.
    """
    units = {i: vocabulary.time_units(sheet.header[i]) for i in free}

    def sample(column: int) -> list[str]:
        return sheet.head(column, 20)

    def clock(column: int) -> Clock:
        texts = [text_of(cell) for cell in sheet.cells(column).values[:200]]
        return Clock.of([column], sheet.header[column], texts, source)

    if source.date_column:
        given = sheet.find(source.date_column)
        if clock(given).unit != "number":
            return clock(given)
        years = {i: named for i, named in units.items() if named in ({"year"}, {"month"})}
        return _split(sheet, years | {given: units.get(given, set())}, given) or clock(given)
    ranked: dict[tuple[bool, bool], list[int]] = {}
    for i in free:
        texts = sample(i)
        candidate = clock(i)
        if units[i]:
            usable = candidate.unit != "number" and any(map(candidate.reads, texts))
        else:
            timed = sum(map(looks_like_time, texts)) > len(texts) // 2
            usable = timed and not all(map(calendars.is_season, set(sheet.texts(i).values) - {""}))
        if usable:
            unnamed = not (units[i] or vocabulary.mentions_time(sheet.header[i], "date", "day"))
            ranked.setdefault((candidate.unit != "date", unnamed), []).append(i)
    if ranked:
        choices = ranked[min(ranked)]
        ends = [i for i in choices if not vocabulary.mentions(sheet.header[i], "first_day")]
        choices = ends or choices  # of a period's first and last day, the last
        first = sheet.texts(choices[0])
        if not all(sheet.texts(i).same_as(first) for i in choices[1:]):
            raise sheet.ambiguity("the dates", choices, _key())
        return clock(choices[0])
    split = _split(sheet, units, None)
    numbers = [i for i in free if units[i] and any(map(is_whole, sample(i)))]
    if not split and len(numbers) != 1:
        raise sheet.ambiguity("the dates", numbers or range(len(sheet.header)), _key())
    return split or clock(numbers[0])


def _split(sheet: Sheet, units: Mapping[int, set[str]], needed: int | None) -> Clock | None:
    def columns_of(part: str) -> list[int]:
        return [i for i, named in units.items() if named == {part}]

    forms = {("year", "month", "day"): "date", ("year", "week"): "week", ("year", "month"): "month"}
    for form, unit in forms.items():
        by_part = list(map(columns_of, form))
        columns = [candidates[0] for candidates in by_part if candidates]
        if len(columns) == len(form) and needed in (None, *columns[1:]):
            for candidates in by_part:
                if len(candidates) > 1:
                    raise sheet.ambiguity("the time", candidates, f"{_key()}, or remove one")
            return Clock(columns, "', '".join(sheet.header[i] for i in columns), unit)
    return None


def _key() -> str:
    return f"`date_column`{flag_aside('--date-column')}"
