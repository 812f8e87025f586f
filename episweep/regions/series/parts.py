"""The parts of a region (provinces, age bands, sexes), and rows among them that are no parts."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.errors import InputError
from episweep.core.text import fold
from episweep.regions.files import vocabulary
from episweep.regions.files.published import PartLabels, ReportRecords

_BAND = re.compile(r"\D*(\d{1,3})(?:\s*(\+)|\D{1,5}(\d{1,3}))\D*")
_EQUAL = 0.05  # a total may hold a few whose part is unknown


def label_of(part: PartLabels) -> str:
    return " ".join(filter(None, part)) or "(unnamed)"


def is_remainder(part: PartLabels) -> bool:
    """Whether it holds those whom no other part does, so that it has a row only when needed."""
    return any(map(vocabulary.is_unknown, part))


@dataclass(frozen=True)
class Parts:
    """A file's dividing columns."""

    strata: Sequence[bool]  # which are ages or sexes
    totals: Sequence[str | None] = ()  # for each, a label that the whole file shows to be the total

    @classmethod
    def of(
        cls, strata: Sequence[bool], regions: Iterable[Mapping[PartLabels, ReportRecords]]
    ) -> "Parts":
        """Find the totals from all regions together, as small ones may not show that sex 0 is
        both sexes."""
        every = [item for parts in regions for item in parts.items()] if any(strata) else []
        totals = [
            _coded_total(every, i) if is_stratum else None for i, is_stratum in enumerate(strata)
        ]
        return cls(strata, totals)

    def is_total(self, part: PartLabels) -> bool:
        return any(self._names_total(i, label) for i, label in enumerate(part))

    def _names_total(self, column: int, label: str) -> bool:
        from_birth = self.strata[column] and vocabulary.is_all_ages(label)
        return vocabulary.is_total(label) or from_birth or label in self.totals[column : column + 1]

    def members(
        self, parts: dict[PartLabels, Floats], region: str, notes: list[str], file: str
    ) -> dict[PartLabels, Floats]:
        """Return the parts to add up.

        A total beside its own parts stands for them, while it is given.
        """
        for column in range(len(self.strata)) if len(parts) > 1 else ():
            labels = dict.fromkeys(part[column] for part in parts)
            total = next((label for label in labels if self._names_total(column, label)), None)
            if total is None:
                total = self._unnamed_total(parts, column, region, notes)
            if total is not None:
                parts = _totals_only(parts, column, total)
            elif self.strata[column]:
                _check_bands(labels, f"{file}, {region}")
        return parts

    def _unnamed_total(
        self, parts: dict[PartLabels, Floats], column: int, region: str, notes: list[str]
    ) -> str | None:
        """Find an age or a sex that equals the sum of the rest, and so is their total.

        Among places that could be chance, unless the row has the region's own name, or none.
        """
        sums: dict[str, Floats] = {}
        for part, values in parts.items():
            sums[part[column]] = sums.get(part[column], 0) + np.where(
                np.isfinite(values), values, 0
            )
        largest = max(sums, key=lambda label: sums[label].sum())
        rest = np.sum(list(sums.values()), axis=0) - sums[largest]
        of_largest = [values for part, values in parts.items() if part[column] == largest]
        given = np.isfinite(of_largest).any(axis=0)
        is_like_region = fold(largest) in ("", fold(region))
        if is_like_region:
            difference = np.abs(sums[largest] - rest)[given].sum()
            equal = difference <= _EQUAL * rest[given].sum()
        else:
            equal = np.allclose(sums[largest], rest, rtol=_EQUAL)
        part_named = f"a part '{largest}'" if largest else "an unnamed part"
        if len(sums) < 3 or not rest.any() or not equal:
            if is_like_region and _EQUAL * sums[largest].sum() < rest.sum() <= sums[largest].sum():
                notes.append(
                    f"has {part_named} that is as large as all the others, and is added to them. "
                    "If it is their total, choose it or them with `filter`"
                )
            return None
        finding = f"has {part_named} that equals the sum of the others"
        if is_like_region or self.strata[column]:
            notes.append(f"{finding}, and stands for them")
            return largest
        notes.append(f"{finding}, but is added to them: rename it to Total if it is that")
        return None


def _coded_total(parts: Sequence[tuple[PartLabels, ReportRecords]], column: int) -> str | None:
    """Return a code such as 0 or T, if on every day it holds all that the others do, and little
    more."""
    labels = {part[column] for part, _ in parts}
    code = next((label for label in sorted(labels) if label.lower() in ("0", "t", "b")), None)
    if code is None or len(labels) < 3:
        return None
    reports = np.concatenate([x for _, x in parts])
    is_coded = [part[column] == code for part, _ in parts]
    coded = np.repeat(is_coded, [len(records) for _, records in parts])
    days = np.unique(reports["day"], return_inverse=True)[1]
    values = np.where(np.isfinite(reports["value"]), reports["value"], 0)
    under_code = np.bincount(days, values * coded)
    rest = np.bincount(days, values * ~coded)
    covers_every_day = np.all(under_code >= (1 - _EQUAL / 5) * rest)
    holds = covers_every_day and 0 < under_code.sum() <= 1.25 * rest.sum()
    return code if holds else None


def _totals_only(
    parts: dict[PartLabels, Floats], column: int, total: str
) -> dict[PartLabels, Floats]:
    """Return the rows labelled `total`.

    Where one has no value, the sum of its parts takes its place.
    """
    others: dict[PartLabels, list[Floats]] = {}
    for part, values in parts.items():
        if part[column] != total:
            others.setdefault((*part[:column], total, *part[column + 1 :]), []).append(values)
    totals = {part: values for part, values in parts.items() if part[column] == total}
    for part in totals.keys() & others.keys():
        given = totals[part]
        totals[part] = np.where(np.isnan(given), np.sum(others[part], axis=0), given)
    return totals


def _check_bands(labels: Collection[str], what: str) -> None:
    bands = []
    for label in labels:
        if match := _BAND.fullmatch(label):
            low, is_open, high = match.groups()
            bands.append((int(low), math.inf if is_open else int(high), label))
    bands.sort()
    for (_, end, first), (start, _, second) in pairwise(bands):
        if start < end:
            raise InputError(
                f"{what}: the bands '{first}' and '{second}' overlap, so their sum would count "
                "people twice. Keep the other bands with `filter`."
            )
