"""A table under its header, and which of its columns say where a row belongs."""

import copy
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from episweep.core.arrays import Indices, Mask
from episweep.core.errors import Ambiguity, InputError, brief, listing, suggest
from episweep.core.front_end import flag_aside
from episweep.core.text import fold
from episweep.regions.files import vocabulary
from episweep.regions.files.formats.cells import Cell, Table, text_of
from episweep.regions.files.formats.coded import Coded, T, zipped
from episweep.regions.files.numbers import looks_like_number


def plain_code(name: str) -> str:
    """Spreadsheets drop the zero of `01`."""
    return fold(name).lstrip("0") or "0" if name.isdigit() else fold(name)


class Sheet:
    def __init__(self, table: Table, header_at: int) -> None:
        self.table = table
        self.name = table.name
        self.header_line, cells = table.row(header_at)
        self.header = [text_of(cell) for cell in cells]
        self.rows: Indices = np.arange(header_at + 1, len(table), dtype=np.int32)  # those kept
        self._cells: dict[int, Coded[Cell]] = {}
        self._texts: dict[int, Coded[str]] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def cells(self, column: int) -> Coded[Cell]:
        if column >= len(self.table.columns):
            return Coded[Cell].repeat("", len(self))
        if column not in self._cells:
            self._cells[column] = self.table.columns[column].take(self.rows)
        return self._cells[column]

    def texts(self, column: int) -> Coded[str]:
        if column not in self._texts:
            self._texts[column] = self.cells(column).map(text_of)
        return self._texts[column]

    def head(self, column: int, rows: int) -> list[str]:
        """Return the first texts, without a look at the others."""
        if column >= len(self.table.columns):
            return [""] * min(rows, len(self))
        return [text_of(self.table.columns[column][row]) for row in self.rows[:rows]]

    def folded(self, column: int) -> Coded[str]:
        return self.texts(column).map(fold)

    def lines(self) -> Indices:
        return self.table.lines[self.rows]

    def first_lines(self, column: Coded[T]) -> dict[T, int]:
        """Return the line on which each distinct value first stands."""
        lines = self.table.lines[self.rows[column.firsts]]
        return dict(zip(column.values, lines.tolist(), strict=True))

    def find(self, name: str) -> int:
        columns = [i for i, text in enumerate(self.header) if text == name]
        columns = columns or [i for i, text in enumerate(self.header) if fold(text) == fold(name)]
        if len(columns) > 1:
            raise InputError(f"{self.name} has {len(columns)} columns named '{name}'. Rename one.")
        if not columns:
            remedy = suggest(name, filter(None, self.header))
            raise InputError(f"{self.name} has no column '{name}'. {remedy}")
        return columns[0]

    def ambiguity(self, what: str, columns: Sequence[int], key: str) -> Ambiguity:
        """If `key` begins with a key that names a column, suggest the first that varies."""
        named = re.match(r"`(\w+_column)`", key)
        varying = [i for i in columns if len(self.cells(i).values) > 2] or columns
        likeliest = {named[1]: self.header[varying[0]]} if named and columns else {}
        names = listing(f"'{self.header[i]}'" for i in columns)
        return Ambiguity(
            f"{self.name}: cannot tell which column holds {what}: {names}. Set {key}.", likeliest
        )

    def show(self, column: int) -> str:
        """Return a column's name and its commonest values, for a message."""
        values = [brief(text, 30) for text in self.texts(column).commonest()]
        return f"'{self.header[column]}' ({listing(values, 8)})"

    def keep(self, wanted: Mask) -> None:
        if not wanted.all():
            self.rows = self.rows[wanted]
            self._cells = {}
            self._texts = {}

    def only(self, wanted: Mask) -> "Sheet":
        """Return a copy with those rows."""
        other = copy.copy(self)
        other.keep(wanted)
        return other

    def filter(self, choices: Mapping[str, Sequence[str]]) -> list[int]:
        """Keep the rows that have one of the given values in each column. Returns those columns."""
        columns = [self.find(name) for name in choices]
        for column, values in zip(columns, choices.values(), strict=True):
            texts = self.texts(column)
            # Folding would make the bands 0-4 and 0.4 one, so an exact match comes first.
            known = dict.fromkeys(texts.values)
            chosen = set[str]()
            for value in values:
                same = {value} & known.keys()
                same = same or {text for text in known if plain_code(text) == plain_code(value)}
                if not same:
                    raise InputError(
                        f"{self.name}: no row that is left has {brief(value)} under "
                        f"'{self.header[column]}', as `filter` asks. {suggest(value, known)}"
                    )
                chosen |= same
            self.keep(texts.where(chosen.__contains__))
        return columns

    def check_widths(self) -> None:
        """A row with too many cells has shifted, and its values are in the wrong columns."""
        width = max(i for i, text in enumerate(self.header) if text) + 1
        lengths = self.table.lengths[self.rows]
        usual = max([len(self.header), *np.sort(lengths)[len(lengths) // 2 :][:1]])
        shifted = lengths > usual + (usual > width)
        for column in range(width, len(self.table.columns)):
            shifted |= self.cells(column).where(lambda cell: cell != "")
        for row in np.flatnonzero(shifted)[:1]:
            raise InputError(
                f"{self.name}, line {self.lines()[row]}: {lengths[row]} cells under {width} "
                "headers. Name every column, and put quotes around a name or number that holds "
                "the separator."
            )


@dataclass
class Places:
    """The region column, columns that name the same regions, and columns that divide them."""

    column: int | None
    synonyms: list[int] = field(default_factory=list)
    parts: list[int] = field(default_factory=list)
    by_study: bool = False  # only the study's regions show that the column holds them

    def strata(self, sheet: Sheet) -> list[bool]:
        return [vocabulary.is_stratum(sheet.header[i]) for i in self.parts]


def find_places(
    sheet: Sheet, free: Sequence[int], region: str | None, parts: Sequence[str] = ()
) -> Places:
    given = {sheet.find(name) for name in parts}
    levels = {i: vocabulary.place_level(sheet.header[i]) for i in free if i not in given}
    places = {i: level for i, level in levels.items() if level is not None}
    # What one of OpenStreetMap's levels means differs by country, so none is chosen unasked.
    plain = {i: x for i, x in places.items() if not fold(sheet.header[i]).startswith("osm ")}
    column = sheet.find(region) if region else _choose(sheet, plain)
    named = [
        i for i in free if i != column and (i in places or vocabulary.is_code(sheet.header[i]))
    ]
    level_of_region = places.get(column, 0) if column is not None else 0
    finer = [i for i in named if places.get(i, 0) > level_of_region]
    strata = [i for i in free if i != column and vocabulary.is_stratum(sheet.header[i])]
    same = []
    if column is not None:
        same = [i for i in named if i not in finer and _same(sheet, column, i)]
    dividing = dict.fromkeys([*map(sheet.find, parts), *finer, *strata])
    return Places(column, same, list(dividing))


def _choose(sheet: Sheet, places: dict[int, int]) -> int | None:
    values = {i: set(sheet.folded(i).values) - {""} for i in places}
    places = {i: level for i, level in places.items() if values[i] - {"x"}}  # X: none
    if not places:
        return None
    # One country above its regions says nothing; above provinces it is the region they add up to.
    varying = {i for i in places if len(values[i]) > 1}
    if any(places[i] == 1 for i in varying):
        places = {i: level for i, level in places.items() if level or i in varying}
    largest = [i for i, level in places.items() if level == min(places.values())]

    def is_code(column: int) -> tuple[bool, bool]:
        is_numeric = all(map(looks_like_number, values[column]))
        return is_numeric, vocabulary.is_code(sheet.header[column])

    largest.sort(key=is_code)  # names come first
    rivals = [i for i in largest[1:] if not vocabulary.is_code(sheet.header[i])]
    rivals = [i for i in rivals if not _same(sheet, largest[0], i)]
    if rivals:
        raise sheet.ambiguity(
            "the regions", [largest[0], *rivals], f"`region_column`{flag_aside('--region-column')}"
        )
    return largest[0]


def _same(sheet: Sheet, first: int, second: int) -> bool:
    """Whether two columns name the same things, one to one."""
    both = zipped([sheet.folded(first), sheet.folded(second)], len(sheet))
    pairs = [(a, b) for a, b in both.values if a and b]
    firsts = {a for a, _ in pairs}
    seconds = {b for _, b in pairs}
    return len(pairs) == len(firsts) == len(seconds)


def synonyms(sheet: Sheet, places: Places) -> dict[str, dict[str, str]]:
    """Return for each folded region name its other names, by folded column name."""
    names: dict[str, dict[str, str]] = {}
    for i in places.synonyms if places.column is not None else ():
        for region, other in zipped(
            [sheet.texts(places.column or 0), sheet.texts(i)], len(sheet)
        ).values:
            if region and other:
                names.setdefault(fold(region), {})[fold(sheet.header[i])] = other
    return names
