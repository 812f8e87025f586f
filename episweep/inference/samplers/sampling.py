"""Sampling posteriors side by side: which sampler, how hard it tries, and saving each result."""

import math
import threading
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from episweep.checks import noise
from episweep.core.arrays import Floats
from episweep.core.checkpoints import Journal, Paused
from episweep.core.errors import InputError, listing
from episweep.core.front_end import option
from episweep.core.parallel import Job, run_in_stages
from episweep.core.progress import Progress
from episweep.cube.accepted import Accepted
from episweep.ensembles.draws import Draws, joint_basis
from episweep.inference.density.posterior import Density
from episweep.inference.samplers import hamiltonian, modes
from episweep.inference.samplers.effort import THOROUGH, Effort
from episweep.inference.samplers.gathering import Gathered
from episweep.inference.samplers.mixtures import Mixture
from episweep.inference.samplers.samples import Replicates
from episweep.inference.samplers.smc import replicate
from episweep.kernels.kernel import Kernel
from episweep.kernels.step_trial import Trial, with_steps
from episweep.regions.observations import Observations
from episweep.regions.wholes import fitted_together
from episweep.storage.reader import Reader

_NOISY_PARTICLES = 1000
_LENGTHENINGS = (1, 3)  # the second is for replicates that disagree
_SMALL = 8  # unknowns, up to which SMC is the faster, and looks harder for other modes
_MOST_FOR_SMC = 20
_MOST_UNKNOWNS = 3000  # the chains' metric is a full matrix
_SMC_STAGES = 3
_FEW_STEPS = 2  # a day. To begin with fewer would too often mean sampling twice.
_TRIED_MINIMA = 16


def sample(sets: Sequence[Accepted], seed: int, has_others: bool = False) -> dict[str, Draws]:
    """Sample each posterior, and save it as soon as it is done.

    If this is stopped, a later call goes on from where each of the others had come to. One that
    fails is left out, unless there is no other, here or in the store.
    """
    if not sets:
        return {}
    reader = sets[0].reader
    posteriors = dict[str, Draws]()
    by_code = {accepted.cube.code: accepted for accepted in sets}
    together = fitted_together(reader.study, list(by_code), reader.totals)
    groups = [[by_code[code] for code in codes] for codes in together]
    densities = [checked_density([x.cube.kernel() for x in group]) for group in groups]
    failures: dict[str, InputError] = {}
    progress = Progress(sum(map(_planned_stages, densities)), doing="Sampling")
    joint = joint_basis(reader) if reader.study.joining else None

    def note_work(given: object) -> None:
        progress.computed += 1
        if isinstance(given, Paused):  # its stage may be far from over
            progress.tell(0)

    def job(group: Sequence[Accepted], density: Density, journal: Journal) -> Job[dict[str, Draws]]:
        codes = [accepted.cube.code for accepted in group]
        try:
            _check_valid(group)
            starts = [modes.local_minima(accepted) for accepted in group]
            attempts = sampling_job(density, starts, random_stream(seed, codes), THOROUGH)
            regions = yield from _followed(attempts, _planned_stages(density), progress)
        except InputError as error:
            failures.update(dict.fromkeys(codes, error))
            journal.remove()
            return {}
        drawn = {}
        for accepted, gathered in zip(group, regions, strict=True):
            record = gathered.record.copy()
            record["seed"] = seed
            if joint:
                record["joint"] = joint
            if joint and group is not groups[0]:
                record["alone"] = True
            drawn[accepted.cube.code] = Draws(accepted.cube, gathered.values, record)
        _save(reader, drawn)
        journal.remove()
        return drawn

    def jobs() -> Iterator[tuple[Job[dict[str, Draws]], Journal]]:
        for group, density in zip(groups, densities, strict=True):
            codes = [accepted.cube.code for accepted in group]
            bases = [reader.manifest.basis(code, "bounds", "priors", "model") for code in codes]
            what = f"the posterior of {listing(codes, 3)}"
            journal = Journal.open(what, [codes, bases, seed], note_work)
            yield job(group, density, journal), journal

    many_chains = sum(not is_small(density) for density in densities) > 1
    for drawn in run_in_stages(jobs(), reader.client, many_chains):
        posteriors |= drawn
    if failures and not (posteriors or has_others):
        raise next(iter(failures.values()))
    if failures:
        reader.save("failures", {code: {"reason": str(why)} for code, why in failures.items()})
    return posteriors


def random_stream(seed: int, codes: Sequence[str]) -> list[int]:
    """Each posterior has its own random numbers, so workers change no result."""
    return [seed, zlib.crc32(" ".join(codes).encode())]


def _save(reader: Reader, drawn: Mapping[str, Draws]) -> None:
    descriptions = {code: draws.record for code, draws in drawn.items()}
    values = {code: draws.values for code, draws in drawn.items()}
    reader.save("posterior", descriptions, values)


def checked_densities(observations: Observations) -> list[Density]:
    """Refuse, before the sweep, a posterior that could not be sampled after it."""
    study = observations.study.with_sobol_points(observations.study.sobol_points)
    kernels = {
        region.code: Kernel(study.only(region), region, observations.series[region.code])
        for region in observations.regions
    }
    together = fitted_together(study, list(kernels), observations.totals)
    groups = ([kernels[code] for code in codes] for codes in together)
    return list(map(checked_density, groups))


def compile_ahead(observations: Observations) -> None:
    """Compile the sampler's kernel on a thread of its own, while the sweep goes on."""

    def score_a_point() -> None:
        with suppress(InputError):  # the sampler reports it, if it comes to that
            density = checked_densities(observations)[0]
            density.log_densities(density.draw_prior(np.random.default_rng(0), 1))

    threading.Thread(target=score_a_point, name="compiling ahead").start()


def _check_valid(group: Sequence[Accepted]) -> None:
    for cube in (accepted.cube for accepted in group if accepted.cube.best[0] == math.inf):
        how = (
            "run the study without it"
            if len(group) > 1
            else f"leave it out with {option('--regions')}"
        )
        raise InputError(f"{cube.code} has no valid point. Correct the study, or {how}.")


def checked_density(kernels: Sequence[Kernel]) -> Density:
    density = Density(kernels)
    codes = listing(kernel.region.code for kernel in kernels)
    if not density.dimensions:
        raise InputError(
            f"Nothing is swept in {codes}, so it has no posterior. Give a parameter an axis or a "
            "distribution."
        )
    if density.dimensions > _MOST_UNKNOWNS:
        raise InputError(
            f"The posterior of {codes} has {density.dimensions:,} unknowns, and the limit is "
            f"{_MOST_UNKNOWNS:,}. Give its walks longer periods, fit a shorter time, or fit fewer "
            "regions together."
        )
    if density.is_noisy and density.dimensions > _MOST_FOR_SMC:
        raise InputError(
            f"The posterior of {codes} has {density.dimensions:,} unknowns. A filter has no "
            f"gradient, and so the limit with chance is {_MOST_FOR_SMC}. Estimate fewer values, or "
            "run the study without `stochastic`."
        )
    return density


def is_small(density: Density) -> bool:
    """Whether it is for SMC."""
    return density.is_noisy or (density.dimensions <= _SMALL and not density.unknowns.groups)


def _prepared_for_smc(density: Density, starts: Sequence[Floats]) -> tuple[Density, Mixture | None]:
    """Return the density to sample, and its modes.

    Noise hides those, but needs only few particles.
    """
    if not density.is_noisy:
        return density, modes.climb(density, starts)
    regions = zip(density.kernels, starts, strict=True)
    return Density([noise.for_sampling(*region, len(starts)) for region in regions]), None


def _planned_stages(density: Density) -> int:
    return _SMC_STAGES if is_small(density) else hamiltonian.STAGES


def sampling_job(
    density: Density, starts: Sequence[Floats], seed: list[int], effort: Effort
) -> Job[list[Gathered]]:
    """Sample at a safe step. Priors may reach beyond the design that the step was chosen for."""
    if _has_shortened_step(density.kernels):
        (kernels,) = yield [partial(_with_step_of_best, density.kernels, starts)]
        density = Density(kernels)
    while True:
        regions = yield from _attempts(density, starts, seed, effort)
        steps = max(region.safe_steps for region in regions)
        if steps == density.kernels[0].study.scheme.steps_per_day:
            return regions
        density = Density([with_steps(kernel, steps) for kernel in density.kernels])


def _has_shortened_step(kernels: Sequence[Kernel]) -> bool:
    scheme = kernels[0].study.scheme
    return scheme.is_automatic and scheme.steps_per_day > _FEW_STEPS


def _with_step_of_best(kernels: Sequence[Kernel], local_minima: Sequence[Floats]) -> list[Kernel]:
    """Give the kernels the step of their best points.

    The design's wildest ones set the sweep's, and a posterior need not pay for those.
    """
    steps = _FEW_STEPS
    for kernel, indices in zip(kernels, local_minima, strict=True):
        best = kernel.lattice.points(indices[:_TRIED_MINIMA].astype(np.int64))
        steps = Trial(kernel, best).safe_steps(steps) if len(indices) else steps
    return [with_steps(kernel, steps) for kernel in kernels]


def _attempts(
    density: Density, starts: Sequence[Floats], seed: list[int], effort: Effort
) -> Job[list[Gathered]]:
    """Choose the sampler.

    Where Hamiltonian chains fail, as at a jump in the likelihood, SMC may still do.
    """
    if is_small(density):
        return (yield from _by_smc(density, starts, seed, effort))
    regions = yield from hamiltonian.sample(density, starts, seed, effort)
    if (
        not regions[0].record["converged"]
        and density.dimensions <= _MOST_FOR_SMC
        and not density.unknowns.free_sds
    ):
        with suppress(InputError):  # the chains' result then stands, with its warning
            other = yield from _by_smc(density, starts, seed, effort)
            regions = other if other[0].record["converged"] else regions
    return regions


def _by_smc(
    density: Density, starts: Sequence[Floats], seed: list[int], effort: Effort
) -> Job[list[Gathered]]:
    ((density, peaks),) = yield [partial(_prepared_for_smc, density, starts)]
    count = _NOISY_PARTICLES if density.is_noisy else effort.particles
    for lengthening in _LENGTHENINGS:
        runs = yield [
            partial(replicate, density, peaks, [*seed, lengthening, i], count, lengthening)
            for i in range(effort.replicates)
        ]
        if not all(run.finished for run in runs):
            raise density.unreachable()
        z = np.stack([run.z for run in runs])
        log_evidence = np.array([run.log_evidence for run in runs])
        ancestors = np.stack([run.ancestor for run in runs])
        replicates = Replicates(z, log_evidence, ancestors)
        (regions,) = yield [partial(effort.judge, density, replicates, seed)]
        if regions[0].record["converged"]:
            break
    if density.is_noisy and not regions[0].record["converged"]:
        for region in regions:
            region.record["warnings"].insert(
                1, "if the filter is noisy, more `runs` will help too."
            )
    return list(regions)


def _followed(job: Job[list[Gathered]], planned: int, progress: Progress) -> Job[list[Gathered]]:
    """`job`, which tells of each stage. Those beyond the plan add to the whole."""
    calls = next(job)
    while True:
        results = yield calls
        try:
            calls = job.send(results)
        except StopIteration as end:
            progress.tell(planned)
            return list(end.value)
        if planned > 1:
            planned -= 1
        else:
            progress.points += 1
        progress.tell(1)
