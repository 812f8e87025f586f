"""Trajectories on which parameters or inputs change at some time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from episweep.kernels.kernel import Kernel
from episweep.kernels.numeric.evaluate import Namespace
from episweep.kernels.numeric.moves import is_running_total
from episweep.kernels.numeric.reproduction import WithReproduction
from episweep.kernels.symbolic.system import changed_name, offset_name
from episweep.study.evaluation import evaluate
from episweep.study.strata import base_of


def trace_with_changes(
    kernel: Kernel, points: Mapping[str, Any], days: int, changes: Mapping[str, str], time: float
) -> Namespace:
    """As `Kernel.trace`, but from `time` on, these names take the value of a formula.

    `time` is the end of a day. The formula sees the values as they were.
    """
    model, known = kernel.study.model, kernel.over_time(points, days)
    before = Namespace(model, known)
    new = _new_values(kernel, changes, before)
    # A single value reaches the kernel as data, so only the others' formulas shape it.
    single = [name for name in changes if name in kernel.rows]
    formulas = tuple((name, "" if name in single else text) for name, text in changes.items())
    more = {changed_name(name): new[name] for name in single}
    more |= _delay_offsets(kernel, points, changes, int(time))
    values = kernel.paths(known, days, formulas, time, more)
    for name, value in new.items():
        later = (known["t"] > time).reshape(-1, 1, *[1] * len(model.shapes.dims(name)))
        values[name] = np.where(later, value, before[name])
    return WithReproduction(model, known | values)


def _new_values(kernel: Kernel, changes: Mapping[str, str], old: Namespace) -> dict[str, Any]:
    shapes, start = kernel.study.model.shapes, kernel.study.start
    return {
        name: evaluate(shapes.aligned(text, shapes.dims(name), start), old)
        for name, text in changes.items()
    }


def _delay_offsets(
    kernel: Kernel, points: Mapping[str, Any], changes: Mapping[str, str], day: int
) -> dict[str, Any]:
    """What lets a delayed running total go on from where it stood at the end of `day`.

    In a delay of `rho * C`, a new `rho` would otherwise rescale the cases of the past.
    """
    model, system = kernel.study.model, kernel.system
    cells = system.delays_using(changes)
    offsets: dict[str, Any] = dict.fromkeys(map(offset_name, cells), np.zeros(1))
    totals = [x for x in cells if is_running_total(model, model.delays[base_of(x)].of)]
    if not totals or day < 1:  # a change from the start has no past
        return offsets
    old = kernel.trace(points, day)
    # A moved switch rescales nothing.
    rescaling = {name: x for name, x in changes.items() if name not in system.switches.symbols}
    known = {name: old[name] for name in model.names if name not in model.let}
    new = Namespace(model, known | _new_values(kernel, rescaling, old))
    for cell in totals:
        total = model.shapes.at_cell(model.delays[base_of(cell)].of, cell)
        offsets[offset_name(cell)] = (old(total) - new(total))[day]
    return offsets
