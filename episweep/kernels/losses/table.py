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
    has_means = any(map(study.loss.of_mean_level, study.observables))
    return WEEKDAYS.stop if study.nowcast or study.weekday_factors or has_means else SHARE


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
        keep, take, shares = _with_means(target)
        row = [
            target.weights,
            *loss.coefficients(values, target.weights),
            keep,
            take,
            trials,
            target.scale,
            *ranges,
            shares,
            target.share_variances,
            *weekdays,
        ]
        columns += row[: row_length(study)]
    return np.stack(columns, axis=1).ravel()


def _with_means(target: Target) -> tuple[Floats, Floats, Floats]:
    """Return the columns KEEP, TAKE and SHARE.

    For a mean, the base gathers minus the period's earlier days, and the share divides their sum.
    """
    if not target.mean_days:
        return target.keep, target.take, target.shares
    keep = np.ones(len(target.keep))
    take = np.zeros(len(target.take))
    shares = target.shares.copy()
    for day, span in zip(target.days, target.spans, strict=True):
        take[day - span + 1 : day] = -1
        keep[day] = 0
        shares[day] /= span
    return keep, take, shares
