"""Refusing a table that the roles of its columns do not explain.

Rows may differ in a column that is not read only if it plainly cannot tell them apart. Otherwise
the reader asks.
"""

import shlex

import numpy as np

from episweep.core.arrays import Indices
from episweep.core.errors import Ambiguity, InputError, brief, listing
from episweep.core.front_end import flag_aside
from episweep.core.messages import counted
from episweep.regions.files import vocabulary
from episweep.regions.files.columns.clocks import looks_like_time
from episweep.regions.files.columns.places import NO_PLACES
from episweep.regions.files.columns.roles import Roles
from episweep.regions.files.columns.sheet import Sheet
from episweep.regions.files.columns.values import is_flag
from episweep.regions.files.formats.cells import text_of
from episweep.regions.files.formats.coded import count_groups, groups, varies_within
from episweep.regions.files.numbers import is_missing, looks_like_number
from episweep.study.sources import Source

_SAMPLE = 5000  # distinct values; after so many numbers, a column is one of numbers


def account_for_the_rest(roles: Roles, keys: Indices, source: Source) -> None:
    sheet = roles.sheet
    series = roles.series_numbers()
    slots = groups([keys, series], len(sheet))
    repeated = count_groups(slots) < len(sheet)
    read = {value.column for value in roles.values.columns}
    for i, header in enumerate(sheet.header):
        if roles.reasons.get(i, ("filter",))[0] != "filter":
            continue
        why = _plainly_irrelevant(sheet, i)
        if repeated and is_flag(sheet, i):
            tells_apart = count_groups(groups([slots, sheet.texts(i)], len(sheet))) == len(sheet)
            why = None if tells_apart else why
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


def check_ratios(roles: Roles, keys: Indices, source: Source) -> None:
    """Refuse to add up rates: those by age do not add up to the rate of all ages."""
    sheet = roles.sheet
    places = roles.places
    ratio = next(
        (x for x in roles.values.columns if vocabulary.ratio_in(f"{x.title} {x.series}")), None
    )
    if ratio is None:
        return
    slots = (
        keys if places.column is None else groups([keys, sheet.texts(places.column)], len(sheet))
    )
    for i in sorted({*places.parts} - {*map(sheet.find, source.part_columns)}):
        labels = sheet.texts(i)
        name = sheet.header[i]
        has_total = any(vocabulary.is_total(x) or vocabulary.is_all_ages(x) for x in labels.values)
        if not has_total and varies_within(slots, labels):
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
        labelled = any(vocabulary.mentions(header, kind) for kind in ("code", *NO_PLACES))
        if (vocabulary.is_quantity(header) or vocabulary.is_population(header)) and not labelled:
            return "another quantity"
    return "the same in every row" if len(texts) == 1 else None


def _ask(sheet: Sheet, column: int) -> InputError:
    name = sheet.header[column]
    value = next(filter(None, sheet.texts(column).commonest()))[:100]
    flag = flag_aside(f"--filter {shlex.quote(f'{name}={value}')}")
    versions = " If it says when a value was published, set `version_column`."
    return Ambiguity(
        f"{sheet.name}: rows of one region differ in the column {sheet.show(column)}, so they are "
        f"not added up. Choose some with `filter: {{{name}: {value}}}`{flag}. "
        f"If they are parts of one count, set "
        f"`part_columns: [{name}]`; if they are places, `region_column`."
        + (versions if looks_like_time(value) else ""),
        {"filter": {name: value}},
    )


def check_undated(roles: Roles, undated: Sheet, source: Source) -> None:
    """Titles and footnotes may go without a word; counts may not."""
    sheet = roles.sheet
    column = next(iter(roles.clock.columns[-1:]), 0)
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
