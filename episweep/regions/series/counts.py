"""Whether a column holds running totals, new counts or a level."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.errors import Ambiguity, InputError
from episweep.core.front_end import flag_aside
from episweep.core.periods import Period
from episweep.regions.files import vocabulary
from episweep.regions.files.columns.values import ValueColumn
from episweep.regions.files.published import ByRegion, ReportRecords
from episweep.study.sources import Counts

_AGREEMENT = 0.9  # revisions often reach only one of two columns


@dataclass(frozen=True)
class Verdict:
    counts: Counts
    stated: bool = True  # by the study or the header
    warning: str | None = None
    is_ambiguous: bool = False  # the other reading is as plausible
    sign: str = "shape"  # what shows it, unless it is stated


def decide(
    stated: Counts | None,
    columns: Sequence[ValueColumn],
    reports: ByRegion,
    labels: Mapping[str, str],
    period: Period,
    where: str,
    wants_new: bool | None,
) -> Verdict:
    """Decide what a column holds.

    The study's word comes first, then the header's, and then the shape. `wants_new` says whether
    a study's loss compares new counts, and is None without a study.
    """
    title = _without_place(columns[0]) or columns[0].series
    if stated == "new" and period.days == 1 and vocabulary.is_moving_sum(title):
        problem = f"'{title}' is added up day by day, but seems to cover several days in each row"
        return Verdict("new", warning=f"{where}: {problem}. If so, set `counts: level`.")
    if stated or not _is_level(title, columns[0].series, period):
        return _weigh(stated, columns, reports, labels, period, where)
    if not vocabulary.is_incidence(title):
        return Verdict("level", False, sign="name")
    # Cases for each 100,000 people do add up over time, if that is what the study models.
    groups = [part for parts in reports.values() for part in parts.values()]
    hint = vocabulary.counts_hint(title)
    only_rises = guess_counts(groups) == "cumulative"
    if only_rises and hint != "new" and (hint == "sum" or not _could_be_new(groups, period)):
        return Verdict("cumulative", False)
    if wants_new and hint == "new":
        return Verdict("new", False, sign="loss")
    if wants_new is None or hint != "new":
        return Verdict("level", False, sign="name")
    raise InputError(
        f"{where}: '{title}' is a rate or an average. Set `counts: level`{flag_aside('--counts')} "
        "to compare each value as it stands, or `counts: new` to add them up over time."
    )


def _is_level(title: str, name: str, period: Period) -> bool:
    """Tell whether a header says that its values are not to be added up."""
    if vocabulary.mentions(title, "cumulative"):
        return False
    is_flow = vocabulary.mentions(title, "new") or vocabulary.measure_within(title) == "admissions"
    is_of_a_period = vocabulary.mentions_time(title) and bool(vocabulary.measure_within(title))
    is_stock = vocabulary.mentions(f"{title} {name}", "level") and not (is_flow or is_of_a_period)
    overlaps = period.days == 1 and vocabulary.is_moving_sum(title)
    is_named_so = vocabulary.mentions(name, "concentration")
    return is_stock or overlaps or is_named_so or vocabulary.is_rate(title)


def _weigh(
    stated: Counts | None,
    columns: Sequence[ValueColumn],
    reports: ByRegion,
    labels: Mapping[str, str],
    period: Period,
    where: str,
) -> Verdict:
    name = columns[0].series
    title = columns[0].title
    groups = [part for parts in reports.values() for part in parts.values()]
    hints = {vocabulary.counts_hint(_without_place(value)) for value in columns}
    hint = hints.pop() if len(hints) == 1 else None
    shape = guess_counts(groups)
    if hint == "sum" and shape == "new" and not stated:
        problem = f"'{title}' falls too often for a running total, so it is read as new counts"
        return Verdict("new", False, f"{where}: {problem}. Set `counts` if it is not.", True)
    said = stated or ("cumulative" if hint == "sum" else hint)
    if said:
        falls = said == "cumulative" and shape == "new"
        return Verdict(
            said,
            warning=f"{where}: {name} is read as cumulative but falls often." if falls else None,
        )
    if shape == "cumulative":
        if not _could_be_new(groups, period):
            return Verdict(shape, False)
        return Verdict(
            shape, False, f"{where}: {_both_totals(name, reports, labels, period)}", True
        )
    # Beds in use rise and fall as new counts do. Only the name of what is counted rules that out.
    if shape:
        if name in vocabulary.MEASURES and (title or columns[0].label):
            return Verdict(shape, False)
        if "value" in vocabulary.words(title) or vocabulary.is_value(title) or columns[0].lone:
            problem = f"'{title}' rises and falls, so it is read as new counts and added up"
            return Verdict(
                shape,
                False,
                f"{where}: {problem}. If it is a level, such as beds in use, set `counts: level`.",
            )
    raise Ambiguity(
        f"{where}: {repr(title) if title else 'the series'} falls too often for a running total. "
        f"Set `counts`{flag_aside('--counts')} to new, level or cumulative.",
        {"counts": "new"},
    )


def _without_place(value: ValueColumn) -> str:
    """`New York_Deaths` says nothing of new counts."""
    return value.title.replace(value.region, "", 1) if value.region else value.title


def _could_be_new(groups: Sequence[ReportRecords], period: Period) -> bool:
    """Tell whether rising counts could be new ones, as early in every season: short, and never
    standing still."""
    steps = [_steps(reports) for reports in groups]
    longest = max(map(len, steps), default=0)
    every = np.concatenate([np.empty(0), *steps])
    if longest < 2 or np.mean(every == 0) > 0.2:
        return False
    if period.days < 7:
        return longest < 14
    is_short = longest < (12 if period.monthly else 30)
    return is_short or bool(np.mean(every < 0) > 0.05)


def _both_totals(name: str, reports: ByRegion, labels: Mapping[str, str], period: Period) -> str:
    def total(part: ReportRecords) -> float:
        return float(part["value"][np.isfinite(part["value"])].sum())

    every = [(key, part) for key, parts in reports.items() for part in parts.values()]
    key, largest = max(every, key=lambda pair: total(pair[1]))
    filled = largest[np.isfinite(largest["value"])]
    return (
        f"only its shape says that {name} is a running total, and new counts may rise like that "
        f"too. In {labels[key]}, the total is {filled['value'][filled['day'].argmax()]:,.0f} if it "
        f"is one, and {total(largest):,.0f} if these are counts per {period.noun}. Set "
        f"`counts: cumulative` or `counts: new`{flag_aside('--counts')}."
    )


def is_total_of(totals: ByRegion, counts: ByRegion) -> bool:
    """Whether each rise of the one is the other's value."""
    equal = compared = 0
    for key, parts in totals.items():
        for part, total in parts.items():
            other = counts.get(key, {}).get(part, total[:0])
            _, mine, theirs = np.intersect1d(total["day"], other["day"], return_indices=True)
            with np.errstate(invalid="ignore"):
                rises = np.diff(total["value"][mine])
                new = other["value"][theirs][1:]
            telling = np.isfinite(rises) & np.isfinite(new) & ((rises != 0) | (new != 0))
            equal += np.isclose(rises[telling], new[telling]).sum()
            compared += telling.sum()
    return bool(compared and equal >= _AGREEMENT * compared)


def _steps(reports: ReportRecords) -> Floats:
    """Return the steps from each day's largest report to the next day's, so that parts of a day
    make no falls."""
    filled = reports[np.isfinite(reports["value"])]
    filled = filled[np.lexsort((-filled["value"], filled["day"]))]
    steps: Floats = np.diff(filled["value"][np.unique(filled["day"], return_index=True)[1]])
    return steps


def guess_counts(groups: Iterable[ReportRecords]) -> Counts | None:
    """Running totals hardly ever fall; new counts fall about as often as they rise."""
    steps = np.concatenate([np.empty(0), *map(_steps, groups)])
    falls = -steps[steps < 0]
    rises = steps[steps > 0]
    often = len(falls) / max(len(falls) + len(rises), 1)
    far = falls.sum() / max(rises.sum(), 1)
    if often <= 0.05 or (far <= 0.15 and often <= 0.25) or (len(falls) == 1 and far <= 0.25):
        return "cumulative"
    return "new" if len(falls) >= 3 and often >= 0.25 and far >= 0.3 else None
