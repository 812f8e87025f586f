"""A factor for each day of the week, by which a series' reports differ from its observable.

The factors are parameters, such as `cases_Mon`, and only their ratios matter. Unless the study
gives them values, a sweep holds them at a first estimate from the data, and a posterior frees them.
"""

import datetime as dt

from episweep.study.model.strata import base_of

PRIOR = "gamma(2, 2)"  # of each, so that their shares of a week are Dirichlet(2, …, 2)
_DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


def factor_names(series: str, first: dt.date | None = None) -> list[str]:
    """Name the factors from Monday on, or from the weekday of `first`. Strata share them."""
    shift = first.weekday() if first else 0
    return [f"{base_of(series)}_{day}" for day in _DAYS[shift:] + _DAYS[:shift]]
