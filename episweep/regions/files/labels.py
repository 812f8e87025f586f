"""Finding a model's strata among the labels of a file."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache

from episweep.core.errors import InputError, listing
from episweep.core.text import fold
from episweep.regions.files import vocabulary
from episweep.regions.files.formats.cells import Table, text_of
from episweep.regions.files.published import PartLabels
from episweep.regions.files.reshaping import melted
from episweep.study.model.strata import Shapes
from episweep.study.sources import Source

WantedLabels = Sequence[tuple[str, tuple[str, ...], str]]  # a stratum, its labels, and one of them
_HEAD = 20  # rows searched for a header
_INTERVAL = re.compile(
    r"(?P<opens>[\[(]) ?(?P<low>\d{1,3}) ?[,;] ?(?P<high>\d{1,3}|\+?inf|∞) ?(?P<closes>[\])\[])",
    re.I,
)


def key_of(label: str) -> str:
    """Return a key that is the same for `05-14` and `5 - 14`, but not for `80` and `80+`."""
    pieces = re.findall(r"\d+|[+<>≤≥]|[^\W\d_]+", unicodedata.normalize("NFKC", label))
    plain = [str(int(piece)) if piece.isdecimal() else fold(piece) or piece for piece in pieces]
    return " ".join(plain) or label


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
    """Return each label's position, under its own spelling and under its key if no other has
    that."""
    keys = list(map(key_of, labels))
    loose = {key: i for i, key in enumerate(keys) if keys.count(key) == 1}
    in_r = list(map(_as_r_name, labels))
    loose = {name: i for i, name in enumerate(in_r) if in_r.count(name) == 1} | loose
    intervals = {_interval_key(label): i for i, label in enumerate(labels)}
    loose = {key: i for key, i in intervals.items() if key} | loose
    return loose | {label: i for i, label in enumerate(labels)}


def _as_r_name(label: str) -> str:
    """R's data frames turn the header `5-14` into `X5.14`."""
    name = re.sub(r"\W", ".", label)
    return name if label[:1].isalpha() else f"X{name}"


def position(text: str, known: Mapping[str, int]) -> int | None:
    return known.get(text, known.get(_interval_key(text) or text, known.get(key_of(text))))


def columns_for(table: Table, labels: tuple[str, ...]) -> tuple[int, list[int]] | None:
    """Find a header with a column for each label.

    Return its place among the rows, and those columns.
    """
    known = positions(labels)
    for at, (_, row) in enumerate(table.head(_HEAD)):
        places = [position(text_of(cell), known) for cell in row]
        each_once = all(places.count(i) == 1 for i in range(len(labels)))
        if each_once:
            return at, [places.index(i) for i in range(len(labels))]
        filled = len(row) - row.count("")
        if filled >= max(len(labels), 2):
            break  # this is the header, and the counts below it may look like labels
    return None


def part_columns(table: Table, source: Source, strata: Collection[str]) -> list[str]:
    """Return the columns that the study names, or else those that are named as the strata are."""
    named = set(map(fold, strata)) - {fold(source.region_column or "")}
    rows = (map(text_of, row) for _, row in table.head(_HEAD) if len(row) > 2)
    matching = ([text for text in row if fold(text) in named] for row in rows)
    names = source.part_columns or next(filter(None, matching), [])
    if len(strata) > len(set(strata)):  # a contact matrix
        return sorted(names, key=vocabulary.side_of_contact)
    return names


def as_rows(table: Table, name: str, stratum: str, labels: tuple[str, ...]) -> Table:
    """Return the table with a row for each label, if the series `name` has a column for each."""
    header_and_columns = columns_for(table, labels)
    if header_and_columns is None:
        return table
    at, columns = header_and_columns
    header = table.row(at)[1]
    others = [text_of(cell) for i, cell in enumerate(header) if i not in columns]
    if set(map(fold, others)) & {fold(name), fold(stratum)}:
        return table
    return melted(table, at, columns, {stratum: labels}, name)


def wanted_for(cell: str, shapes: Shapes) -> WantedLabels:
    return [(dim, tuple(shapes.labels(dim)), x) for dim, x in shapes.labels_of(cell).items()]


def parts_with(parts: Collection[PartLabels], wanted: WantedLabels, where: str) -> set[PartLabels]:
    """Return those of a file's parts that have the wanted label of each stratum."""
    chosen = set(parts)
    free = list(range(len(next(iter(parts), ()))))
    for stratum, labels, label in wanted:
        known = positions(labels)
        texts = {}
        places = {}
        matches = {}
        for i in free:
            texts[i] = sorted({part[i] for part in parts})
            places[i] = {text: position(text, known) for text in texts[i]}
            matches[i] = len(set(places[i].values()) - {None})
        column = max(free, key=matches.__getitem__, default=None)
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
        spellings = {text for text, place in places[column].items() if place == known[label]}
        chosen = {part for part in chosen if part[column] in spellings}
        free.remove(column)
    return chosen
