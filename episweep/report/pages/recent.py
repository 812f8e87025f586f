"""The last reports, which are not final yet."""

import numpy as np

from episweep.regions.nowcast.chain_ladder import completed
from episweep.report.charts.views import View
from episweep.report.draw.plot import INK, ORANGE, ChartAxis, Mark, Plot, time_axis, times
from episweep.storage.reader import Cube

_SHOWN = 21  # reports
_Z = 1.96


def completed_counts(cube: Cube, view: View) -> list[Plot]:
    """Empty unless `nowcast` has found that some of the series' reports are not final."""
    target = view.target
    start = cube.study.start
    if np.all(target.shares[target.days] == 1):
        return []
    days = target.days[-_SHOWN:]
    (mean, sd) = (x[-_SHOWN:] for x in completed(target))
    x = times(start, days)
    ends = np.array([np.maximum(mean - _Z * sd, 0), mean + _Z * sd])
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
