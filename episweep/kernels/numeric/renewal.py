"""R(t) and the growth rate of a renewal model, whose infections depend on their own past.

One delay holds the infectious: the past infections, weighted by the generation interval. Rt is the
number of infections that each of those causes (Fraser, 2007). Imported infections, which would
happen without them, do not count.
"""

import math
from typing import Any

import numpy as np

from episweep.core.arrays import Floats
from episweep.kernels.numeric.evaluate import Namespace
from episweep.kernels.symbolic.delays import chances_by_lag

_FEW = 1e-9  # infectious, of whom each causes as many infections as the first would
_FASTEST = 2.0  # growth a day, beyond which none is looked for
_BISECTIONS = 24


def renewal_number(now: Namespace, name: str) -> Floats:
    """Return Rt. With strata, it is the spectral radius of the next-generation matrix."""
    model = now.model
    shape = model.shapes.shape(name)
    infectious = np.maximum(now[name], _FEW)

    def infections_from(those: Any) -> Floats:
        changed = now.with_values({name: those})
        return np.asarray(changed.over(model.delays[name].of, model.shapes.dims(name)))

    imported = infections_from(0 * infectious)
    if not shape:
        return np.asarray((infections_from(infectious) - imported) / infectious)

    columns = []
    for stratum in np.eye(math.prod(shape)).reshape(-1, *shape):
        caused = _by_cell(infections_from(infectious * stratum) - imported, shape)
        columns.append(caused / _by_cell(infectious * stratum, shape).sum(axis=-1, keepdims=True))
    matrix = np.stack(columns, axis=-1)
    radius = np.abs(np.linalg.eigvals(np.nan_to_num(matrix))).max(axis=-1)
    return np.where(np.isfinite(matrix).all(axis=(-2, -1)), radius, np.nan)


@np.errstate(all="ignore")
def renewal_growth(now: Namespace, name: str, steps_per_day: int) -> Floats:
    """Return the rate at which all infections grow, imported ones too.

    It solves the Euler–Lotka equation: infections that have grown at that rate give the infectious
    that there are.
    """
    shapes = now.model.shapes
    delay = now.model.delays[name]
    dims = shapes.dims(name)
    shape = shapes.shape(name)
    infections = _by_cell(now.over(delay.of, dims), shape)
    infectious = _by_cell(now[name], shape).sum(axis=-1)
    moments = [_by_cell(now.over(text, dims), shape) for text in delay.moments or ()]
    chances = chances_by_lag(delay, steps_per_day, *moments)

    low = np.full(infectious.shape, -_FASTEST)
    high = -low
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        one_step_earlier = np.exp(-middle / steps_per_day)[..., None]
        weighted_past = np.polynomial.polynomial.polyval(one_step_earlier, chances, tensor=False)
        is_too_slow = (infections * weighted_past).sum(axis=-1) > infectious
        low = np.where(is_too_slow, middle, low)
        high = np.where(is_too_slow, high, middle)
    return np.where(infectious > 0, (low + high) / 2, np.nan)


def _by_cell(values: Any, shape: tuple[int, ...]) -> Floats:
    """Return the values with one last axis for all the strata."""
    values = np.asarray(values)
    return np.asarray(values.reshape(*values.shape[: values.ndim - len(shape)], -1))
