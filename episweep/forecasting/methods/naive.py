"""The baseline: each coming day equals the mean of the last seven, and each week the last."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from episweep.core.arrays import Floats
from episweep.forecasting.history import LEVELS, History, Span
from episweep.forecasting.panel import Panel

DAYS_NEEDED = 10  # seven for the mean, and three past errors
_FEWEST_ERRORS = 3


@dataclass(frozen=True)
class Naive:
    history: History
    levels = LEVELS

    def rises(self, origin: int, spans: Sequence[Span]) -> Floats:
        total = self.history.filled(origin)
        rate = np.maximum(total[7:] - total[:-7], 0) / 7  # what each day from the seventh forecast
        quantiles = []
        for start, end in spans:
            centre = rate[-1] * (end - start)
            quantiles.append(centre + _spread(total[7:], rate, start, end))
        return np.array(quantiles)


def _spread(total: Floats, rate: Floats, start: int, end: int) -> Floats:
    """Return quantiles of this forecast's own past errors, each taken with both signs."""
    # Where the history is too short to have tried this span, a shorter one is scaled up.
    tried = max(1, min(end, len(total) - _FEWEST_ERRORS))
    begin = max(0, tried - (end - start))
    days = np.arange(len(total) - tried)
    actual = total[days + tried] - total[days + begin]
    errors = actual - rate[days] * (tried - begin)
    errors *= (end - start) / (tried - begin)
    return np.asarray(np.quantile(np.concatenate([errors, -errors]), LEVELS))


def repeat_last(panel: Panel, steps: Sequence[int], levels: Floats) -> Floats:
    """Repeat the last count.

    Return quantiles by step, region and level, from past errors as in `_spread`.
    """
    counts = panel.completed().counts
    by_step = []
    for step in steps:
        tried = max(1, min(step, len(counts) - _FEWEST_ERRORS))
        errors = (counts[tried:] - counts[:-tried]) * max(step, 0) / tried
        spread = np.quantile(np.vstack([errors, -errors]), levels, axis=0)
        by_step.append(np.maximum(counts[-1 + min(step, 0)] + spread, 0).T)
    return np.array(by_step)
