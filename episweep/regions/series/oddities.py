"""What a careful analyst would notice in a file, and ask about."""

from collections.abc import Mapping

import numpy as np

from episweep.core.arrays import Days
from episweep.core.errors import listing
from episweep.core.messages import counted
from episweep.core.periods import Period
from episweep.core.text import fold
from episweep.core.ticks import from_ordinal
from episweep.regions.files.published import ByRegion
from episweep.regions.notes import Note
from episweep.regions.series.daily import Series

_FAR = 300  # days


def about_file(name: str, reports: ByRegion, labels: Mapping[str, str]) -> list[str]:
    joined = {key: np.concatenate(list(parts.values())) for key, parts in reports.items()}
    every = np.concatenate(list(joined.values()))
    spans = {}
    for key, of_region in joined.items():
        spans[labels[key]] = of_region["day"].min(), of_region["day"].max()
    days = np.unique(every["day"])
    lines = []
    for day in _strays(days):
        lines.append(
            f"{name}, line {every['line'][every['day'] == day].min()}: {from_ordinal(day)} is far "
            "from every other date. If its year is mistyped, correct it."
        )
    return lines + _renamed(name, spans, days)


def about_odd_dates(name: str, days: Days, period: Period) -> list[str]:
    odd = period.off_beat(days)
    if not len(odd):
        return []
    text = (
        f"{name}: the reports are {period.adjective}, but {listing(map(from_ordinal, odd), 4)} is "
        "out of step. It is read as it stands: if it is mistyped, correct it."
    )
    return [Note.on(odd, text)]


def _strays(days: np.typing.NDArray[np.int64]) -> list[int]:
    """Return the few days that lie a year or so from all the rest."""
    if len(days) < 4:
        return []
    steps = np.diff(days)
    clusters = np.split(days, np.flatnonzero(steps > max(_FAR, 8 * np.median(steps))) + 1)
    few = max(1, len(days) // 20)
    strays = [int(cluster[0]) for cluster in clusters if len(cluster) <= few]
    is_yearly = np.count_nonzero(np.isin(np.diff(strays), (365, 366))) >= 2
    return [] if is_yearly else strays[:5]


def _renamed(
    name: str, spans: Mapping[str, tuple[int, int]], days: np.typing.NDArray[np.int64]
) -> list[str]:
    following = dict(zip(days[:-1].tolist(), days[1:].tolist(), strict=True))
    ending = dict[int, list[str]]()
    beginning = dict[int, list[str]]()
    for label, (first, last) in spans.items():
        ending.setdefault(following.get(last, 0), []).append(label)
        beginning.setdefault(first, []).append(label)
    changes = sorted(ending.keys() & beginning.keys())[:5]
    notes: list[str] = []
    for day in changes:
        text = (
            f"{name}: {listing(ending[day], 4)} ends just as {listing(beginning[day], 4)} begins, "
            f"on {from_ordinal(day)}. If a region changed its name, join the names with `aliases`."
        )
        notes.append(Note.on(days, text, map(fold, [*ending[day], *beginning[day]])))
    return notes


def describe_freeze(series: Series) -> str:
    """Describe a total that stands still for long after steady rises; else return nothing."""
    known = np.flatnonzero(np.isfinite(series.values))
    steps = np.diff(series.values[known])
    least = 7 if series.period.days == 1 else 3
    edges = np.diff(np.concatenate([[0], steps == 0, [0]]).astype(int))
    for first, stop in zip(np.flatnonzero(edges > 0), np.flatnonzero(edges < 0), strict=True):
        before = steps[max(first - least, 0) : first]
        steady = len(before) == least and before.min() > 0 and np.median(before) >= 5
        if stop - first >= least and steady and before[-1] >= np.median(before) / 2:
            return (
                f"stands still at {series.values[known[first]]:,.0f} for "
                f"{counted(int(stop - first), series.period.noun)} after "
                f"{series.date(known[first])}, though it rose steadily until then; reporting may "
                "have stopped"
            )
    return ""
