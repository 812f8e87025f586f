"""Mixtures of Student's t distributions: what the sampler proposes from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from episweep.core.arrays import Floats

_TAILS = 8.0  # degrees of freedom


def log_sum(values: Floats, axis: int = 0) -> Floats:
    """ln of the sum of exp(values), without overflow."""
    top = np.max(values, axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.exp(values - top).sum(axis=axis)) + top.squeeze(axis))


@dataclass(frozen=True, eq=False)
class Mixture:
    weights: Floats  # [component]
    centres: Floats  # [component, dimension]
    factors: Floats  # [component, dimension, dimension]: Cholesky factors of the scales

    @classmethod
    def joined(cls, parts: Sequence["Mixture"]) -> "Mixture":
        weights = np.concatenate([part.weights / len(parts) for part in parts])
        centres = np.concatenate([part.centres for part in parts])
        factors = np.concatenate([part.factors for part in parts])
        return cls(weights, centres, factors)

    @classmethod
    def fit(cls, points: Floats, rng: np.random.Generator, closely: bool = False) -> "Mixture":
        """Fit a mixture by a few rounds of expectation-maximisation.

        A rough fit costs only efficiency.
        """
        most_points, most_components, rounds = (4000, 16, 12) if closely else (1500, 8, 4)
        points = points[:most_points]
        count, size = points.shape
        jitter = np.diag(points.var(axis=0) * 1e-9 + 1e-18)
        covariance = np.atleast_2d(np.cov(points.T)) + jitter
        # To begin, each whitened point goes to the nearest of some random ones.
        white = points @ np.linalg.inv(np.linalg.cholesky(covariance)).T
        components = int(np.clip(count // (20 * size + 60), 1, most_components))
        seeds = white[rng.choice(count, components, replace=False)]
        distances = (seeds**2).sum(axis=1)[:, None] - 2 * seeds @ white.T
        shares = (distances == distances.min(axis=0)) * 1.0
        columns = np.ascontiguousarray(points.T)  # NumPy is slow along a short last axis
        for remaining in reversed(range(rounds)):
            fewest_points = min(size + 2, count / len(shares) - 1)
            shares = shares[shares.sum(axis=1) > fewest_points]
            totals = shares.sum(axis=1)
            centres = shares @ points / totals[:, None]
            apart = columns - centres[:, :, None]
            scatter = (apart * shares[:, None]) @ apart.transpose(0, 2, 1)
            pooled = scatter.sum(axis=0) / totals.sum()
            # Leaning on the others keeps a component with few points from being too thin.
            scales = (scatter + 2 * pooled) / (totals + 2)[:, None, None] + jitter
            mixture = cls(totals / totals.sum(), centres, np.linalg.cholesky(scales))
            if remaining:
                log_components = mixture._components(columns)
                shares = np.exp(log_components - log_sum(log_components))
        return mixture

    @cached_property
    def _inverses(self) -> Floats:
        return np.asarray(np.linalg.inv(self.factors))

    @cached_property
    def _log_constants(self) -> Floats:
        size = self.centres.shape[1]
        constant = math.lgamma((_TAILS + size) / 2) - math.lgamma(_TAILS / 2)
        constant -= size / 2 * math.log(_TAILS * math.pi)
        volumes = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        return np.asarray(constant + np.log(self.weights) - volumes)

    def _components(self, columns: Floats) -> Floats:
        """Return each component's log density at the points, which are columns."""
        white = self._inverses @ (columns - self.centres[:, :, None])
        squares = np.einsum("kdn,kdn->kn", white, white)
        power = (_TAILS + len(columns)) / 2
        return np.asarray(self._log_constants[:, None] - power * np.log1p(squares / _TAILS))

    def log_density(self, points: Floats) -> Floats:
        return log_sum(self._components(np.ascontiguousarray(points.T)))

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        sizes = rng.multinomial(count, self.weights / self.weights.sum())
        noise = rng.standard_normal((count, self.centres.shape[1]))
        noise /= np.sqrt(rng.chisquare(_TAILS, (count, 1)) / _TAILS)
        parts = zip(np.split(noise, np.cumsum(sizes)[:-1]), self.centres, self.factors, strict=True)
        return rng.permutation(np.vstack([centre + x @ factor.T for x, centre, factor in parts]))
