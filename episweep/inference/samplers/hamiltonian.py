"""One posterior by Hamiltonian Monte Carlo: warm up, sample, and go on until the chains agree."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.parallel import Job
from episweep.inference.density.posterior import Density
from episweep.inference.samplers import hmc, modes, warm_up
from episweep.inference.samplers.bridge import log_evidence
from episweep.inference.samplers.effort import THOROUGH, Effort
from episweep.inference.samplers.gathering import Gathered
from episweep.inference.samplers.hmc import Tuning
from episweep.inference.samplers.mixtures import Mixture
from episweep.inference.samplers.samples import MOST_DIVERGENT, MarkovChains, Quality, is_settled
from episweep.inference.samplers.warm_up import Schedule

_REFITTED_PARTS = 2  # of the first round
_PLAIN_ROUNDS = 2  # of a walk, before it gets all the warm-up has
_SHORTENING = 0.8  # of the step, after a part with more divergences than this:
_FEW_DIVERGENT = MOST_DIVERGENT / 3
_SHORTEST = 0.35  # of the step that the warm-up chose
STAGES = 4 + THOROUGH.parts


def sample(
    density: Density, starts: Sequence[Floats], seed: list[int], effort: Effort
) -> Job[list[Gathered]]:
    (peaks,) = yield [partial(modes.climb, density, starts, by_gradient=True)]
    if not peaks:
        raise density.unreachable()
    schedule = _schedule(density, peaks, effort, rounds_done=0)
    ((tuning, z),) = yield [
        partial(warm_up.from_modes, density, peaks, effort.chains, [*seed, 0], schedule)
    ]
    run_round = partial(_round, density, effort, _SHORTEST * tuning.step)
    # A warm-up's few draws show little of the tails, into which the jumps must reach.
    refits = _REFITTED_PARTS if tuning.jumps else 0
    tuning, run = yield from run_round(tuning, z, [*seed, 1], effort.moves[0], refits)
    for number, moves in enumerate(effort.moves[1:], 1):
        promising = True
        if effort.is_thorough:
            (promising,) = yield [partial(_is_settled, density, run)]
        if promising:
            (regions,) = yield [partial(_gathered, density, tuning, run, seed, effort)]
            if regions[0].record["converged"]:
                return list(regions)
        schedule = _schedule(density, peaks, effort, number)
        ((retuned, z),) = yield [
            partial(warm_up.again, density, tuning.step, run.z, [*seed, 0, number + 1], schedule)
        ]
        if _is_one_walk(density) and retuned.length / retuned.step > hmc.MOST_STEPS:
            break  # no epidemic explains such reports, and further rounds would take hours
        # So short a warm-up may never meet the narrow places that have made the step what it is.
        longest = tuning.step if run.diverged.any() else retuned.step
        tuning = replace(retuned, step=min(retuned.step, longest))
        tuning, latest = yield from run_round(tuning, z, [*seed, number + 1], moves)
        run = _thinned_together(run, latest, moves / sum(effort.moves[: number + 1]))
    (regions,) = yield [partial(_gathered, density, tuning, run, seed, effort)]
    return list(regions)


def _schedule(density: Density, peaks: Mixture, effort: Effort, rounds_done: int) -> Schedule:
    if len(peaks.weights) > 1:  # only jumps give modes their right shares
        return effort.schedule._replace(jumps=True)
    if effort.is_thorough and _is_one_walk(density) and rounds_done < _PLAIN_ROUNDS:
        return warm_up.FOR_A_WALK
    return effort.schedule


def _is_one_walk(density: Density) -> bool:
    return len(density.kernels) == 1 and bool(density.kernels[0].study.walks)


def _thinned_together(earlier: hmc.Run, later: hmc.Run, later_share: float) -> hmc.Run:
    """Return as many draws as the earlier has, evenly from all the moves of both."""
    later_count = round(len(earlier.z) * later_share)
    thinned = []
    for run, count in ((earlier, len(earlier.z) - later_count), (later, later_count)):
        places = np.arange(1, count + 1) * len(run.z) // count - 1
        thinned.append(hmc.Run(run.z[places], run.diverged[places]))
    return _one_after_another(thinned)


def _gathered(
    density: Density, tuning: Tuning, run: hmc.Run, seed: list[int], effort: Effort
) -> list[Gathered]:
    estimates = np.empty(0)
    if effort.is_thorough:
        estimates = log_evidence(density, tuning.recentring, run.z, seed)
    sds = dict.fromkeys(density.unknowns.keys[row].name for row in density.unknowns.free_sds)
    chains = MarkovChains(run.z.transpose(2, 0, 1), estimates, run.diverged.T, list(sds))
    return effort.judge(density, chains, seed)


def _round(
    density: Density,
    effort: Effort,
    shortest_step: float,
    tuning: Tuning,
    z: Floats,
    seed: list[int],
    moves: int,
    refits: int = 0,
) -> Job[tuple[Tuning, hmc.Run]]:
    """Run one round of moves.

    After each of the first `refits` parts, the tuning is fitted to the draws so far.
    """
    # Two teams of chains run side by side. But a step of one region's walk is mostly NumPy's
    # overhead, which both would pay.
    is_light = len(density.kernels) == 1 and density.unknowns.groups
    teams = np.hsplit(z, 1 if is_light or not effort.is_thorough else 2)
    thin = max(moves // effort.draws, 1)
    draws = moves // thin // effort.parts
    parts = []
    for part in range(effort.parts):
        runs = yield [
            partial(hmc.run, density, tuning, team, [*seed, part, number], draws, thin)
            for number, team in enumerate(teams)
        ]
        teams = [run.z[-1] for run in runs]
        parts.append(hmc.Run(*(np.concatenate(x, axis=-1) for x in zip(*runs, strict=True))))
        # More draws at the same step would diverge just as often.
        if parts[-1].diverged.mean() > _FEW_DIVERGENT and tuning.step > shortest_step:
            tuning = replace(tuning, step=tuning.step * _SHORTENING)
        if part < refits:
            so_far = _one_after_another(parts).z
            (tuning,) = yield [partial(warm_up.refitted, density, tuning, so_far, [*seed, part, 2])]
    return tuning, _one_after_another(parts)


def _one_after_another(runs: Sequence[hmc.Run]) -> hmc.Run:
    return hmc.Run(*map(np.concatenate, zip(*runs, strict=True)))


def _is_settled(density: Density, run: hmc.Run) -> bool:
    """Take a quick look at the single parameters, which are the slowest.

    The verdict comes later.
    """
    singles = run.z[:, : len(density.unknowns.priors)].transpose(1, 2, 0)
    if run.diverged.mean() > MOST_DIVERGENT:
        return False
    return all(is_settled(Quality.of_chains(draws)) for draws in singles)
