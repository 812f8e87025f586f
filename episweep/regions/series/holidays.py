"""Reports that public holidays make too low, and the next ones, which may make up for them."""

import datetime as dt
from dataclasses import replace
from functools import cache

import numpy as np

from episweep.core.arrays import Floats, Mask
from episweep.core.errors import InputError
from episweep.core.messages import counted
from episweep.core.ticks import Tick, from_ordinal
from episweep.regions.notes import Note
from episweep.regions.series.daily import Series

_SHORT = 0.85  # of the neighbouring reports


@cache
def holidays_in(place: str, first: int, days: int) -> Mask:
    """Mark the holidays of a country such as `US`, or of a part such as `DE-BY`."""
    import holidays

    if isinstance(from_ordinal(first), Tick):
        raise InputError("`holidays` needs dates, and this file's times are numbers. Remove it.")
    country, _, part = place.upper().partition("-")
    try:
        calendar = holidays.country_holidays(country, subdiv=part or None)
    except NotImplementedError:
        raise InputError(
            f"`holidays` knows no place '{place}'. Give an ISO code such as US, or DE-BY."
        ) from None
    dates = map(dt.date.fromordinal, range(first, first + days))
    return np.array([date in calendar for date in dates])


def without_holidays(series: Series, is_level: bool) -> Series:
    """Make a holiday's count unknown, and the next. A longer period's must also look too low."""
    ends = np.flatnonzero(np.isfinite(series.values))
    if series.holidays is None or len(ends) < 3:
        return series
    period_of_day = np.searchsorted(ends, np.arange(len(series.values)))
    left_out = np.isin(np.arange(len(ends)), period_of_day[series.holidays])
    if series.period.days != 1:
        left_out &= _falls_short(series.values[ends], is_level)
    if not is_level:
        left_out[1:] |= left_out[:-1].copy()
    left_out[0] = False
    if not left_out.any():
        return series
    days = np.append(left_out, False)[period_of_day]
    text = f"is not fitted on {counted(int(left_out.sum()), series.period.noun)} at holidays"
    notes = [*series.notes, Note.on(series.first + ends[left_out], text)]
    return replace(series.with_unknown(days, is_level), notes=notes)


def _falls_short(values: Floats, is_level: bool) -> Mask:
    reports = values if is_level else np.diff(values, prepend=0).clip(0)
    before = np.append(reports[0], reports[:-1])
    after = np.append(reports[1:], reports[-2])
    return np.asarray(reports < _SHORT * np.sqrt(before * after))
