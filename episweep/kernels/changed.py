"""Trajectories on which parameters or inputs change at some times."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from episweep.kernels.kernel import Kernel
from episweep.kernels.numeric.evaluate import Namespace
from episweep.kernels.numeric.reproduction import WithReproduction
from episweep.kernels.symbolic.system import changed_name
from episweep.study.evaluation import evaluate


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
