"""A posterior for one forecast: without a store, in one call, and no longer than it must be.

A backtest needs thousands. They use the same samplers as `posterior`, but only the forecast has to
converge, and that does so long before a walk's sd does.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from episweep.inference import hmc, modes, warm_up
from episweep.inference.density import Density
from episweep.inference.mixtures import Mixture
from episweep.inference.sampling import is_small, prepared_for_smc
from episweep.inference.smc import replicate
from episweep.study.arrays import Floats

_CHAINS, _DRAWS = 64, 30  # a move costs mostly NumPy's overhead, so more chains are nearly free
_WARM_UP = warm_up.Schedule((8, 12), 10, jumps=False)
_REPLICATES, _PARTICLES = 2, 1000
_STARTS = 8
_MOST_DRIFT = 0.3  # of the log density over a run, in its sds


class Sample(NamedTuple):
    density: Density
    regions: Sequence[Mapping[str, Floats]]  # each one's parameters, chain after chain
    chains: int
    step: float | None  # that of Hamiltonian chains, if later ones may go on from them


def samples(density: Density, seed: list[int], earlier: Sample | None) -> Iterator[Sample]:
    """Ever more thorough ones; none if no point is valid. `earlier` is of the origin before."""
    if earlier and (sample := _going_on(density, earlier, seed)):
        yield sample
    starts = [modes.coarse_valleys(kernel) for kernel in density.fitted]
    if not all(map(len, starts)):
        return
    if is_small(density):
        yield from _by_smc(*prepared_for_smc(density, starts), seed)
    elif peaks := modes.climb(density, [x[:_STARTS] for x in starts], by_gradient=True):
        yield from _by_hmc(density, peaks, seed)


def _sample(density: Density, z: Floats, step: float | None, seed: list[int]) -> Sample:
    """`z` is [chain, draw, coordinate]."""
    regions = density.epidemics(np.concatenate(z), np.random.default_rng(seed))
    return Sample(density, regions, len(z), step)


def _by_smc(density: Density, peaks: Mixture | None, seed: list[int]) -> Iterator[Sample]:
    for effort in count(1, 2):
        seeds = ([*seed, effort, i] for i in range(_REPLICATES))
        runs = [replicate(density, peaks, own, _PARTICLES, effort) for own in seeds]
        if not all(run.finished for run in runs):
            return
        yield _sample(density, np.stack([run.z for run in runs]), None, seed)


def _by_hmc(density: Density, peaks: Mixture, seed: list[int]) -> Iterator[Sample]:
    several = len(peaks.weights) > 1  # only jumps give modes their right shares
    schedule = _WARM_UP._replace(jumps=several)
    tuning, z = warm_up.from_modes(density, peaks, _CHAINS, [*seed, 0], schedule)
    for attempt in count():
        run = hmc.run(density, tuning, z, [*seed, 1, attempt], _DRAWS, thin=2**attempt)
        yield _sample(density, run.z.transpose(2, 0, 1), None if several else tuning.step, seed)
        tuning, z = warm_up.again(density, tuning.step, run.z, [*seed, 2, attempt])


def _going_on(density: Density, earlier: Sample, seed: list[int]) -> Sample | None:
    """From the earlier draws, with no search for modes. None unless the chains come to rest."""
    points = _carried_over(density, earlier)
    if earlier.step is None or points is None:
        return None
    z = density.unknowns.coordinates(points, 1e-12).reshape(-1, _CHAINS, _DRAWS).transpose(2, 0, 1)
    if not np.isfinite(density.gradients(z[-1].T)).all():
        return None
    tuning, last = warm_up.again(density, earlier.step, z, [*seed, 3], _WARM_UP)
    z = hmc.run(density, tuning, last, [*seed, 4], _DRAWS, thin=1).z.transpose(2, 0, 1)

    log_density = density.log_densities(np.concatenate(z))[1].reshape(z.shape[:2])
    first, _, third = np.array_split(log_density, 3, axis=1)
    if not abs(third.mean() - first.mean()) <= _MOST_DRIFT * third.std():
        return None
    return _sample(density, z, tuning.step, seed)


def _carried_over(density: Density, earlier: Sample) -> list[dict[str, Floats]] | None:
    """A walk's values go by their place, since `behind` moves their dates."""
    now, then = ([kernel.region.code for kernel in x.kernels] for x in (density, earlier.density))
    if now != then:
        return None
    found = []
    for new, old, points in zip(
        density.fitted, earlier.density.kernels, earlier.regions, strict=True
    ):
        found.append(dict(points))
        for name, walk in new.study.walks.items():
            days = dict(zip(walk.cells, walk.first_days, strict=True))
            found[-1] |= {cell: old.study.walks[name].on(day, points) for cell, day in days.items()}
    return found
