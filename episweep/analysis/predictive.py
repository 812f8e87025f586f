"""What reports would look like under each posterior draw: the model, plus the observation noise."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from episweep.analysis.draws import Draws
from episweep.analysis.paths import traced
from episweep.errors import InputError, suggest
from episweep.kernels.kernel import Kernel
from episweep.kernels.losses.likelihoods import distribution
from episweep.kernels.losses.targets import less_base, weekdays_covered
from episweep.kernels.numeric.validity import weekday_effect
from episweep.regions.periods import Days, Period
from episweep.study.arrays import Floats
from episweep.study.strata import base_of


@dataclass(frozen=True)
class Predictive:
    """For new counts, each is that of the period from the end of `before` to the end of its day."""

    before: NDArray[np.intp]
    days: NDArray[np.intp]
    expected: Floats  # [day, draw]
    reported: Floats  # likewise, with noise

    @classmethod
    def of(
        cls, draws: Draws, name: str, size: int, last: int, as_reported: bool = False
    ) -> "Predictive":
        """With the most probable draw first, which has no noise."""
        rng = np.random.default_rng(draws.about["seed"])
        found = cls.at(draws.cube.kernel(), draws.points(size), name, last, rng, as_reported)
        found.reported[:, 0] = found.expected[:, 0]
        return found

    @classmethod
    def at(
        cls,
        kernel: Kernel,
        points: Mapping[str, Floats],
        name: str,
        last: int,
        rng: np.random.Generator,
        as_reported: bool = False,
    ) -> "Predictive":
        """Of final reports, up to the day `last`. With `as_reported`, which is for fitted days, a
        row spans as many periods as its report does, and holds only the share that is in by now."""
        study = kernel.study
        likelihood = study.loss.likelihood_of(name)
        if not likelihood or name not in kernel.targets:
            raise InputError(
                f"Only a fitted series has noise, and '{name}' is none. "
                + suggest(name, study.fitted)
            )
        target, spread = kernel.targets[name], study.spreads.get(name, "0")
        factors = study.weekday_factors.get(base_of(name), ())
        curves = traced(kernel, points, {name, spread, *factors}, last)
        days, expected, spreads = np.arange(last + 1), curves[name], curves[spread]
        before = days - 1
        if target.trials is not None:  # known only where there is a report
            spreads = np.pad(target.trials, (0, last + 1), constant_values=np.nan)[days, None]
        if study.loss.of_new_counts(name):
            ends = np.flatnonzero(target.take)
            if not as_reported:
                ends = _every_period(study.start, ends, target.days, last)
            ends = ends[ends <= last]
            before, days = ends[:-1], ends[1:]
            expected, spreads = np.diff(expected[ends], axis=0), spreads[days]
        elif target.gapped:  # the reported total lacks the rise over each gap
            more = (0, last + 1)
            keep = np.pad(target.keep, more, constant_values=1)[days]
            expected = less_base(expected, keep, np.pad(target.take, more)[days])
        if factors:
            expected = expected * weekday_effect(
                study, name, weekdays_covered(before, days), curves
            )
        doubts = None
        if as_reported and study.nowcast:
            expected, doubts = expected * target.shares[days, None], target.doubts[days, None]
        reported = distribution(likelihood.distribution, spreads, doubts).draw(rng, expected)
        if likelihood.trials:
            expected = expected * spreads
        return cls(before, days, expected, reported)


def _every_period(start: dt.date, ends: Days, fitted: Days, last: int) -> Days:
    """`ends`, with the end of each period that has no report, and of each still to come."""
    first = start.toordinal()
    period = Period.of(first + (fitted if len(fitted) > 2 else ends))
    if period.monthly and len(fitted):
        return np.union1d(ends, period.due(first + ends, first + ends[0], first + last) - first)
    # Where reports are irregular, only the time to come is cut into periods of their usual length.
    usual = period.days or int(np.median(np.diff(ends)))
    earliest = ends[0] if period.days else ends[-1]
    days = np.arange(earliest, last + 1)
    return np.union1d(ends, days[(days - ends[-1]) % usual == 0])
