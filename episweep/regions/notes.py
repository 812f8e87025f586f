"""Remarks on the data that concern only some days or regions."""

from collections.abc import Collection, Iterable
from typing import Self


class Note(str):
    """A remark that is made only if one of its days, and of its regions, is in use."""

    days: Collection[int] = ()  # ordinals
    regions: Collection[str] = ()  # folded names; none stands for all

    @classmethod
    def on(cls, days: Iterable[int], text: str, regions: Iterable[str] = ()) -> Self:
        note = cls(text)
        note.days = frozenset(map(int, days))
        note.regions = frozenset(regions)
        return note


def in_use(notes: Iterable[str], days: range, regions: Collection[str] = ()) -> list[str]:
    """Return the notes that concern these days and regions, each once."""

    def concerns_them(note: str) -> bool:
        if not isinstance(note, Note):
            return True
        is_elsewhere = regions and note.regions and set(note.regions).isdisjoint(regions)
        return not is_elsewhere and any(day in days for day in note.days)

    return list(dict.fromkeys(map(str, filter(concerns_them, notes))))
