"""How complete the last reports are, to judge by how earlier versions were revised."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from episweep.core.arrays import Days, Floats
from episweep.kernels.losses.targets import doubt_key, share_key
from episweep.regions.dataset import Dataset
from episweep.regions.files.rows import Published
from episweep.regions.nowcast.chain_ladder import shares_by_delay, still_to_come
from episweep.regions.series.daily import Series
from episweep.regions.series.periods import Period

_VERSIONS = 10
_RECENT_DAYS = 28  # it learns from so many versions, or from those of so many days
_LONGEST_DAYS = 56
_FEWEST_DELAYS = 4  # an older count is taken for final
_SETTLED = 0.05  # a count that lacks no more than this share can score a forecast


@dataclass(frozen=True)
class Completeness:
    """Of one region's last counts."""

    days: Days  # on which their periods end, in order, as ordinals
    reported: Floats
    shares: Floats
    doubts: Floats  # their relative variances

    @cached_property
    def missing(self) -> Floats:
        return still_to_come(self.reported, self.shares, self.doubts)

    @property
    def first_unsettled(self) -> int | None:
        """The day of the first count that will still change much."""
        days = self.days[np.abs(self.shares - 1) > _SETTLED]
        return int(days[0]) if len(days) else None

    def doubt_of_last(self, days: int) -> float:
        """The relative sd of the completed count over so many days."""
        recent = (self.days > self.days[-1] - days) & np.isfinite(self.reported)
        counts = (self.reported + self.missing)[recent]
        variance = np.sum(counts**2 * self.doubts[recent])
        return float(np.sqrt(variance) / counts.sum()) if counts.sum() > 0 else 0.0

    def completed(self, series: Series, is_level: bool = False) -> Floats:
        """The values of `series`, with what is still to come."""
        missing = self.by_day(self.missing, series, 0)
        missing = missing if is_level else np.cumsum(missing)
        is_whole = not np.any(np.nan_to_num(self.reported) % 1)
        return series.values + (np.round(missing) if is_whole else missing)

    def arrays(self, name: str, series: Series, of_totals: bool) -> dict[str, Floats]:
        """Those that go with `series` to a loss, which may compare running totals."""
        shares = self.by_day(self.shares, series, 1)
        doubts = self.by_day(self.doubts, series, 0)
        if of_totals:
            completed = self.completed(series)
            variances = self.by_day(self.doubts * (self.reported + self.missing) ** 2, series, 0)
            with np.errstate(all="ignore"):
                shares = np.where(completed > 0, series.values / completed, 1)
                doubts = np.where(completed > 0, np.nancumsum(variances) / completed**2, 0)
        return {share_key(name): shares, doubt_key(name): doubts}

    def by_day(self, values: Floats, series: Series, otherwise: float) -> Floats:
        """On the days of `series`."""
        first = series.first
        days = len(series.values)
        found = np.full(days, otherwise, float)
        inside = (self.days >= first) & (self.days < first + days)
        found[self.days[inside] - first] = values[inside]
        return found


def nowcast(
    dataset: Dataset, name: str, read: Callable[[Dataset], Mapping[str, Series]]
) -> dict[str, Completeness] | None:
    """For the regions whose series `read` gives of any version. They inform each other.

    It is empty if there is no earlier version, and None if the series' file has no `nowcast`.
    """
    own = [
        (file.assemblies[part], file.published[part])
        for file, part in product(dataset.files, dataset.parts_of(name))
        if part in file.published
    ]
    if not own:
        return None
    assembly, published = own[0]
    period = assembly.period
    listed = assembly.listed
    ends = period.due(listed, listed[0], listed[-1])
    reach = _last_days(published, assembly.source.is_line_list)
    versions = _comparable(reach, period)
    now = read(dataset)
    if not versions or not now:
        return {}
    is_level = dataset.counts(name) == "level"

    def counts(series: Mapping[str, Series]) -> Floats:
        """[delay, region]"""
        unknown = np.full(len(ends), np.nan)
        found = [_counts(series[x], ends, is_level) if x in series else unknown for x in now]
        return np.transpose(found)[::-1]

    latest = counts(now)
    earlier = {ago: counts(read(dataset.earlier(x)))[ago:] for ago, x in versions.items()}
    delays = min(max(_LONGEST_DAYS // (period.days or 1), _FEWEST_DELAYS), len(ends))
    shares, doubts = shares_by_delay({0: latest} | earlier, delays)
    columns = zip(now, latest[delays - 1 :: -1].T, shares[::-1].T, doubts[::-1].T, strict=True)
    return {code: Completeness(ends[-delays:], *own) for code, *own in columns}


def describe(name: str, regions: Mapping[str, Completeness]) -> str:
    if not regions:
        return (
            f"{name} has no earlier version to learn from, so its last counts are taken as final."
        )
    shares = [x.shares[-1] for x in regions.values()]
    ends = " to ".join(dict.fromkeys(f"{x:.0%}" for x in (min(shares), max(shares))))
    return f"{name} is completed: to judge by earlier versions, {ends} of its last count is in."


def _last_days(published: Published, is_line_list: bool) -> dict[int, int]:
    """The day that each version reaches. A line list has no row for a day without a case yet."""
    versions, which = np.unique(published.versions, return_inverse=True)
    days = np.zeros(len(versions), np.int64)
    np.maximum.at(days, which, published.reports["day"])
    reached = versions if is_line_list else np.maximum.accumulate(days)
    return dict(zip(versions.tolist(), reached.tolist(), strict=True))


def _comparable(last_days: Mapping[int, int], period: Period) -> dict[int, int]:
    """A version for each number of periods by which one falls short of the latest.

    Of several, it is the one that came most nearly as long after its last day as the latest did.
    """
    length = 365.25 / 12 if period.monthly else period.days or 1
    latest = max(last_days)
    lags = {version: version - day for version, day in last_days.items()}
    nearest_last = sorted(lags, key=lambda version: -abs(lags[version] - lags[latest]))
    by_age = {round((last_days[latest] - last_days[x]) / length): x for x in nearest_last}
    return {
        ago: by_age[ago]
        for rank, ago in enumerate(sorted(by_age.keys() - {0}))
        if rank < _VERSIONS or ago * length <= _RECENT_DAYS
    }


def _counts(series: Series, ends: Days, is_level: bool) -> Floats:
    values = series.values[ends - series.first]
    if is_level:
        return values
    gaps = np.full(len(ends), np.nan) if series.gaps is None else series.gaps[ends - series.first]
    counts = np.diff(np.fmax(values, gaps), prepend=np.nan if series.since is None else 0)
    return np.where(np.isfinite(gaps), np.nan, counts)
