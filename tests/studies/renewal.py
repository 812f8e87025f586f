"""Epidemics with a changing R, simulated case by case without episweep; and Cori's estimator."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, stats

from tests.studies.weekly import START, WEEKDAYS, in_versions

GENERATION = (5, 2)
DELAY = (4, 2)
KNOWN_DAYS = 70
AHEAD = 14


def chances(mean, sd, days=30):
    """Of a gamma delay that is rounded to 0, 1, 2, … days."""
    gamma = stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
    masses = np.diff(gamma.cdf(np.arange(days + 1) - 0.5))
    return masses / masses.sum()


def growth_of(r, generation):
    """By the Euler–Lotka equation."""
    lags = np.arange(len(generation))
    return optimize.brentq(lambda rate: r * generation @ np.exp(-rate * lags) - 1, -1, 1)


def renew(r_by_day, generation, first, draw=lambda mean: mean):
    infections = [first] * len(generation)
    for r in r_by_day:
        infections.append(draw(r * generation[1:] @ infections[: -len(generation) : -1]))
    return np.array(infections, float)


@dataclass(frozen=True)
class Epidemic:
    versions: pd.DataFrame  # what was known on the last day
    final: np.ndarray  # those days' counts, once the late reports are in
    coming: np.ndarray  # the counts of the next two weeks
    r: float  # on the last day
    growth: float


def simulate(rng, region):
    """R wanders from day to day. The office has weekdays and late reports, and may have a backlog
    or a holiday on any day."""
    days = KNOWN_DAYS + AHEAD
    pace = rng.uniform(0.01, 0.045)
    logs = [rng.normal(0, 0.15)]
    for step in rng.normal(0, pace, days - 1):
        logs.append(0.97 * logs[-1] + step)
    r = np.exp(logs)

    generation = chances(*GENERATION)
    expected = renew(r, generation, 1.0)
    first = np.exp(rng.uniform(np.log(30), np.log(1000))) / expected[-AHEAD]
    infections = renew(r, generation, first, rng.poisson)
    due = np.convolve(infections, chances(*DELAY))[len(generation) : len(infections)]
    means = due * WEEKDAYS[(START.weekday() + np.arange(1, days + 1)) % 7]
    dispersion = rng.uniform(20, 200)
    counts = rng.negative_binomial(dispersion, dispersion / (dispersion + means))

    final = counts[:KNOWN_DAYS].copy()
    day = rng.integers(KNOWN_DAYS - 21, KNOWN_DAYS)
    match rng.choice(["plain", "backlog", "holiday"]):
        case "backlog":
            final[day] += round(due[day] * rng.uniform(4, 12))
        case "holiday":
            holiday = slice(day, day + rng.integers(1, 5))
            final[holiday] = rng.binomial(final[holiday], rng.uniform(0.2, 0.6))
    latest = r[KNOWN_DAYS - 1]
    coming = counts[KNOWN_DAYS:].reshape(2, 7).sum(axis=1)
    versions = in_versions(final, rng, region)
    return Epidemic(versions, final, coming, latest, growth_of(latest, generation))


def cori(counts, generation, window=7):
    """The posterior mean of the latest R, with EpiEstim's prior (Cori et al., 2013)."""
    infectious = np.convolve(counts, generation)[: len(counts)]
    return (1 + counts[-window:].sum()) / (1 / 5 + infectious[-window:].sum())
