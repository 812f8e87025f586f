"""Which week a hub's horizon 0 is. Its `tasks.json` does not say, and hubs differ."""

import datetime as dt
from collections.abc import Sequence

from episweep.core.errors import InputError

# RespiCast's rounds are on Wednesdays, and its horizon 1 is the week that ended the Sunday before.
_RESPICAST = -10
_RESPICAST_TARGETS = ("ILI incidence", "ARI incidence", "hospital admissions")
_WEDNESDAY = 2
_SUNDAY = 6


def is_ahead(horizon: int, days_after_the_round: int) -> bool:
    """Whether the week that ends then is still unreported when the round is made."""
    return horizon >= 0 and days_after_the_round > -7


def horizon_zero(
    target: str, rounds: Sequence[dt.date], horizons: Sequence[int], ends: Sequence[dt.date]
) -> int:
    """Return the days from a round's date to the end of that week.

    The lists are the hub's, in order.

    Hubs often list more weeks than their rounds need, so it is not enough that those fit.
    """
    if not ends:
        return 0
    weekdays = rounds[-1].weekday(), ends[-1].weekday()
    if target in _RESPICAST_TARGETS and weekdays == (_WEDNESDAY, _SUNDAY):
        return _RESPICAST
    by_first = (ends[0] - rounds[0]).days - 7 * horizons[0]
    by_last = (ends[-1] - rounds[-1]).days - 7 * horizons[-1]
    meanings = {by_first} if by_first == by_last else set()
    if weekdays[0] == weekdays[1]:
        meanings.add(0)  # the hubverse's own convention
    if len(meanings) == 1:
        return meanings.pop()
    example = rounds[-1] - dt.timedelta(days=(rounds[-1] - ends[-1]).days % 7)
    raise InputError(
        f"The hub does not say which week a horizon is. Look that up in its instructions, and give "
        "the study `horizon_zero`: the days from a round to the end of horizon 0. If for the round "
        f"of {rounds[-1]} that week ends on {example}, it is {(example - rounds[-1]).days}."
    )
