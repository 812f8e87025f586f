"""Whole courses of a series' final reports: those that are in, completed, and those to come."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from episweep.analysis.predictive import Predictive
from episweep.kernels.kernel import Kernel
from episweep.regions.chain_ladder import completed
from episweep.regions.periods import Days
from episweep.study.arrays import Floats

Period = tuple[dt.date, dt.date]  # from the end of one day to the end of another

_PAST = 63  # days before the last fitted one that are kept
_MOST = 1e18  # a count that has run away beyond what can be drawn


@dataclass(frozen=True)
class Trajectories:
    """Each row is the count of one period, or of one stratum in it."""

    before: Days  # ordinals
    ends: Days
    counts: Floats  # [row, draw]
    whole: bool  # counts, and not rates

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        points: Mapping[str, Floats],
        name: str,
        last: int,
        rng: np.random.Generator,
    ) -> "Trajectories":
        """One for each of `points`, up to the day `last`."""
        study, cells = kernel.study, kernel.study.model.shapes.cells(name)
        parts = [part for cell in cells for part in _rows(kernel, points, cell, last, rng)]
        before, ends, counts = map(np.concatenate, zip(*parts, strict=True))
        kept, zero = ends > study.window(kernel.region)[-1] - _PAST, study.start.toordinal()
        whole = not any(np.any(kernel.targets[cell].values % 1) for cell in cells)
        return cls(zero + before[kept], zero + ends[kept], counts[kept], whole)

    def covers(self, period: Period) -> bool:
        return bool(self.before.min() <= period[0].toordinal())

    def between(self, periods: Sequence[Period]) -> Floats:
        """[period, draw]. A row that lies partly in a period counts by its days."""
        first, last = np.array([[x.toordinal(), y.toordinal()] for x, y in periods]).T[..., None]
        days = (np.minimum(last, self.ends) - np.maximum(first, self.before)).clip(0)
        counts = days / (self.ends - self.before) @ self.counts
        return np.asarray(np.round(counts) if self.whole else counts)

    def quantiles(self, periods: Sequence[Period], levels: Floats) -> Floats:
        """[period, level]"""
        return np.quantile(self.between(periods), levels, axis=1, method="inverted_cdf").T


def _rows(
    kernel: Kernel, points: Mapping[str, Floats], name: str, last: int, rng: np.random.Generator
) -> list[tuple[Days, Days, Floats]]:
    """Those of the fitted reports, and the model's for every other period."""
    predicted, target = Predictive.at(kernel, points, name, last, rng), kernel.targets[name]
    marks = np.flatnonzero(target.take)
    before, (mean, sd) = marks[np.searchsorted(marks, target.days) - 1], completed(target)
    noise = rng.standard_normal((len(mean), predicted.reported.shape[1]))
    reported = np.maximum(mean[:, None] + sd[:, None] * noise, 0)

    days = predicted.days[:, None]
    others = ~((before < days) & (days <= target.days)).any(axis=1)
    drawn = np.nan_to_num(predicted.reported[others], nan=_MOST).clip(0, _MOST)
    return [
        (before, target.days, reported),
        (predicted.before[others], predicted.days[others], drawn),
    ]
