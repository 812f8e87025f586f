"""Whether a later row for a count adds to the earlier ones, or replaces them.

A count that is restated hardly falls, and ends near its largest value. Increments rise and fall,
and mostly die away with the delay. The column's name says which is to be expected.
"""

import numpy as np

from episweep.core.errors import Ambiguity
from episweep.core.front_end import flag_aside
from episweep.regions.files.published import Entries

# A count's last value over its largest, on average.
_DIED_AWAY = 0.4
_MOSTLY_GONE = 0.75
_FEW_FALLS = 0.1
_REPEATED = 0.9  # of a line list's cases
_MOST_WEIGHT = 30  # a count of this size has its full say


def rows_add_up(entries: Entries, is_line_list: bool, names_editions: bool, where: str) -> bool:
    """`names_editions` says that the column has a name such as `as_of`, and not `report_date`."""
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
    if ratio < (_DIED_AWAY if names_editions else _MOSTLY_GONE) or _repeats_at_odd_times(entries):
        return True
    ends_lower = np.mean(ratios < 1)
    if ratio >= _MOSTLY_GONE and (names_editions or ends_lower <= _FEW_FALLS):
        return False
    raise Ambiguity(
        f"{where}: a later row for a date may add to the earlier ones, or replace them. Set "
        f"`versions: add` or `versions: replace`{flag_aside('--option versions=add')}.",
        {"versions": "replace" if names_editions else "add"},
    )


def _lists_every_case_again(entries: Entries) -> bool:
    """Tell whether the last version of a line list holds what the earlier ones did."""
    is_last = entries.versions == entries.versions.max(initial=0)
    earlier, last = np.zeros((2, entries.counts.max(initial=0) + 1))
    np.maximum.at(earlier, entries.counts[~is_last], entries.values[~is_last])
    last[entries.counts[is_last]] = entries.values[is_last]
    return bool(np.minimum(earlier, last).sum() >= _REPEATED * earlier.sum() > 0)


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
