"""Days on which a daily series says 0, though their counts come with a later report.

That happens over weekends, and when daily reporting turns weekly.
"""

import numpy as np

from episweep.core.arrays import Floats, Mask

_MISSED = 8  # counts that the zeros of a run would have held, for them not to be chance
_LONG = 4  # days; such a run, in steady reporting, needs no repeat to be a batch


def batched_days(totals: Floats) -> Mask:
    """Mark the days whose counts come later.

    `totals` is a running total by day, NaN where there is no report.
    """
    counts = np.diff(totals, prepend=np.nan)
    begun = np.cumsum(counts > 0) > 0
    zero = (counts == 0) & begun
    edges = np.diff(zero.astype(int), prepend=0, append=0)
    firsts = np.flatnonzero(edges > 0).tolist()
    reports = np.flatnonzero(edges < 0).tolist()
    runs = []
    for first, report in zip(firsts, reports, strict=True):
        has_ended = report < len(counts)
        if has_ended and report - first < 14 and _is_too_empty(counts, first, report):
            runs.append((first, report))
    sure = np.zeros(len(totals), dtype=bool)
    known = set(runs)
    for first, report in runs:
        repeats = (first - 7, report - 7) in known and _same_week(zero, report)
        if repeats or _interrupts(counts, first, report):
            sure[first:report] = True
    return _on_the_same_weekdays(sure, zero) if sure.any() else sure


def _is_too_empty(counts: Floats, first: int, report: int) -> bool:
    """Whether the report after the zeros is too large to be one day's count by chance."""
    days = report - first
    return bool(counts[report] * days / (days + 1) >= _MISSED)


def _same_week(zero: Mask, report: int) -> bool:
    """Whether the week up to `report` has its zeros where the week before had."""
    if report < 13:
        return False
    week_before, this_week = zero[report - 13 : report + 1].reshape(2, 7)
    return np.array_equal(this_week, week_before)


def _interrupts(counts: Floats, first: int, report: int) -> bool:
    """Whether a long run follows a week of daily counts, and the next report makes up for it."""
    days = report - first
    before = counts[max(first - 7, 0) : first]
    if days < _LONG or len(before) < 7 or not np.all(before > 0):
        return False
    usual = before.mean()
    makes_up = counts[report] >= (days + 1) * usual / 2
    return bool(usual >= _MISSED and makes_up)


def _on_the_same_weekdays(sure: Mask, zero: Mask) -> Mask:
    """Extend the batches from week to week while a weekday stays 0, also where counts are small."""
    batched = sure.copy()
    for weekday in range(7):
        is_zero = zero[weekday::7]
        chains = np.cumsum(~is_zero)  # equal along each unbroken run of zeros
        batched[weekday::7] = is_zero & np.isin(chains, chains[sure[weekday::7]])
    return batched
