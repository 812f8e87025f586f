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
from episweep.regions.files.reshaping import DELAY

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
        """Return a row for each column; the dates across a header are one."""
        rows = []
        has_dates_across = False
        for i, (role, why) in sorted(self.reasons.items()):
            title = self.sheet.header[i]
            if role == "value" and not self.clock.columns:
                if has_dates_across:
                    continue
                has_dates_across = True
                title += " …"
            if title or role != "not read":
                rows.append({"column": title, "role": role, "why": why})
        return rows

    def settled(self) -> dict[str, str]:
        """Return the keys that name the columns of the regions and the versions."""
        columns = {"region_column": self.places.column, "version_column": self.version}
        titles = {key: self.sheet.header[i] for key, i in columns.items() if i is not None}
        return {key: title for key, title in titles.items() if title and title != DELAY}

    def series_numbers(self) -> Indices:
        """Return for each row a number for its region and part."""
        named = [i for i in (self.places.column, *self.places.parts) if i is not None]
        return groups(map(self.sheet.folded, named), len(self.sheet))
