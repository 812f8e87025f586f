"""One replicate of a posterior, by tempered sequential Monte Carlo (SMC).

A pilot run goes from the prior to the posterior, to find its shape without any help. A mixture
fitted to that run, the known modes and a little of the prior then make the start of a second run,
which gives the draws and the evidence. So a mode counts if either search finds it.

Each stage of a run reweights the particles, resamples them, and moves them by Metropolis-Hastings.
Its distribution is start^(1 - power) * posterior^power, and the power goes from 0 to 1.

A particle filter's estimate may stand in for the likelihood. Each particle keeps its own estimate
until it moves, so the posterior and the evidence stay exact (Duan and Fulop, 2015).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Floats, Indices
from episweep.core.checkpoints import iterate
from episweep.inference.samplers.mixtures import Mixture, log_sum
from episweep.inference.samplers.straightening import Proposal

_PRIOR_SHARE = 0.05  # of the second run's start: a defensive mixture, which bounds the weights
_EFFECTIVE_SHARE = 0.5  # the effective share of the particles that a rise in power leaves
_MOST_STAGES = 150


class TargetDensity(Protocol):
    """All that a sampler sees. Points are rows of coordinates that have no bounds."""

    dimensions: int

    def draw_prior(self, rng: np.random.Generator, count: int) -> Floats: ...

    def log_densities(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the log density of the prior, and of prior times likelihood."""


@dataclass
class Particles:
    z: Floats
    log_start: Floats
    log_posterior: Floats  # not normalised
    ancestor: Indices  # which of the first particles each descends from

    def take(self, rows: Indices) -> "Particles":
        return Particles(
            self.z[rows], self.log_start[rows], self.log_posterior[rows], self.ancestor[rows]
        )

    def accept(self, proposed: "Particles", rows: NDArray[np.bool_]) -> None:
        self.z[rows] = proposed.z[rows]
        self.log_start[rows] = proposed.log_start[rows]
        self.log_posterior[rows] = proposed.log_posterior[rows]

    def log_tempered(self, power: float) -> Floats:
        if power == 1:
            return self.log_posterior
        return power * self.log_posterior + (1 - power) * self.log_start

    def log_ratios(self) -> Floats:
        """Return the log ratios of the posterior to the start.

        A rise in power weights each particle by this times it.
        """
        with np.errstate(invalid="ignore"):
            ratios = self.log_posterior - self.log_start
        return np.where(np.isfinite(self.log_posterior), ratios, -np.inf)


@dataclass(frozen=True)
class Replicate:
    z: Floats
    ancestor: Indices
    log_evidence: float
    finished: bool  # False if it ran out of stages, or found no valid point


def replicate(
    target: TargetDensity, modes: Mixture | None, seed: list[int], count: int, effort: int
) -> Replicate:
    """`effort` multiplies the particles and the moves that they may take."""
    rng = np.random.default_rng(seed)
    pilot_particles = (200 + 60 * target.dimensions) * effort
    pilot = _Run(target, None, rng, most_moves=6 * effort, correlation=0.7).of(pilot_particles)

    shapes = []
    if pilot.finished:
        shapes.append(Mixture.fit(pilot.z, rng))
    if modes:
        shapes.append(modes)
    guide = Mixture.joined(shapes) if shapes else None
    last = _Run(target, guide, rng, most_moves=30 * effort, correlation=0.3).of(count * effort)
    return Replicate(last.z[:count], last.ancestor[:count], last.log_evidence, last.finished)


class _Stage(NamedTuple):
    particles: Particles
    power: float
    log_evidence: float  # so far

    def is_last(self) -> bool:
        return self.power == 1 or not np.isfinite(self.particles.log_ratios()).any()


class _Moved(NamedTuple):
    particles: Particles
    is_mixed: bool


@dataclass
class _Run:
    target: TargetDensity
    guide: Mixture | None  # None to start from the prior alone
    rng: np.random.Generator
    most_moves: int
    correlation: float  # moves go on until positions correlate less than this with those before

    def of(self, count: int) -> Replicate:
        first = _Stage(self._at(self._draw_start(count)), power=0.0, log_evidence=0.0)
        last = iterate(self._next_stage, first, _MOST_STAGES, until=_Stage.is_last, rng=self.rng)
        finished = last.power == 1
        log_evidence = last.log_evidence if finished else math.nan
        return Replicate(last.particles.z, last.particles.ancestor, log_evidence, finished)

    def _next_stage(self, stage: _Stage, _: int) -> _Stage:
        log_ratios = stage.particles.log_ratios()
        rise = _next_rise(log_ratios, 1 - stage.power)
        power = 1.0 if rise == 1 - stage.power else stage.power + rise
        log_weights = rise * log_ratios
        log_total = float(log_sum(log_weights))
        # The evidence is the product of the stages' mean weights.
        log_mean_weight = log_total - math.log(len(log_weights))
        resampled = stage.particles.take(_resample(np.exp(log_weights - log_total), self.rng))
        return _Stage(self._move(resampled, power), power, stage.log_evidence + log_mean_weight)

    def _draw_start(self, count: int) -> Floats:
        if not self.guide:
            return self.target.draw_prior(self.rng, count)
        guided = self.rng.binomial(count, 1 - _PRIOR_SHARE)
        from_prior = self.target.draw_prior(self.rng, count - guided)
        return np.vstack([from_prior, self.guide.draw(self.rng, guided)])

    def _at(self, z: Floats) -> Particles:
        log_start, log_posterior = self.target.log_densities(z)
        if self.guide:
            guided = self.guide.log_density(z) + math.log(1 - _PRIOR_SHARE)
            log_start = np.logaddexp(log_start + math.log(_PRIOR_SHARE), guided)
        return Particles(z, log_start, log_posterior, np.arange(len(z)))

    def _move(self, particles: Particles, power: float) -> Particles:
        """Metropolis-Hastings, with two kinds of proposal in turn."""
        rng = self.rng
        count = len(particles.z)
        before = particles.z.copy()
        proposal = Proposal.fit(before, rng)
        straightening = proposal.straightening
        straight_before = straightening.forward(before)
        correlation_with = _correlation_with(before)
        care = 3 if power == 1 else 1  # the last stage gives the draws

        def move_once(moved: _Moved, move: int) -> _Moved:
            particles = moved.particles
            if move % 2 == 0:  # an independence proposal
                z = proposal.draw(rng, count)
                log_hastings = proposal.log_density(particles.z) - proposal.log_density(z)
            else:  # differential evolution, which is symmetric where the ridges are straight
                shifts = _scaled_differences(straight_before, rng)
                z = straightening.inverse(straightening.forward(particles.z) + shifts)
                log_jacobian_here = straightening.log_jacobian(particles.z)
                log_hastings = log_jacobian_here - straightening.log_jacobian(z)
            proposed = self._at(z)
            log_uniform = -rng.exponential(size=count)
            with np.errstate(invalid="ignore"):
                log_ratio = proposed.log_tempered(power) - particles.log_tempered(power)
                particles.accept(proposed, log_uniform < log_ratio + log_hastings)
            is_mixed = move > 0 and correlation_with(particles.z) < self.correlation / care
            return _Moved(particles, is_mixed)

        unmoved = _Moved(particles, is_mixed=False)
        moves = self.most_moves * care
        return iterate(move_once, unmoved, moves, lambda moved: moved.is_mixed, rng).particles


def _resample(weights: Floats, rng: np.random.Generator) -> Indices:
    """Systematic resampling. The result is shuffled, so that any part of it is a sample."""
    positions = (rng.random() + np.arange(len(weights))) / len(weights)
    sums = np.cumsum(weights)
    return rng.permutation(np.searchsorted(sums / sums[-1], positions, "right"))


def _scaled_differences(z: Floats, rng: np.random.Generator) -> Floats:
    """Return scaled differences between random pairs of particles (ter Braak, 2006).

    The best scale for a normal target is 2.38 / sqrt(2 d). Shorter ones are mixed in for targets
    that bend.
    """
    count, dimensions = z.shape
    one = z[rng.permutation(count)]
    other = z[rng.permutation(count)]
    scales = 2.38 / math.sqrt(2 * dimensions) * np.exp(rng.uniform(-3, 0.3, (count, 1)))
    return np.asarray(scales * (one - other))


def _correlation_with(before: Floats) -> Callable[[Floats], float]:
    """Return what finds the highest correlation of any coordinate with its values `before`."""
    coordinates = np.ascontiguousarray(before.T)
    centre = np.median(coordinates, axis=1, keepdims=True)
    sd = coordinates.std(axis=1, keepdims=True) + 1e-300

    def scores(z: Floats) -> Floats:
        """Return each coordinate as a row around 0, with far outliers held in."""
        held_in = np.clip((np.ascontiguousarray(z.T) - centre) / sd, -3, 3)
        return np.asarray(held_in - held_in.mean(axis=1, keepdims=True))

    first = scores(before)
    first_squares = (first**2).sum(axis=1)

    def highest_correlation(after: Floats) -> float:
        second = scores(after)
        norms = np.sqrt(first_squares * (second**2).sum(axis=1))
        if not norms.all():
            return 1.0
        return float(((first * second).sum(axis=1) / norms).max())

    return highest_correlation


def _next_rise(log_ratios: Floats, most: float) -> float:
    """Return the largest rise in power that keeps enough of the valid particles, by bisection."""
    log_ratios = log_ratios[np.isfinite(log_ratios)]
    log_ratios = log_ratios - log_ratios.max()

    def keeps_enough(rise: float) -> bool:
        """Judge by the effective sample size, (sum of w)² / sum of w²."""
        weights = np.exp(rise * log_ratios)
        wanted = _EFFECTIVE_SHARE * len(weights)
        return bool(weights.sum() ** 2 >= wanted * (weights @ weights))

    if keeps_enough(most):
        return most
    # In logarithms, as the first rises can be tiny.
    low = -300.0
    high = math.log(most)
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (middle, high) if keeps_enough(math.exp(middle)) else (low, middle)
    return math.exp(low)
