"""Trajectories on which parameters or inputs change at some times."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from episweep.kernels.kernel import Kernel
from episweep.kernels.numeric.evaluate import Namespace
from episweep.kernels.numeric.reproduction import WithReproduction
from episweep.kernels.symbolic.system import changed_name
from episweep.study.model.evaluation import evaluate
from episweep.study.model.expressions import date_to_time


@dataclass(frozen=True)
class Scenario:
    label: str
    steps: Mapping[dt.date, Mapping[str, str]]  # by date, in order: new values, as expressions
    changes_nothing: bool = False

    @property
    def start(self) -> dt.date | None:
        return None if self.changes_nothing else next(iter(self.steps))

    def trace(self, kernel: Kernel, points: Mapping[str, Any], days: int) -> Namespace:
        """Trace the points as `Kernel.trace` does, with the changes.

        A formula is of the values before any change.
        """
        model = kernel.study.model
        known = kernel.over_time(points, days)
        unchanged = Namespace(model, known)
        more = dict[str, Any]()
        changed = dict[str, Any]()
        times = [date_to_time(date, kernel.study.start) for date in self.steps]
        for i, (time, formulas) in enumerate(zip(times, self.steps.values(), strict=True)):
            for name, value in _new_values(kernel, formulas, unchanged).items():
                later = (known["t"] > time).reshape(-1, 1, *[1] * len(model.shapes.dims(name)))
                changed[name] = np.where(later, value, changed.get(name, unchanged[name]))
                if name in kernel.rows:
                    more[changed_name(name, i)] = value

        # A single value reaches the kernel as data, so only the others' formulas shape it.
        def shaping(formulas: Mapping[str, str]) -> tuple[tuple[str, str], ...]:
            return tuple((name, "" if name in kernel.rows else x) for name, x in formulas.items())

        changes = tuple(map(shaping, self.steps.values()))
        paths = kernel.paths(known, days, changes, times, more)
        return WithReproduction(model, known | paths | changed)


def _new_values(kernel: Kernel, formulas: Mapping[str, str], old: Namespace) -> dict[str, Any]:
    shapes = kernel.study.model.shapes
    start = kernel.study.start
    return {
        name: evaluate(shapes.aligned(text, shapes.dims(name), start), old)
        for name, text in formulas.items()
    }
