"""Finding a table's header, and whether its times run down a column or across the header."""

from episweep.core.errors import InputError, brief
from episweep.core.text import fold
from episweep.regions.files import vocabulary
from episweep.regions.files.columns.clocks import is_whole, looks_like_time
from episweep.regions.files.dates import is_serial
from episweep.regions.files.formats.cells import Table
from episweep.regions.files.numbers import looks_like_number
from episweep.study.sources import Source

_HEAD = 100  # rows searched for the header


def find_header(table: Table, source: Source) -> tuple[int, bool]:
    """Return the header's place among the rows, and whether it holds the times."""
    rows = table.head_texts(_HEAD + 5)

    def below(at: int, column: int, count: int) -> list[str]:
        following = rows[at + 1 : at + 1 + count]
        return [row[column] for row in following if column < len(row)]

    def heads_times(at: int, column: int) -> bool:
        text = rows[at][column]
        next_two = below(at, column, 2)
        if fold(text) == fold(source.date_column or "\0") or vocabulary.time_units(text):
            cells = below(at, column, 3)
            if any(looks_like_time(x) or is_serial(x) or is_whole(x) for x in cells):
                return True
        # A saved index has no name.
        named = bool(text) or column == 0
        return named and len(next_two) == 2 and all(map(looks_like_time, next_two))

    for at, row in enumerate(rows[:_HEAD]):
        times = [i for i, text in enumerate(row) if looks_like_time(text)]
        several = sum(map(bool, row)) > 1 or (len(row) > 1 and not row[0])
        if not times and (several or source.is_line_list):
            if any(heads_times(at, i) for i in range(len(row))):
                return at, False
            continue
        counts = [text for i in times for text in below(at, i, 5)]
        # One date above a table that has dates of its own is part of the title.
        next_cells = [cell for row in rows[at + 1 : at + 6] for cell in row]
        others = counts if len(times) > 1 else next_cells
        titled = len(times) == 1 and any(map(vocabulary.time_units, others))
        if (
            any(map(looks_like_number, counts))
            and not titled
            and not any(map(looks_like_time, others))
        ):
            return at, True
    raise InputError(
        f"{table.name}: found no dates, either in a column under a header or across the header. "
        f"The file starts with {brief(', '.join(rows[0]), 100)}. Give it a header row and times "
        "such as 2020-03-15 or 2020-W11, or name a column of whole numbers with `date_column`."
    )
