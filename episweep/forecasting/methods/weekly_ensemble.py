"""The ensemble by week or month, for all regions at once, since each learns from the others.

Its members give *moments*: a centre and a spread, [2, step, region], on the scale of `root`. Their
recent errors decide the weights and stretch the spread, and the quantiles are Student's t.
"""

from collections.abc import Sequence

import numpy as np

from episweep.core.arrays import Floats
from episweep.forecasting.history import TYPICAL_MISS, blend, tails
from episweep.forecasting.methods import autoregression, seasons, trend
from episweep.forecasting.panel import FEWEST_COUNTS, Panel, root

_MEMBERS = {
    "lattice": seasons.moments,
    "autoregression": autoregression.moments,
    "trend": trend.moments,
}
_MEMORY = 6  # earlier origins that the ensemble learns from
_STEPS = 4  # and steps from each
_SPREAD = 1.1
_REVISION = 0.08  # the relative sd of a count that has been reported


class Outlook:
    """What one round asks of every method. It keeps the members' moments, which they share.

    Step 0 is the panel's last period, and a hub may ask for earlier ones too.
    """

    def __init__(self, panel: Panel, smoothed: Panel, steps: Sequence[int], levels: Floats) -> None:
        """`smoothed` is the panel without its outliers."""
        self.panel = panel
        self.steps = steps
        self.levels = levels
        self.completed = smoothed.completed()
        self.furthest = max(*steps, _STEPS)
        self._moments: dict[tuple[str, int], Floats] = {}

    def moments(self, member: str, periods_ago: int = 0) -> Floats:
        if (member, periods_ago) not in self._moments:
            then = self.completed.earlier(periods_ago)
            steps = _STEPS if periods_ago else self.furthest
            self._moments[member, periods_ago] = _MEMBERS[member](then, steps)
        return self._moments[member, periods_ago]

    def quantiles(self, ahead: Floats) -> Floats:
        """Return [step, region, level], from the moments of the steps from 1 on."""
        reported = root(self.panel.completed().counts[-1 + min(*self.steps, 0) :])
        # The delta method: revision and counting noise, carried to the scale of the fourth root.
        reported_sd = reported / 4 * np.sqrt(_REVISION**2 + 0.5 / reported**4)
        moments = np.concatenate([[reported, reported_sd], ahead], axis=1)
        centre, spread = moments[:, np.array(self.steps) + len(reported) - 1]
        spread = spread * np.sqrt(1 + self.panel.lags)
        roots = centre[..., None] + spread[..., None] * tails(self.levels)
        return np.asarray(np.maximum(roots, 1) ** 4 - 1)


def member_quantiles(member: str, outlook: Outlook) -> Floats:
    return outlook.quantiles(outlook.moments(member))


def quantiles(outlook: Outlook) -> Floats:
    periods, regions = outlook.completed.counts.shape
    members = ["lattice"]
    if periods >= autoregression.periods_needed(regions, outlook.furthest) + _MEMORY:
        members.append("autoregression")
    # Once the regression has learnt the seasons from all regions, the trend adds nothing.
    if "autoregression" not in members or not outlook.completed.is_seasonal:
        members.append("trend")
    weights, stretch = _learn(outlook, members)
    centre, spread = blend(np.array([outlook.moments(name) for name in members]), weights)
    return outlook.quantiles(np.array([centre, _SPREAD * stretch * spread]))


def _learn(outlook: Outlook, members: Sequence[str]) -> tuple[Floats, float]:
    """Learn the members' weights, and a factor for the spread, from recent forecasts."""
    panel = outlook.completed
    origins = range(1, min(_MEMORY, len(panel.counts) - FEWEST_COUNTS) + 1)  # periods ago
    if not origins:
        return np.ones(len(members)) / len(members), 1.0

    # [member, 2, every step of those forecasts that has come to pass, region]
    def forecasts_of(ago: int) -> list[Floats]:
        return [outlook.moments(name, ago)[:, :ago] for name in members]

    forecasts = np.concatenate([forecasts_of(ago) for ago in origins], axis=2)
    seen = root(np.concatenate([panel.counts[-ago:][:_STEPS] for ago in origins]))

    errors = np.abs(forecasts[:, 0] - seen)[..., panel.parts].mean(axis=(1, 2))
    weights = (errors + 1e-9) ** -2  # inverse-variance weights
    weights /= weights.sum()

    centre, spread = blend(forecasts, weights)
    too_narrow = np.mean(np.abs(centre - seen) / spread) / TYPICAL_MISS
    # The root takes only half the lesson, as six weeks of errors go much together.
    return weights, max(0.6, np.sqrt(too_narrow))
