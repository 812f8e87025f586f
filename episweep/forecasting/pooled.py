"""Forecasts by week or month, for all regions at once, since each learns from the others.

As by day, members give a centre and a spread on a root scale. Their recent errors decide the
weights and stretch the spread, and the quantiles are Student's t.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from episweep.forecasting import autoregression, seasons
from episweep.forecasting.history import TYPICAL_MISS, tails
from episweep.forecasting.naive import repeat_last
from episweep.forecasting.panel import Panel, root
from episweep.study.lattice import Floats

METHODS = ("ensemble", "lattice", "autoregression", "naive")

_MEMORY, _STEPS = 6, 4  # earlier origins, and steps from each, that the ensemble learns from
_SPREAD = 1.1
_LARGE = 300
_REVISION = 0.08  # the relative doubt about a count that has been reported


def periods_needed(method: str, regions: int, steps: int) -> int:
    if method == "autoregression":
        return autoregression.periods_needed(regions, steps)
    return seasons.PERIODS_NEEDED


def predict(panel: Panel, methods: Sequence[str], steps: Sequence[int], levels: Floats) -> Floats:
    """Quantiles by method, step, region and level. Step 0 is the panel's last period."""
    known = panel.counts[np.isfinite(panel.counts)]
    if np.all(known % 1 == 0):
        return np.round(_quantiles(panel, methods, steps, levels))
    # Rates have no counting noise to go by, so they are treated as large counts.
    scale = max(1, _LARGE / np.quantile(known[known > 0], 0.5))
    return _quantiles(replace(panel, counts=panel.counts * scale), methods, steps, levels) / scale


def _quantiles(
    panel: Panel, methods: Sequence[str], steps: Sequence[int], levels: Floats
) -> Floats:
    whole, most = panel.completed(), max(*steps, _STEPS)
    members = {"lattice": seasons.moments, "autoregression": autoregression.moments}

    @cache
    def made(member: str, back: int) -> Floats:
        return members[member](whole.earlier(back), most if back == 0 else _STEPS)

    reported = root(whole.counts[-1 + min(*steps, 0) :])
    doubt = reported / 4 * np.sqrt(_REVISION**2 + 0.5 / reported**4)
    found = []
    for method in methods:
        if method == "naive":
            found.append(repeat_last(panel, steps, levels))
            continue
        ahead = _ensemble(whole, made, most) if method == "ensemble" else made(method, 0)
        both = np.concatenate([[reported, doubt], ahead], axis=1)
        centre, spread = both[:, np.array(steps) + len(reported) - 1]
        spread = spread * np.sqrt(1 + panel.lags)
        found.append(np.maximum(centre[..., None] + spread[..., None] * tails(levels), 1) ** 4 - 1)
    return np.array(found)


def _blend(moments: Floats, weights: Floats) -> Floats:
    """The members' disagreement adds to their spread."""
    centre, spread = np.tensordot(weights, moments, 1)
    apart = np.tensordot(weights, (moments[:, 0] - centre) ** 2, 1)
    return np.array([centre, np.sqrt(spread**2 + apart)])


def _ensemble(panel: Panel, made: Callable[[str, int], Floats], steps: int) -> Floats:
    periods, regions = panel.counts.shape
    names = ["lattice"]
    if periods >= periods_needed("autoregression", regions, steps) + _MEMORY:
        names.append("autoregression")
    backs = range(1, min(_MEMORY, periods - seasons.PERIODS_NEEDED) + 1)
    now, weights, stretch = np.array([made(name, 0) for name in names]), np.ones(1), 1.0
    if backs:
        then = np.concatenate([[made(x, b)[:, :b] for x in names] for b in backs], axis=2)
        seen = root(np.concatenate([panel.counts[-b:][:_STEPS] for b in backs]))
        weights = (np.abs(then[:, 0] - seen)[..., panel.parts].mean(axis=(1, 2)) + 1e-9) ** -2
        weights /= weights.sum()
        centre, spread = _blend(then, weights)
        # The root takes only half the lesson, as six weeks of errors go much together.
        stretch = max(0.6, np.sqrt(np.mean(np.abs(centre - seen) / spread) / TYPICAL_MISS))
    centre, spread = _blend(now, weights)
    return np.array([centre, _SPREAD * stretch * spread])
