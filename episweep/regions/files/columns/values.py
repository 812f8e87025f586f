"""Which columns hold the counts, and of which series."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from episweep.core.errors import Ambiguity, InputError, listing
from episweep.core.front_end import flag_aside
from episweep.core.text import fold
from episweep.regions.files import vocabulary
from episweep.regions.files.columns.sheet import Sheet
from episweep.regions.files.formats.cells import text_of
from episweep.regions.files.numbers import looks_like_number
from episweep.study.sources import Source

WantedSeries = Collection[str] | None


@dataclass(frozen=True)
class ValueColumn:
    """A column of counts. What the header says of them is here; the rest is in each row."""

    column: int | None  # None in a line list, where each row counts once
    series: str
    title: str = ""  # the words that say what it counts
    region: str | None = None
    date: str | None = None
    label: str | None = None  # only the rows with this folded label in the measure column
    lone: bool = False  # it is read because the file has no other numbers


@dataclass
class ValueColumns:
    description: str
    columns: list[ValueColumn]
    named: bool = True  # whether the file or the study says what is counted
    measure: int | None = None
    # A second reading of a series: allowed if one is the running total of the other.
    rivals: list[ValueColumn] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class UnknownColumn(Ambiguity):
    """The counts may be in any of the columns `headers`."""

    headers: Sequence[str] = ()


class NoCounts(UnknownColumn):
    """The file has no number that could be a count, and is a line list."""


def is_flag(sheet: Sheet, column: int) -> bool:
    cells = sheet.cells(column).values
    return len(cells) <= 3 and all(text_of(cell) in ("0", "1", "") for cell in cells)


def _name_for(header: str) -> str:
    """Return what to call the series in a column."""
    name = "_".join(vocabulary.words(header.replace("%", " percent ")))
    is_count = not vocabulary.is_rate(header) and not vocabulary.mentions(header, "level")
    return (is_count and vocabulary.measure_within(header)) or name


def _likeliest(sheet: Sheet, columns: Sequence[int]) -> int:
    def promise(column: int) -> tuple[bool, ...]:
        header = sheet.header[column]
        is_count = not is_flag(sheet, column) and not vocabulary.is_rate(header)
        is_plain = vocabulary.is_value(header) or "total" in header.lower()
        is_named = bool(vocabulary.measure_within(header))
        return is_count, is_named, is_plain, vocabulary.is_quantity(header)

    return max(columns, key=promise)


def ask_column(sheet: Sheet, series: str | None, columns: Sequence[int]) -> InputError:
    """`series` is None if any will do."""
    what = f"the {series or 'counts'}"
    likeliest = sheet.header[_likeliest(sheet, columns)] if columns else ""
    name = _name_for(likeliest)
    series = series or (name if name.isidentifier() else "value")
    key = f"`columns: {{{series}: NAME}}`{flag_aside(f'--column {series}=NAME')}"
    choice: dict[str, Any] = {"columns": {series: likeliest}}
    if not any(vocabulary.is_quantity(sheet.header[i]) for i in columns):
        key += ". If each row is one case, set `counts: rows`"
    if all(vocabulary.is_code(sheet.header[i]) for i in _numeric(sheet, columns)):
        choice = {"counts": "rows"}
    error = UnknownColumn(str(sheet.ambiguity(what, columns, key)), choice)
    error.headers = [sheet.header[i] for i in columns]
    return error


def find_measure_column(
    sheet: Sheet, free: Sequence[int], source: Source, wanted: WantedSeries
) -> int | None:
    """Return the column whose labels say what each row counts, if there is one."""
    headers = set(map(fold, sheet.header))
    sought = {fold(name) for name in source.columns.values()} - headers
    for i in free:
        if len(sheet.cells(i).values) > 500 or sheet.header[i] in source.part_columns:
            continue
        labels = sheet.texts(i).values
        known = {_series_named(label, wanted) for label in labels} - {None}
        called = vocabulary.mentions(sheet.header[i], "measure_column")
        beside = any(vocabulary.is_value(text) for text in sheet.header)
        counted = any(vocabulary.measure(text) for text in sheet.header) and len(known) < 2
        if sought & set(map(fold, labels)) or (known and (called or beside) and not counted):
            return i
    return None


def _series_named(text: str, wanted: WantedSeries) -> str | None:
    exact = next((name for name in wanted or () if fold(name) == fold(text)), None)
    return exact if exact and exact not in vocabulary.MEASURES else vocabulary.measure(text)


def find_values(
    sheet: Sheet,
    free: Sequence[int],
    dated: Sequence[int],
    measure: int | None,
    no_regions: bool,
    source: Source,
    wanted: WantedSeries,
) -> ValueColumns:
    if source.is_line_list:
        series = source.series or next(iter(wanted or ["cases"]))
        return ValueColumns("a line list", [ValueColumn(None, series)])
    if measure is not None:
        return _by_label(sheet, free, dated, measure, source, wanted)
    if dated:
        if source.columns:
            raise InputError(
                f"{sheet.name} has dates across its columns, so `columns` has nothing to name. "
                f"Say what the file counts with `series`{flag_aside('--series')}."
            )
        series = _unnamed_series(sheet, source, wanted, "deaths")
        columns = [ValueColumn(i, series, date=sheet.header[i]) for i in dated]
        return ValueColumns("dates across the columns", columns, bool(source.series))
    across = (
        _regions_across(sheet, free, source, wanted) if no_regions and not source.columns else None
    )
    description = "a single series" if no_regions else "a row per region and date"
    return across or _by_header(sheet, free, source, wanted, description)


def _unnamed_series(sheet: Sheet, source: Source, wanted: WantedSeries, default: str) -> str:
    if source.series:
        return source.series
    if wanted is not None and len(wanted) != 1:
        raise InputError(
            f"{sheet.name} does not say what it counts. Set `series` to one of {listing(wanted)}, "
            "or name its columns under `columns`."
        )
    return next(iter(wanted or [default]))


def _numeric(sheet: Sheet, free: Sequence[int]) -> list[int]:
    with_numbers = [i for i in free if any(map(looks_like_number, sheet.cells(i).values))]
    return [
        i for i in with_numbers if sheet.header[i] and not vocabulary.is_population(sheet.header[i])
    ]


def _by_label(
    sheet: Sheet,
    free: Sequence[int],
    dated: Sequence[int],
    measure: int,
    source: Source,
    wanted: WantedSeries,
) -> ValueColumns:
    labels = {fold(text): text for text in sheet.texts(measure).values}
    named = {fold(text): series for series, text in source.columns.items() if fold(text) in labels}
    given = {s: sheet.find(text) for s, text in source.columns.items() if fold(text) not in labels}
    labelled = set(named.values())
    for label, text in labels.items():
        series = _series_named(text, [*given, *(wanted or ())])
        if series and series in (wanted or source.columns or [series]) and series not in labelled:
            named.setdefault(label, series)
    if len(labels) == 1 and len(given) == 1:
        named = dict(zip(labels, given, strict=True))
    if not named:
        series = next(iter(wanted or given or ["counts"]))
        raise InputError(
            f"{sheet.name}: cannot tell which rows hold the {series}, by the column "
            f"{sheet.show(measure)}. Set `columns: {{{series}: LABEL}}`, or choose with `filter`."
        )
    numeric = _numeric(sheet, free) if not dated else []
    plain = [i for i in numeric if vocabulary.is_value(sheet.header[i])]
    plain = plain or [i for i in numeric if vocabulary.is_quantity(sheet.header[i])]
    values = ValueColumns(f"what is counted in '{sheet.header[measure]}'", [], measure=measure)
    for label, series in named.items():
        if not dated and series not in given and len(plain) != 1:
            raise ask_column(sheet, series, plain or free)
        columns = [
            ValueColumn(i, series, labels[label], date=sheet.header[i], label=label) for i in dated
        ]
        columns = columns or [
            ValueColumn(given.get(series, *plain[:1]), series, labels[label], label=label)
        ]
        if any(value.series == series for value in values.rivals):
            raise InputError(
                f"{sheet.name}: several labels of {sheet.show(measure)} mean {series}. Set "
                f"`columns: {{{series}: LABEL}}`."
            )
        taken = any(value.series == series for value in values.columns)
        (values.rivals if taken else values.columns).extend(columns)
    return values


def _regions_across(
    sheet: Sheet, free: Sequence[int], source: Source, wanted: WantedSeries
) -> ValueColumns | None:
    header = sheet.header
    plain = [i for i in free if _series_named(header[i], wanted)]
    split = {i: vocabulary.place_and_measure(header[i]) for i in free}
    columns = []
    for i, parts in split.items():
        if parts:
            region, measure = parts
            columns.append(ValueColumn(i, measure, header[i], region=region))
    regions_named = {fold(value.region or "") for value in columns}
    if len(regions_named) > 1 and all(split[i] for i in plain):
        chosen = [value for value in columns if wanted is None or value.series in wanted]
        uses = Counter((fold(value.region or ""), value.series) for value in chosen or columns)
        (((_, series), times),) = uses.most_common(1)
        if times > 1:
            raise ask_column(sheet, series, [i for i, x in split.items() if x and x[1] == series])
        return ValueColumns("a column per region and measure", chosen) if chosen else None
    empty = [i for i in free if header[i] and not any(sheet.cells(i).values)]
    counts = sorted({*_numeric(sheet, free), *empty})
    places = [i for i in counts if vocabulary.could_be_place(header[i])]
    # Fall River is a place too, if it stands among others.
    most_are_places = 2 * len(places) > len(counts)
    is_one_quantity = len(counts) == 1 and header[counts[0]].islower()
    # Regions hold one quantity, so shares do not stand among counts.
    is_mixed = len({"%" in header[i] for i in counts}) > 1
    if plain or not most_are_places or is_one_quantity or is_mixed:
        return None
    series = _unnamed_series(sheet, source, wanted, "deaths")
    regions = [i for i in counts if i in places or not header[i].islower()]
    columns = [ValueColumn(i, series, region=header[i]) for i in regions]
    values = ValueColumns("regions across the columns", columns, bool(source.series))
    if wanted is None and not source.series and all(header[i].islower() for i in regions):
        values.warnings.append(
            f"{sheet.name}: {listing(repr(header[i]) for i in regions)} are taken for regions. If "
            f"they are series, name them with `columns`{flag_aside('--column')}; if not, set "
            "`series`."
        )
    return values


def _by_header(
    sheet: Sheet, free: Sequence[int], source: Source, wanted: WantedSeries, description: str
) -> ValueColumns:
    def column(i: int, series: str) -> ValueColumn:
        return ValueColumn(i, series, sheet.header[i])

    values = ValueColumns(
        description, [column(sheet.find(x), n) for n, x in source.columns.items()]
    )
    sought = wanted if wanted is not None else () if source.columns else vocabulary.MEASURES
    for series in (name for name in sought if name not in source.columns):
        named = [i for i in free if _series_named(sheet.header[i], wanted) == series]
        if len(named) > 2:
            raise ask_column(sheet, series, named)
        values.columns += [column(i, series) for i in named[:1]]
        values.rivals += [column(i, series) for i in named[1:]]
    numeric = _numeric(sheet, free)
    plain = [i for i in numeric if _is_bare_count(sheet.header[i])]
    if not values.columns and not plain and len(numeric) > 1:
        values.columns = _by_longer_name(sheet, numeric, sought)
    if values.columns:
        _check_flags(sheet, [x for x in values.columns if x.series not in source.columns], plain)
        return values
    if source.series and not plain:
        plain = [i for i in numeric if fold(sheet.header[i]) == fold(source.series)] or numeric
    labels = _constant_labels(sheet, free)
    if not plain and not source.counts and _is_line_list(sheet, free, numeric):
        raise NoCounts(f"{sheet.name} has no column of counts. Set `counts: rows`.")
    if not plain and len(numeric) == 1 and not source.columns:
        title = " ".join([sheet.header[numeric[0]], *labels])
        if lone := _lone_series(sheet.header[numeric[0]], labels, wanted):
            return replace(values, columns=[ValueColumn(numeric[0], lone, title, lone=True)])
    if len(plain) != 1:
        raise ask_column(sheet, next(iter(wanted or ()), source.series), numeric or free)
    series = _unnamed_series(sheet, source, wanted, "value")
    title = " ".join([sheet.header[plain[0]], *labels])
    return replace(
        values, columns=[ValueColumn(plain[0], series, title)], named=bool(source.series)
    )


def _is_bare_count(header: str) -> bool:
    """Tell a header such as `value` or `CountValue`, which does not say what it counts."""
    words = set(vocabulary.words(header))
    is_joined = len(words) > 1 and words <= vocabulary.KINDS["value"] | vocabulary.KINDS["amount"]
    return vocabulary.is_value(header) or is_joined


def _by_longer_name(
    sheet: Sheet, numeric: Sequence[int], sought: Collection[str]
) -> list[ValueColumn]:
    """Find the measures that just one header speaks of, as `disease_cases` does."""
    named = defaultdict(list)
    for i in numeric:
        named[_name_for(sheet.header[i])].append(i)
    columns = []
    for series in vocabulary.MEASURES:
        if series in sought and len(named[series]) == 1:
            (column,) = named[series]
            columns.append(ValueColumn(column, series, sheet.header[column]))
    return columns


def _check_flags(sheet: Sheet, guessed: Sequence[ValueColumn], plain: Sequence[int]) -> None:
    """Beside a bare count, a column of 0 and 1 may only say what that counts."""
    for value in guessed:
        flag = value.column or 0
        if len(guessed) == 1 and is_flag(sheet, flag):
            amounts = [i for i, x in enumerate(sheet.header) if _is_bare_amount(x) or i in plain]
            for column in (i for i in amounts if not is_flag(sheet, i)):
                counts = sheet.header[column]
                raise Ambiguity(
                    f"{sheet.name}: '{value.title}' holds only 0 and 1, so it may be a flag, with "
                    f"the counts in '{counts}'. Set `columns: {{cases: "
                    f"{counts}}}`{flag_aside('--column')}, or `columns: {{{value.series}: "
                    f"{value.title}}}` if it is a count.",
                    {"columns": {"cases": counts}},
                )


def _is_bare_amount(header: str) -> bool:
    return fold(header) in vocabulary.KINDS["amount"]


def _is_line_list(sheet: Sheet, free: Sequence[int], numeric: Sequence[int]) -> bool:
    """Tell a file with a code for each row, and no other numbers."""

    def is_identifier(column: int) -> bool:
        is_distinct = len(sheet.cells(column).values) == len(sheet)
        return is_distinct and vocabulary.is_code(sheet.header[column])

    has_identifier = any(map(is_identifier, free))
    return has_identifier and all(map(is_identifier, numeric))


def _constant_labels(sheet: Sheet, free: Sequence[int]) -> list[str]:
    """Return the labels, such as "inpatients" or "per 100k", that stand on every row and say
    what a bare value is."""
    labels = []
    for i in free:
        header = sheet.header[i]
        if vocabulary.mentions(header, "measure_column") or vocabulary.mentions(header, "unit"):
            texts = sheet.texts(i).values
            if len(texts) == 1 and not looks_like_number(texts[0]):
                labels.append(texts[0])
    return labels


def _lone_series(header: str, labels: Sequence[str], wanted: WantedSeries) -> str | None:
    """Return what a file's only column of numbers holds.

    A study gets it only if it asks for that.
    """
    title = " ".join([header, *labels])
    refers_to_a_label = vocabulary.mentions(header, "measure_column")  # as `metric_value` does
    identifier = "_".join(vocabulary.words(" ".join(labels) if refers_to_a_label else header))
    if not identifier.isidentifier():
        return None
    names = [
        *(
            []
            if vocabulary.is_rate(header) or vocabulary.mentions(title, "level")
            else [vocabulary.measure_within(title)]
        ),
        identifier,
    ]
    return next((name for name in names if name and (wanted is None or name in wanted)), None)
