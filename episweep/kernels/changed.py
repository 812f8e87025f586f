"""Trajectories on which parameters or inputs change at some times."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from episweep.kernels.kernel import Kernel
from episweep.kernels.numeric.evaluate import Namespace
from episweep.kernels.numeric.moves import is_running_total
from episweep.kernels.numeric.reproduction import WithReproduction
from episweep.kernels.symbolic.system import changed_name, offset_name
from episweep.study.evaluation import evaluate
from episweep.study.strata import base_of


class Step(NamedTuple):
    time: float  # the end of a day
    formulas: Mapping[str, str]  # each new value, in terms of those before any change


def trace_with_changes(
    kernel: Kernel, points: Mapping[str, Any], days: int, steps: Sequence[Step]
) -> Namespace:
    """As `Kernel.trace`, with these changes, which are in order of time."""
    model, known = kernel.study.model, kernel.over_time(points, days)
    unchanged, more, changed = Namespace(model, known), dict[str, Any](), dict[str, Any]()
    for i, (time, formulas) in enumerate(steps):
        more |= _delay_offsets(kernel, points, steps[: i + 1])
        for name, value in _new_values(kernel, formulas, unchanged).items():
            later = (known["t"] > time).reshape(-1, 1, *[1] * len(model.shapes.dims(name)))
            changed[name] = np.where(later, value, changed.get(name, unchanged[name]))
            if name in kernel.rows:
                more[changed_name(name, i)] = value
    # A single value reaches the kernel as data, so only the others' formulas shape it.
    changes = tuple(
        tuple((name, "" if name in kernel.rows else text) for name, text in step.formulas.items())
        for step in steps
    )
    paths = kernel.paths(known, days, changes, [step.time for step in steps], more)
    return WithReproduction(model, known | paths | changed)


def _new_values(kernel: Kernel, formulas: Mapping[str, str], old: Namespace) -> dict[str, Any]:
    shapes, start = kernel.study.model.shapes, kernel.study.start
    return {
        name: evaluate(shapes.aligned(text, shapes.dims(name), start), old)
        for name, text in formulas.items()
    }


def _delay_offsets(
    kernel: Kernel, points: Mapping[str, Any], steps: Sequence[Step]
) -> dict[str, Any]:
    """What lets a delayed running total go on from where it stood at the last of `steps`.

    In a delay of `rho * C`, a new `rho` would otherwise rescale the cases of the past.
    """
    model, system, (*earlier, last) = kernel.study.model, kernel.system, steps
    cells, day = system.delays_using(last.formulas), int(last.time)
    offsets: dict[str, Any] = {offset_name(cell, len(earlier)): np.zeros(1) for cell in cells}
    totals = [x for x in cells if is_running_total(model, model.delays[base_of(x)].of)]
    if not totals or day < 1:  # a change from the start has no past
        return offsets
    old = trace_with_changes(kernel, points, day, earlier)
    # A moved switch rescales nothing.
    rescaling = {n: x for n, x in last.formulas.items() if n not in system.switches.symbols}
    unchanged = Namespace(model, kernel.over_time(points, day))
    known = {name: old[name] for name in model.names if name not in model.let}
    new = Namespace(model, known | _new_values(kernel, rescaling, unchanged))
    for cell in totals:
        total = model.shapes.at_cell(model.delays[base_of(cell)].of, cell)
        offsets[offset_name(cell, len(earlier))] = (old(total) - new(total))[day]
    return offsets
