"""Whether a later row for a count adds to the earlier ones, or replaces them.

A count that is restated ends near its largest value. Increments die away with the delay.
"""

import numpy as np

from episweep.core.errors import InputError
from episweep.regions.files.published import Entries

_DIED_AWAY = 0.75  # a count's last value over its largest, on average
_RESTATED = 0.9
_MOST_WEIGHT = 30  # a count of this size has its full say


def rows_add_up(entries: Entries, is_line_list: bool, where: str) -> bool:
    if is_line_list:
        return not _lists_every_case_again(entries)
    is_repeat = entries.is_repeat
    firsts = np.flatnonzero(~is_repeat)
    if len(firsts) == len(is_repeat):
        return False
    lasts = np.append(firsts[1:], len(is_repeat)) - 1
    largest = np.maximum.reduceat(entries.values, firsts)
    telling = (lasts > firsts) & (largest > 0)
    if not telling.any() or _falls_in_one_version(entries):
        return False
    ratios = entries.values[lasts][telling] / largest[telling]
    ratio = np.average(ratios, weights=np.minimum(largest[telling], _MOST_WEIGHT))
    if ratio < _DIED_AWAY or _repeats_at_odd_times(entries):
        return True
    if ratio >= _RESTATED:
        return False
    raise InputError(
        f"{where}: a later row for a date may add to the earlier ones, or replace them. Set "
        "`versions: add` or `versions: replace` (--option versions=add)."
    )


def _lists_every_case_again(entries: Entries) -> bool:
    """Tell whether the last version of a line list holds what the earlier ones did."""
    is_last = entries.versions == entries.versions.max(initial=0)
    earlier, last = np.zeros((2, entries.counts.max(initial=0) + 1))
    np.maximum.at(earlier, entries.counts[~is_last], entries.values[~is_last])
    last[entries.counts[is_last]] = entries.values[is_last]
    return bool(np.minimum(earlier, last).sum() >= _RESTATED * earlier.sum() > 0)


def _falls_in_one_version(entries: Entries) -> bool:
    """Tell a restatement of the past, after which counts may well end below their largest."""
    fell = entries.is_repeat & (np.diff(entries.values, prepend=0) < 0)
    _, falls = np.unique(entries.versions[fell], return_counts=True)
    return bool(len(falls) and 2 * falls.max() > falls.sum())


def _repeats_at_odd_times(entries: Entries) -> bool:
    """Tell small increments, such as 1, 1, 1.

    A restatement repeats a value only if it is in every version.
    """
    _, ranks = np.unique(entries.versions, return_inverse=True)
    is_equal = (np.diff(entries.values, prepend=0) == 0) & (entries.values > 0)
    skips_a_version = np.diff(ranks, prepend=0) > 1
    odd = entries.is_repeat & is_equal & skips_a_version
    return bool(odd.sum() > 0.1 * entries.is_repeat.sum())
