"""Which regions go into a sum, and how they are added."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.errors import listing
from episweep.core.front_end import option
from episweep.cube.accepted import Accepted
from episweep.ensembles.addable import unit_of
from episweep.regions.observations import MISSING
from episweep.regions.wholes import containing_regions, overlapping
from episweep.storage.reader import Reader
from episweep.study.regions import population_of


@dataclass(frozen=True)
class Division:
    parts: list[str]
    warnings: list[str]
    defined: bool  # False if a part is missing, two parts overlap, or it cannot be added
    weights: Mapping[str, float] = field(default_factory=dict)  # for a rate; counts have 1

    @property
    def has_sum(self) -> bool:
        return self.defined and len(self.parts) > 1

    def total(self, by_region: Mapping[str, Any]) -> Any:
        """Return the sum of the parts' numbers or arrays; of a rate, their weighted mean."""
        if not self.defined:
            return math.nan
        return sum(self.weights.get(code, 1) * by_region[code] for code in self.parts)

    def total_by_member(self, by_region: Mapping[str, Floats]) -> Floats:
        """Add members, which lie along the last axis: as many as the smallest part has."""
        count = min(by_region[code].shape[-1] for code in self.parts)
        shortened = {code: by_region[code][..., :count] for code in self.parts}
        return np.asarray(self.total(shortened))


def divide(sets: Sequence[Accepted], chosen: bool, outcome: str = "projected") -> Division:
    """`chosen` says that the user has named the regions."""
    reader = sets[0].reader
    cubes = [accepted.cube for accepted in sets]
    division = divide_regions(reader, [cube.code for cube in cubes], chosen)
    match unit_of(cubes, outcome, reader.ratios):
        case "people":
            return division
        case "per head":
            people = {x.code: population_of(x.region) for x in cubes if x.code in division.parts}
            everyone = sum(people.values())
            return replace(division, weights={code: x / everyone for code, x in people.items()})
    name = reader.study.projected if outcome == "projected" else outcome
    why = f"There is no sum: {name} is not a number of people on one day, so it cannot be added."
    return Division(division.parts, [why], False)


def divide_regions(reader: Reader, codes: Sequence[str], chosen: bool) -> Division:
    """Choose the regions to add. One that contains another is left out."""
    study = reader.study
    wholes = containing_regions(study, reader.totals)
    parts = [code for code in codes if code not in wholes]
    if twice := overlapping(study, parts):
        return Division(parts, [f"There is no sum: {listing(twice)} overlap."], False)
    listed = [] if chosen else [region.code for region in study.regions]
    absent = [code for code in listed if code not in wholes and code not in codes]
    missing = [x for x in absent if reader.manifest.skipped.get(x, "").startswith(MISSING)]
    if missing:
        remedy = f"Name the others with {option('--regions')} to sum them alone."
        why = f"The sum is missing because {listing(missing)} is. {remedy}"
        return Division(parts, [why], False)
    warnings = [f"The sum leaves out {listing(absent, 5)}."] if absent else []
    warnings += [
        f"{code} is the total of other regions, to judge by its series and population, so it "
        "is not added to them. Say so with `whole: true`, or deny it with `whole: false`."
        for code in reader.totals
        if code in codes and parts
    ]
    people = {x.code: x.population or 0 for x in study.regions if x.code in parts}
    return Division(parts, warnings + _about_largest(people), bool(parts))


def _about_largest(people: Mapping[str, int]) -> list[str]:
    """Warn of a total that the series did not show.

    Each level of parts holds its people once more.
    """
    if len(people) < 3:
        return []
    largest, second = sorted(people, key=lambda code: -people[code])[:2]
    levels = (sum(people.values()) - people[largest]) / max(people[largest], 1)
    stands_out = people[largest] > 1.2 * people[second] and len(people) > 5
    several = round(levels) in (2, 3) and stands_out
    if not (round(levels) == 1 or several) or abs(levels - round(levels)) > 0.01:
        return []
    share = {1: "as", 2: "half as", 3: "a third as"}[round(levels)]
    return [
        f"{largest} has {share} many people as the others together. If it is their total, the sum "
        "counts everyone twice or more: give each total `whole: true`, or name the others with "
        f"{option('--regions')}."
    ]
