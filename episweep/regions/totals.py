"""Recognising regions that are the total of others, such as a nation among its states."""

from collections.abc import Mapping, Sequence

import numpy as np

from episweep.core.arrays import Floats
from episweep.regions.subtotals import find_subtotals
from episweep.study.regions import Region

_CLOSE = 0.02
_NEAR = 0.25  # a national figure may hold cases that no region has, or lag behind them


def find_totals(regions: Sequence[Region], series: Mapping[str, Floats]) -> list[str]:
    """Return the codes of the totals among `regions`.

    `series` may lack some, and may hold others.
    """
    # `whole: false` says that it is none.
    denied = {region.code for region in regions if "whole" in region.model_fields_set}
    totals = _total_of_all(regions, series) or _nested_totals(regions, series)
    return [r.code for r in regions if r.code in totals and r.code not in denied]


def _nested_totals(regions: Sequence[Region], series: Mapping[str, Floats]) -> list[str]:
    """Find totals on several levels, such as a nation among its states and their counties."""
    if len(series) < 4:
        return []
    people = {r.code: r.population for r in regions if r.population and not r.placeholder}
    largest = max(
        series, key=lambda code: (np.nanmax(series[code], initial=0), people.get(code, 0))
    )
    subtotals = find_subtotals({c: x for c, x in series.items() if c != largest}, people)
    # A state with one county is a copy of it, which only the nation's total can tell.
    for left_out in ([*subtotals], [*subtotals, *_copies(series, people)]):
        others = [region for region in regions if region.code not in left_out]
        rest = {code: values for code, values in series.items() if code not in left_out}
        if left_out and (top := _total_of_all(others, rest)):
            return [*top, *left_out]
    # Without a total of all to confirm them, a mere likeness does not count.
    return [code for code, certain in find_subtotals(series, people).items() if certain]


def _copies(series: Mapping[str, Floats], people: Mapping[str, int]) -> list[str]:
    seen = set()
    copies = []
    for code, values in series.items():
        content = values.tobytes(), people.get(code)
        if content in seen and np.nansum(values):
            copies.append(code)
        seen.add(content)
    return copies


def _total_of_all(regions: Sequence[Region], series: Mapping[str, Floats]) -> list[str]:
    """Return the largest region, if it is the total of all the others.

    Its series must equal their sum while its population allows that, or its population must,
    while its series comes near.
    """
    sizes = {code: np.nanmax(values, initial=0) for code, values in series.items()}
    people = {r.code: r.population for r in regions if r.population and not r.placeholder}
    codes = [region.code for region in regions if sizes.get(region.code)]
    if not codes:
        return []
    code = max(codes, key=lambda code: (sizes[code], people.get(code, 0)))
    largest = series[code]
    others = [values for other, values in series.items() if other != code]
    rest = np.nansum(others, axis=0) if others else np.zeros(len(largest))
    days = np.isfinite(largest) & np.isfinite(others).any(axis=0)
    if not largest[days].any():
        return []
    difference = np.abs(largest - rest)[days].sum()
    apart = difference / np.abs(largest[days]).sum()
    around = sum(people.values()) - people.get(code, 0)
    share = people[code] / around if code in people and around else np.inf
    with_counts = sum(size > 0 for size in sizes.values())
    by_series = apart <= _CLOSE and with_counts > 2 and share >= 0.9
    by_people = abs(share - 1) <= _CLOSE and len(people) > 2 and apart <= _NEAR
    return [code] if by_series or by_people else []
