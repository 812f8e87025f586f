"""The observations as a kernel reads them: a row for each day and fitted series."""

from collections.abc import Mapping

import numpy as np

from episweep.core.arrays import Floats
from episweep.kernels.losses import distances
from episweep.kernels.losses.targets import Target
from episweep.study.schema import Study

WEIGHT, A, B, KEEP, TAKE, TRIALS, SCALE, SHARE, DOUBT = range(9)
WEEKDAYS = range(DOUBT + 1, DOUBT + 8)


def row_length(study: Study) -> int:
    """The columns after `SCALE` are there only for a study that needs them."""
    return WEEKDAYS.stop if study.nowcast or study.weekday_factors else SHARE


def make_table(study: Study, targets: Mapping[str, Target]) -> Floats:
    columns = []
    for name, target in targets.items():
        days = len(target.values)
        loss = distances.definition(study.loss, name, 1.0, target.doubts if study.nowcast else None)
        columns += [
            target.weights,
            *loss.coefficients(target.values, target.weights),
            target.keep,
            target.take,
            np.zeros(days) if target.trials is None else target.trials,
            target.scale,
            target.shares,
            target.doubts,
            *(np.zeros((7, days)) if target.weekdays is None else target.weekdays.T),
        ][: row_length(study)]
    return np.stack(columns, axis=1).ravel()
