"""From a sampler's coordinates to each region's draws, with all that is said of them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.errors import InputError, listing
from episweep.ensembles.draws import DIVERGED, Draws, PosteriorRecord, latest, latest_names
from episweep.ensembles.ensemble import LOG_DENSITY
from episweep.inference.density.posterior import Density
from episweep.inference.density.unknowns import sampled_names
from episweep.inference.samplers import convergence, diagnostics
from episweep.inference.samplers.mixtures import log_sum
from episweep.inference.samplers.samples import MarkovChains, Quality, Sample
from episweep.kernels.chance import of_chance
from episweep.kernels.kernel import Kernel
from episweep.kernels.numeric.evaluate import Namespace
from episweep.kernels.step_trial import with_safe_step
from episweep.study.model.evaluation import Overlaid

_FAR_TAIL = 0.01


class Gathered(NamedTuple):
    """The parts of a region's `Draws`."""

    values: Floats
    record: PosteriorRecord
    safe_steps: int  # a day, for these draws


def gather(density: Density, sample: Sample, seed: list[int]) -> list[Gathered]:
    """Turn a sample into the draws of each of the density's regions. They have one verdict."""
    kernels = density.kernels
    shape = sample.z.shape[:2]
    regions = density.epidemics(np.concatenate(sample.z), np.random.default_rng(seed))
    ends = [kernel.at_horizon(points) for kernel, points in zip(kernels, regions, strict=True)]
    error = sum(end["error"] for end in ends)
    log_density = (density.log_prior_at(regions) - error).reshape(shape)

    # The sampler stops at the last fitted day. A point that fails later is invalid all the same.
    valid = np.isfinite(log_density)
    places = _valid_places(valid, kernels)
    sample = sample.of_valid(places, valid.mean(axis=1))

    def by_chain(columns: Mapping[str, Floats]) -> dict[str, Floats]:
        return {name: values.reshape(shape)[places] for name, values in columns.items()}

    draws = [by_chain(_quantities(*region)) for region in zip(kernels, regions, ends, strict=True)]
    qualities, failure = _judged(sample, kernels, draws)

    statistics = {LOG_DENSITY: log_density[places], DIVERGED: sample.diverged}
    verdict = [f"the posterior did not converge: {failure}"] if failure else []
    gathered = []
    for kernel, points, end, columns, quality in zip(
        kernels, regions, ends, draws, qualities, strict=True
    ):
        columns = columns | by_chain(of_chance(points))
        for name in (*sampled_names(kernel), *of_chance(columns)):
            points[name] = columns[name].T.ravel()
        end_of_valid = end if valid.all() else kernel.at_horizon(points)
        effective_draws = {name: round(x.effective_draws) for name, x in quality.items()}
        r_hats = {name: _or_none(x.r_hat) for name, x in quality.items()}
        record = PosteriorRecord(
            divergences=int(sample.diverged.sum()),
            converged=not failure,
            log_evidence=_log_evidence(sample, failure),
            names=[*columns, *statistics],
            effective_draws=effective_draws,
            r_hat=r_hats,
            infected=kernel.study.model.infected,
            warnings=[*verdict, *diagnostics.warnings(kernel, points, end_of_valid)],
        )
        if kernel.study.scheme.is_automatic:
            record["steps_per_day"] = kernel.study.scheme.steps_per_day
        values = np.stack([*columns.values(), *statistics.values()], axis=-1)
        gathered.append(Gathered(values, record, safe_for_draws(kernel, points)))
    return gathered


def safe_for_draws(kernel: Kernel, draws: Mapping[str, Floats]) -> int:
    """Return the steps a day that a posterior needs. A far tail's few draws move no estimate."""
    count = len(next(iter(draws.values())))
    some = np.random.default_rng(0).permutation(count)
    shuffled = {name: values[some] for name, values in draws.items()}
    return with_safe_step(kernel, shuffled, spared=_FAR_TAIL).study.scheme.steps_per_day


def _names(kernel: Kernel) -> list[str]:
    model = kernel.study.model
    return [*sampled_names(kernel), *model.results, *latest_names(model), "projected"]


def _quantities(kernel: Kernel, points: Mapping[str, Floats], end: Namespace) -> dict[str, Floats]:
    """Return each of `_names` at every point. `end` is the model at the horizon."""
    count = len(end["error"])
    on_last_day = latest(kernel, points)
    known = Overlaid({name: on_last_day[name] for name in latest_names(kernel.study.model)}, end)
    return {name: np.broadcast_to(known[name], count) for name in _names(kernel)}


def _rows(kernel: Kernel) -> list[str]:
    """Return the names that have a row in the table.

    A walk's anchor has none, as it is the first value.
    """
    anchors = {x.anchor for x in kernel.lattice.hierarchies.values() if x.kind == "walk"}
    return [name for name in _names(kernel) if name not in anchors]


def _valid_places(valid: Any, kernels: Sequence[Kernel]) -> tuple[Any, Any]:
    """Return an index of [chain, draw] in which the valid draws repeat to fill the others'
    places."""
    if not valid.any(axis=1).all():
        raise InputError(
            f"The fits of {listing(x.region.code for x in kernels)} turn negative or diverge "
            "before the horizon. Shorten the step or the horizon."
        )
    chosen = [np.resize(np.flatnonzero(chain), len(chain)) for chain in valid]
    return np.arange(len(valid))[:, None], np.array(chosen)


def _judged(
    sample: Sample, kernels: Sequence[Kernel], draws: Sequence[Mapping[str, Floats]]
) -> tuple[list[dict[str, Quality]], str | None]:
    """Return the quality of each region's rows, and why the parameters have not converged, if
    so."""
    known = dict[str, Quality]()
    parameters = {}
    by_region = []
    for kernel, columns in zip(kernels, draws, strict=True):
        lattice = kernel.lattice
        sampled = set(sampled_names(kernel))
        labels = {}
        for name in _rows(kernel):
            alone = len(kernels) == 1 or name in lattice.shared
            labels[name] = label = name if alone else f"{name} in {kernel.region.code}"
            if label not in known:
                known[label] = _quality(sample, columns[name])
            if name in sampled:
                parameters[label] = columns[name]
        by_region.append({name: known[label] for name, label in labels.items()})
    return by_region, sample.failure(parameters, known)


def _quality(sample: Sample, draws: Floats) -> Quality:
    quality = sample.quality(np.nan_to_num(draws))
    defined = np.isfinite(draws).mean()
    return Quality(quality.effective_draws * defined, quality.r_hat, quality.tail_draws * defined)


def _or_none(number: float) -> float | None:
    return None if math.isnan(number) else number


def _log_evidence(sample: Sample, failure: str | None) -> float | None:
    estimates = sample.log_evidence
    if not len(estimates) or (failure and isinstance(sample, MarkovChains)):
        return None
    return float(log_sum(estimates)) - math.log(len(estimates))


def described_again(saved: Draws) -> Draws:
    """Return saved draws with their outcomes and warnings worked out for today's model."""
    kernel = saved.cube.kernel()
    record = saved.record
    points = saved.ensemble.points
    end = kernel.at_horizon(points)
    draws = {name: saved.by_chain(x) for name, x in _quantities(kernel, points, end).items()}
    others = (*of_chance(points), LOG_DENSITY, DIVERGED)
    draws |= {name: saved[name] for name in others if name in record["names"]}
    effective = record["effective_draws"]
    least = min(effective[name] for name in kernel.lattice.swept if name in effective)
    rows = _rows(kernel)
    r_hats = {name: _or_none(convergence.r_hat(np.nan_to_num(draws[name]))) for name in rows}
    verdict = [] if record["converged"] else record["warnings"][:1]
    record = record.copy()
    record.setdefault("divergences", 0)
    record["names"] = list(draws)
    record["effective_draws"] = {name: effective.get(name, least) for name in rows}
    record["r_hat"] = r_hats
    record["infected"] = kernel.study.model.infected
    record["warnings"] = [*verdict, *diagnostics.warnings(kernel, points, end)]
    return Draws(saved.cube, np.stack(list(draws.values()), axis=-1), record)
