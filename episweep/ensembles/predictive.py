"""What would be reported of a trajectory: the model, by weekday, and with a likelihood's noise."""

from itertools import pairwise

import numpy as np

from episweep.core.arrays import Days, Floats
from episweep.core.calendar import Calendar
from episweep.core.periods import Period
from episweep.cube.paths import over_time
from episweep.kernels.kernel import Kernel
from episweep.kernels.losses.likelihoods import distribution
from episweep.kernels.losses.targets import less_base, weekdays_covered
from episweep.kernels.numeric.evaluate import Namespace
from episweep.kernels.numeric.validity import weekday_effect
from episweep.study.model.strata import base_of


def report_ends(kernel: Kernel, name: str, last: int) -> Days:
    """Return the days up to `last` on which a series' periods end: past, missing and to come."""
    study = kernel.study
    target = kernel.targets.get(name)
    if target is None or not study.loss.of_new_counts(name) or np.count_nonzero(target.take) < 2:
        return np.arange(last + 1)
    ends = np.flatnonzero(target.take)
    zero = study.start.toordinal()
    period = Period.of(zero + (target.days if len(target.days) > 2 else ends))
    if period.monthly and len(target.days):
        due = period.due(zero + ends, zero + ends[0], zero + last) - zero
    elif Period.of_latest(zero + ends).monthly:
        due = Calendar(study.start, 0).ends(int(ends[-1]), last)
    else:
        # Where reports are irregular, only the time to come is cut into their usual periods.
        usual = period.days or int(np.median(np.diff(ends)))
        days = np.arange(ends[0] if period.days else ends[-1], last + 1)
        due = days[(days - ends[-1]) % usual == 0]
    return np.union1d(ends[ends <= last], due)


def end_of_period(kernel: Kernel, name: str, day: int) -> int:
    """Return the last day of the series' period that holds `day`."""
    ends = report_ends(kernel, name, 2 * max(day, kernel.study.horizon) + 31)
    return int(ends[ends >= day][0])


def reported(
    kernel: Kernel,
    path: Namespace,
    name: str,
    ends: Days,
    rng: np.random.Generator | None,
) -> Floats:
    """Return one series' final reports as [day, trajectory], or with no `rng` their expectation.

    New counts, which are reported at `ends`, come as their running total.
    """
    study = kernel.study
    likelihood = study.loss.likelihood_of(name)
    assert likelihood
    curve = over_time(study, path, name)
    spreads = _spreads(kernel, path, name)
    target = kernel.targets.get(name)
    is_new = study.loss.of_new_counts(name)
    days = ends[1:] if is_new else np.arange(len(curve))
    expected = np.diff(curve[ends], axis=0) if is_new else curve
    if target:
        expected = target.as_reported(expected)
    if not is_new and target and target.gapped:  # the reported total lacks the rise over each gap
        keep = np.pad(target.keep, (0, len(curve)), constant_values=1)
        expected = less_base(curve, keep[days], np.pad(target.take, (0, len(curve)))[days])
    if factors := study.weekday_factors.get(base_of(name)):
        covered = weekdays_covered(ends[:-1] if is_new else days - 1, days)
        by_weekday = {factor: over_time(study, path, factor) for factor in factors}
        expected = expected * weekday_effect(study, name, covered, by_weekday)
    if rng:
        reports = distribution(likelihood.distribution, spreads[days], None).draw(rng, expected)
    else:
        reports = expected * spreads[days] if likelihood.trials else expected
    return running_total(curve, ends, reports) if is_new else np.asarray(reports, float)


def _spreads(kernel: Kernel, path: Namespace, name: str) -> Floats:
    """Return the likelihood's second parameter by day. The data's trials end with its reports."""
    spreads = over_time(kernel.study, path, kernel.study.spreads.get(name, "0"))
    if name not in kernel.study.trial_series:
        return spreads
    trials = kernel.targets[name].trials if name in kernel.targets else None
    known = np.append(() if trials is None else trials, np.full(len(spreads), np.nan))
    return known[: len(spreads), None]


def running_total(curve: Floats, ends: Days, counts: Floats) -> Floats:
    """Return a total that is 0 at the first of `ends`, and rises by these counts, each spread
    evenly over its period. Before that it rises as `curve` does, and after it is NaN."""
    total = np.full(curve.shape, np.nan)
    if len(ends):
        first = ends[0]
        total[: first + 1] = curve[: first + 1] - curve[first]
        total[ends[1:]] = np.cumsum(counts, axis=0)
    for first, last in pairwise(ends):
        total[first:last] = np.linspace(total[first], total[last], last - first, endpoint=False)
    return total
