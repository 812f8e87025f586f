"""Finding a model's strata among the labels of a file."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache

from episweep.core.errors import InputError, listing
from episweep.core.text import fold
from episweep.regions.files import vocabulary
from episweep.regions.files.formats.cells import Table, text_of
from episweep.regions.files.reshaping import melted
from episweep.regions.files.rows import PartLabels
from episweep.study.model.strata import Shapes
from episweep.study.sources import Source

WantedLabels = Sequence[tuple[str, tuple[str, ...], str]]  # a stratum, its labels, and one of them
_HEAD = 20  # rows searched for a header
_INTERVAL = re.compile(
    r"(?P<opens>[\[(]) ?(?P<low>\d{1,3}) ?[,;] ?(?P<high>\d{1,3}|\+?inf|∞) ?(?P<closes>[\])\[])",
    re.I,
)


def key_of(label: str) -> str:
    """The same for `05-14` and `5 - 14`, but not for `80` and `80+`."""
    pieces = re.findall(r"\d+|[+<>≤≥]|[^\W\d_]+", unicodedata.normalize("NFKC", label))
    return " ".join(str(int(x)) if x.isdecimal() else fold(x) or x for x in pieces) or label


def _interval_key(label: str) -> str | None:
    """R's `[0,15)` has the key of `0-14`, and `[65,Inf)` that of `65+`."""
    match = _INTERVAL.fullmatch(label)
    if not match:
        return None
    low = int(match["low"]) + (match["opens"] == "(")
    if not match["high"].isdecimal():
        return f"{low} +"
    return f"{low} {int(match['high']) - (match['closes'] != ']')}"


@lru_cache(maxsize=32)
def positions(labels: tuple[str, ...]) -> dict[str, int]:
    """Each label's position, under its own spelling and under its key if no other has that."""
    keys = list(map(key_of, labels))
    loose = {key: i for i, key in enumerate(keys) if keys.count(key) == 1}
    # R's data frames turn the header `5-14` into `X5.14`.
    in_r = ["X" * (not x[:1].isalpha()) + re.sub(r"\W", ".", x) for x in labels]
    loose = {name: i for i, name in enumerate(in_r) if in_r.count(name) == 1} | loose
    loose = {key: i for i, x in enumerate(labels) if (key := _interval_key(x))} | loose
    return loose | {label: i for i, label in enumerate(labels)}


def position(text: str, known: Mapping[str, int]) -> int | None:
    return known.get(text, known.get(_interval_key(text) or text, known.get(key_of(text))))


def columns_for(table: Table, labels: tuple[str, ...]) -> tuple[int, list[int]] | None:
    """If a header has a column for each label: its place among the rows, and those columns."""
    known = positions(labels)
    for at, (_, row) in enumerate(table.head(_HEAD)):
        places = [position(text_of(cell), known) for cell in row]
        if all(places.count(i) == 1 for i in range(len(labels))):
            return at, [places.index(i) for i in range(len(labels))]
        if sum(cell != "" for cell in row) >= max(len(labels), 2):
            break  # this is the header, and the counts below it may look like labels
    return None


def part_columns(table: Table, source: Source, strata: Collection[str]) -> list[str]:
    """Those that the study names, or else the columns that are named as the strata are."""
    named = set(map(fold, strata)) - {fold(source.region_column or "")}
    rows = (map(text_of, row) for _, row in table.head(_HEAD) if len(row) > 2)
    found = ([text for text in row if fold(text) in named] for row in rows)
    names = source.part_columns or next(filter(None, found), [])
    if len(strata) > len(set(strata)):  # a contact matrix
        return sorted(names, key=vocabulary.side_of_contact)
    return names


def as_rows(table: Table, name: str, stratum: str, labels: tuple[str, ...]) -> Table:
    """If the series `name` has a column for each label, the table with a row for each instead."""
    found = columns_for(table, labels)
    if found is None:
        return table
    at, columns = found
    header = table.row(at)[1]
    others = [text_of(cell) for i, cell in enumerate(header) if i not in columns]
    if set(map(fold, others)) & {fold(name), fold(stratum)}:
        return table
    return melted(table, at, columns, {stratum: labels}, name)


def wanted_for(cell: str, shapes: Shapes) -> WantedLabels:
    return [(dim, tuple(shapes.labels(dim)), x) for dim, x in shapes.labels_of(cell).items()]


def parts_with(parts: Collection[PartLabels], wanted: WantedLabels, where: str) -> set[PartLabels]:
    """Those of a file's parts that have the wanted label of each stratum."""
    chosen = set(parts)
    free = list(range(len(next(iter(parts), ()))))
    for stratum, labels, label in wanted:
        known = positions(labels)
        texts = {column: sorted({part[column] for part in parts}) for column in free}
        places = {c: {text: position(text, known) for text in own} for c, own in texts.items()}
        column = max(free, key=lambda c: len(set(places[c].values()) - {None}), default=None)
        if column is None:
            raise InputError(
                f"{where} is not divided by {stratum}. Name the column of its labels with "
                "`part_columns`, or add up the strata in the model."
            )
        if known[label] not in places[column].values():
            raise InputError(
                f"{where} has no rows for {stratum} '{label}'. Its labels are "
                f"{listing(texts[column], 20)}: use those in `strata`, or check `part_columns`."
            )
        chosen = {part for part in chosen if places[column][part[column]] == known[label]}
        free.remove(column)
    return chosen
