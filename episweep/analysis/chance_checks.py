"""What a model must satisfy to be run with chance, and what may surprise its user then."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from episweep.analysis.paths import batches
from episweep.errors import InputError
from episweep.kernels.chance import check_filter
from episweep.kernels.kernel import Kernel
from episweep.kernels.numeric.evaluate import Namespace
from episweep.kernels.numeric.moves import people_at, random_values
from episweep.kernels.numeric.validity import constraint_checks
from episweep.kernels.symbolic import algebra
from episweep.kernels.symbolic.system import System, symbols_of
from episweep.study.evaluation import align
from episweep.study.model import Model
from episweep.study.model_keys import Transition
from episweep.study.regions import Region
from episweep.study.schema import Study
from episweep.study.thresholds import Threshold

_PROBES, _REGIONS = 256, 20


def check_before_sweep(study: Study, regions: list[Region]) -> None:
    if study.particles and study.keep and Threshold.parse(study.keep, True).unit:
        raise InputError(
            f"`keep: {study.keep}` counts from the least error, which a filter only estimates. "
            "Give `keep` as an error, or leave it out."
        )
    for region in regions if study.particles else ():
        check_filter(study, region)
    for region in regions[:_REGIONS]:
        kernel = Kernel(study.only(region), region)
        indices = np.random.default_rng(0).integers(0, kernel.lattice.size, _PROBES)
        for batch in batches(study, kernel.lattice.points(indices), study.horizon):
            refuse_negative_rates(kernel, batch, study.horizon)


def refuse_negative_rates(kernel: Kernel, points: dict[str, Any], days: int) -> None:
    """Leaving out the epidemics that meet one would bias all the rest."""
    path, allowed = kernel.trace(points, days), np.True_
    for _, holds in constraint_checks(kernel.study, path):
        allowed = allowed & holds
    for reason, passed in rate_checks(kernel, points, path):
        if np.any(allowed & ~passed):
            raise InputError(
                f"In {kernel.region.code}, {reason}, and no chance can be. Narrow the parameters, "
                "add a constraint, or write `max(0, …)`. To take people out, use a transition "
                "with `from`."
            )


def rate_checks(
    kernel: Kernel, points: dict[str, Any], path: Namespace
) -> Iterator[tuple[str, Any]]:
    """For each transition, the trajectories that its rate has not brought to an end."""
    model = kernel.study.model
    count, state = path[model.state[0]].shape[:2], {x: np.array(path[x]) for x in model.state}
    ended = np.zeros(count[1], bool)
    for day in range(1, count[0]):  # one that has ended stays as it last was
        for values in state.values():
            ended |= np.isnan(values[day]).reshape(count[1], -1).any(axis=1)
        for values in state.values():
            values[day, ended] = values[day - 1, ended]
    held = Namespace(model, kernel.over_time(points, count[0] - 1) | state)
    for flow in model.transitions:
        source, _, dims = model.ends(flow)
        with np.errstate(all="ignore"):
            fails = ~(held.over(flow.rate, dims) >= 0)
        if source:
            fails = fails & align(people_at(model, source, state) > 0, source.dims, dims)
        fails = np.broadcast_to(fails, (*count, *model.shapes.sizes(dims)))
        passed = ~(ended & fails.any(axis=(0, *range(2, fails.ndim))))
        yield f"the rate {_named(flow)} turns negative or undefined", passed


def _named(flow: Transition) -> str:
    ends = [f"{key} {end}" for key, end in (("from", flow.source), ("to", flow.target)) if end]
    return f"{' '.join(ends)} (`{flow.rate}`)"


def about_chance(study: Study, system: System) -> list[str]:
    if not study.stochastic:
        return []
    return [*_about_empty_sources(study.model), *_about_counters(study.model, system)]


def _about_empty_sources(model: Model) -> Iterator[str]:
    values = random_values(model, _PROBES)
    for flow in model.transitions:
        source, _, dims = model.ends(flow)
        if source:
            empty = Namespace(model, values | {source.name: 0 * values[source.name]})
            with np.errstate(all="ignore"):
                is_positive = np.any(empty.over(flow.rate, dims) > 0)
            if is_positive:
                yield (
                    f"The rate {_named(flow)} stays positive when {source.name} is empty. With "
                    f"chance, nobody then leaves, and fewer than that do as {source.name} runs "
                    f"low. If it is a rate for each person, multiply it by {source.name}."
                )


def _about_counters(model: Model, system: System) -> Iterator[str]:
    """A transition from nowhere that no rate feels, and that goes as another does."""
    ranks = dict.fromkeys(system.state, algebra.STATE)
    quantities = [algebra.split_product(flow.size, ranks)[1] for flow in system.flows]
    flows = list(zip(model.transitions, system.flows, quantities, strict=True))
    for counter, flow, own in flows:
        if flow.source or flow.ends[0].name in symbols_of(system.rates) or not own.symbols:
            continue
        for counted in [x for x, _, quantity in flows if x.source and quantity is own][:1]:
            yield (
                f"The transition {_named(counter)} is drawn by itself, so it does not count those "
                f"who go {_named(counted)}. To count them, remove it, and add `tally: "
                f"{counter.target}` to that one."
            )
