"""One posterior by Hamiltonian Monte Carlo: warm up, sample, and go on until the chains agree."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from episweep.inference import convergence, hmc, modes, warm_up
from episweep.inference.bridge import log_evidence
from episweep.inference.density import Density
from episweep.inference.gathering import Gathered, gather
from episweep.inference.hmc import Tuning
from episweep.inference.samples import MOST_DIVERGENT, MarkovChains, Quality, is_settled
from episweep.parallel import Job
from episweep.study.arrays import Floats

_CHAINS, _DRAWS = 32, 250
_PARTS = 5  # of each round, so that progress shows
_THINNING = (1, 1, 2, 4, 8, 16)  # moves to a draw, in each round; so each doubles the whole
STAGES = 4 + _PARTS


def sample(density: Density, starts: Sequence[Floats], seed: list[int]) -> Job[list[Gathered]]:
    (peaks,) = yield [partial(modes.climb, density, starts, by_gradient=True)]
    if not peaks:
        raise density.unreachable()
    ((tuning, z),) = yield [partial(warm_up.from_modes, density, peaks, _CHAINS, [*seed, 0])]
    run = yield from _round(density, tuning, z, [*seed, 1], _THINNING[0])
    for attempt, thin in enumerate(_THINNING[1:], 2):
        (promising,) = yield [partial(_is_settled, density, run)]
        if promising:
            (found,) = yield [partial(_gathered, density, tuning, run, seed)]
            if found[0].about["converged"]:
                return list(found)
        ((tuning, z),) = yield [
            partial(warm_up.again, density, tuning.step, run.z, [*seed, 0, attempt])
        ]
        more = yield from _round(density, tuning, z, [*seed, attempt], thin)
        both = _one_after_another([run, more])
        run = hmc.Run(both.z[1::2], both.diverged[1::2])
    (found,) = yield [partial(_gathered, density, tuning, run, seed)]
    return list(found)


def _gathered(density: Density, tuning: Tuning, run: hmc.Run, seed: list[int]) -> list[Gathered]:
    estimates = log_evidence(density, tuning.recentring, run.z, seed)
    sds = dict.fromkeys(density.unknowns.keys[row].name for row in density.unknowns.free_sds)
    chains = MarkovChains(run.z.transpose(2, 0, 1), estimates, run.diverged.T, list(sds))
    return gather(density, chains, seed)


def _round(density: Density, tuning: Tuning, z: Floats, seed: list[int], thin: int) -> Job[hmc.Run]:
    # Two teams of chains run side by side. But a step of one region's walk is mostly NumPy's
    # overhead, which both would pay.
    is_light = len(density.kernels) == 1 and density.unknowns.groups
    teams, parts = np.hsplit(z, 1 if is_light else 2), []
    for part in range(_PARTS):
        runs = yield [
            partial(hmc.run, density, tuning, own, [*seed, part, i], _DRAWS // _PARTS, thin)
            for i, own in enumerate(teams)
        ]
        teams = [run.z[-1] for run in runs]
        parts.append(hmc.Run(*(np.concatenate(x, axis=-1) for x in zip(*runs, strict=True))))
    return _one_after_another(parts)


def _one_after_another(runs: Sequence[hmc.Run]) -> hmc.Run:
    return hmc.Run(*map(np.concatenate, zip(*runs, strict=True)))


def _is_settled(density: Density, run: hmc.Run) -> bool:
    """A quick look at the single parameters, which are the slowest. The verdict comes later."""
    singles = run.z[:, : len(density.unknowns.priors)].transpose(1, 2, 0)
    return run.diverged.mean() <= MOST_DIVERGENT and all(
        is_settled(Quality(convergence.bulk_draws(x), convergence.r_hat(x))) for x in singles
    )
