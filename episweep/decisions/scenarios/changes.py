"""The ways in which a scenario's changes may not do what was meant."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.errors import InputError, listing
from episweep.kernels.chance import is_of_chance
from episweep.kernels.changed import Scenario
from episweep.kernels.kernel import Kernel
from episweep.kernels.numeric.evaluate import Namespace
from episweep.kernels.step_choice import hardest_among, without_chance
from episweep.kernels.step_trial import with_safe_step

_CHECKED = 32  # points


def safe_for(
    kernel: Kernel, scenarios: Sequence[Scenario], points: Mapping[str, Floats], days: int
) -> Kernel:
    """Return the kernel with a step that suits all scenarios, so that none differs by the
    solver's error."""
    if kernel.study.scheme.is_automatic:
        hardest = hardest_among(kernel, points)
        for scenario in scenarios:
            kernel = with_safe_step(kernel, hardest, days, trace=scenario.trace)
    return kernel


def about_late_effects(
    kernel: Kernel, scenarios: Sequence[Scenario], points: Mapping[str, Floats], days: int
) -> list[str]:
    """Warn where a change does nothing on the day that it starts.

    `scenarios` begins with no change.
    """
    study = kernel.study
    some = {name: values[:_CHECKED] for name, values in points.items() if not is_of_chance(name)}
    if study.stochastic:  # among few people, days may pass before a change makes a difference
        kernel = Kernel(without_chance(study), kernel.region)
        try:
            kernel = safe_for(kernel, scenarios, some, days)
        except InputError:  # a chain follows rates that are too fast for the equations
            return []
    baseline, *others = scenarios
    unchanged = baseline.trace(kernel, some, days)
    late = dict[int, list[str]]()
    partial = []
    for scenario in others:
        path = scenario.trace(kernel, some, days)
        start = study.day(scenario.start or study.start)
        changed = []
        for name in scenario.steps[scenario.start or study.start]:
            usual_first = np.median(_first_differences(path, unchanged, [name]))
            if usual_first < days + 1:
                changed.append(name)
        firsts = _first_differences(path, unchanged, study.model.state)
        first = int(np.median(firsts))
        # To move a switch or an event is to ask for an effect that comes later.
        expected = first <= days and kernel.system.switches.symbols.issuperset(changed)
        if changed and firsts.min() <= days < first:
            partial.append(scenario.label)
        elif changed and first > start and not expected:
            late.setdefault(first, []).append(scenario.label)
    lines = []
    for first, labels in late.items():
        how_long = f"until {study.date(first)}" if first <= days else "afterwards"
        lines.append(
            f"{listing(map(repr, labels), 4)} has no effect on the day that it starts, and none "
            f"{how_long}: the model does not use that value then. If a switch date holds it back, "
            "set that too."
        )
    if partial:
        lines.append(
            f"{listing(map(repr, partial), 4)} has no effect at many of the points, as where the "
            "event that it moves has already happened. To reach them, start it earlier."
        )
    return lines


def _first_differences(path: Namespace, other: Namespace, names: Collection[str]) -> Floats:
    """Return each point's first day on which `names` differ; past the last, if there is none."""
    shape = path[path.model.state[0]].shape[:2]
    differs = np.zeros(shape, dtype=bool)
    for name in names:
        strata = tuple(range(-len(path.model.shapes.dims(name)), 0))
        same = np.isclose(path[name], other[name], rtol=1e-12, atol=0, equal_nan=True)
        differs |= ~same.all(axis=strata)
    return np.where(differs.any(axis=0), differs.argmax(axis=0), len(differs)).astype(float)
