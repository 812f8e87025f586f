"""Coordinates in which a ridge of the posterior is straight, for proposals to follow it.

A sampler's coordinate is the logit of a parameter's place between its bounds. That bends a ridge
which runs into a bound, and proposals then miss its end. The place itself does not.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Floats
from episweep.inference.samplers.mixtures import Mixture

_BEYOND = 36.0  # the logit that stands for any place outside the bounds
_FARTHEST = 15.0  # a logit beyond which a place has too few digits
_LEAST_GAIN = 0.1  # in the mean log density, for a place to be worth its bounds


@dataclass(frozen=True, eq=False)
class Straightening:
    """A map from z to straightened coordinates. Points are rows."""

    uses_place: NDArray[np.bool_]  # for each coordinate

    @classmethod
    def fit(cls, z: Floats) -> "Straightening":
        """Choose, one coordinate after another, whichever lets a normal distribution fit better."""
        size = z.shape[1]
        both = np.cov(np.hstack([z, _logistic(z)]), rowvar=False)
        log_slopes = _log_slopes(z).mean(axis=0)

        def entropy(uses_place: NDArray[np.bool_]) -> float:
            chosen = np.arange(size) + size * uses_place
            _, log_determinant = np.linalg.slogdet(both[chosen[:, None], chosen])
            return float(log_determinant / 2 - (log_slopes - _LEAST_GAIN) @ uses_place)

        # A ridge may be straight only in the places of all its coordinates.
        eligible = np.abs(z).max(axis=0) < _FARTHEST
        best = min(np.zeros(size, bool), eligible, key=entropy)
        for toggled in np.eye(size, dtype=bool)[eligible]:
            best = min(best, best ^ toggled, key=entropy)
        return cls(best)

    def forward(self, z: Floats) -> Floats:
        straight = z.copy()
        straight[:, self.uses_place] = _logistic(z[:, self.uses_place])
        return straight

    def inverse(self, straight: Floats) -> Floats:
        places = straight[:, self.uses_place].clip(0, 1)
        z = straight.copy()
        with np.errstate(divide="ignore"):
            z[:, self.uses_place] = np.clip(np.log(places) - np.log1p(-places), -_BEYOND, _BEYOND)
        return z

    def log_jacobian(self, z: Floats) -> Floats:
        """Return that of `forward`. It is inf beyond a bound, so such a proposal is never taken."""
        logits = z[:, self.uses_place]
        terms = np.where(np.abs(logits) < _BEYOND, _log_slopes(logits), np.inf)
        return np.asarray(terms.sum(axis=1))


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture that is fitted in straightened coordinates, as a distribution of z."""

    straightening: Straightening
    mixture: Mixture

    @classmethod
    def fit(cls, z: Floats, rng: np.random.Generator, closely: bool = False) -> "Proposal":
        straightening = Straightening.fit(z)
        return cls(straightening, Mixture.fit(straightening.forward(z), rng, closely))

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self.straightening.inverse(self.mixture.draw(rng, count))

    def log_density(self, z: Floats) -> Floats:
        straight = self.straightening.forward(z)
        return np.asarray(self.mixture.log_density(straight) + self.straightening.log_jacobian(z))


def _logistic(z: Floats) -> Floats:
    return np.asarray((1 + np.tanh(z / 2)) / 2)


def _log_slopes(z: Floats) -> Floats:
    """Return the logarithm of the logistic function's derivative."""
    return np.asarray(-np.abs(z) - 2 * np.log1p(np.exp(-np.abs(z))))
