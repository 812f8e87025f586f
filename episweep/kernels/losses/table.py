"""The observations as a kernel reads them: a row for each day and fitted series."""

from collections.abc import Mapping

import numpy as np

from episweep.core.arrays import Floats
from episweep.kernels.losses import distances
from episweep.kernels.losses.likelihoods import Noise
from episweep.kernels.losses.targets import Target
from episweep.study.schema import Study

WEIGHT, A, B, KEEP, TAKE, TRIALS, SCALE, LOW, HIGH, SHARE, SHARE_VARIANCE = range(11)
WEEKDAYS = range(SHARE_VARIANCE + 1, SHARE_VARIANCE + 8)


def row_length(study: Study) -> int:
    """The columns after `HIGH` are there only for a study that needs them."""
    return WEEKDAYS.stop if study.nowcast or study.weekday_factors else SHARE


def make_table(study: Study, targets: Mapping[str, Target]) -> Floats:
    columns = []
    for name, target in targets.items():
        days = len(target.values)
        loss = distances.definition(
            study.loss, name, 1.0, target.share_variances if study.nowcast else None
        )
        trials = np.zeros(days) if target.trials is None else target.trials
        weekdays = np.zeros((7, days)) if target.weekdays is None else target.weekdays.T
        values = target.values
        ranges = np.zeros((2, days))
        if target.ranges is not None and isinstance(loss, Noise):
            is_censored = target.is_censored
            ranges[:, is_censored] = loss.on_scale(target.ranges[:, is_censored])
            if loss.of_counts:  # its term begins with the lowest count
                values = np.where(is_censored, ranges[0], values)
        row = [
            target.weights,
            *loss.coefficients(values, target.weights),
            target.keep,
            target.take,
            trials,
            target.scale,
            *ranges,
            target.shares,
            target.share_variances,
            *weekdays,
        ]
        columns += row[: row_length(study)]
    return np.stack(columns, axis=1).ravel()
