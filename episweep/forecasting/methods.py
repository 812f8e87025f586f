"""One region's forecasts by any method, as the hubs' targets."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, assert_never, get_args

import numpy as np

from episweep.errors import InputError, suggest
from episweep.forecasting import ensemble, naive, pooled, raw, rescaled
from episweep.forecasting.history import MOST_LAG, Forecaster, History
from episweep.study.lattice import Floats

MethodName = Literal["ensemble", "naive", "raw", "rescaled"]
METHODS: tuple[MethodName, ...] = get_args(MethodName)


@dataclass(frozen=True)
class Method:
    make: Callable[["Methods"], Forecaster]
    # The days of history after the first report, given the horizon and whether it must search.
    days_needed: Callable[[int, bool], int]
    uses_model: bool = False


def method_named(given: str) -> Method:
    """A new method is a file, its name in `MethodName`, and one entry here."""
    if given not in METHODS and given in pooled.METHODS:
        raise InputError(f"The method {given} forecasts by week. Add --weeks 4.")
    if given not in METHODS:
        names = dict.fromkeys([*METHODS, *pooled.METHODS])
        raise InputError(f"Unknown method '{given}'. {suggest(given, names)}")
    name = METHODS[METHODS.index(given)]
    match name:
        case "ensemble":
            return Method(lambda m: ensemble.Ensemble(m.history), lambda *_: ensemble.DAYS_NEEDED)
        case "naive":
            return Method(lambda m: naive.Naive(m.history), lambda *_: naive.DAYS_NEEDED)
        case "raw":
            return Method(lambda m: m.raw, lambda *_: raw.DAYS_NEEDED, uses_model=True)
        case "rescaled":
            return Method(lambda m: m.rescaled, rescaled.days_needed, uses_model=True)
    assert_never(name)


def use_model(methods: Iterable[str]) -> bool:
    return any(name not in pooled.METHODS and method_named(name).uses_model for name in methods)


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
    _made: dict[str, Forecaster] = field(default_factory=dict)

    @cached_property
    def raw(self) -> raw.Raw:
        return raw.Raw(self.history, self.last)

    @cached_property
    def rescaled(self) -> rescaled.Rescaled:
        return rescaled.Rescaled(self.history, self.raw, self.last, self.constants)

    def predict(self, method: str, origin: int, days: int) -> Prediction | str:
        """The forecast from the end of day `origin`, or why there is none."""
        reported = self.history.last_report(origin)
        if reported is None or origin - reported > MOST_LAG:
            return f"it has no report in the last {MOST_LAG} days"
        lag, have = origin - reported, len(self.history.filled(reported)) - 1
        needed = method_named(method).days_needed(days + lag, self.constants is None)
        if have < needed:
            return f"it has {have} days of history and {method} needs {needed}"
        ahead = range(lag + 1, lag + days + 1)
        weeks = [(end - 7, end) for end in ahead[6::7]]
        if method not in self._made:
            self._made[method] = method_named(method).make(self)
        forecaster = self._made[method]
        rises = forecaster.rises(
            reported, [*((0, k) for k in ahead), *((k - 1, k) for k in ahead), *weeks]
        )
        if not np.isfinite(rises).all():
            return "no point of its lattice is valid, or no constants reach that far"
        rises = np.sort(np.maximum(rises, 0), axis=1) + 0.0  # adding 0 turns -0 into 0
        total = self.history.total(reported)[-1] + np.maximum.accumulate(rises[:days])
        return Prediction(forecaster.levels, total, rises[days : 2 * days], rises[2 * days :])
