"""The best fit up to each day, from one pass over the lattice."""

import math

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Floats
from episweep.kernels.codegen.programs import INNER_INDEX, LANE_INDEX
from episweep.kernels.kernel import Kernel
from episweep.kernels.workspace import Workspace, stacked
from episweep.study.space.lattice import Box


def windows(kernel: Kernel, box: Box) -> tuple[Floats, NDArray[np.int64]]:
    """Return for each day the least error in `box` when the fit ends on it, and its lattice index.

    Ties go to the first point in axis order. The error is +inf where nothing can be fitted.
    """
    lattice = kernel.lattice
    lanes, inside = kernel.split(box, kernel.inner)
    # A point's lattice index is the sum of its lane's share and its inner value's.
    offsets = {}
    for i, (name, part) in enumerate(zip(lattice.dims, box, strict=True)):
        stride = math.prod(lattice.shape[i + 1 :])
        offsets[name] = np.arange(part.start, part.stop, dtype=float) * stride
    of_lanes = [x for name, x in offsets.items() if name not in kernel.inner]
    of_inner = [x for name, x in offsets.items() if name in kernel.inner]
    lanes = {LANE_INDEX: np.asarray(sum(np.ix_(*of_lanes))), **lanes}
    inside[INNER_INDEX] = np.asarray(sum(np.ix_(*of_inner)))

    days = kernel.study.window(kernel.region).stop
    fixed = kernel.fixed
    least, place = np.full((2, days, kernel.width), np.inf)  # by day and lane
    points, _ = stacked(lanes, kernel.width)
    values, inner_count = stacked(inside, 1)
    variant = kernel.variant("windows", lanes, inside, fixed, kernel.alignment, inner_count)
    kernel.prepared(variant, "float64")(Workspace(), points, values, fixed, least, place)

    error = least.min(axis=1)
    index = np.where(least == error[:, None], place, np.inf).min(axis=1)
    weight_so_far = sum(np.cumsum(x.weights) * x.scale for x in kernel.targets.values())
    fitted = weight_so_far > 0
    usable = fitted & np.isfinite(error)
    return np.where(usable, error, np.inf), np.where(usable, index, 0).astype(np.int64)
