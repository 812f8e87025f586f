"""The solvers. A new one is its name in `study.solver`, and one entry in `scheme`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, assert_never

from episweep.kernels.symbolic.graph import Node
from episweep.study.solver import Solver

State = Mapping[str, Node]
Quantities = Mapping[str, Any]
# It takes a state, a fraction of the step, and a nudge.
Slope = Callable[[Quantities, float, float], Quantities]

# A solver reads the time this far inside its step, so that a switch on a step's boundary
# (`t >= t_alpha`) falls wholly on one side and the scheme keeps its order.
INSIDE = 1e-9


class Stage(NamedTuple):
    """One reading of the rates, in an explicit Runge-Kutta method.

    Its state is that at the step's start, moved on to its time by the rates of the stage before.
    """

    fraction: float  # of the step
    nudge: float  # in time
    weight: int  # in the mean of all stages' rates, which moves the state through the step


_RK4 = (Stage(0.0, INSIDE, 1), Stage(0.5, 0.0, 2), Stage(0.5, 0.0, 2), Stage(1.0, -INSIDE, 1))


def _plus(y: Quantities, slope: Quantities, span: float) -> Quantities:
    return {name: y[name] + span * slope[name] for name in y}


def _textbook_euler(y: Quantities, slope: Slope, h: float, nudge: float) -> Quantities:
    return _plus(y, slope(y, 0, nudge), h)


def _textbook_rk4(y: Quantities, slope: Slope, h: float) -> Quantities:
    k1 = slope(y, 0, INSIDE)
    k2 = slope(_plus(y, k1, h / 2), 0.5, 0)
    k3 = slope(_plus(y, k2, h / 2), 0.5, 0)
    k4 = slope(_plus(y, k3, h), 1, -INSIDE)
    weighted = {name: k1[name] + 2 * k2[name] + 2 * k3[name] + k4[name] for name in y}
    return _plus(y, weighted, h / 6)


@dataclass(frozen=True)
class Scheme:
    stages: tuple[Stage, ...]  # for the compiler
    textbook: Callable[[Quantities, Slope, float], Quantities]  # on arrays, for the reference

    @property
    def nudge(self) -> float:
        """How far inside a step it first reads the time."""
        return self.stages[0].nudge


def scheme(solver: Solver) -> Scheme:
    match solver.method:
        case "euler":
            nudge = 0.0 if solver.discrete else INSIDE  # such a model reads the time as written
            return Scheme((Stage(0.0, nudge, 1),), partial(_textbook_euler, nudge=nudge))
        case "rk4":
            return Scheme(_RK4, _textbook_rk4)
    assert_never(solver.method)
