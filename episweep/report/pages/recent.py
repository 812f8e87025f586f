"""The last reports and the next: what is not final yet, and what the posterior expects."""

import numpy as np

from episweep.core.tables import Row
from episweep.ensembles.ensemble import CREDIBLE
from episweep.forecasting.saved import SavedForecast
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


def coming_reports(forecast: SavedForecast) -> list[Row]:
    """Return the rows of a run's forecast. Daily counts are added up into weeks."""
    when = "date" if forecast.is_level else f"{forecast.noun} to"
    what = forecast.series if forecast.is_level else f"new {forecast.series}"
    rows = []
    for period in forecast.by_week:
        low, median, high = period.at(*CREDIBLE)
        rows.append({when: period.end, what: median, "2.5 %": low, "97.5 %": high})
    return rows
