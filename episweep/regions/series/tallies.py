"""Adding up rows that each bring some cases: a line list's, or a triangle's increments."""

import numpy as np

from episweep.core.arrays import Days
from episweep.core.periods import Period
from episweep.regions.files.published import REPORT, ByRegion, ReportRecords

_LARGE = 5  # a usual count of this size is never 0 for long
_PATIENCE = 7  # periods for which its first case may yet come


def every_period(listed: Days, period: Period, last: int) -> Days:
    """List every period from the first of `listed` to `last`. One without a row had no case."""
    last = max(last, int(listed[-1]))
    if period.monthly:
        return period.due(listed, listed[0], last)
    return np.union1d(listed, np.arange(listed[0], last + 1, period.days or 1))


def tallied(rows: ByRegion, days: Days, is_line_list: bool) -> ByRegion:
    tallies = ByRegion()
    for key, parts in rows.items():
        tallies[key] = {}
        for part, reports in parts.items():
            tally = _tally(reports, days)
            tallies[key][part] = tally if is_line_list else _while_reported(tally)
    return tallies


def _tally(rows: ReportRecords, days: Days) -> ReportRecords:
    rows = rows[rows["day"] <= days[-1]]
    tally = np.zeros(len(days), REPORT)
    tally["day"] = days
    places = np.searchsorted(days, rows["day"])
    tally["value"] = np.bincount(places, rows["value"], minlength=len(days))
    return tally


def _while_reported(tally: ReportRecords) -> ReportRecords:
    """Leave out the zeros of a large series that joined late, or has stopped reporting."""
    filled = np.flatnonzero(tally["value"] != 0)
    if not len(filled):
        return tally
    has_stopped = len(tally) - 1 - filled[-1] > _PATIENCE
    ends_large = np.median(tally["value"][filled[-_PATIENCE:]]) >= _LARGE
    begins_large = not tally["value"][filled[0]] < _LARGE  # an unknown count may be large
    first = filled[0] if begins_large else 0
    stop = filled[-1] + 1 if has_stopped and ends_large else len(tally)
    return tally[first:stop]
