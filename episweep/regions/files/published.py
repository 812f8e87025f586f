"""A file's reports in all their versions, and what those said on any day."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Days, Floats, Indices, Mask
from episweep.regions.files.formats.coded import first_rows, groups

# One cell of a file. `day` is an ordinal. `value` is NaN for a blank and inf for a suppressed
# value. `row` is equal for rows that are equal in every cell.
REPORT = np.dtype([("day", "i8"), ("value", "f8"), ("line", "i4"), ("row", "i8")])
ReportRecords = NDArray[np.void]
# A label for each dividing column; empty where a region is not divided.
PartLabels = tuple[str, ...]
ByRegion = dict[str, dict[PartLabels, ReportRecords]]  # by folded region name

_RECENT_DAYS = 70
_FEWEST_LATE = 3  # counts that have grown; one or two may be corrected typing errors


class Entries(NamedTuple):
    """What each version says of each count, in order of the count and then of the version."""

    counts: Indices  # a number for each region, part and day
    versions: Days
    values: Floats
    delays: Days  # from the count's day to the version

    @property
    def is_repeat(self) -> Mask:
        """Mark the entries whose count has an earlier one."""
        return np.asarray(np.diff(self.counts, prepend=-1) == 0)

    @property
    def is_recent(self) -> Mask:
        return np.asarray(self.delays <= self.delays.min(initial=2**40) + _RECENT_DAYS)


@dataclass(frozen=True)
class Published:
    """Every version of some reports, as arrays of equal length."""

    series: Indices  # a number for each region and part
    versions: Days
    reports: ReportRecords
    places: dict[int, tuple[str, PartLabels]]  # the region and the part behind each number
    is_additive: bool = False  # each row adds to its count, and does not replace it

    def latest(self, until: int | None = None) -> ByRegion:
        """Return the reports that were in force on the day `until`."""
        series = self.series
        versions = self.versions
        records = self.reports
        if until is not None:
            known = versions <= until
            series = series[known]
            versions = versions[known]
            records = records[known]
        in_force = np.ones(len(series), dtype=bool)
        if versions.any() and not self.is_additive:
            in_force = _last_published(series, records["day"], versions)
        reports = ByRegion()
        for members in _grouped(series, in_force):
            region, part = self.places[series[members[0]]]
            reports.setdefault(region, {})[part] = records[members]
        return reports

    @cached_property
    def entries(self) -> Entries:
        known = np.flatnonzero(np.isfinite(self.reports["value"]))
        days = self.reports["day"][known]
        counts = groups([self.series[known], days - days.min(initial=2**40)], len(known))
        versions = self.versions[known]
        order = np.lexsort((versions, counts))
        counts = counts[order]
        versions = versions[order]
        is_first = (np.diff(counts, prepend=-1) != 0) | (np.diff(versions, prepend=-1) != 0)
        values = np.bincount(np.cumsum(is_first) - 1, self.reports["value"][known][order])
        delays = (versions - days[order])[is_first]
        return Entries(counts[is_first], versions[is_first], np.asarray(values, float), delays)

    def revisions(self) -> tuple[Days, Floats]:
        """Return the day and the size of each change to a recent count.

        Those to old ones are mostly restatements.
        """
        entries = self.entries
        changes = entries.values if self.is_additive else np.diff(entries.values, prepend=0)
        is_change = entries.is_repeat & entries.is_recent & (changes != 0)
        return entries.versions[is_change], changes[is_change]

    @property
    def shows_late_reports(self) -> bool:
        """Whether counts grow after they are published, other than by one restatement."""
        days, changes = self.revisions()
        rises = np.count_nonzero(changes > 0)
        counts = np.count_nonzero(~self.entries.is_repeat & self.entries.is_recent)
        is_restatement = len(np.unique(days)) == 1 and 2 * len(changes) > counts
        return bool(rises >= _FEWEST_LATE and 2 * rises > len(changes) and not is_restatement)


def _last_published(series: Indices, days: Days, versions: Days) -> Mask:
    """Mark each count's latest reports. A version may hold only what has changed."""
    counts = groups([series, days - days.min()], len(days))
    latest = np.zeros(counts.max() + 1, np.int64)
    np.maximum.at(latest, counts, versions)
    return np.asarray(versions == latest[counts])


def _grouped(numbers: Indices, chosen: Mask) -> list[Indices]:
    """Return the chosen places of equal numbers, with the groups in order of appearance."""
    places = np.flatnonzero(chosen)
    places = places[np.argsort(numbers[places], kind="stable")]
    if not len(places):
        return []
    starts = np.flatnonzero(np.diff(numbers[places])) + 1
    firsts = first_rows(numbers, int(numbers.max(initial=0)) + 1)
    return sorted(np.split(places, starts), key=lambda group: firsts[numbers[group[0]]])
