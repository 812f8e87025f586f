"""Signs that the last reports are not final: the versions, a flag, or a sudden drop."""

import numpy as np

from episweep.core.arrays import Days, Floats, Mask
from episweep.core.messages import counted
from episweep.core.text import fold
from episweep.regions.files import vocabulary
from episweep.regions.files.formats.coded import groups
from episweep.regions.files.rows import Published, Rows
from episweep.regions.series.daily import Series
from episweep.regions.series.periods import Period

_COMPLETE = 0.95  # of the count that is reported in the end
_LAGS = 28  # periods that are looked at
_VERSIONS = 10
_FEWEST = 10  # expected in a period, for a drop to be more than chance


def remedy(periods: int, period: Period) -> str:
    last = counted(periods, period.noun) if periods > 1 else period.noun
    return (
        f"To leave out the last {last}, set `incomplete: {periods}` (--option "
        f"incomplete={periods}); to keep the counts as they are, `incomplete: 0`"
    )


def completeness(published: Published, listed: Days, cumulative: bool) -> Floats:
    """Return the share of a count that was in when it was the last, the one before, and so on.

    It compares some earlier versions with the latest, over all regions together.
    """
    versions = np.unique(published.versions)[-_VERSIONS - _LAGS :].astype(np.int64)
    days = listed[-_VERSIONS * 7 - _LAGS :]
    if len(versions) < 2:
        return np.ones(0)
    known, lasts = _totals_by_version(published, versions, days)
    if cumulative:
        known = np.diff(known, axis=1, prepend=known[:, :1])
    # A version is judged only once later ones have had time to correct it.
    earlier = [i for i, last in enumerate(lasts[:-1]) if 0 <= last < lasts[-1]]
    earlier = (earlier[: -len(earlier) // 3] or earlier)[-_VERSIONS:]
    then, now = np.zeros((2, _LAGS))
    for i in earlier:
        recent = np.arange(lasts[i], -1, -1)[:_LAGS]
        then[: len(recent)] += known[i, recent]
        now[: len(recent)] += known[-1, recent]
    return np.divide(then, now, out=np.ones(_LAGS), where=now >= _FEWEST)


def _totals_by_version(published: Published, versions: Days, days: Days) -> tuple[Floats, Days]:
    """Return [version, day]: the sum of all series as each version had it; and each one's last
    day."""
    reports = published.reports
    rows = np.flatnonzero((reports["day"] >= days[0]) & np.isfinite(reports["value"]))
    day = np.searchsorted(days, reports["day"][rows]).clip(max=len(days) - 1)
    slots = groups([published.series[rows], day], len(rows))
    order = np.lexsort((published.versions[rows], slots))
    rows = rows[order]
    day = day[order]
    slots = slots[order]
    # A version may hold only what changed, so each report counts for its change since the last.
    values = reports["value"][rows]
    changes = values - np.where(np.diff(slots, prepend=-1) == 0, np.roll(values, 1), 0)
    version = np.searchsorted(versions, published.versions[rows])
    known = np.zeros((len(versions), len(days)))
    lasts = np.full(len(versions), -1)
    np.add.at(known, (version, day), changes)
    np.maximum.at(lasts, version, day)
    return known.cumsum(axis=0), np.maximum.accumulate(lasts)


def about_versions(name: str, shares: Floats, period: Period, left_out: int) -> str:
    """Empty if the periods that are kept were usually complete."""
    periods = int(np.argmax(np.append(shares, 1) >= _COMPLETE))
    if periods <= left_out:
        return ""
    return (
        f"the last counts of {name} are probably incomplete: in earlier versions, the last "
        f"{period.noun} held only {shares[0]:.0%} of what was reported for it later. "
        "To allow for that, set `nowcast: true` (--option nowcast=true). "
        f"{remedy(periods, period)}."
    )


def about_flags(rows: Rows, listed: Days, period: Period, left_out: int) -> str:
    """Empty unless a column marks the last rows, and not all, as provisional."""
    sheet = rows.sheet
    latest = rows.versions == rows.versions.max()
    for i, header in enumerate(sheet.header) if rows.roles.clock.columns else ():
        if rows.roles.reasons[i][0] != "not read":
            continue
        flagged = np.isin(listed, rows.days[_provisional(rows, i) & latest])
        periods = int(np.argmin(flagged[::-1]))
        if periods > left_out:
            return (
                f"'{header}' marks the last {counted(periods, period.noun)} as provisional, so "
                f"those counts are probably incomplete. {remedy(periods, period)}."
            )
    return ""


def _provisional(rows: Rows, column: int) -> Mask:
    header = rows.sheet.header[column]
    cells = rows.sheet.cells(column)
    kinds = vocabulary.KINDS
    if len(cells.values) > 20:
        return np.zeros(len(cells), dtype=bool)
    labels = rows.sheet.texts(column)
    if vocabulary.mentions(header, "provisional") or fold(header) in kinds["provisional_header"]:

        def is_marked(label: str) -> bool:
            return label == "*" or fold(label) in {*kinds["affirmative"], fold(header)}

        return labels.where(is_marked)
    if vocabulary.mentions(header, "final") and {*map(fold, labels.values)} & kinds["affirmative"]:
        return labels.where(lambda label: fold(label) in kinds["negative"])
    is_flag = "flag" in vocabulary.words(header) or "status" in vocabulary.words(header)
    return labels.where(
        lambda label: vocabulary.mentions(label, "provisional") or (is_flag and fold(label) == "p")
    )


def describe_drop(series: Series, left_out: int) -> str:
    """Describe a last count that is far below its trend, as it has not been lately; else return
    nothing."""
    days = np.flatnonzero(np.isfinite(series.values))[-2 * _LAGS :]
    if len(days) < 5 or (series.gaps is not None and np.isfinite(series.gaps[days[-4] :]).any()):
        return ""
    spans = np.diff(days)
    rates = np.maximum(np.diff(series.values[days]), 0) / spans
    expected = _expected(rates, daily=bool(np.all(spans == 1)) and len(rates) > 15)
    with np.errstate(all="ignore"):
        shares = np.where(expected * spans >= _FEWEST, rates / expected, 1)
    short = max(1, int(np.argmin(shares[::-1] < 0.75)))
    lately = shares[:-short][-_LAGS:]
    deficit = (expected[-1] - rates[-1]) * spans[-1]
    beyond_chance = deficit > 3 * np.sqrt(expected[-1] * spans[-1])
    if not (beyond_chance and shares[-1] < min(0.5, 0.7 * lately.min(initial=1))):
        return ""
    seen = rates[-1] * spans[-1]
    due = expected[-1] * spans[-1]
    return (
        f"drops suddenly to {seen:,.0f} on {series.date(days[-1])}, where about {due:,.0f} were "
        "expected, so the last counts may be incomplete. " + remedy(left_out + short, series.period)
    )


def _expected(rates: Floats, daily: bool) -> Floats:
    """Return what each rate should be, cautiously, from those before it; 0 where they are too
    few."""
    expected = np.zeros(len(rates))
    for i in range(14 if daily else 2, len(rates)):
        if daily:  # the same weekday a week before, times the growth since
            week_before, last_week = rates[i - 14 : i].reshape(2, 7)
            growth = (last_week.sum() + 1) / (week_before.sum() + 1)
            expected[i] = min(last_week[0] * growth, last_week.max())
        else:  # the middle of the last three, so that neither a spike nor a first drop misleads
            earlier = rates[:i]
            expected[i] = np.median(earlier[-3:]) * _decline(earlier)
    return expected


def _decline(rates: Floats) -> float:
    """Return the factor by which the next rate may well be below the middle of the last three."""
    if len(rates) < 3 or not np.all(rates[-3:] > 0):
        return 1.0
    first, second, last = rates[-3:]
    if first > second:  # falling already, and two more periods of it
        return float(second / first) ** 2
    past_a_peak = last * (last / second) ** 2 / (second / first)  # a parabola in the logs
    return float(np.clip(past_a_peak / np.median(rates[-3:]), 0.6, 1))
