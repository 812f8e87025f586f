"""What a posterior says that a series' reports will be in the end."""

import datetime as dt
from collections.abc import Sequence

import numpy as np

from episweep.core.arrays import Floats
from episweep.ensembles.ensemble import Ensemble
from episweep.ensembles.predictive import end_of_period
from episweep.regions.nowcast.chain_ladder import completed

Dates = tuple[dt.date, dt.date]  # from the end of one day to the end of another
_MOST = 1e18  # a count that has run away beyond what can be drawn


def final_reports(ensemble: Ensemble, name: str, periods: Sequence[Dates]) -> Floats:
    """Return [period, draw]: the new count, or the level that is reported at the period's end.

    Strata are added up. A period before the fitted ones has NaN.
    """
    study = ensemble.study
    days = [(study.day(before), study.day(end)) for before, end in periods]
    last = max(study.window(ensemble.kernel.region)[-1], *(end for _, end in days))
    cells = study.model.shapes.cells(name)
    daily = np.sum([_by_day(ensemble, cell, last) for cell in cells], axis=0)

    reports = np.full((len(periods), len(ensemble)), np.nan)
    for i, (before, end) in enumerate(days):
        if before >= 0:
            first = before if study.loss.of_new_counts(name) else end - 1
            reports[i] = daily[first:end].sum(axis=0)
    is_whole = not any(np.any(ensemble.kernel.targets[cell].values % 1) for cell in cells)
    return np.round(reports) if is_whole else reports


def _by_day(ensemble: Ensemble, cell: str, last: int) -> Floats:
    """Return [day from 1, draw]: the reports that are in, completed, and the model's otherwise."""
    kernel = ensemble.kernel
    target = kernel.targets[cell]
    are_new = ensemble.study.loss.of_new_counts(cell)
    curve = ensemble.trace([cell], end_of_period(kernel, cell, last), noise=True)[cell][: last + 1]
    daily = np.diff(curve, axis=0) if are_new else curve[1:]
    daily = np.nan_to_num(daily, nan=_MOST).clip(0, _MOST)

    rng = np.random.default_rng(ensemble.study.sampling[1])
    befores = target.befores if are_new else target.days - 1
    for before, end, mean, sd in zip(befores, target.days, *completed(target), strict=True):
        final = np.maximum(rng.normal(mean, sd, len(ensemble)), 0) if sd else mean
        daily[max(before, 0) : end] = final / (end - before)
    return np.asarray(daily)
