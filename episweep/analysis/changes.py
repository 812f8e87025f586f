"""One scenario's changes, and the ways in which they may not do what was meant."""

import datetime as dt
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from episweep.errors import listing
from episweep.kernels.chance import is_of_chance
from episweep.kernels.changed import Step, trace_with_changes
from episweep.kernels.kernel import Kernel
from episweep.kernels.numeric.evaluate import Namespace
from episweep.kernels.numeric.moves import is_running_total
from episweep.kernels.symbolic.system import System
from episweep.study.arrays import Floats
from episweep.study.expressions import date_to_time
from episweep.study.schema import Study
from episweep.study.strata import base_of

_CHECKED = 32  # points


@dataclass(frozen=True)
class Scenario:
    label: str
    steps: Mapping[dt.date, Mapping[str, str]]  # by date, in order: new values, as expressions
    changes_nothing: bool = False

    @property
    def start(self) -> dt.date | None:
        return None if self.changes_nothing else next(iter(self.steps))

    def trace(self, kernel: Kernel, points: Mapping[str, Floats], days: int) -> Namespace:
        first = kernel.study.start
        steps = [Step(date_to_time(date, first), x) for date, x in self.steps.items()]
        return trace_with_changes(kernel, points, days, steps)


def about_rescaling(study: Study, changed: Collection[str]) -> list[str]:
    """`fatality * R` with a new fatality would rewrite the deaths that have already happened."""
    system, model = System.of(study), study.model
    holders = {f"the observable {study.projected}": system.observables[study.projected]}
    for cell in system.delays_using(changed):
        # The kernel carries on a delayed total that it can tell for one.
        if not is_running_total(model, model.delays[base_of(cell)].of):
            holders[f"the delay {base_of(cell)}"] = system.delayed[cell]
    return [
        f"{listing(sorted(names))} also enters {holder}, which takes the new value from the day of "
        "the change. If that is a running total, the past is rescaled too: count it in a "
        "compartment instead."
        for holder, node in holders.items()
        if (names := node.symbols.intersection(changed))
    ]


def about_late_effects(
    kernel: Kernel, scenarios: Sequence[Scenario], points: Mapping[str, Floats], days: int
) -> list[str]:
    """Where a change does nothing on the day that it starts. `scenarios` begins with no change."""
    study = kernel.study
    some = {name: values[:_CHECKED] for name, values in points.items() if not is_of_chance(name)}
    if study.stochastic:  # among few people, days may pass before a change makes a difference
        plain = study.model_copy(update={"stochastic": None, "solver": study.scheme})
        kernel = Kernel(plain, kernel.region)
    baseline, *others = scenarios
    unchanged, late = baseline.trace(kernel, some, days), dict[int, list[str]]()
    partial = []
    for scenario in others:
        path, start = scenario.trace(kernel, some, days), study.day(scenario.start or study.start)
        changed = [
            name
            for name in scenario.steps[scenario.start or study.start]
            if np.median(_first_differences(path, unchanged, [name])) < days + 1
        ]
        firsts = _first_differences(path, unchanged, study.model.state)
        first = int(np.median(firsts))
        # To move a switch or an event is to ask for an effect that comes later.
        expected = first <= days and kernel.system.switches.symbols.issuperset(changed)
        if changed and firsts.min() <= days < first:
            partial.append(scenario.label)
        elif changed and first > start and not expected:
            late.setdefault(first, []).append(scenario.label)
    lines = [
        f"{listing(map(repr, labels), 4)} has no effect on the day that it starts, and none "
        + (f"until {study.date(first)}" if first <= days else "afterwards")
        + ": the model does not use that value then. If a switch date holds it back, set that too."
        for first, labels in late.items()
    ]
    if partial:
        lines.append(
            f"{listing(map(repr, partial), 4)} has no effect at many of the points, as where the "
            "event that it moves has already happened. To reach them, start it earlier."
        )
    return lines


def _first_differences(path: Namespace, other: Namespace, names: Collection[str]) -> Floats:
    """At each point, the first day on which `names` differ; past the last, if none does."""
    shape = path[path.model.state[0]].shape[:2]
    differs = np.zeros(shape, dtype=bool)
    for name in names:
        strata = tuple(range(-len(path.model.shapes.dims(name)), 0))
        same = np.isclose(path[name], other[name], rtol=1e-12, atol=0, equal_nan=True)
        differs |= ~same.all(axis=strata)
    return np.where(differs.any(axis=0), differs.argmax(axis=0), len(differs)).astype(float)
