"""Hamiltonian Monte Carlo, for many chains in lockstep.

All chains take the same number of leapfrog steps, so that one call of a kernel moves them all. That
number is random, which takes the place of NUTS's test for a U-turn (Hoffman, Radul and Sountsov,
2021). Arrays have a column for each chain.

Trajectories are slow along a ridge that bends, and cannot cross from one mode to another. So with
few unknowns, the chains also *jump* to points drawn from a mixture that was fitted to earlier draws
(iterated sampling importance resampling, as in Samsonov et al., 2022).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from episweep.inference.density import Density, Lockstep
from episweep.inference.mixtures import Mixture
from episweep.inference.recentring import Recentring
from episweep.study.arrays import Floats

_DIVERGENT = 1000  # an error in the energy, as in Stan
_MOST_STEPS = 256
_FEWEST_OFFERS, _MOST_OFFERS = 4, 48


@dataclass(frozen=True, eq=False)
class Tuning:
    recentring: Recentring
    metric: Floats  # the inverse of the mass matrix
    step: float
    length: float  # the mean time that a trajectory takes
    jumps: Mixture | None = None

    @cached_property
    def momentum_factor(self) -> Floats:
        return np.asarray(np.linalg.inv(np.linalg.cholesky(self.metric)).T)


class Target:
    """A density in the coordinates y of a recentring."""

    def __init__(self, density: Density, recentring: Recentring, chains: int) -> None:
        self._lockstep, self._recentring = Lockstep(density, chains), recentring
        self._density = density

    def gradient(self, y: Floats) -> Floats:
        if not self._density.unknowns.groups:  # y is z
            return self._lockstep.gradient(y)
        moved = self._recentring.forward(y)
        return self._recentring.backward(moved, self._lockstep.gradient(moved.z))

    def log_density(self, y: Floats) -> Floats:
        """`y` is where the gradient was last taken."""
        moved = self._recentring.forward(y)
        log_density = self._lockstep.log_density(moved.z) + self._recentring.log_jacobian(moved)
        return np.where(np.isnan(log_density), -np.inf, log_density)

    def log_ratios(self, points: Floats, proposal: Mixture) -> Floats:
        return log_ratios(self._density, self._recentring, points, proposal)


@np.errstate(all="ignore")
def log_ratios(
    density: Density, recentring: Recentring, points: Floats, proposal: Mixture
) -> Floats:
    """Of the posterior to the proposal, at points y that are rows."""
    moved = recentring.forward(points.T)
    log_posterior = density.log_densities(moved.z.T)[1] + recentring.log_jacobian(moved)
    return np.where(log_posterior < np.inf, log_posterior, -np.inf) - proposal.log_density(points)


class Transition(NamedTuple):
    """For each chain."""

    acceptance: Floats  # its probability
    diverged: NDArray[np.bool_]
    walled: NDArray[np.bool_]  # it ended calmly at an invalid point, as where a constraint fails


class Chains:
    def __init__(self, target: Target, y: Floats, rng: np.random.Generator) -> None:
        self.target, self.rng = target, rng
        self._go_to(y.copy())

    @np.errstate(all="ignore")
    def _go_to(self, y: Floats) -> None:
        self.y, self.gradient = y, self.target.gradient(y)
        self.gradient[~np.isfinite(self.gradient)] = 0
        self.log_density = self.target.log_density(y)

    def move(self, tuning: Tuning, step: float, length: float) -> Transition:
        steps = min(length / step, _MOST_STEPS)
        if tuning.jumps:  # the longer a trajectory is, the more jumps are worth
            self._jump(tuning.jumps, int(np.clip(steps, _FEWEST_OFFERS, _MOST_OFFERS)))
        return self._leapfrog(tuning, step, math.ceil(self.rng.uniform(0.5, 1.5) * steps))

    def _jump(self, proposal: Mixture, offers: int) -> None:
        """Each chain takes one of its offers, or stays, in proportion to their weights."""
        size, count = self.y.shape
        offered = proposal.draw(self.rng, offers * count)
        staying = self.log_density - proposal.log_density(self.y.T)
        log_weights = np.append(staying, self.target.log_ratios(offered, proposal))
        chosen = (
            (log_weights + self.rng.gumbel(size=len(log_weights))).reshape(-1, count).argmax(axis=0)
        )
        places = np.vstack([self.y.T, offered]).reshape(-1, count, size)
        self._go_to(np.ascontiguousarray(places[chosen, np.arange(count)].T))

    @np.errstate(all="ignore")
    def _leapfrog(self, tuning: Tuning, step: float, steps: int) -> Transition:
        rng, count = self.rng, self.y.shape[1]
        # A chain that has strayed into a narrow place gets out by one of the shorter steps.
        sizes = step * np.exp(rng.uniform(-0.7, 0.3, count))
        noise = rng.standard_normal(self.y.shape)
        kinetic = (noise * noise).sum(axis=0) / 2
        y, gradient = self.y, self.gradient
        momentum = tuning.momentum_factor @ noise + sizes / 2 * gradient
        for _ in range(steps):
            y = y + sizes * (tuning.metric @ momentum)
            gradient = self.target.gradient(y)
            # Any force that depends on the place alone keeps the method exact.
            gradient[~np.isfinite(gradient)] = 0
            momentum += sizes * gradient
        momentum -= sizes / 2 * gradient
        log_density = self.target.log_density(y)

        heating = (momentum * (tuning.metric @ momentum)).sum(axis=0) / 2 - kinetic
        error = np.nan_to_num(heating + self.log_density - log_density, nan=np.inf, posinf=np.inf)
        accepted = rng.exponential(size=count) > error
        for own, new in ((self.y, y), (self.gradient, gradient), (self.log_density, log_density)):
            np.copyto(own, new, where=accepted)
        walled = (log_density == -np.inf) & (heating < _DIVERGENT)
        return Transition(np.exp(np.minimum(-error, 0)), (error > _DIVERGENT) & ~walled, walled)


class Run(NamedTuple):
    z: Floats  # [draw, coordinate, chain]
    diverged: NDArray[np.bool_]  # [draw, chain]: in the move that led to it


def run(density: Density, tuning: Tuning, z: Floats, seed: list[int], draws: int, thin: int) -> Run:
    """Go on from `z`, and keep every `thin`-th point."""
    recentring = tuning.recentring
    target = Target(density, recentring, z.shape[1])
    chains = Chains(target, recentring.inverse(z), np.random.default_rng(seed))
    kept, diverged = np.empty((draws, *z.shape)), np.empty((draws, z.shape[1]), bool)
    for draw in range(draws):
        for _ in range(thin):
            transition = chains.move(tuning, tuning.step, tuning.length)
        kept[draw], diverged[draw] = recentring.forward(chains.y).z, transition.diverged
    return Run(kept, diverged)
