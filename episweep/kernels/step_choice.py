"""Choosing a study's step before its sweep, from the hardest points of its design.

The choice rests on the whole study. So it does not depend on the regions that a run asks for.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Floats
from episweep.core.errors import InputError
from episweep.kernels.kernel import Kernel
from episweep.kernels.numeric.evaluate import DAY, Namespace
from episweep.kernels.numeric.hazards import exit_hazards
from episweep.kernels.numeric.validity import meets_constraints
from episweep.kernels.step_trial import (
    TOLERANCE,
    Trial,
    affordable_points,
    with_steps,
    with_steps_of,
)
from episweep.kernels.symbolic.structure import varies_within_days
from episweep.kernels.symbolic.system import System
from episweep.study.regions import Region
from episweep.study.schema import Study

_CANDIDATE_VALUES = 200_000
_FEWEST_FOR_ONE_POINT = 2  # steps a day to try first, whatever a sweep has chosen
_MORE_FOR_ONE_POINT = 4  # times the steps
_WITHOUT_A_TRIAL = 96  # steps a day
_CORNERS = 64
_OTHERS = 32  # points from anywhere in the design


def needs_a_step(study: Study) -> bool:
    """A chain in continuous time keeps its own pace. But it sums delays and factors step by step,
    and could leap over a short pulse."""
    if study.is_continuous_chain:
        has_slopes = any(
            x.between == "linear" for inputs in study.all_inputs for x in inputs.values()
        )
        is_stepwise = study.model.delays or (study.model.accrued and has_slopes)
        return bool(is_stepwise) or varies_within_days(System.of(study))
    return study.scheme.is_automatic


def with_chosen_step(
    study: Study,
    fitted: Mapping[str, Mapping[str, Floats]] | None = None,
    fewest: int = 1,
    tolerance: float = TOLERANCE,
) -> Study:
    """`fitted` has the series of those regions whose data should judge the step too."""
    if not needs_a_step(study):
        return study
    fitted = fitted or {}
    plain = without_chance(study)
    if study.drawn:
        plain = plain.with_sobol_points(study.sobol_points)
    steps = study.scheme.steps_per_day if study.stochastic else fewest
    with_data = [region for region in study.regions if region.code in fitted]
    others = [region for region in _unlike_regions(study) if region.code not in fitted]
    for region in (*others, *with_data):
        kernel = Kernel(plain.only(region), region, fitted.get(region.code))
        trial = Trial(kernel, hardest_points(kernel), tolerance=tolerance, skips_excluded=True)
        try:
            steps = trial.safe_steps(steps)
        except InputError:
            if not study.stochastic or study.model.delays:
                raise
            steps = max(steps, _WITHOUT_A_TRIAL)  # a chain follows rates that no solver can
    return with_steps_of(study, steps)


def for_one_point(kernel: Kernel, point: Mapping[str, float], days: int) -> Kernel:
    """One trajectory costs next to nothing, and its digits are read. So it gets a shorter step."""
    study = kernel.study
    if study.stochastic:  # the same step as in a sweep, and so the same epidemics
        return replace(kernel, study=with_chosen_step(study))
    if not study.scheme.is_automatic:
        return kernel
    safe_steps = Trial(kernel, point, days).safe_steps(_FEWEST_FOR_ONE_POINT)
    return with_steps(kernel, _MORE_FOR_ONE_POINT * safe_steps)


def without_chance(study: Study) -> Study:
    """Return the study of a stochastic model's differential equations."""
    if not study.stochastic:
        return study
    solver = study.scheme
    if study.is_continuous_chain:
        solver = solver.choosing(solver.steps_per_day)
    return study.model_copy(update={"stochastic": None, "solver": solver})


def _unlike_regions(study: Study) -> list[Region]:
    """Return the regions to try.

    Of those that differ only in size, the smallest and the largest stand for all.
    """
    alike = defaultdict(list)
    for region in study.regions:
        if study.can_run(region):
            alike[region.model_dump_json(include={"parameters", "inputs"})].append(region)
    ends = []
    for group in alike.values():
        ends += [end(group, key=lambda region: region.population or 0) for end in (max, min)]
    return list({region.code: region for region in ends}.values())


def hardest_points(kernel: Kernel) -> dict[str, Floats]:
    """Return those with the fastest rates, then the design's corners, and then some others."""
    lattice = kernel.lattice
    if lattice.size <= min(affordable_points(kernel.study, kernel.study.horizon), _CORNERS):
        return lattice.points(np.arange(lattice.size))
    rng = np.random.default_rng(0)
    model = kernel.study.model
    size = len(kernel.rows) + len(model.shapes.flat(model.state))
    count = max(_CANDIDATE_VALUES // size, _CORNERS)

    # Each candidate has every axis at one of its ends, and the next of the samples.
    places = [rng.choice([0, len(values) - 1], count) for values in lattice.axes.values()]
    if lattice.is_sampled:
        places.append(np.arange(count) % lattice.samples)
    corners = np.ravel_multi_index(places, lattice.shape)
    anywhere = rng.integers(0, lattice.size, count if kernel.study.constraints else _OTHERS)
    candidates = np.concatenate([corners, anywhere])
    extremes = candidates[_extreme_ones(kernel, lattice.points(candidates))]

    distinct_corners = list(dict.fromkeys(corners.tolist()))[:_CORNERS]
    chosen = dict.fromkeys([*extremes.tolist(), *distinct_corners, *anywhere[:_OTHERS].tolist()])
    return lattice.points(np.array(list(chosen)))


def hardest_among(kernel: Kernel, points: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return those with the fastest rates or the outermost values, and then the first few."""
    count = len(next(iter(points.values())))
    chosen = dict.fromkeys([*_extreme_ones(kernel, points).tolist(), *range(min(count, _CORNERS))])
    return {name: values[list(chosen)] for name, values in points.items()}


def _extreme_ones(kernel: Kernel, points: Mapping[str, Floats]) -> NDArray[np.intp]:
    """Find the allowed points that empty each compartment fastest, or have an outermost value."""
    model = kernel.study.model
    cells = len(model.shapes.flat(model.compartments))
    everywhere = {
        name: np.full(model.shapes.shape(name), kernel.given["N"] / cells) for name in model.state
    }
    start = {"t": np.zeros(()), DAY: np.array(1)}
    now = Namespace(model, {**points, **kernel.given, **everywhere, **start})
    count = len(next(iter(points.values())))
    allowed = meets_constraints(kernel.study, now, count)

    scores = [hazard for _, hazard in exit_hazards(now)]
    for name in kernel.lattice.independent:
        scores += [points[name], -points[name]]
    usable = [np.where(allowed & np.isfinite(score), score, -np.inf) for score in scores]
    return np.array([score.argmax() for score in usable], np.intp)
