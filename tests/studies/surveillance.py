"""A surveillance system with an office's habits, simulated case by case without episweep.

`simulate` makes the cases, and each of `LAYOUTS` writes what was known on the last day as a file.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

FIRST = pd.Timestamp("2025-03-03")  # a Monday


@dataclass(frozen=True)
class Habits:
    periods: int = 84
    days: int = 1  # in a period
    level: float = 100  # cases in the first period
    growth: float = 0.015  # a day
    mean_delay: float = 2.5  # periods
    unevenness: float = 0.0  # the sd of the log of each period's own pace
    backlogs: float = 0.0  # the most that the office leaves for tomorrow, as a share
    weekend: float = 0.0  # the share that it leaves over a weekend
    weekdays: tuple = (1,) * 7  # factors on the cases themselves


HABITS = {
    "steady": Habits(),
    "few cases": Habits(level=5),
    "each day at its own pace": Habits(unevenness=0.25),
    "backlogs": Habits(backlogs=0.3),
    "closed at weekends": Habits(weekend=1),
    "slow at weekends": Habits(weekend=0.7),
    "fewer cases at weekends": Habits(weekdays=(1.3, 1.2, 1.1, 1.05, 1.15, 0.7, 0.5)),
    "weekly": Habits(periods=30, days=7, growth=0.005, mean_delay=1),
    "long delays": Habits(periods=70, days=7, growth=0.001, mean_delay=8),
}


def simulate(habits, seed):
    """Return the cases of each period by the period in which they are entered, and all of them."""
    rng = np.random.default_rng(seed)
    periods = habits.periods + (seed % 7 if habits.days == 1 else 0)  # today is any weekday
    days = habits.days * np.arange(periods)
    means = habits.level * np.exp(habits.growth * days) * np.take(habits.weekdays, days % 7)
    final = rng.poisson(means)
    due = np.zeros((periods, periods + 1), int)  # the last column is the future
    for period, cases in enumerate(final):
        pace = habits.mean_delay * np.exp(habits.unevenness * rng.standard_normal())
        delays = stats.nbinom.rvs(2, 2 / (2 + pace), size=cases, random_state=rng)
        due[period] = np.bincount(np.minimum(period + delays, periods), minlength=periods + 1)
    for today in range(periods):
        is_weekend = habits.days == 1 and today % 7 >= 5
        share = habits.weekend if is_weekend and habits.weekend else rng.uniform(0, habits.backlogs)
        left = rng.binomial(due[:, today], share)
        due[:, today] -= left
        due[:, today + 1] += left
    dates = FIRST + pd.to_timedelta(days + 6 * (habits.days == 7), "D")
    return pd.DataFrame(due[:, :-1], dates, dates), pd.Series(final, dates)


def _long(entered, value):
    table = entered.rename_axis(index="date", columns="as_of").stack().rename(value).reset_index()
    return table[table.as_of >= table.date]


def full_versions(entered):
    return _long(entered.cumsum(axis=1), "new_cases")


def changes_only(entered):
    table = full_versions(entered)
    return table.drop_duplicates(["date", "new_cases"])


def running_totals(entered):
    return _long(entered.cumsum(axis=1).cumsum(), "total_cases")


def increments(entered):
    table = _long(entered, "cases").rename(columns={"date": "onset_date", "as_of": "report_date"})
    return table[table.cases > 0]


def line_list(entered):
    table = increments(entered)
    rows = table.loc[table.index.repeat(table.cases), ["onset_date", "report_date"]]
    return rows.reset_index(drop=True).rename_axis("id").reset_index()


def wide_triangle(entered):
    periods = len(entered)
    rows = [
        np.pad(row[i:], (0, i), constant_values=np.nan)
        for i, row in enumerate(entered.values * 1.0)
    ]
    columns = [f"delay_{delay}" for delay in range(periods)]
    return pd.DataFrame(rows, entered.index.rename("date"), columns).astype("Int64").reset_index()


LAYOUTS = [full_versions, changes_only, running_totals, increments, line_list, wide_triangle]
