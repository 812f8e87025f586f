"""Coordinates in which walks and pools have no funnel.

Where the data says little, a deviation is as wide as its sd, and is best sampled in units of that:
*non-centred*. Where the data pins it down, it is best sampled as it is: *centred*. Most studies
have some of each, and the mix changes with the sd.

So take the likelihood for Gaussian. Given the hyperparameters, the other unknowns are then Gaussian
too, and can be standardised (a transport map; Osmundsen, Kleppe and Liesenfeld, 2021). Along the
eigenvectors of a group's covariance that needs no matrix to be factorised, and is a partial
non-centring (Papaspiliopoulos, Roberts and Sköld, 2007) with its own weight in each direction. The
single parameters follow the deviations by regression, which straightens ridges between the two.

The map is exact, and only its usefulness rests on the approximation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from episweep.core.arrays import Floats
from episweep.inference.density.posterior import Density
from episweep.inference.density.unknowns import Unknowns

_DIFFERENCE = 1e-6
_HESSIAN_POINTS = 4096  # gradients for one average of Hessians
_FLATTEST = 0.1  # the least curvature: no coordinate's prior is wider than that
_SD_VARIANCE = 0.25  # of an sd's logit, until there are draws


class Moved(NamedTuple):
    """Points z, with what their gradient needs of the way there."""

    z: Floats
    standard: Floats
    mean: Floats
    ratio: Floats  # of each direction's variance to that at the typical sds
    root: Floats
    tightening: Floats  # the prior's share of the precision, times (typical sd / sd)²
    slopes: Floats  # of the scaled hyperparameters


@dataclass(frozen=True, eq=False)
class Recentring:
    """A map from y to z, both with a column for each chain.

    The hyperparameters are the same in both.
    """

    unknowns: Unknowns
    typical: Floats  # the scaled hyperparameters at which it was fitted
    sd_of: Floats  # [direction, hyperparameter]: 1 for the sd that governs it
    share: Floats  # of a direction's precision, that of its prior; 0 for a single parameter
    mean: Floats
    shift: Floats  # of the mean, by each scaled anchor
    directions: Floats

    def forward(self, y: Floats) -> Moved:
        count = self.unknowns.hyperparameters
        scaled, slopes = self.unknowns.scaled(y[:count])
        change = scaled - self.typical
        tightening = self.share * np.exp(self.sd_of @ (-2 * change))
        ratio = 1 / (1 - self.share + tightening)
        root = np.sqrt(ratio)
        mean = self.mean + self.shift @ change
        z = y.copy()
        z[count:] = self.directions @ (mean * ratio + y[count:] * root)
        return Moved(z, y[count:], mean, ratio, root, tightening, slopes)

    @staticmethod
    def log_jacobian(moved: Moved) -> Floats:
        """`directions` has the determinant ±1."""
        return np.asarray(np.log(moved.root).sum(axis=0))

    def backward(self, moved: Moved, by_z: Floats) -> Floats:
        """Return the gradient by y, with that of the log Jacobian. It overwrites `by_z`."""
        count = self.unknowns.hyperparameters
        along = self.directions.T @ by_z[count:]
        by_mean = along * moved.ratio
        by_standard = along * moved.root
        by_log_root = 2 * by_mean * moved.mean + by_standard * moved.standard + 1
        by_log_sd = self.sd_of.T @ (by_log_root * moved.ratio * moved.tightening)
        by_z[:count] += (by_log_sd + self.shift.T @ by_mean) * moved.slopes
        by_z[count:] = by_standard
        return by_z

    def inverse(self, z: Floats) -> Floats:
        count = self.unknowns.hyperparameters
        moved = self.forward(z)
        y = z.copy()  # only the hyperparameters count there
        along = np.linalg.solve(self.directions, z[count:])
        y[count:] = (along - moved.mean * moved.ratio) / moved.root
        return y


def fit_recentring(density: Density, z: Floats) -> tuple[Recentring, Floats]:
    """Fit a recentring to the mean curvature at some of these points.

    Also return the covariance of y that it implies.
    """
    unknowns = density.unknowns
    count = density.unknowns.hyperparameters
    z = z.copy()
    sds = unknowns.free_sds
    z[sds] = z[sds].mean(axis=1, keepdims=True)
    z = z[:, : max(_HESSIAN_POINTS // len(z), 1)]
    scaled, slopes = unknowns.scaled(z[:count])
    gradient, curvature = _mean_derivatives(density, z, slopes)

    precision = _positive(curvature[count:, count:])
    covariance = np.linalg.inv(precision)
    mean = z[count:].mean(axis=1) + covariance @ gradient[count:]
    shift = -covariance @ curvature[count:, :count]
    shift[:, sds] = 0

    typical = scaled.mean(axis=1, keepdims=True)
    size = len(covariance)
    directions = np.eye(size)
    share = np.zeros((size, 1))
    sd_of = np.zeros((size, count))
    for group in (x for x in unknowns.groups if x.sd in sds):
        block = slice(group.deviations.start - count, group.deviations.stop - count)
        variances, directions[block, block] = np.linalg.eigh(covariance[block, block])
        prior_variance = np.exp(2 * typical[group.sd]) / group.unit**2
        share[block, 0] = np.minimum(variances / prior_variance, 1)
        sd_of[block, group.sd] = 1
    singles = len(unknowns.priors) - count
    regression = -np.linalg.solve(precision[:singles, :singles], precision[:singles, singles:])
    directions[:singles, singles:] = regression @ directions[singles:, singles:]

    back = np.linalg.inv(directions)
    recentring = Recentring(
        unknowns,
        typical,
        sd_of,
        share,
        (back @ mean)[:, None] * (share > 0),
        back @ shift,
        directions,
    )
    of_anchors = np.diag(curvature[:count, :count] + curvature[:count, count:] @ shift)
    variances = 1 / np.maximum(np.abs(of_anchors) * slopes.mean(axis=1), 1)
    variances[sds] = _SD_VARIANCE
    implied = np.zeros(curvature.shape)
    implied[:count, :count] = np.diag(variances)
    implied[count:, count:] = back @ covariance @ back.T
    return recentring, implied


def _mean_derivatives(density: Density, z: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """Return the log density's mean gradient and curvature, by finite differences.

    The curvature is by each coordinate, or for a hyperparameter by its scaled value. Differences
    that reach an invalid point are left out.
    """
    size = len(z)
    stencil = np.vstack([np.zeros(size), _DIFFERENCE * np.eye(size)])
    gradients = density.gradients(z.T[:, None] + stencil)
    curvatures = (gradients[:, :1] - gradients[:, 1:]) / _DIFFERENCE  # [point, by, of]
    curvatures[:, : len(slopes)] /= slopes.T[:, :, None]
    return _finite_mean(gradients[:, 0]), _finite_mean(curvatures).T


def _finite_mean(values: Floats) -> Floats:
    finite = np.isfinite(values)
    return np.asarray(np.where(finite, values, 0).sum(axis=0) / np.maximum(finite.sum(axis=0), 1))


def _positive(curvature: Floats) -> Floats:
    """Make a curvature positive definite.

    Each eigenvalue counts by its size, as in saddle-free Newton.
    """
    sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    return np.asarray((axes * np.maximum(np.abs(sizes), _FLATTEST)) @ axes.T)
