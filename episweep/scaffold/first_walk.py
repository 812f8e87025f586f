"""A first study for a posterior: a reproduction number that walks, and a likelihood."""

from typing import Any

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.errors import InputError
from episweep.core.messages import counted
from episweep.core.periods import Period
from episweep.core.ticks import Tick
from episweep.regions.dataset import Dataset
from episweep.regions.series.daily import Series
from episweep.regions.weekdays import differ_by_weekday
from episweep.scaffold.first_study import Guess, check_series_name, window_keys
from episweep.study.writing import flow_text

_MOST_STEPS = 78  # of the walk, within the data
_AHEAD = 4  # steps
_FOUR_MONTHS = 123  # days, at the most

_MODEL = """\
# The infected are counted in the data's own units. R takes in all that changes transmission,
# immunity too, so the model needs no population and can follow any number of waves.
name: walking-seir
compartments: [E, I, C]
infected: [E, I]
parameters: [R, I0, t_E, t_I]
initial: {{E: I0 * t_E / t_I, I: I0, C: 0}}
transitions:
  - {{to: E, rate: R / t_I * I}}
  - {{from: E, to: I, rate: E / t_E}}
  - {{from: I, to: C, rate: I / t_I}}
observe:
  {name}: {observed}
about:
  R: the reproduction number
  I0: infectious on day 0
  t_E: {{meaning: the latent period, unit: days}}
  t_I: {{meaning: the infectious period, unit: days}}
"""


def guess_walk(dataset: Dataset, name: str) -> Guess:
    check_series_name(name)
    every = [dataset.series(name, [region]) for region in dataset.regions]
    largest = max(every, key=lambda series: np.nanmax(series.values, initial=0))
    is_level = dataset.counts(name) == "level"
    days = np.flatnonzero(np.isfinite(largest.values))
    reports = days
    period = largest.period.days or 30
    days = days[np.maximum.accumulate(largest.values[days] > 0)]
    if len(days) < 3:
        raise InputError(
            f"{dataset.name} has under three reports of {name} from its first above 0. Add more."
        )
    spans_weeks = days[-1] - days[0] >= 28
    step = max(period, 7 if spans_weeks else 3)
    days = days[days > days[-1] - _MOST_STEPS * step]
    last = largest.date(days[-1])
    ordinal = largest.first + days[0]
    first_period = 1 if is_level else ordinal - largest.period.before(ordinal)
    earlier = reports[reports < days[0]]
    if len(earlier) and not is_level and not largest.period.days:
        follows_a_gap = days[0] - earlier[-1] > 2 * step
        if follows_a_gap:  # nothing says when its period began
            days = days[1:]
        first_period = days[0] - reports[reports < days[0]][-1]
    first = largest.date(days[0])
    start = largest.date(days[0] - first_period)
    is_monthly = Period.of_latest(largest.first + days).monthly
    noise, spread = _likelihood(largest, is_level)

    kind = "a level" if is_level else "fitted as new counts"
    reasons = [
        f"{name} is {kind}, {largest.period.adjective}.",
        f"R has a value for every {counted(step, 'day')}.",
        "R is dated by the reports, so it lags behind infections by the delay in reporting.",
        "t_E and t_I are guesses, and R's distance from 1 grows with them: put in your own.",
    ]
    if (
        period == 1
        and differ_by_weekday([_daily(x, days, is_level) for x in every])
        and not isinstance(start, Tick)
    ):
        noise["weekday"] = True
        reasons.append("The reports differ by the day of the week, so each day has a factor.")
    guess = Guess(name, first, last, reasons)
    guess.model_file = _MODEL.format(name=flow_text(name), observed="I" if is_level else "C")
    guess.keys += [
        ("model", "model.yaml", "a path relative to this file"),
        *window_keys(start, first, None, _FOUR_MONTHS if is_monthly else _AHEAD * step),
        ("loss", {"name": "likelihood", "observables": {name: noise}}, ""),
        ("samples", 1024, "draws from the priors, among which the sampler finds its start"),
    ]
    seeds = _first_infectious(largest, days, is_level) / (10 if len(every) > 1 else 1)
    # An outbreak that is over in weeks has short periods, and an R that falls fast.
    latent, infectious, sd = (2, 3, 0.2) if step >= 7 else (1, 2, 0.7)
    guess.parameters += [
        ("R", {"walk": step, "first": "lognormal(log(1.3), 0.6)", "sd": f"halfnormal({sd})"}, ""),
        ("I0", f"lognormal(log({seeds:.3g}), {3 if len(every) > 1 else 2})", "infectious on day 0"),
        ("t_E", latent, "latent days"),
        ("t_I", infectious, "infectious days"),
        (*spread, "how much the reports scatter"),
    ]
    return guess


def _likelihood(series: Series, is_level: bool) -> tuple[dict[str, Any], tuple[str, str]]:
    """Return the likelihood's keys, and its own parameter with a prior."""
    values = {} if is_level else {"values": "new"}
    if np.any(series.values[np.isfinite(series.values)] % 1):  # rates or concentrations
        return {"distribution": "lognormal", "sd": "sigma"} | values, ("sigma", "halfnormal(0.5)")
    noise = {"distribution": "negative-binomial", "dispersion": "1 / phi_inv"}
    return noise | values, ("phi_inv", "exponential(5)")


def _daily(series: Series, days: np.typing.NDArray[np.intp], is_level: bool) -> Floats:
    values = series.without(series.batched).values
    if not is_level:
        values = np.diff(values, prepend=np.nan)
    return values[days[0] : days[-1] + 1]


def _first_infectious(series: Series, days: np.typing.NDArray[np.intp], is_level: bool) -> float:
    """Estimate the first infectious roughly, from the first three reports."""
    values = series.values[days[:3]]
    rise_in_three_days = 3 * (values[2] - values[0]) / (days[2] - days[0])
    size = values.mean() if is_level else rise_in_three_days
    return float(size) if size > 0 else 1.0
