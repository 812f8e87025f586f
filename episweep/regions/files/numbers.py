"""Numbers as files spell them. The decimal mark is settled by all the cells together."""

import math
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

from episweep.core.errors import InputError, brief
from episweep.core.front_end import flag_aside
from episweep.regions.files.formats.cells import Cell, text_of

_MISSING = frozenset(
    {"", "-", "--", "–", "—", ".", "..", "...", "?", ":", "na", "n/a", "n.a.", "#n/a", "nan"}
    | {"<na>", "null", "none", "nd", "n.d.", "n/d", "s/d"}
)
_SUPPRESSED = re.compile(r"\*+|x|c|s|suppressed|<? ?(lod|loq|mdl)", re.IGNORECASE)
_BEYOND = re.compile(r"(<=|>=|[<>≤≥]) ?(\d[\d.,]*(?:[eE][+-]?\d+)?|[.,]\d+)")
_BETWEEN = re.compile(r"(\d{1,2}) ?(?:-|–|to) ?(\d{1,2})", re.IGNORECASE)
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


class Interval(NamedTuple):
    """Where a censored value lies. An end may be left out, as 5 is by `<5`."""

    low: float
    high: float
    excludes_low: bool = False
    excludes_high: bool = False


Chooser = Callable[[Interval], float]


class Numbers(NamedTuple):
    values: dict[Cell, float]  # NaN for a blank, and inf for a value that is suppressed or censored
    intervals: dict[Cell, Interval]  # of those that are censored
    mark: str  # the decimal one
    note: str | None  # if that was inferred


def _clean(text: str) -> str:
    return _SPACED.sub("", text[:80].lstrip("'").rstrip("*† ").replace("−", "-"))


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def is_suppressed(cell: Cell) -> bool:
    """Tell whether a cell is a code for a value withheld.

    A small negative number is a correction.
    """
    nines = not _NINES.isdisjoint(_readings(cell).values())
    return nines or bool(_SUPPRESSED.fullmatch(text_of(cell)[:20]) or bounds_in(cell))


def bounds_in(cell: Cell) -> list[str]:
    """Return the numbers in a censored value, such as `<5` or `1-4`; none for any other cell."""
    text = text_of(cell)[:20]
    if match := _BETWEEN.fullmatch(text):
        return list(match.groups())
    match = _BEYOND.fullmatch(text)
    return [match[2]] if match else []


def _interval(cell: Cell, numbers: Mapping[Cell, float], shows_zeros: bool) -> Interval:
    """Where a file shows its zeros, `<5` is no zero."""
    bounds = [numbers[text] for text in bounds_in(cell)]
    if len(bounds) == 2:
        return Interval(min(bounds), max(bounds))
    text = text_of(cell)
    is_strict = text[0] in "<>" and text[1] != "="
    if text[0] in ">≥":
        return Interval(bounds[0], math.inf, excludes_low=is_strict)
    return Interval(0, bounds[0], excludes_low=shows_zeros, excludes_high=is_strict)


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
) -> Numbers:
    """Read each cell, given the line on which it first stands.

    Only among `counts` does a bare 1 beside 1.125 show that the mark separates thousands.
    """
    hidden = dict.fromkeys(filter(is_suppressed, lines), math.inf)
    readings = {c: _readings(c) for c in lines if not is_missing(c) and c not in hidden}
    plain = list(readings)
    bounds: dict[Cell, int] = {text: lines[cell] for cell in hidden for text in bounds_in(cell)}
    readings |= {text: _readings(text) for text in bounds}
    lines = bounds | dict(lines)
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
                "separate decimals or thousands. Set `decimal: '.'` or `decimal: "
                f"','`{flag_aside('--decimal')}."
            )
        marks = [mark for mark in marks if mark not in used]
        note = f"{example} read as {readings[example][marks[0]]:g} (set `decimal` if it is not)"
    values = dict.fromkeys(lines, math.nan)
    values |= {cell: options[marks[0]] for cell, options in readings.items()}
    shows_zeros = any(values[cell] == 0 for cell in plain)
    intervals = {cell: _interval(cell, values, shows_zeros) for cell in hidden if bounds_in(cell)}
    return Numbers(values | hidden, intervals, marks[0], note)
