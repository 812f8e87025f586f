"""Whether the data can be in a hub's units: a count, a rate or a share.

A forecast has the units of its data, and nothing converts them. `target_units` is free text, so
units that are not known here pass unchecked.
"""

import re

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.errors import InputError
from episweep.forecasting.hubs.tasks import Task

# Values are differences of running totals, and so carry rounding errors.
_ROUNDING = 1e-6
# A few rates may well all be whole numbers.
_FEWEST_TO_JUDGE = 10


def check_units(task: Task, values: Floats, from_days: bool) -> None:
    """Refuse weekly `values` that cannot be what the task asks for.

    `from_days` says that each is a sum of daily values.
    """
    conflict = _conflict(task.units.lower(), values[values > _ROUNDING], from_days)
    if conflict:
        raise InputError(
            f"The hub wants '{task.target}' in the units '{task.units}', but {conflict}. Give "
            "weekly data in those units, or choose another `target`. If the data is right, empty "
            "`target_units` in your copy of tasks.json."
        )


def _conflict(units: str, positive: Floats, from_days: bool) -> str | None:
    if not positive.size:
        return None
    is_whole = np.abs(positive - np.round(positive)) < _ROUNDING
    can_judge = positive.size >= _FEWEST_TO_JUDGE
    largest_share = _largest_share(units)
    if largest_share and from_days:
        return "daily shares do not add up to a week's"
    if largest_share and positive.max() > largest_share + _ROUNDING:
        return f"the data reaches {positive.max():g}, and such a share is at most {largest_share}"
    if largest_share or re.search(r"\brates?\b|(\bper|/) ?\d", units):
        if can_judge and is_whole.all():
            return "the data has only whole numbers, as counts do"
    elif re.search(r"\bcounts?\b", units) and can_judge and is_whole.mean() < 0.5:
        return "most of the data are not whole numbers"
    return None


def _largest_share(units: str) -> int | None:
    if re.search(r"percent|%", units):
        return 100
    if re.search(r"proportion|fraction|share", units):
        return 1
    return None
