"""The posterior's modes: the cube says where to look, and Newton's method finds them."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from episweep.analysis import newton
from episweep.analysis.above_ceiling import coarse_cube
from episweep.analysis.accepted import Accepted, Points
from episweep.inference.mixtures import Mixture, log_sum
from episweep.inference.priors import Density
from episweep.study.lattice import Floats

_STARTS = 48
_NEGLIGIBLE = 15.0  # in log mass
_MOST_MODES = 16


def valleys(accepted: Accepted) -> Floats:
    """Lattice indices of the lowest points that no neighbour along an axis beats, best first.

    The rim of a shard may add points that its neighbour beats, which costs only a search.
    """
    found = np.empty((2, 0))
    for more in accepted.visit(_valleys):
        found = np.hstack([found, more])
        found = found[:, np.lexsort(found)[:_STARTS]]
    if accepted.cube.is_cut:  # a mode may lie between lattice points that are above the ceiling
        indices, errors = coarse_cube(accepted.cube)
        within = _lowest(errors)
        hidden = within[errors.ravel()[within] >= accepted.cube.ceiling]
        return np.append(found[0], indices.ravel()[hidden])[:_STARTS]
    return np.asarray(found[0])


def _valleys(points: Points) -> Floats:
    errors = points.dense()
    within = _lowest(errors)
    return np.array(
        [points.layout.lattice.flat_indices(points.box, within), errors.ravel()[within]]
    )


def _lowest(errors: Floats) -> NDArray[np.int64]:
    """Flat indices of the lowest local minima of an array, best first."""
    lowest = np.isfinite(errors)
    for axis in range(errors.ndim):
        values, kept = np.moveaxis(errors, axis, 0), np.moveaxis(lowest, axis, 0)
        kept[1:] &= values[1:] < values[:-1]
        kept[:-1] &= values[:-1] <= values[1:]
    return np.flatnonzero(lowest)[np.argsort(errors[lowest], kind="stable")[:_STARTS]]


def climb(density: Density, indices: Floats) -> Mixture | None:
    """A component at each mode that the lattice points lead to, weighted by its Laplace mass."""

    def objective(z: Floats, _: Any) -> Floats:
        return -density(z.reshape(-1, z.shape[2]))[1].reshape(z.shape[:2])

    starts = density.free(density.kernel.lattice.points(indices.astype(np.int64)), 1e-3)
    peaks, values, hessians = newton.minimise(objective, starts, -30, 30, tolerance=1e-3)
    sizes, directions = np.linalg.eigh(hessians)
    sizes = np.maximum(np.abs(sizes), 0.25)  # on a flat ridge, no wider than the prior
    masses = -values - np.log(sizes).sum(axis=1) / 2
    chosen: list[int] = []
    for i in np.argsort(values, kind="stable"):
        apart = ((((peaks[i] - peaks[j]) @ directions[j]) ** 2) @ sizes[j] for j in chosen)
        if (
            math.isfinite(values[i])
            and masses[i] > masses.max() - _NEGLIGIBLE
            and min(apart, default=9) > 2
        ):
            chosen.append(int(i))
    chosen = chosen[:_MOST_MODES]
    if not chosen:
        return None
    roots = directions[chosen] / np.sqrt(sizes[chosen])[:, None, :]
    # The triangle of a QR decomposition is a Cholesky factor that cannot fail to exist.
    factors = np.linalg.qr(roots.transpose(0, 2, 1)).R.transpose(0, 2, 1)
    factors = factors * np.sign(np.diagonal(factors, axis1=1, axis2=2))[:, None, :]
    weights = 0.8 * np.exp(masses[chosen] - log_sum(masses[chosen])) + 0.2 / len(chosen)
    return Mixture(weights, peaks[chosen], factors)
