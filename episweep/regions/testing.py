"""Whether a change in cases may be a change in testing, if the data has a series `tests`."""

import numpy as np

from episweep.regions.series.daily import Series

TESTS = "tests"
_DAYS = 14  # the last so many are set against as many before them
_LEAST_CHANGE = 0.15  # in the logarithm of the tests
_AS_FAST = 0.8  # of the cases' change
_PARTLY = 0.4


def about_testing(name: str, cases: Series, tests: Series) -> list[str]:
    """Both series are running totals on the same days."""
    days = np.flatnonzero(np.isfinite(cases.values) & np.isfinite(tests.values))
    if len(days) < 3:
        return []
    length = max(_DAYS, days[-1] - days[-2])
    places = np.searchsorted(days, days[-1] - length * np.array([2, 1, 0]))
    ends = np.unique(days[places])
    rates = np.diff([cases.values[ends], tests.values[ends]]) / np.diff(ends)
    if len(ends) < 3 or not np.all(rates > 0):
        return []

    of_cases, of_tests = np.log(rates[:, 1] / rates[:, 0])
    if abs(of_tests) < _LEAST_CHANGE or of_tests * of_cases < _PARTLY * of_cases**2:
        return []
    verb = "rose" if of_tests > 0 else "fell"
    pace = "as fast as" if abs(of_tests) >= _AS_FAST * abs(of_cases) else "along with"
    before, after = rates[0] / rates[1]
    return [
        f"tests {verb} {pace} {name}: by {np.expm1(of_tests):+.0%} and {np.expm1(of_cases):+.0%} "
        f"in the last {ends[2] - ends[1]} days, while positives went from {before:.1%} to "
        f"{after:.1%}. So the trend may be that of testing, and not of infections."
    ]
