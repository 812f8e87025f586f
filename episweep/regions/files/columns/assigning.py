"""The step that gives every column of a table its role."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from episweep.core.arrays import Indices
from episweep.core.errors import InputError, brief
from episweep.core.text import fold
from episweep.regions.files import vocabulary
from episweep.regions.files.columns.clocks import Clock, find_clock, looks_like_time
from episweep.regions.files.columns.layouts import find_header
from episweep.regions.files.columns.places import Expected, choose_places
from episweep.regions.files.columns.roles import Role, Roles
from episweep.regions.files.columns.sheet import Sheet
from episweep.regions.files.columns.unexplained import (
    account_for_the_rest,
    check_ratios,
    check_undated,
)
from episweep.regions.files.columns.values import find_measure_column, find_values
from episweep.regions.files.columns.versions import (
    column_of_successive_reports,
    named_version_column,
)
from episweep.regions.files.columns.week_starts import dating_of
from episweep.regions.files.formats.cells import Table
from episweep.regions.files.formats.coded import count_groups, groups
from episweep.regions.files.numbers import looks_like_number
from episweep.regions.files.reshaping import with_delays_in_rows, with_weeks_in_rows
from episweep.study.sources import Source


def assign_roles(
    table: Table, source: Source, wanted: Collection[str] | None, expected: Expected
) -> Roles:
    """`wanted` names the series that are needed; None asks for all that can be recognised.

    The roles are kept while the table lives, since a backtest reads it as of many days.
    """
    known = _ASSIGNED.setdefault(table, {})
    key = repr((source, wanted, expected))
    if key not in known:
        # A copy, or the roles would keep their own key alive.
        in_rows = with_delays_in_rows(with_weeks_in_rows(replace(table)))
        known[key] = _assign(in_rows, source, wanted, expected)
    return replace(known[key])


_ASSIGNED: WeakKeyDictionary[Table, dict[str, Roles]] = WeakKeyDictionary()


def _assign(
    table: Table, source: Source, wanted: Collection[str] | None, expected: Expected
) -> Roles:
    at, wide = find_header(table, source)
    sheet = Sheet(table, at)
    reasons = dict[int, tuple[Role, str]]()

    def give(columns: Iterable[int | None], role: Role, why: str) -> None:
        for column in columns:
            if column is not None:
                reasons.setdefault(column, (role, why))

    def free() -> list[int]:
        named = {fold(name) for name in source.columns.values()}
        return [i for i, x in enumerate(sheet.header) if i not in reasons and fold(x) not in named]

    dated = _dates_across(sheet) if wide else []
    give(dated, "value", "a time in the header")
    filtered = sheet.filter(source.filter)
    version = named_version_column(sheet, free(), source, wide)
    give([version], "version", "when each value was published")
    if wide:
        clock = Clock.of([], "", [sheet.header[i] for i in dated], source)
        undated = sheet.only(np.zeros(len(sheet), dtype=bool))
        times = dict.fromkeys((sheet.header[i] for i in dated), sheet.header_line)
    else:
        clock = find_clock(sheet, free(), source)
        readable = clock.texts(sheet).where(clock.reads)
        undated = sheet.only(~readable)
        sheet.keep(readable)
        times = sheet.first_lines(clock.texts(sheet))
    dating = dating_of(sheet, clock, times, source)
    clock = replace(clock, first_days=dating.first_days)
    give(clock.columns, "time", f"{clock.unit}s")
    give(
        (i for i in free() if vocabulary.time_units(sheet.header[i])), "not read", "the time again"
    )
    sheet.check_widths()

    measure = None if source.is_line_list else find_measure_column(sheet, free(), source, wanted)
    give([measure], "measure", "it says what each row counts")
    others = [sheet.texts(i) for i in (version, measure) if i is not None]
    keys = groups([clock.texts(sheet), *others], len(sheet))
    repeated = count_groups(keys) < len(sheet) and not source.is_line_list
    places = choose_places(sheet, free(), source, repeated, expected)
    give(
        [places.column], "region", "`region_column`" if source.region_column else "it names places"
    )
    give(places.synonyms, "region", "another name for each region")
    give(places.parts, "part", "its rows are parts of a region, and are added up")
    values = find_values(sheet, free(), dated, measure, places.column is None, source, wanted)
    for value in (*values.columns, *values.rivals):
        give(
            [value.column],
            "value",
            f"{value.series} in {value.region}" if value.region else value.series,
        )
    give(filtered, "filter", "only the chosen rows are read")
    roles = Roles(sheet, clock, version, places, values, reasons, dating)
    if repeated and _find_successive_reports(roles, keys, source):
        keys = groups([keys, sheet.texts(roles.version or 0)], len(sheet))
    account_for_the_rest(roles, keys, source)
    check_ratios(roles, keys, source)
    check_undated(roles, undated, source)
    return roles


def _dates_across(sheet: Sheet) -> list[int]:
    header = sheet.header
    dated = [i for i, text in enumerate(header) if looks_like_time(text)]
    for i in range(dated[0], len(header)):
        if i not in dated and header[i][:1].isdigit():
            raise InputError(
                f"{sheet.name}, line {sheet.header_line}: the header {brief(header[i])} is "
                "among the dates but is not one. Correct it."
            )

    numbers = np.zeros(len(sheet), dtype=bool)
    blank = sheet.table.lengths[sheet.rows] >= len(header)
    for i in dated:
        numbers |= sheet.cells(i).where(looks_like_number)
        blank &= ~sheet.cells(i).where(bool)
    has_name = sheet.texts(0).where(lambda name: len(name) < 60)  # and is no footnote
    sheet.keep(numbers | (blank & has_name))
    return dated


def _find_successive_reports(roles: Roles, keys: Indices, source: Source) -> bool:
    """Give the role of version to a column whose name did not show it."""
    sheet = roles.sheet
    value = roles.values.columns[0].column
    if roles.version is not None or source.repeats or value is None or not roles.clock.columns:
        return False
    read = {i for i, (role, _) in roles.reasons.items() if role != "not read"}
    unread = [i for i in range(len(sheet.header)) if i not in read]
    slots = groups([keys, roles.series_numbers()], len(sheet))
    roles.version = column_of_successive_reports(sheet, unread, slots, value, source)
    if roles.version is not None:
        roles.reasons[roles.version] = "version", "each count is reported again along it"
    return roles.version is not None
