"""Scoring quantile forecasts."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from episweep.core.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd

BASELINE = "naive"


def weighted_interval_score(levels: Floats, quantiles: Floats, observed: Floats | float) -> Floats:
    """Twice the mean pinball loss over the last axis. For a median alone, the absolute error."""
    miss = np.asarray(observed)[..., None] - quantiles
    return np.asarray(2 * np.maximum(levels * miss, (levels - 1) * miss).mean(axis=-1))


def score(levels: Floats, quantiles: Floats, observed: float) -> dict[str, float]:
    at = dict(zip(levels.tolist(), quantiles.tolist(), strict=True))

    def covered(low: float, high: float) -> float:
        if low not in at or high not in at:
            return np.nan
        return float(at[low] <= observed <= at[high])

    below = levels[quantiles <= observed]
    above = levels[quantiles >= observed]
    # The narrowest central interval that holds the report.
    narrowest = 1 - 2 * min(below.max(initial=0), 1 - above.min(initial=1), 0.5)

    median = float(np.interp(0.5, levels, quantiles))
    return {
        "mae": abs(median - observed),
        "wis": float(weighted_interval_score(levels, quantiles, observed)),
        "coverage_50": covered(0.25, 0.75),
        "coverage_90": covered(0.05, 0.95),
        "narrowest": narrowest if len(levels) > 1 else np.nan,
    }


def by_method(scores: "pd.DataFrame", by: Sequence[str], simulated: bool) -> "pd.DataFrame":
    """Mean scores by method and `by`. Each row holds its baseline's WIS."""
    table = scores.groupby(["method", *by], sort=False)[
        ["mae", "wis", "baseline", "coverage_50", "coverage_90"]
    ].mean()
    equal = table.wis == table.baseline  # also when both are perfect
    table.insert(2, "relative_wis", (table.wis / table.pop("baseline")).mask(equal, 1.0))
    order = {name: i for i, name in enumerate(scores.method.unique())}
    table = table.reset_index().sort_values("method", key=lambda x: x.map(order), kind="stable")
    table.attrs["simulated"] = simulated
    return table.reset_index(drop=True)
