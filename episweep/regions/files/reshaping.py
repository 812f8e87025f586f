"""Tables with a column for each label, week or delay, turned into tables with a row for each."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from episweep.regions.files import calendars, vocabulary
from episweep.regions.files.formats.cells import Cell, Table
from episweep.regions.files.formats.coded import Coded

_HEAD = 20  # rows searched for a header
DELAY = "reporting delay"  # the column that a triangle's header becomes
_DELAYED = re.compile(
    r"(?P<title>.*?)[-_. ]?(?P<more>>=?)?(?P<delay>\d{1,3})"
    r"[-_ ]?(?P<unit>[dwm])?(?(unit)[a-z]{0,5})\+?",
    re.IGNORECASE,
)
_YEAR = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)")


def melted(
    table: Table, at: int, across: Sequence[int], keys: Mapping[str, Sequence[str]], value: str
) -> Table:
    """Row `at` is the header. The cells under `across` go into one new column, `value`.

    `keys` are new columns, with a label for each of `across`.
    """
    rows = np.arange(at + 1, len(table))
    count = len(across)
    repeated = np.append(at, np.repeat(rows, count))

    def titled(title: str, cells: Sequence[Cell], codes: np.typing.ArrayLike) -> Coded[Cell]:
        known = Coded.of([title, *cells])
        return Coded.tidied(known.values, known.codes[np.append(0, np.ravel(codes) + 1)])

    which = np.tile(np.arange(count), len(rows))
    columns = [titled(title, labels, which) for title, labels in keys.items()]
    wide = [table.columns[i] for i in across]
    starts = accumulate((len(column.values) for column in wide[:-1]), initial=0)
    codes = np.column_stack([x.codes[rows] + start for x, start in zip(wide, starts, strict=True)])
    columns.append(titled(value, [cell for column in wide for cell in column.values], codes))
    columns += [x.take(repeated) for i, x in enumerate(table.columns) if i not in across]
    lengths = np.maximum(table.lengths[repeated], table.lengths[at]) - count + len(keys) + 1
    return replace(table, columns=columns, lines=table.lines[repeated], lengths=lengths)


def with_weeks_in_rows(table: Table) -> Table:
    """Return a table with a row for each week, if its header is `week 1, week 2, …`.

    The year, and what is counted, may be in a title.
    """
    rows = table.head_texts(_HEAD)
    for at, row in enumerate(rows):
        numbers = {i: calendars.week_number(text) for i, text in enumerate(row)}
        weeks = {i: number for i, number in numbers.items() if number}
        if len(weeks) < 3:
            continue
        title = " ".join(text for above in rows[:at] for text in above)
        keys = {"week": [str(week) for week in weeks.values()]}
        years = _years(title, list(weeks.values()))
        if years and not any("year" in vocabulary.time_units(text) for text in row):
            keys["year"] = [str(year) for year in years]
        return melted(table, at, list(weeks), keys, vocabulary.what_is_counted(title) or "value")
    return table


def with_delays_in_rows(table: Table) -> Table:
    """Return a table with a row for each delay, if its header is a reporting triangle's.

    That is `value_0w, value_1w, …` or `delay_0, delay_1, …`. A label is then `1w`, or `1`.
    """
    for at, row in enumerate(table.head_texts(_HEAD)):
        by_title: dict[tuple[str, str], dict[int, int]] = defaultdict(dict)
        for column, text in enumerate(row):
            match = _DELAYED.fullmatch(text[:100])
            if match and (match["unit"] or vocabulary.mentions(match["title"], "delay")):
                delay = int(match["delay"]) + (match["more"] == ">")
                by_title[match["title"], (match["unit"] or "").lower()][column] = delay
        for (title, unit), delays in by_title.items():
            first = min(delays.values())
            in_a_row = sorted(delays.values()) == list(range(first, first + len(delays)))
            if len(by_title) == 1 and len(delays) > 1 and in_a_row and first <= 1:
                labels = [f"{delay}{unit}" for delay in delays.values()]
                name = vocabulary.what_is_counted(title) or "value"
                return melted(table, at, list(delays), {DELAY: labels}, name)
    return table


def _years(title: str, weeks: Sequence[int]) -> list[int]:
    """Return each week's year, if the title settles it.

    A season's title may name both of its years.
    """
    named = sorted(set(map(int, _YEAR.findall(title))))
    # The columns may run either way, so only a jump of over half a year crosses into another.
    years = [0]
    for week, following in pairwise(weeks):
        if abs(following - week) <= 26:
            years.append(years[-1])
        else:
            years.append(years[-1] + (1 if following < week else -1))
    passed = [year - min(years) for year in years]
    if not named or named[-1] > named[0] + max(passed):
        return []
    return [named[0] + years for years in passed]
