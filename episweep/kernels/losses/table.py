"""The observations as a kernel reads them: a row for each day and fitted series."""

from collections.abc import Mapping

import numpy as np

from episweep.kernels.losses import distances
from episweep.kernels.losses.targets import Target
from episweep.study.arrays import Floats
from episweep.study.loss import Loss

WEIGHT, A, B, KEEP, TAKE, TRIALS, SCALE, _COLUMNS = range(8)


def cell(row: str, column: int) -> str:
    return f"item(table, ({row}) * {_COLUMNS} + {column})"


def make_table(loss: Loss, targets: Mapping[str, Target]) -> Floats:
    columns = []
    for name, target in targets.items():
        coefficients = distances.definition(loss, name).coefficients(target.values, target.weights)
        trials = np.zeros(len(target.values)) if target.trials is None else target.trials
        columns += [target.weights, *coefficients, target.keep, target.take, trials, target.scale]
    return np.stack(columns, axis=1).ravel()
