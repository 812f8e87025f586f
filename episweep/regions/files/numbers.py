"""Numbers as files spell them. The decimal mark is settled by all the cells together."""

import math
import re
from collections.abc import Mapping

from episweep.core.errors import InputError, brief
from episweep.regions.files.formats.cells import Cell, text_of

_MISSING = frozenset(
    {"", "-", "--", "–", "—", ".", "..", "...", "?", ":", "na", "n/a", "n.a.", "#n/a", "nan"}
    | {"<na>", "null", "none", "nd", "n.d.", "n/d", "s/d"}
)
_SUPPRESSED = re.compile(
    r"\*+|x|c|s|suppressed|[<>≤≥]=? ?\d+|\d{1,2} ?(-|–|to) ?\d{1,2}", re.IGNORECASE
)
_NINES = frozenset(1.0 - 10**n for n in range(2, 16))  # -99, -999, …
_SPACED = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}})"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE](?:-\d{{1,3}}|\+?0?\d\d?))?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}


def _clean(text: str) -> str:
    return _SPACED.sub("", text[:80].lstrip("'").rstrip("*† ").replace("−", "-"))


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def is_suppressed(cell: Cell) -> bool:
    """Tell whether a cell is a code for a value withheld.

    A small negative number is a correction.
    """
    nines = not _NINES.isdisjoint(_readings(cell).values())
    return nines or bool(_SUPPRESSED.fullmatch(text_of(cell)[:20]))


def _readings(cell: Cell) -> dict[str, float]:
    if isinstance(cell, float):
        return dict.fromkeys(_FORMS, cell) if math.isfinite(cell) else {}
    if len(cell) < 16 and cell.isascii() and cell.isdigit():  # nearly every cell
        return dict.fromkeys(_FORMS, float(cell))
    text = _clean(cell)
    readings = {}
    for decimal, thousands in (".,", ",."):
        if len(text) < 40 and _FORMS[decimal].fullmatch(text):
            readings[decimal] = float(text.replace(thousands, "").replace(decimal, "."))
    return readings


def looks_like_number(cell: Cell) -> bool:
    return bool(_readings(cell))


def rough_number(cell: Cell) -> float:
    """Read a number by either decimal mark; NaN if it is none."""
    return next(iter(_readings(cell).values()), math.nan)


def read_numbers(
    lines: Mapping[Cell, int], where: str, decimal: str | None, counts: bool = True
) -> tuple[dict[Cell, float], str | None]:
    """Return the value of each cell, and a note if the decimal mark was inferred.

    A blank is NaN, and a suppressed value is inf. Only among `counts` does a bare 1 beside 1.125
    show that the mark separates thousands.
    """
    hidden = dict.fromkeys(filter(is_suppressed, lines), math.inf)
    readings = {c: _readings(c) for c in lines if not is_missing(c) and c not in hidden}
    marks = [decimal] if decimal else list(_FORMS)
    for cell, options in readings.items():
        marks = [mark for mark in marks if mark in options]
        if not marks:
            problem = "has another decimal mark than the rest" if options else "is not a number"
            raise InputError(
                f"{where}, line {lines[cell]}: {brief(cell)} {problem}. Correct it, or leave the "
                "cell empty if the value is unknown."
            )
    note = None
    unsure = [cell for cell, options in readings.items() if len(set(options.values())) > 1]
    if unsure and len(marks) > 1:
        example = str(unsure[0])
        without_mark = [cell for cell in readings if _clean(str(cell)).isdigit()]
        bare = [readings[cell]["."] for cell in without_mark]
        used = {mark for mark in _FORMS for cell in unsure if mark in str(cell)}
        # Small counts written bare, and every larger one with a mark: it separates thousands.
        if not counts or len(used) > 1 or not bare or max(bare) >= 1000:
            raise InputError(
                f"{where}, line {lines[unsure[0]]}: {brief(example)} is ambiguous: the mark may "
                "separate decimals or thousands. Set `decimal: '.'` or `decimal: ','` (--decimal)."
            )
        marks = [mark for mark in marks if mark not in used]
        note = f"{example} read as {readings[example][marks[0]]:g} (set `decimal` if it is not)"
    values = dict.fromkeys(lines, math.nan)
    values |= {cell: options[marks[0]] for cell, options in readings.items()}
    return values | hidden, note
