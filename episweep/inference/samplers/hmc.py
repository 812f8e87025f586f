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

from episweep.core.arrays import Floats
from episweep.core.checkpoints import iterate
from episweep.inference.density.posterior import Density, Lockstep
from episweep.inference.density.recentring import Recentring
from episweep.inference.samplers.mixtures import Mixture

_DIVERGENT = 1000  # an error in the energy, as in Stan
MOST_STEPS = 256
_FEWEST_PROPOSALS = 4
_MOST_PROPOSALS = 48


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


class RecentredDensity:
    """A density in the coordinates y of a recentring."""

    def __init__(self, density: Density, recentring: Recentring, chains: int) -> None:
        self._lockstep = Lockstep(density, chains)
        self._recentring = recentring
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
    """Return the log ratios of the posterior to the proposal, at points y that are rows."""
    moved = recentring.forward(points.T)
    log_posterior = density.log_densities(moved.z.T)[1] + recentring.log_jacobian(moved)
    return np.where(log_posterior < np.inf, log_posterior, -np.inf) - proposal.log_density(points)


class MoveStatistics(NamedTuple):
    """How one move went, for each chain."""

    acceptance: Floats  # its probability
    diverged: NDArray[np.bool_]
    walled: NDArray[np.bool_]  # it ended calmly at an invalid point, as where a constraint fails


class Position(NamedTuple):
    """Where the chains are, with the target's gradient and log density there."""

    y: Floats
    gradient: Floats
    log_density: Floats


class Chains:
    """The moves that take all chains from one position to the next."""

    def __init__(self, target: RecentredDensity, rng: np.random.Generator) -> None:
        self.target = target
        self.rng = rng

    @np.errstate(all="ignore")
    def at(self, y: Floats) -> Position:
        y = np.ascontiguousarray(y)
        return Position(y, self._force(y), self.target.log_density(y))

    def move(
        self, position: Position, tuning: Tuning, step: float, length: float
    ) -> tuple[Position, MoveStatistics]:
        mean_steps = min(length / step, MOST_STEPS)
        if tuning.jumps:  # the longer a trajectory is, the more jumps are worth
            proposals = int(np.clip(mean_steps, _FEWEST_PROPOSALS, _MOST_PROPOSALS))
            position = self.jump(position, tuning.jumps, proposals)
        steps = math.ceil(self.rng.uniform(0.5, 1.5) * mean_steps)
        return self.leapfrog(position, tuning, step, steps)

    def jump(self, position: Position, proposal: Mixture, proposals: int) -> Position:
        """Each chain takes one of its proposals, or stays, in proportion to their weights."""
        size, count = position.y.shape
        proposed = proposal.draw(self.rng, proposals * count)
        staying = position.log_density - proposal.log_density(position.y.T)
        log_weights = np.append(staying, self.target.log_ratios(proposed, proposal))
        # The Gumbel-max trick draws one candidate for each chain.
        perturbed = log_weights + self.rng.gumbel(size=len(log_weights))
        chosen = perturbed.reshape(-1, count).argmax(axis=0)
        candidates = np.vstack([position.y.T, proposed]).reshape(-1, count, size)
        return self.at(candidates[chosen, np.arange(count)].T)

    @np.errstate(all="ignore")
    def leapfrog(
        self, start: Position, tuning: Tuning, step: float, steps: int
    ) -> tuple[Position, MoveStatistics]:
        count = start.y.shape[1]
        # A chain that has strayed into a narrow place gets out by one of the shorter steps.
        sizes = step * np.exp(self.rng.uniform(-0.7, 0.3, count))
        noise = self.rng.standard_normal(start.y.shape)
        initial_kinetic = (noise * noise).sum(axis=0) / 2
        y = start.y
        gradient = start.gradient
        momentum = tuning.momentum_factor @ noise + sizes / 2 * gradient
        for _ in range(steps):
            y = y + sizes * (tuning.metric @ momentum)
            gradient = self._force(y)
            momentum += sizes * gradient
        momentum -= sizes / 2 * gradient
        log_density = self.target.log_density(y)

        kinetic = (momentum * (tuning.metric @ momentum)).sum(axis=0) / 2
        kinetic_change = kinetic - initial_kinetic
        energy_error = kinetic_change + start.log_density - log_density
        energy_error[np.isnan(energy_error)] = np.inf
        # Metropolis: accept with probability exp(-energy_error).
        accepted = self.rng.exponential(size=count) > energy_error
        end = Position(
            np.where(accepted, y, start.y),
            np.where(accepted, gradient, start.gradient),
            np.where(accepted, log_density, start.log_density),
        )
        acceptance = np.exp(np.minimum(-energy_error, 0))
        walled = (log_density == -np.inf) & (kinetic_change < _DIVERGENT)
        diverged = (energy_error > _DIVERGENT) & ~walled
        return end, MoveStatistics(acceptance, diverged, walled)

    def _force(self, y: Floats) -> Floats:
        gradient = self.target.gradient(y)
        # Any force that depends on the place alone keeps the method exact.
        gradient[~np.isfinite(gradient)] = 0
        return gradient


class Run(NamedTuple):
    z: Floats  # [draw, coordinate, chain]
    diverged: NDArray[np.bool_]  # [draw, chain]: in the move that led to it


def run(density: Density, tuning: Tuning, z: Floats, seed: list[int], draws: int, thin: int) -> Run:
    """Go on from `z`, and keep every `thin`-th point."""
    recentring = tuning.recentring
    rng = np.random.default_rng(seed)
    chains = Chains(RecentredDensity(density, recentring, z.shape[1]), rng)

    def move(state: tuple[Position, Run], number: int) -> tuple[Position, Run]:
        position, drawn = state
        position, transition = chains.move(position, tuning, tuning.step, tuning.length)
        draw, within = divmod(number, thin)
        if within == thin - 1:
            drawn.z[draw] = recentring.forward(position.y).z
            drawn.diverged[draw] = transition.diverged
        return position, drawn

    start = chains.at(recentring.inverse(z))
    empty = Run(np.zeros((draws, *z.shape)), np.zeros((draws, z.shape[1]), bool))
    _, drawn = iterate(move, (start, empty), draws * thin, rng=rng)
    return drawn
