"""Looking above the ceiling of a `keep` store, by scoring some of its lattice again.

The store cannot tell a bad fit from an invalid point, nor show a valley whose lattice points all
lie above the ceiling.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Floats
from episweep.cube.accepted import Accepted
from episweep.cube.quantities import errors_where
from episweep.kernels.kernel import Kernel
from episweep.kernels.symbolic.structure import operations_per_trajectory
from episweep.storage.reader import Cube

_OPERATIONS = 5e9  # about half a second
_FEWEST = 4096
_MOST = 2**19
_SAMPLE = 4096


def affordable_points(cube: Cube) -> int:
    cost = operations_per_trajectory(cube.study, cube.kernel().system)
    return int(np.clip(_OPERATIONS / cost, _FEWEST, _MOST))


def about_thinning(cube: Cube) -> list[str]:
    """Return the warning of a question that relies on `coarse_cube`, for `messages.by_text`."""
    if not cube.is_cut or cube.lattice.size <= affordable_points(cube):
        return []
    return [
        "`keep` has dropped the points above its ceiling, so other modes were sought there on a "
        "coarser lattice. A narrow one may be missed: to be sure, sweep without `keep`."
    ]


def coarse_cube(cube: Cube) -> tuple[NDArray[np.int64], Floats]:
    """Lattice indices and their errors, over all the axes: the whole lattice, or evenly thinned."""
    return coarse_errors(cube.kernel(), affordable_points(cube))


def coarse_errors(kernel: Kernel, affordable: int) -> tuple[NDArray[np.int64], Floats]:
    """Score a thinned lattice of at most so many points, and return its indices and errors."""
    lattice = kernel.lattice
    lengths = list(kernel.lattice.shape)
    while math.prod(lengths) > affordable:
        longest = lengths.index(max(lengths))
        lengths[longest] = lengths[longest] * 9 // 10
    places = []
    for length, thinned in zip(lattice.shape, lengths, strict=True):
        spread = np.linspace(0, length - 1, thinned)
        places.append(spread.round().astype(np.int64))
    if lattice.is_sampled:  # the first Sobol points are spread evenly, but every k-th one is not
        places[-1] = np.arange(lengths[-1])
    indices = np.asarray(np.ravel_multi_index(np.ix_(*places), lattice.shape) if places else 0)
    errors = kernel.at(lattice.points(indices.ravel())).error
    return indices, errors.astype(kernel.study.precision).astype(float).reshape(indices.shape)


def possible_values(accepted: Accepted) -> dict[str, NDArray[np.bool_]]:
    """Mark the values of each axis at which some point is known to be valid and to meet `where`.

    It tries the lines through the best point, and a seeded sample of the lattice.
    """
    cube = accepted.cube
    lattice = accepted.cube.lattice
    tried: list[Any] = [
        np.random.default_rng(0).choice(lattice.size, min(lattice.size, _SAMPLE), False)
    ]
    for best in accepted.below(math.inf).top(1)[:, 0]:
        place = np.unravel_index(int(best), lattice.shape)
        for axis, length in enumerate(lattice.shape):
            line: Any = (*place[:axis], np.arange(length), *place[axis + 1 :])
            tried.append(np.ravel_multi_index(line, lattice.shape))
    points = lattice.points(np.concatenate(tried))
    possible = np.isfinite(errors_where(cube.kernel(), points, accepted.where))
    return {name: np.isin(axis, points[name][possible]) for name, axis in lattice.axes.items()}
