"""When each row of a reporting triangle, or of a line list, was reported."""

import numpy as np

from episweep.core.arrays import Days
from episweep.core.errors import InputError
from episweep.core.periods import Period
from episweep.regions.files import vocabulary
from episweep.regions.files.columns.roles import Roles
from episweep.regions.files.columns.versions import version_days
from episweep.regions.files.numbers import is_missing, rough_number
from episweep.study.sources import Source

_RARE = 0.1
_PERIODS = {"d": Period(1), "w": Period(7), "m": Period(30, monthly=True)}


def days_after_delay(roles: Roles, source: Source) -> Days:
    """Return each row's date plus its delay; 0 for a cell that is not yet known.

    A delay without a unit counts the data's own periods.
    """
    sheet = roles.sheet
    days = _days(roles, source)
    labels = sheet.texts(roles.version or 0)
    delays = labels.by_row(lambda label: int(label.rstrip("dwm")), np.int64)
    listed = np.unique(days)
    header = sheet.header[roles.version or 0]
    named = [unit[0] for unit in ("day", "week", "month") if vocabulary.mentions_time(header, unit)]
    period = _PERIODS.get(next(iter(named), labels.values[0][-1])) or Period.of(listed)
    if period.monthly:
        months = period.due(listed, listed[0], listed[-1] + 31 * (delays.max() + 1))
        versions = months[np.searchsorted(months, days) + delays]
    else:
        versions = days + delays * (period.days or 1)
    if source.is_line_list:
        return np.asarray(versions)
    cells = sheet.cells(roles.values.columns[0].column or 0)
    # Some files fill the future with zeros.
    has_cases = np.nan_to_num(cells.by_row(rough_number, float)) != 0
    today = versions[has_cases].max(initial=versions[days == listed[-1]].min())
    is_past = versions <= today
    is_blank = cells.where(is_missing)
    # A rare blank makes its count unknown. Many stand for nothing new.
    means_none = source.gaps in ("zero", "carried") or is_blank[is_past].mean() > _RARE
    return np.where(is_past & ~(is_blank & means_none), versions, 0)


def report_days(roles: Roles, source: Source) -> tuple[Days, int]:
    """Return the day on which each case was reported, and how many cases do not say.

    Those get the median delay. No case is known before its own date.
    """
    column = roles.version or 0
    days = _days(roles, source)
    is_known = ~roles.sheet.cells(column).where(is_missing)
    if not is_known.any():
        raise InputError(f"{roles.sheet.name}: '{roles.sheet.header[column]}' has no dates.")
    known = version_days(roles.sheet.only(is_known), column, source)
    usual_delay = int(np.median(known - days[is_known]))
    reported = np.minimum(days + usual_delay, known.max())
    reported[is_known] = known
    is_by_day = roles.clock.unit == "date" and not roles.clock.first_days
    return np.maximum(reported, days) if is_by_day else reported, int((~is_known).sum())


def _days(roles: Roles, source: Source) -> Days:
    sheet = roles.sheet
    times = roles.clock.texts(sheet)
    ordinals, _ = roles.clock.ordinals(sheet.first_lines(times), sheet.name, source)
    return times.by_row(ordinals.__getitem__, np.int64)
