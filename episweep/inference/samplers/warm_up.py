"""Tuning Hamiltonian chains: their coordinates, their metric, their step and their length.

Each window of moves gives draws, and the tuning of the next is fitted to those. All chains share
one tuning, so a few dozen moves tell as much as a thousand of a single chain.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from episweep.core.arrays import Floats
from episweep.core.checkpoints import iterate
from episweep.inference.density.posterior import Density
from episweep.inference.density.recentring import fit_recentring
from episweep.inference.samplers.hmc import Chains, Position, RecentredDensity, Tuning
from episweep.inference.samplers.mixtures import Mixture

_ACCEPTANCE = 0.85
_DIVERGENCE_COST = 40  # in rejections
_MOST_WALLED = 0.3
_FIRST_STEP = 0.2
_MOST_FOR_JUMPS = 24  # unknowns; a mixture in more rarely proposes a good point


class Schedule(NamedTuple):
    windows: tuple[int, ...]  # the moves of each
    settling: int  # moves that only adapt the step
    jumps: bool = True


THOROUGH = Schedule((20, 20, 40, 60), 40)
FOR_A_WALK = Schedule((12, 16, 32), 20, jumps=False)  # once it is recentred, it is nearly normal


def from_modes(
    density: Density, peaks: Mixture, count: int, seed: list[int], schedule: Schedule = THOROUGH
) -> tuple[Tuning, Floats]:
    """Warm up `count` chains from the modes. Return the tuning, and where the chains then are."""
    rng = np.random.default_rng(seed)
    recentring, covariance = fit_recentring(density, peaks.centres[:1].T)
    tuning = Tuning(recentring, covariance, _FIRST_STEP, math.pi / 2)
    modes = len(peaks.weights)  # each gets a chain, and the weightier ones get more
    centres = peaks.centres[[*range(modes), *rng.choice(modes, count - modes, p=peaks.weights)]].T
    noise = np.linalg.cholesky(covariance) @ rng.standard_normal(centres.shape)
    z = recentring.forward(recentring.inverse(centres) + noise / 2).z
    z = np.where(np.isfinite(density.gradients(z.T)).all(axis=1), z, centres)
    for moves in schedule.windows:
        tuning, path, log_density = _adapt_step(density, tuning, z, moves, rng)
        on_track = _not_astray(log_density, len(z))
        z = path[-1][:, np.resize(on_track, count)]
        draws = np.concatenate(path[moves // 4 :, :, on_track], axis=1)
        tuning = _fit(density, z, draws, tuning.step, rng, schedule.jumps)
    tuning, path, _ = _adapt_step(density, tuning, z, schedule.settling, rng, _DIVERGENCE_COST)
    return tuning, path[-1]


def again(
    density: Density, step: float, draws: Floats, seed: list[int], schedule: Schedule = THOROUGH
) -> tuple[Tuning, Floats]:
    """Warm up again, from a run's draws as [draw, coordinate, chain]."""
    rng = np.random.default_rng(seed)
    tuning = _fit(density, draws[-1], np.concatenate(draws, axis=1), step, rng, schedule.jumps)
    tuning, path, _ = _adapt_step(
        density, tuning, draws[-1], schedule.settling, rng, _DIVERGENCE_COST
    )
    return tuning, path[-1]


def refitted(density: Density, tuning: Tuning, draws: Floats, seed: list[int]) -> Tuning:
    """Keep the step, and fit all else to more draws, given as [draw, coordinate, chain]."""
    rng = np.random.default_rng(seed)
    return _fit(
        density, draws[-1], np.concatenate(draws, axis=1), tuning.step, rng, with_jumps=True
    )


@dataclass
class _Adaptation:
    position: Position
    log_step: float
    log_shortening: float = 0.0  # of the trajectories
    path: list[Floats] = field(default_factory=list)  # the chains' z after each move
    log_steps: list[float] = field(default_factory=list)  # likewise


def _adapt_step(
    density: Density,
    tuning: Tuning,
    z: Floats,
    moves: int,
    rng: Generator,
    divergence_cost: float = 0,
) -> tuple[Tuning, Floats, Floats]:
    """Adapt the step by Robbins and Monro's method.

    Trajectories shorten while many end at invalid points.

    It also gives the chains' z after each move, and their log density at the end.
    """
    recentring = tuning.recentring
    chains = Chains(RecentredDensity(density, recentring, z.shape[1]), rng)

    def length_at(state: _Adaptation) -> float:
        return tuning.length * math.exp(state.log_shortening)

    def adapt(state: _Adaptation, move: int) -> _Adaptation:
        step = math.exp(state.log_step)
        gain = 3 / math.sqrt(1 + move)
        length = min(length_at(state), step * (4 + 4 * move))
        state.position, moved = chains.move(state.position, tuning, step, length)
        if not moved.walled.all():
            acceptance = moved.acceptance[~moved.walled].mean()
            penalty = min(divergence_cost * moved.diverged.mean(), 0.5)
            state.log_step += gain * (acceptance - penalty - _ACCEPTANCE)
        lengthening = gain * (_MOST_WALLED - moved.walled.mean()) / 2
        state.log_shortening = min(state.log_shortening + lengthening, 0)
        state.log_step = min(state.log_step, math.log(length_at(state)))
        state.path.append(recentring.forward(state.position.y).z)
        state.log_steps.append(state.log_step)
        return state

    first = _Adaptation(chains.at(recentring.inverse(z)), math.log(tuning.step))
    last = iterate(adapt, first, moves, rng=rng)
    step = math.exp(np.mean(last.log_steps[moves // 2 :]))
    adapted = replace(tuning, step=step, length=length_at(last))
    return adapted, np.array(last.path, order="C"), last.position.log_density


def _not_astray(log_density: Floats, dimensions: int) -> NDArray[np.intp]:
    """The chains that are no lower than a posterior's own draws can be. The others have met a
    poor local mode, and go on as copies of these."""
    reach = 10 + 5 * math.sqrt(dimensions / 2)  # a Gaussian's log density has the sd √(d / 2)
    return np.flatnonzero(log_density >= np.quantile(log_density, 0.9, method="higher") - reach)


def _fit(
    density: Density, z: Floats, draws: Floats, step: float, rng: Generator, with_jumps: bool
) -> Tuning:
    """The metric is the geometric mean of the draws' covariance and the inverse of their
    gradients', which minimises the Fisher divergence (Seyboldt, Carlson and Carpenter, 2026)."""
    recentring, implied = fit_recentring(density, z)
    y = recentring.inverse(draws)
    with np.errstate(all="ignore"):
        gradients = recentring.backward(recentring.forward(y), density.gradients(draws.T).T)
    gradients = gradients[:, np.isfinite(gradients).all(axis=0)]

    # Both lean on what the curvature implies, so that few draws of many unknowns do no harm.
    factor = np.linalg.cholesky(implied)
    spread = _shrunk(np.linalg.solve(factor, y - y.mean(axis=1, keepdims=True)))
    root = _root(_shrunk(factor.T @ gradients))
    squares, axes = np.linalg.eigh(root @ spread @ root)
    whitening = factor @ np.linalg.solve(root, axes * squares**0.25)
    # A quarter of the slowest direction's period makes a draw independent of the last.
    length = math.pi / 2 * squares[-1] ** 0.25
    with_jumps = with_jumps and len(y) <= _MOST_FOR_JUMPS
    jumps = Mixture.fit(rng.permutation(y.T), rng, closely=True) if with_jumps else None
    return Tuning(recentring, whitening @ whitening.T, step, length, jumps)


def _shrunk(columns: Floats) -> Floats:
    """Return the columns' second moments, shrunk towards the identity."""
    size, count = columns.shape
    return np.asarray((columns @ columns.T + size * np.eye(size)) / (count + size))


def _root(matrix: Floats) -> Floats:
    sizes, axes = np.linalg.eigh(matrix)
    return np.asarray((axes * np.sqrt(sizes)) @ axes.T)
