"""One region's forecasts by any method, as the hubs' targets."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from episweep.analysis.forecasting import ensemble, naive, raw, rescaled
from episweep.analysis.forecasting.history import MOST_LAG, Forecaster, History
from episweep.errors import InputError, suggest
from episweep.study.lattice import Floats

METHODS = ("ensemble", "naive", "raw", "rescaled")


def days_needed(method: str, days: int, searching: bool) -> int:
    """The days of history, after the first report, that a method needs."""
    if method not in METHODS:
        raise InputError(f"Unknown method '{method}'. {suggest(method, METHODS)}")
    if method == "rescaled" and searching:
        return rescaled.days_needed(days)
    return {"ensemble": ensemble, "naive": naive}.get(method, raw).DAYS_NEEDED  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Prediction:
    """Quantiles by horizon, shape (horizons, levels)."""

    levels: Floats
    cumulative: Floats
    daily: Floats
    weekly: Floats


@dataclass(frozen=True, eq=False)
class Methods:
    """The methods for one region, for origins up to `last`. Raw and rescaled share their sweep."""

    history: History
    last: int
    constants: Sequence[rescaled.Constants] | None

    @cached_property
    def raw(self) -> raw.Raw:
        return raw.Raw(self.history, self.last)

    @cached_property
    def rescaled(self) -> rescaled.Rescaled:
        return rescaled.Rescaled(self.history, self.raw, self.last, self.constants)

    @cached_property
    def naive(self) -> naive.Naive:
        return naive.Naive(self.history)

    @cached_property
    def ensemble(self) -> ensemble.Ensemble:
        return ensemble.Ensemble(self.history)

    def predict(self, method: str, origin: int, days: int) -> Prediction | str:
        """The forecast from the end of day `origin`, or why there is none."""
        reported = self.history.last_report(origin)
        if reported is None or origin - reported > MOST_LAG:
            return f"it has no report in the last {MOST_LAG} days"
        lag, have = origin - reported, len(self.history.filled(reported)) - 1
        if have < (needed := days_needed(method, days + lag, self.constants is None)):
            return f"it has {have} days of history and {method} needs {needed}"
        ahead = range(lag + 1, lag + days + 1)
        weeks = [(end - 7, end) for end in ahead[6::7]]
        forecaster: Forecaster = getattr(self, method)
        rises = forecaster.rises(
            reported, [*((0, k) for k in ahead), *((k - 1, k) for k in ahead), *weeks]
        )
        if not np.isfinite(rises).all():
            return "no point of its lattice is valid, or no constants reach that far"
        rises = np.sort(np.maximum(rises, 0), axis=1) + 0.0  # adding 0 turns -0 into 0
        total = self.history.total(reported)[-1] + np.maximum.accumulate(rises[:days])
        return Prediction(forecaster.levels, total, rises[days : 2 * days], rises[2 * days :])
