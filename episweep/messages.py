"""Notes and warnings for the user. They go through `logging`, under the name `episweep`."""

import logging
from collections.abc import Mapping, Sequence

from episweep.errors import listing

log = logging.getLogger("episweep")
verdict_log = log.getChild("verdict")  # on a finished run; the command prints these under its table

_MOST_LINES = 25


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def size_text(size: float) -> str:
    units = ["B", "kB", "MB", "GB", "TB", "PB"]
    power = min(len(units) - 1, (len(str(int(size))) - 1) // 3)
    return f"{size / 1000**power:,.{int(power > 0 and size < 1000**power * 100)}f} {units[power]}"


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.{int(seconds < 10)}f} s"


def by_text(notes: Mapping[str, Sequence[str]]) -> list[str]:
    """One line for each distinct note, with the regions that it concerns."""
    regions: dict[str, list[str]] = {}
    for region, texts in notes.items():
        for text in texts:
            regions.setdefault(text, []).append(region)
    return [f"{listing(codes, 8)}: {text}" for text, codes in regions.items()]


def warn_by_region(notes: Mapping[str, Sequence[str]]) -> None:
    lines = sorted(by_text(notes), key=lambda line: "missing" not in line)
    for line in lines[:_MOST_LINES]:
        log.warning("%s", line)
    if len(lines) > _MOST_LINES:
        log.warning("There are %d more such notes on the data.", len(lines) - _MOST_LINES)
