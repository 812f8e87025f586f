"""Finding the column that says when each value was published."""

from collections.abc import Sequence

import numpy as np

from episweep.core.arrays import Days, Indices
from episweep.core.errors import InputError
from episweep.core.text import fold
from episweep.regions.files import vocabulary
from episweep.regions.files.columns.clocks import Clock, looks_like_time
from episweep.regions.files.columns.sheet import Sheet
from episweep.regions.files.formats.coded import groups, varies_within
from episweep.regions.files.numbers import rough_number
from episweep.regions.files.reshaping import DELAY
from episweep.study.sources import Source


def named_version_column(sheet: Sheet, free: list[int], source: Source, wide: bool) -> int | None:
    if source.version_column:
        column = sheet.find(source.version_column)
        if vocabulary.is_delay(sheet.header[column]) and not _are_whole(sheet, column):
            raise InputError(f"{sheet.name}: each '{sheet.header[column]}' must be a whole number.")
        return column
    if DELAY in sheet.header:
        return sheet.header.index(DELAY)
    dated = [i for i in free if any(map(looks_like_time, sheet.head(i, 20)))]
    delays = [i for i in free if _holds_delays(sheet, i, dated)]
    if len(delays) == 1 and len(dated) == 1:
        return delays[0]
    given = fold(source.date_column or "")
    others = [i for i in free if fold(sheet.header[i]) != given]
    named = [i for i in others if vocabulary.is_version(sheet.header[i])]
    columns = [i for i in named if i in dated]
    # Under such a name, a spreadsheet's day numbers and weeks such as 202452 are times too.
    columns = columns or [i for i in named if _is_numbered_time(sheet.head(i, 20), source)]
    if len(columns) > 1:
        raise sheet.ambiguity("the versions", columns, "`version_column`")
    if not columns and not wide:
        return _column_of_report_dates(sheet, dated, source)
    names_a_time = any(vocabulary.time_units(sheet.header[i]) for i in free)
    timed = wide or len(dated) > 1 or names_a_time
    return columns[0] if columns and timed else None  # alone, "as of" is the date of the count


def _are_whole(sheet: Sheet, column: int) -> bool:
    return all(text.isascii() and text.isdigit() for text in sheet.texts(column).values)


def _holds_delays(sheet: Sheet, column: int, dated: list[int]) -> bool:
    if not dated or not vocabulary.is_delay(sheet.header[column]) or not _are_whole(sheet, column):
        return False
    return varies_within(groups([sheet.texts(dated[0])], len(sheet)), sheet.texts(column))


def _column_of_report_dates(sheet: Sheet, dated: list[int], source: Source) -> int | None:
    """Find a column that says when each row came in, beside one that says when it happened."""
    given = [i for i in dated if fold(sheet.header[i]) == fold(source.date_column or "")]
    reported = [i for i in dated if vocabulary.mentions(sheet.header[i], "reporting")]
    reported = [i for i in reported if i not in given]
    happened = given or [i for i in dated if i not in reported]
    if len(reported) != 1 or len(happened) != 1:
        return None
    has_date = sheet.texts(happened[0]).where(looks_like_time)
    has_both = has_date & sheet.texts(reported[0]).where(looks_like_time)
    if 2 * has_both.sum() <= has_date.sum():
        return None
    rows = sheet.only(has_both)
    try:
        days = version_days(rows, happened[0], source)
        report_days = version_days(rows, reported[0], source)
    except InputError:
        return None
    comes_later = np.mean(report_days >= days) >= 0.8
    slots = groups([rows.texts(happened[0])], len(rows))
    return reported[0] if comes_later and varies_within(slots, rows.texts(reported[0])) else None


def _is_numbered_time(texts: list[str], source: Source) -> bool:
    clock = Clock.of([], "", texts, source)
    return bool(texts) and clock.unit != "number" and all(map(clock.reads, texts))


def version_days(sheet: Sheet, column: int, source: Source) -> Days:
    """Return the ordinal of the day on which each row was published."""
    texts = sheet.texts(column)
    clock = Clock.of([column], "", texts.values, source)
    days, _ = clock.ordinals(sheet.first_lines(texts), sheet.name, source)
    return texts.by_row(days.__getitem__, np.int64)


def column_of_successive_reports(
    sheet: Sheet, candidates: Sequence[int], slots: Indices, value: int, source: Source
) -> int | None:
    """Find a second column of times, along which each count is reported again as it grows.

    Rows with the same `slots` are for one count. In a reporting triangle of what each day added,
    the values fall instead.
    """
    for column in candidates:
        texts = sheet.texts(column)
        timed = all(map(looks_like_time, texts.values)) or (
            vocabulary.mentions_time(sheet.header[column])
            and _is_numbered_time(texts.values, source)
        )
        if not (timed and varies_within(slots, texts)):
            continue
        try:
            ranks = np.unique(version_days(sheet, column, source), return_inverse=True)[1]
        except InputError:
            continue
        order = np.lexsort((ranks, slots))
        values = sheet.cells(value).by_row(rough_number, float)[order]
        same_count = np.diff(slots[order]) == 0
        again = same_count & (values[:-1] > 0) & np.isfinite(values[1:])
        if np.count_nonzero(again) < 2:
            continue
        rises = np.diff(values)[again]
        in_next = np.diff(ranks[order])[again] == 1
        # Either every edition repeats each count, or a row appears only when its count has grown.
        in_every_edition = np.mean(in_next) >= 0.8
        hardly_falls = np.mean(rises >= 0) >= 0.85
        repeated = in_every_edition and hardly_falls and values[1:][again].max() > 2
        if repeated or np.mean(rises > 0) >= 0.85:
            return column
    return None
