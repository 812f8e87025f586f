"""How complete the last reports are, to judge by how earlier versions were revised."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from episweep.core.arrays import Days, Floats
from episweep.core.periods import Period
from episweep.kernels.losses.targets import share_key, share_variance_key
from episweep.regions.data_file import DataFile
from episweep.regions.dataset import Dataset
from episweep.regions.files.published import Published
from episweep.regions.nowcast.chain_ladder import longest_delay, shares_by_delay, still_to_come
from episweep.regions.series.daily import Series
from episweep.regions.weekdays import differ_by_weekday

_VERSIONS = 10  # that it learns from
_RECENT_DAYS = 28  # or from all those of so many days, if they are more
_USUAL_DAYS = 56  # after which a count is taken for final, unless older ones still grow
_RHYTHM_DAYS = 70  # of versions, in which a weekly rhythm is looked for
_FEWEST_DELAYS = 4  # periods that are looked at, however long they are
_SETTLED = 0.05  # a count that lacks no more than this share can score a forecast


@dataclass(frozen=True)
class Completeness:
    """How complete one region's last counts are."""

    days: Days  # on which their periods end, in order, as ordinals
    reported: Floats
    shares: Floats
    share_variances: Floats  # their relative variances

    @cached_property
    def _to_come(self) -> tuple[Floats, Floats]:
        return still_to_come(self.reported, self.shares, self.share_variances)

    @property
    def missing(self) -> Floats:
        return self._to_come[0]

    @property
    def first_unsettled(self) -> int | None:
        """The day of the first count that will still change much."""
        days = self.days[np.abs(self.shares - 1) > _SETTLED]
        return int(days[0]) if len(days) else None

    def cv_of_last(self, days: int) -> float:
        """Return the relative sd of the completed count over so many days."""
        recent = (self.days > self.days[-1] - days) & np.isfinite(self.reported)
        counts = (self.reported + self.missing)[recent]
        variance = np.sum(counts**2 * self.share_variances[recent])
        total = counts.sum()
        return float(np.sqrt(variance) / total) if total > 0 else 0.0

    def completed(self, series: Series, is_level: bool = False) -> Floats:
        """Return the values of `series`, with what is still to come."""
        missing = self.by_day(self.missing, series, 0)
        missing = missing if is_level else np.cumsum(missing)
        is_whole = not np.any(np.nan_to_num(self.reported) % 1)
        return series.values + (np.round(missing) if is_whole else missing)

    def interval(self, series: Series, is_level: bool, z: float) -> tuple[Floats, Floats]:
        """Return the ends of a range of so many sds around `completed`."""
        variances = self.by_day(self._to_come[1], series, 0)
        reach = z * np.sqrt(variances if is_level else np.cumsum(variances))
        if not np.any(np.nan_to_num(self.reported) % 1):
            reach = np.round(reach)
        completed = self.completed(series, is_level)
        return np.maximum(
            completed - reach, np.minimum(completed, series.values)
        ), completed + reach

    def arrays(self, name: str, series: Series, of_totals: bool) -> dict[str, Floats]:
        """Return the arrays that go with `series` to a loss, which may compare running totals."""
        shares = self.by_day(self.shares, series, 1)
        share_variances = self.by_day(self.share_variances, series, 0)
        if of_totals:
            completed = self.completed(series)
            variances = self.by_day(
                self.share_variances * (self.reported + self.missing) ** 2, series, 0
            )
            with np.errstate(all="ignore"):
                shares = np.where(completed > 0, series.values / completed, 1)
                share_variances = np.where(completed > 0, np.nancumsum(variances) / completed**2, 0)
        return {share_key(name): shares, share_variance_key(name): share_variances}

    def by_day(self, values: Floats, series: Series, otherwise: float) -> Floats:
        """Spread values over the days of `series`."""
        first = series.first
        days = len(series.values)
        spread = np.full(days, otherwise, float)
        inside = (self.days >= first) & (self.days < first + days)
        spread[self.days[inside] - first] = values[inside]
        return spread


def nowcast(
    dataset: Dataset, name: str, read: Callable[[Dataset], Mapping[str, Series]]
) -> dict[str, Completeness] | None:
    """Return the completeness of the regions whose series `read` gives of any version.

    They inform each other.

    It is empty if there is no earlier version, and None if the series' file has no `nowcast`.
    """
    sources = product(dataset.files, dataset.parts_of(name))
    with_versions = [(file, part) for file, part in sources if part in file.published]
    if not with_versions:
        return None
    file, part = with_versions[0]
    assembly = file.assemblies[part]
    published = file.published[part]
    period = assembly.period
    listed = assembly.listed
    ends = period.due(listed, listed[0], listed[-1])
    versions = _comparable(_last_days(file, part), period)
    if period.days == 1 and _follows_the_week(published):
        same_weekday = _comparable(_last_days(file, part), period, every=7)
        versions = same_weekday or versions
    now = read(dataset)
    if not versions or not now:
        return {}
    is_level = dataset.counts(name) == "level"

    def counts(series: Mapping[str, Series]) -> Floats:
        """Return the counts as [delay, region]."""
        by_region = np.full((len(now), len(ends)), np.nan)
        for i, code in enumerate(now):
            if code in series:
                by_region[i] = _counts(series[code], ends, is_level)
        return by_region.T[::-1]

    latest = counts(now)
    earlier = {}
    for ago, version in versions.items():
        as_it_stood = read(dataset.earlier(version))
        earlier[ago] = counts(as_it_stood)[ago:]
    by_age = {0: latest} | earlier
    delays = longest_delay(by_age, max(_USUAL_DAYS // (period.days or 1), _FEWEST_DELAYS))
    shares, share_variances = shares_by_delay(by_age, delays)
    columns = zip(
        now, latest[delays - 1 :: -1].T, shares[::-1].T, share_variances[::-1].T, strict=True
    )
    return {code: Completeness(ends[-delays:], *arrays) for code, *arrays in columns}


def describe(name: str, regions: Mapping[str, Completeness]) -> str:
    if not regions:
        return (
            f"{name} has no earlier version to learn from, so its last counts are taken as final."
        )
    shares = [x.shares[-1] for x in regions.values()]
    ends = " to ".join(dict.fromkeys(f"{x:.0%}" for x in (min(shares), max(shares))))
    return (
        f"Late reports of {name} are allowed for: to judge by earlier versions, {ends} of its last "
        "count is in."
    )


def _follows_the_week(published: Published) -> bool:
    """Tell whether more late reports come on some weekdays than on others."""
    days, changes = published.revisions()
    if not len(days):
        return False
    first = max(days.min(), days.max() - _RHYTHM_DAYS)
    recent = days >= first
    arrivals = np.bincount(days[recent] - first, np.abs(changes[recent])).astype(float)
    has_days_off = np.any(arrivals == 0) and np.median(arrivals[arrivals > 0]) >= 10
    return bool(has_days_off) or differ_by_weekday([arrivals])


def _last_days(file: DataFile, name: str) -> dict[int, int]:
    """Return the day that each version reaches. Rows that add up give a version on every day."""
    published = file.published[name]
    if published.is_additive:
        listed = file.assemblies[name].listed
        delay = file.least_delay(name)
        first = max(published.versions.min(), listed[0] + delay)
        every_day = np.arange(first, max(file.known_on, listed[-1]) + 1)
        reached = listed[np.searchsorted(listed, every_day - delay, "right") - 1]
        return dict(zip(every_day.tolist(), reached.tolist(), strict=True))
    versions, which = np.unique(published.versions, return_inverse=True)
    days = np.zeros(len(versions), np.int64)
    np.maximum.at(days, which, published.reports["day"])
    reached = np.maximum.accumulate(days)
    return dict(zip(versions.tolist(), reached.tolist(), strict=True))


def _comparable(last_days: Mapping[int, int], period: Period, every: int = 1) -> dict[int, int]:
    """Return a version for each number of periods by which one falls short of the latest.

    Of several, it is the one that came most nearly as long after its last day as the latest did.
    Only multiples of `every` count.
    """
    length = 365.25 / 12 if period.monthly else period.days or 1
    latest = max(last_days)
    lags = {version: version - day for version, day in last_days.items()}
    candidates = defaultdict(list)
    for version, day in last_days.items():
        candidates[round((last_days[latest] - day) / length)].append(version)

    def lag_mismatch(version: int) -> int:
        return abs(lags[version] - lags[latest])

    chosen = {}
    ages = [ago for ago in sorted(candidates) if ago and ago % every == 0]
    for rank, ago in enumerate(ages):
        if rank < _VERSIONS or ago * length <= _RECENT_DAYS:
            chosen[ago] = min(reversed(candidates[ago]), key=lag_mismatch)
    return chosen


def _counts(series: Series, ends: Days, is_level: bool) -> Floats:
    values = series.values[ends - series.first]
    if is_level:
        return values
    gaps = np.full(len(ends), np.nan)
    if series.gaps is not None:
        gaps = series.gaps[ends - series.first]
    counts = np.diff(np.fmax(values, gaps), prepend=np.nan if series.since is None else 0)
    return np.where(np.isfinite(gaps), np.nan, counts)
