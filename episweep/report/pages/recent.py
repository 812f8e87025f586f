"""The last reports and the next: what is not final yet, and what the posterior expects."""

import numpy as np

from episweep.core.periods import Period
from episweep.core.tables import Row
from episweep.ensembles.draws import Draws
from episweep.ensembles.ensemble import CREDIBLE
from episweep.ensembles.predictive import report_ends
from episweep.regions.nowcast.chain_ladder import completed
from episweep.report.charts.views import View
from episweep.report.draw.plot import INK, ORANGE, ChartAxis, Mark, Plot, time_axis, times
from episweep.storage.reader import Cube

_PERIODS = 4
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


def coming_reports(draws: Draws, view: View) -> list[Row]:
    """Return the coming reports of new counts, up to the horizon.

    Daily ones are added up into weeks.
    """
    study = draws.cube.study
    last = draws.cube.study.window(draws.cube.region)[-1]
    length = max(view.period, 7)
    if not study.loss.of_new_counts(view.name):
        return []
    due = report_ends(draws.ensemble.kernel, view.name, study.horizon)
    coming = due[due >= last]
    is_monthly = Period.of(study.start.toordinal() + coming).monthly
    if not is_monthly:
        coming = np.arange(last, due[-1] + 1, length)
    ends = coming[: _PERIODS + 1]
    if len(ends) < 2:
        return []
    name = f"sum({study.main})" if study.model.shapes.dims(study.main) else study.main
    counts = draws.ensemble.trace([name], noise=True).rises(name, ends[:-1], ends[1:])
    quantiles = np.quantile(counts, CREDIBLE, axis=1, method="inverted_cdf").T
    unit = "week" if length == 7 else f"{length} days"
    unit = "month" if is_monthly else unit
    return [
        {f"{unit} to": study.date(end), f"new {study.main}": median, "2.5 %": low, "97.5 %": high}
        for end, (low, median, high) in zip(ends[1:], quantiles, strict=True)
    ]
