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
        _, log_posterior = density.log_densities(z.reshape(-1, density.dimensions))
        return -log_posterior.reshape(z.shape[:2])

    starts = density.logits(density.kernel.lattice.points(indices.astype(np.int64)), 1e-3)
    peaks, values, hessians = newton.minimise(objective, starts, -30, 30, tolerance=1e-3)
    curvatures, directions = np.linalg.eigh(hessians)
    curvatures = np.maximum(np.abs(curvatures), 0.25)  # on a flat ridge, no wider than the prior
    log_masses = -values - np.log(curvatures).sum(axis=1) / 2  # Laplace's approximation

    def is_part_of(peak: int, mode: int) -> bool:
        """By the squared Mahalanobis distance."""
        along = (peaks[peak] - peaks[mode]) @ directions[mode]
        return bool(along**2 @ curvatures[mode] <= 2)

    modes: list[int] = []
    for peak in np.argsort(values, kind="stable").tolist():
        matters = math.isfinite(values[peak]) and log_masses[peak] > log_masses.max() - _NEGLIGIBLE
        if matters and not any(is_part_of(peak, mode) for mode in modes):
            modes.append(peak)
    modes = modes[:_MOST_MODES]
    if not modes:
        return None
    # Every mode gets some weight, in case its mass is misjudged.
    weights = 0.8 * np.exp(log_masses[modes] - log_sum(log_masses[modes])) + 0.2 / len(modes)
    return Mixture(
        weights, peaks[modes], _cholesky_of_inverse(curvatures[modes], directions[modes])
    )


def _cholesky_of_inverse(eigenvalues: Floats, eigenvectors: Floats) -> Floats:
    """The triangle of a QR decomposition is a Cholesky factor that cannot fail to exist."""
    roots = eigenvectors / np.sqrt(eigenvalues)[:, None, :]
    factors = np.linalg.qr(roots.transpose(0, 2, 1)).R.transpose(0, 2, 1)
    return np.asarray(factors * np.sign(np.diagonal(factors, axis1=1, axis2=2))[:, None, :])
