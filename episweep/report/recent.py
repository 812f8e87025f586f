"""The last reports and the next: what is not final yet, and what the posterior expects."""

import datetime as dt

import numpy as np

from episweep.analysis.draws import CREDIBLE, Draws
from episweep.analysis.tables import Row
from episweep.forecasting.trajectories import Trajectories
from episweep.regions.chain_ladder import completed
from episweep.report.drawing import INK, ORANGE, ChartAxis, Mark, Plot, time_axis, times
from episweep.report.views import View
from episweep.storage.reader import Cube

_SAMPLE, _PERIODS = 2000, 4
_SHOWN = 21  # reports
_Z = 1.96


def completed_counts(cube: Cube, view: View) -> list[Plot]:
    """Empty unless `nowcast` has found that some of the series' reports are not final."""
    target, start = view.target, cube.study.start
    if np.all(target.shares[target.days] == 1):
        return []
    days, (mean, sd) = target.days[-_SHOWN:], (x[-_SHOWN:] for x in completed(target))
    x, ends = times(start, days), np.array([np.maximum(mean - _Z * sd, 0), mean + _Z * sd])
    marks = [
        Mark("band", x, ends, ORANGE, "95 %", 0.18),
        Mark("squares", x, mean, ORANGE, "completed"),
        Mark("dots", x, target.values[days], INK, "reported"),
    ]
    caption = (
        f"The last reports are not final. To judge by earlier versions, the {view.name} of "
        f"{cube.study.date(days[-1])} will go from {target.values[days[-1]]:,.0f} to about "
        f"{mean[-1]:,.0f}."
    )
    across = time_axis(start, days[0] - 1, days[-1] + 1)
    return [Plot(across, ChartAxis(view.name, low=0), marks, caption)]


def coming_reports(draws: Draws, view: View) -> list[Row]:
    """Of new counts, up to the horizon. Daily ones are added up into weeks."""
    study, last = draws.cube.study, draws.cube.study.window(draws.cube.region)[-1]
    length = max(view.period, 7)
    ends = [study.date(x) for x in range(last + length, study.horizon + 1, length)][:_PERIODS]
    if not study.loss.of_new_counts(view.name) or not ends:
        return []
    rng = np.random.default_rng(draws.about["seed"])
    found = Trajectories.of(
        draws.cube.kernel(), draws.sample(_SAMPLE), study.main, study.horizon, rng
    )
    periods = [(end - dt.timedelta(days=length), end) for end in ends]
    unit = "week" if length == 7 else f"{length} days"
    return [
        {f"{unit} to": end, f"new {study.main}": median, "2.5 %": low, "97.5 %": high}
        for end, (low, median, high) in zip(
            ends, found.quantiles(periods, np.array(CREDIBLE)), strict=True
        )
    ]
