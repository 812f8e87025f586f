"""The role of each column of a table, and the reason for it.

A column is time, version, region, part, measure or value; or it is not read.
"""

from dataclasses import dataclass, field
from typing import Literal

from episweep.core.arrays import Indices
from episweep.core.errors import InputError
from episweep.regions.files.columns.clocks import Clock
from episweep.regions.files.columns.sheet import Places, Sheet
from episweep.regions.files.columns.values import ValueColumns
from episweep.regions.files.columns.week_starts import Dating
from episweep.regions.files.formats.coded import groups

Role = Literal["time", "version", "region", "part", "measure", "value", "filter", "not read"]


@dataclass
class Roles:
    sheet: Sheet
    clock: Clock
    version: int | None
    places: Places
    values: ValueColumns
    reasons: dict[int, tuple[Role, str]]
    dating: Dating
    warnings: list[str] = field(default_factory=list)
    # Set if rows that differ in an unknown column have equal values: copies, unless they are added.
    if_added: InputError | None = None

    def explain(self) -> list[dict[str, str]]:
        """A row for each column; the dates across a header are one."""
        shown = {
            i: x
            for i, x in sorted(self.reasons.items())
            if self.sheet.header[i] or x[0] != "not read"
        }
        dated = [i for i in shown if not self.clock.columns and shown[i][0] == "value"]
        return [
            {
                "column": self.sheet.header[i] + (" …" if i in dated else ""),
                "role": role,
                "why": why,
            }
            for i, (role, why) in shown.items()
            if i not in dated[1:]
        ]

    def series_numbers(self) -> Indices:
        """For each row, a number for its region and part."""
        named = [i for i in (self.places.column, *self.places.parts) if i is not None]
        return groups(map(self.sheet.folded, named), len(self.sheet))
