"""Finding the regions that are the sum of some others: a subset-sum search on their series."""

from collections.abc import Iterator, Mapping
from itertools import islice

import numpy as np

from episweep.core.arrays import Floats

_CLOSE = 0.02
_CLOSE_IN_PEOPLE = 0.005
_MOST_REGIONS = 400
_MOST_DAYS = 64  # spread evenly; they tell regions apart as well as all would
_STEPS = 2000  # of the search, for one region
_STEPS_IN_ALL = 20_000  # and for a file


def find_subtotals(series: Mapping[str, Floats], people: Mapping[str, int]) -> dict[str, bool]:
    """Return each such region, and whether the match is too exact to be chance."""
    codes = [code for code, values in series.items() if np.nansum(values) > 0]
    if not 3 <= len(codes) <= _MOST_REGIONS:
        return {}
    codes.sort(key=lambda code: np.nansum(series[code]))
    table = np.array([series[code] for code in codes])
    table = table[:, np.isfinite(table).all(axis=0) & (table >= 0).all(axis=0)]
    if table.shape[1] < 3:
        return {}
    table = table[:, np.unique(np.linspace(0, table.shape[1] - 1, _MOST_DAYS).astype(int))]
    # Running totals all look alike. Their rises do not.
    rises = np.diff(table)
    table = np.hstack([table, rises[:, (rises >= 0).all(axis=0)]])
    sizes = np.array([people.get(code, 0) for code in codes], dtype=float)

    subtotals = {}
    leaves = list[int]()
    steps = _STEPS_IN_ALL
    for i, code in enumerate(codes):
        rows = table[leaves]
        total = table[i]
        slack = 1e-9 * table[i]
        if sizes[i] and sizes[leaves].all():  # with populations to check, a few cases may differ
            rows = np.column_stack([rows, sizes[leaves]])
            total = np.append(total, sizes[i])
            slack = np.append(_CLOSE * table[i], _CLOSE_IN_PEOPLE * sizes[i])
        tried = list(islice(_search(rows[::-1], total, slack), min(_STEPS, steps)))
        steps -= len(tried)
        if tried and tried[-1]:
            members = table[leaves][::-1][tried[-1]]
            exact = np.allclose(members.sum(axis=0), table[i], rtol=1e-9, atol=0)
            subtotals[code] = exact and np.linalg.matrix_rank(members, rtol=1e-3) > 1
        else:
            leaves.append(i)
    return subtotals


def _search(rows: Floats, total: Floats, slack: Floats) -> Iterator[list[int]]:
    """Depth first, for two or more rows that add up to `total`.

    Each step yields an empty list, so that the caller can give up. A solution is yielded last.
    """
    stack = [(list[int](), total, np.arange(len(rows)))]
    while stack:
        chosen, left, usable = stack.pop()
        if len(chosen) > 1 and np.all(np.abs(left) <= slack):
            yield chosen
            return
        yield []
        usable = usable[np.all(rows[usable] <= left + slack, axis=1)]
        if len(usable) and np.all(rows[usable].sum(axis=0) >= left - slack):
            first = int(usable[0])
            rest = usable[1:]
            stack += [(chosen, left, rest), ([*chosen, first], left - rows[first], rest)]
