"""The step that gives every column of a table a role, and can say why.

A column is time, version, region, part, measure or value; or it is not read. Rows may differ in a
column that is not read only if it plainly cannot tell them apart. Otherwise the reader asks.
"""

import shlex
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np

from episweep.errors import InputError, brief, listing
from episweep.messages import counted
from episweep.regions.files import vocabulary
from episweep.regions.files.cells import Table, text_of
from episweep.regions.files.clocks import Clock, find_clock, looks_like_time
from episweep.regions.files.coded import Indices, count_groups, groups, varies_within
from episweep.regions.files.columns import Places, Sheet, find_places, plain_code
from episweep.regions.files.layouts import find_header
from episweep.regions.files.numbers import is_missing, looks_like_number
from episweep.regions.files.reshaping import with_weeks_in_rows
from episweep.regions.files.values import Values, find_measure_column, find_values
from episweep.regions.files.versions import column_of_successive_reports, named_version_column
from episweep.regions.files.week_starts import Dating, dating_of
from episweep.study.sources import Source
from episweep.study.text import fold

Role = Literal["time", "version", "region", "part", "measure", "value", "filter", "not read"]
_SAMPLE = 5000  # distinct values; after so many numbers, a column is one of numbers
_NO_PLACES = ("subject", "other_label", "measure_column", "note")


@dataclass(frozen=True)
class Expected:
    """The regions of the study for which a file is read."""

    listed: tuple[frozenset[str], ...] = ()  # the names of each, as `plain_code` gives them
    from_data: bool = False


@dataclass
class Roles:
    sheet: Sheet
    clock: Clock
    version: int | None
    places: Places
    values: Values
    reasons: dict[int, tuple[Role, str]]
    dating: Dating
    warnings: list[str] = field(default_factory=list)
    # Set if rows that differ in an unknown column have equal values: copies, unless they are added.
    if_added: InputError | None = None

    def explain(self) -> list[dict[str, str]]:
        """A row for each column; the dates across a header are one."""
        shown = {
            i: x
            for i, x in sorted(self.reasons.items())
            if self.sheet.header[i] or x[0] != "not read"
        }
        dated = [i for i in shown if not self.clock.columns and shown[i][0] == "value"]
        return [
            {
                "column": self.sheet.header[i] + (" …" if i in dated else ""),
                "role": role,
                "why": why,
            }
            for i, (role, why) in shown.items()
            if i not in dated[1:]
        ]


def assign_roles(
    table: Table, source: Source, wanted: Collection[str] | None, expected: Expected
) -> Roles:
    """`wanted` names the series that are needed; None asks for all that can be recognised.

    The roles are kept while the table lives, since a backtest reads it as of many days.
    """
    known, key = _ASSIGNED.setdefault(table, {}), repr((source, wanted, expected))
    if key not in known:
        # A copy, or the roles would keep their own key alive.
        known[key] = _assign(with_weeks_in_rows(replace(table)), source, wanted, expected)
    return replace(known[key])


_ASSIGNED: WeakKeyDictionary[Table, dict[str, Roles]] = WeakKeyDictionary()


def _assign(
    table: Table, source: Source, wanted: Collection[str] | None, expected: Expected
) -> Roles:
    at, wide = find_header(table, source)
    sheet, reasons = Sheet(table, at), dict[int, tuple[Role, str]]()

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
    places = _places(sheet, free(), source, repeated, expected)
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
    _account_for_the_rest(roles, keys, source)
    _check_ratios(roles, keys, source)
    _check_undated(roles, undated, source)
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

    numbers, blank = (
        np.zeros(len(sheet), dtype=bool),
        sheet.table.lengths[sheet.rows] >= len(header),
    )
    for i in dated:
        numbers |= sheet.cells(i).where(looks_like_number)
        blank &= ~sheet.cells(i).where(bool)
    sheet.keep(numbers | (blank & sheet.texts(0).where(lambda name: len(name) < 60)))
    return dated


def _places(
    sheet: Sheet, free: list[int], source: Source, repeated: bool, expected: Expected
) -> Places:
    if repeated and expected.listed and not source.region_column:
        own = _column_of_listed(sheet, free, source, expected)
        if own is not None:
            return replace(
                find_places(sheet, free, sheet.header[own], source.part_columns), by_study=True
            )
    places = find_places(sheet, free, source.region_column, source.part_columns)
    if source.is_line_list:  # every row counts, whatever its age or town
        places.parts = [sheet.find(name) for name in source.part_columns]
    if places.column is not None or not repeated:
        return places
    # Times repeat, so something tells the rows apart. Regions are never added to each other.
    labels: list[int] = []
    unlikely: list[int] = []
    for i in (i for i in free if i not in places.parts):
        header, texts = sheet.header[i], sheet.texts(i).values
        named = not any(looks_like_number(text) or looks_like_time(text) for text in texts)
        if len(texts) > 1 and (named or vocabulary.is_code(header)):
            if all(map(is_missing, texts)):
                continue
            if any(vocabulary.mentions(header, kind) for kind in _NO_PLACES):
                unlikely.append(i)
            else:
                labels.append(i)
    # A study that takes its regions from the data has said that some column holds them.
    unlikely = [i for i in unlikely if vocabulary.mentions(sheet.header[i], "other_label")]
    if expected.from_data and not labels and len(unlikely) == 1:
        return Places(unlikely[0], [], places.parts, by_study=True)
    if len(labels) > 1:
        raise sheet.doubt("the regions", labels, "`region_column` (--region-column)")
    return Places(labels[0], [], places.parts) if labels else places


def _column_of_listed(
    sheet: Sheet, free: list[int], source: Source, expected: Expected
) -> int | None:
    """The column whose labels are the study's regions, unless it would be found anyway."""
    holders = []
    for i in free:
        header, texts = sheet.header[i], sheet.texts(i).values
        counts = all(map(looks_like_number, texts)) and vocabulary.is_quantity(header)
        if header and not counts and fold(header) not in map(fold, source.part_columns):
            labels = set(map(plain_code, texts))
            holders += [i] if all(names & labels for names in expected.listed) else []
    if not holders:
        return None
    with suppress(InputError):
        usual = find_places(sheet, free, None, source.part_columns)
        found = [i for i in (usual.column, *usual.synonyms) if i is not None]
        known = {plain_code(text) for i in found for text in sheet.texts(i).values}
        if any(names & known for names in expected.listed):
            return None
    return min(holders, key=lambda i: vocabulary.place_level(sheet.header[i]) is None)


def _series_numbers(roles: Roles) -> Indices:
    """For each row, a number for its region and part."""
    sheet, places = roles.sheet, roles.places
    columns = (sheet.folded(i) for i in (places.column, *places.parts) if i is not None)
    return groups(columns, len(sheet))


def _find_successive_reports(roles: Roles, keys: Indices, source: Source) -> bool:
    """Gives the role of version to a column whose name did not show it."""
    sheet, value = roles.sheet, roles.values.columns[0].column
    if roles.version is not None or source.repeats or value is None or not roles.clock.columns:
        return False
    unread = [
        i for i in range(len(sheet.header)) if roles.reasons.get(i, ("not read",))[0] == "not read"
    ]
    slots = groups([keys, _series_numbers(roles)], len(sheet))
    roles.version = column_of_successive_reports(sheet, unread, slots, value, source)
    if roles.version is not None:
        roles.reasons[roles.version] = "version", "each count is reported again along it"
    return roles.version is not None


def _account_for_the_rest(roles: Roles, keys: Indices, source: Source) -> None:
    sheet, series = roles.sheet, _series_numbers(roles)
    slots = groups([keys, series], len(sheet))
    repeated = count_groups(slots) < len(sheet)
    read = {value.column for value in roles.values.columns}
    for i, header in enumerate(sheet.header):
        if roles.reasons.get(i, ("filter",))[0] != "filter":
            continue
        why = _plainly_irrelevant(sheet, i)
        roles.reasons.setdefault(i, ("not read", why or "no two rows differ in it alone"))
        subject = vocabulary.mentions(header, "subject")
        if subject and not why and varies_within(series, sheet.folded(i)):
            raise _ask(sheet, i)
        if source.is_line_list:
            if vocabulary.mentions(header, "measure_column") and len(sheet.texts(i).values) > 1:
                roles.warnings.append(
                    f"{sheet.name}: every row counts as a case, whatever its {sheet.show(i)}. "
                    "Use `filter` to count only some."
                )
        elif repeated and not why and not source.repeats and varies_within(slots, sheet.folded(i)):
            roles.if_added = roles.if_added or _ask(sheet, i)
            if any(varies_within(slots, sheet.folded(x)) for x in read if x is not None):
                raise roles.if_added


def _check_ratios(roles: Roles, keys: Indices, source: Source) -> None:
    """Rates by age do not add up to the rate of all ages."""
    sheet, places = roles.sheet, roles.places
    ratio = next((x for x in roles.values.columns if vocabulary.mentions(x.title, "ratio")), None)
    if ratio is None:
        return
    slots = (
        keys if places.column is None else groups([keys, sheet.texts(places.column)], len(sheet))
    )
    for i in sorted({*places.parts} - {*map(sheet.find, source.part_columns)}):
        labels, name = sheet.texts(i), sheet.header[i]
        whole = any(vocabulary.is_total(x) or vocabulary.is_all_ages(x) for x in labels.values)
        if not whole and varies_within(slots, labels):
            raise InputError(
                f"{sheet.name}: '{ratio.title}' is a rate or a share, so it is not added up over "
                f"{sheet.show(i)}. Choose one with `filter`, or fit each by itself with "
                f"`region_column: {name}`. If all have the same denominator, set "
                f"`part_columns: [{name}]`."
            )


def _plainly_irrelevant(sheet: Sheet, column: int) -> str | None:
    header = sheet.header[column]
    if vocabulary.mentions(header, "note"):
        return "free text"
    distinct = sheet.cells(column).values
    texts = set(map(text_of, distinct[:_SAMPLE]))
    if all(looks_like_number(text) or is_missing(text) for text in texts):
        if len(distinct) == len(sheet) and (not header or vocabulary.is_code(header)):
            return "row numbers"
        labelled = any(vocabulary.mentions(header, kind) for kind in ("code", *_NO_PLACES))
        if (vocabulary.is_quantity(header) or vocabulary.is_population(header)) and not labelled:
            return "another quantity"
    return "the same in every row" if len(texts) == 1 else None


def _ask(sheet: Sheet, column: int) -> InputError:
    name = sheet.header[column]
    value = next(filter(None, sheet.texts(column).commonest()))[:100]
    versions = " If it says when a value was published, set `version_column`."
    return InputError(
        f"{sheet.name}: rows of one region differ in the column {sheet.show(column)}, so they are "
        f"not added up. Choose some with `filter: {{{name}: {value}}}` (--filter "
        f"{shlex.quote(f'{name}={value}')}). If they are parts of one count, set "
        f"`part_columns: [{name}]`; if they are places, `region_column`."
        + (versions if looks_like_time(value) else "")
    )


def _check_undated(roles: Roles, undated: Sheet, source: Source) -> None:
    """Titles and footnotes may go without a word; counts may not."""
    sheet, column = roles.sheet, next(iter(roles.clock.columns[-1:]), 0)
    if source.is_line_list:
        lines = undated.lines()[undated.table.lengths[undated.rows] >= len(sheet.header)].tolist()
        if lines:
            roles.warnings.append(
                f"{sheet.name}: {counted(len(lines), 'row')} with no usable date under "
                f"'{roles.clock.header}' cannot be counted (lines {listing(lines, 4)})."
            )
    counts = np.zeros(len(undated), dtype=bool)
    for value in (x.column for x in roles.values.columns if x.column is not None):
        counts |= undated.cells(value).where(looks_like_number)
    for i in range(len(sheet.table.columns)) if counts.any() else ():
        counts &= ~undated.texts(i).where(vocabulary.is_total)
    for row in np.flatnonzero(counts)[:1]:
        kind = "whole number" if roles.clock.unit == "number" else roles.clock.unit
        raise InputError(
            f"{sheet.name}, line {undated.lines()[row]}: {brief(undated.texts(column)[row])} under "
            f"'{roles.clock.header}' is not a {kind}. Correct it, or remove the row."
        )
