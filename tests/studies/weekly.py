"""Simulated surveillance: a changing R, weekday effects and late reports, made without episweep."""

import numpy as np
import pandas as pd

START = pd.Timestamp("2025-01-04")
WEEKDAYS = np.array([1.3, 1.2, 1.1, 1.05, 1.15, 0.7, 0.5])  # from Monday on
DELAYS = np.array([0.25, 0.3, 0.2, 0.12, 0.08, 0.05])  # the share that comes so many days late


def date(day):
    return str((START + pd.Timedelta(days=int(day))).date())


def expected_cases(r_by_day, infectious=60.0):
    """Of an SEIR epidemic that never runs out of people, with periods of 2 and 3 days."""
    from scipy.linalg import expm

    state, cases = np.array([infectious * 2 / 3, infectious, 0]), []
    for r in r_by_day:
        state = expm(np.array([[-1 / 2, r / 3, 0], [1 / 2, -1 / 3, 0], [0, 1 / 3, 0]])) @ state
        cases.append(state[2])
        state[2] = 0
    return np.array(cases)


def in_versions(final, rng, region="A", first=14, unevenness=200):
    """A version on each day from `first` on, which holds only what has changed.

    Each day's office works at its own pace, so the delays are not just multinomial.
    """
    days = np.arange(1, len(final) + 1)
    parts = [rng.multinomial(count, rng.dirichlet(unevenness * DELAYS)) for count in final]
    rows = [
        (date(day), date(max(day + late, first)), region, count)
        for day, known in zip(days, np.cumsum(parts, axis=1), strict=True)
        for late, count in enumerate(known)
        if day + late <= days[-1]
    ]
    table = pd.DataFrame(rows, columns=["date", "as_of", "region", "new_cases"])
    return table.drop_duplicates(["date", "as_of"], keep="last")


def surveillance(r_by_day, rng, region="A", infectious=60.0, dispersion=100):
    """The versions, and the counts that they come to."""
    weekdays = (START.weekday() + np.arange(1, len(r_by_day) + 1)) % 7
    means = expected_cases(r_by_day, infectious) * WEEKDAYS[weekdays]
    final = rng.negative_binomial(dispersion, dispersion / (dispersion + means))
    return in_versions(final, rng, region), final


def weekly_versions(peak=14, weeks=22, sizes=(1, 3)):
    """A wave in two regions. A week comes out on Wednesday 20 % short, and in full a week later."""
    rng, week = np.random.default_rng(0), np.arange(1, weeks + 1)
    tables = []
    for i, size in enumerate(sizes, 1):
        final = rng.poisson(size * (20 + 600 * np.exp(-(((week - peak) / 4) ** 2))))
        own = pd.DataFrame({"date": START + pd.to_timedelta(7 * week, "D"), "region": f"0{i}"})
        tables += [
            own.assign(as_of=own.date + pd.Timedelta(days=4), new_cases=final * 4 // 5),
            own.assign(as_of=own.date + pd.Timedelta(days=11), new_cases=final),
        ]
    table = pd.concat(tables)
    return table[table.as_of <= table.date.max() + pd.Timedelta(days=4)]


def walking_study(**changes):
    """For `weekly_versions`."""
    noise = {"distribution": "negative-binomial", "dispersion": 100, "values": "new"}
    return {
        "name": "walking",
        "target": "wk inc flu hosp",
        "model": {
            "compartments": ["I", "C"],
            "infected": ["I"],
            "parameters": ["R", "I0"],
            "initial": {"I": "I0", "C": 0},
            "transitions": [
                {"to": "I", "rate": "R / 3 * I"},
                {"from": "I", "to": "C", "rate": "I / 3"},
            ],
            "observe": {"cases": "C"},
        },
        "data": {"nowcast": True},
        "start": date(0),
        "behind": 42,
        "ahead": 28,
        "solver": {"method": "rk4", "step": 1},
        "loss": {"name": "likelihood", "observables": {"cases": noise}},
        "samples": 128,
        "parameters": {
            "R": {"walk": 7, "first": "lognormal(0, 0.2)", "sd": 0.06},
            "I0": "lognormal(log(50), 2)",
        },
        "regions": [{"code": "01", "population": 10**6}, {"code": "02", "population": 3 * 10**6}],
    } | changes
