"""When each cell of a reporting triangle was published."""

import numpy as np

from episweep.core.arrays import Days
from episweep.core.periods import Period
from episweep.regions.files.columns.roles import Roles
from episweep.regions.files.numbers import is_missing, rough_number
from episweep.study.sources import Source

_PERIODS = {"d": Period(1), "w": Period(7), "m": Period(30, monthly=True)}


def days_after_delay(roles: Roles, source: Source) -> Days:
    """Return each row's date plus its delay; 0 for a cell that is not yet known.

    A delay without a unit counts the data's own periods.
    """
    sheet = roles.sheet
    times = roles.clock.texts(sheet)
    ordinals, _ = roles.clock.ordinals(sheet.first_lines(times), sheet.name, source)
    days = times.by_row(ordinals.__getitem__, np.int64)
    labels = sheet.texts(roles.version or 0)
    delays = labels.by_row(lambda label: int(label.rstrip("dwm")), np.int64)
    listed = np.unique(days)
    period = _PERIODS.get(labels.values[0][-1]) or Period.of(listed)
    if period.monthly:
        months = period.due(listed, listed[0], listed[-1] + 31 * (delays.max() + 1))
        versions = months[np.searchsorted(months, days) + delays]
    else:
        versions = days + delays * (period.days or 1)
    cells = sheet.cells(roles.values.columns[0].column or 0)
    # Some files fill the future with zeros.
    has_cases = np.nan_to_num(cells.by_row(rough_number, float)) != 0
    today = versions[has_cases].max(initial=versions[days == listed[-1]].min())
    return np.where(cells.where(is_missing) | (versions > today), 0, versions)
