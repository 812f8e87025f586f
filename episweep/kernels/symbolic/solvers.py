"""The solvers. A new one is its name in `study.solver`, and one entry in `scheme`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, assert_never

from episweep.kernels.symbolic.graph import Node
from episweep.study.solver import Solver

State = Mapping[str, Node]
Quantities = Mapping[str, Any]
# It takes a state, a fraction of the step, and a nudge.
Slope = Callable[[Quantities, float, float], Quantities]

# A solver reads the time this far inside its step, so that a switch on a step's boundary
# (`t >= t_alpha`) falls wholly on one side and the scheme keeps its order.
INSIDE = 1e-9


class Advance(Protocol):
    def __call__(
        self, start: State, at: State, fraction: float, nudge: float, span: float, /
    ) -> State:
        """`start` plus `span` steps of the rates at state `at`, `fraction` into the step."""


def euler(state: State, advance: Advance, nudge: float) -> State:
    return advance(state, state, 0.0, nudge, 1.0)


def rk4(state: State, advance: Advance) -> State:
    # Written with states, not slopes: y2 - y = k1/2, y3 - y = k2/2 and y4 - y = k3, so the
    # usual weighted sum needs no slope kept in a register.
    second = advance(state, state, 0.0, INSIDE, 0.5)
    third = advance(state, second, 0.5, 0.0, 0.5)
    fourth = advance(state, third, 0.5, 0.0, 1.0)
    partial = {}
    for name, y in state.items():
        rises = (second[name] - y) + (third[name] - y) * 2 + (fourth[name] - y)
        partial[name] = y + rises * (1 / 3)
    return advance(partial, fourth, 1.0, -INSIDE, 1 / 6)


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
    step: Callable[[State, Advance], State]  # on expression graphs, for the compiler
    textbook: Callable[[Quantities, Slope, float], Quantities]  # on arrays, for the reference
    stages: int
    nudge: float  # how far inside a step it first reads the time


def scheme(solver: Solver) -> Scheme:
    match solver.method:
        case "euler":
            nudge = 0.0 if solver.discrete else INSIDE  # such a model reads the time as written
            textbook = partial(_textbook_euler, nudge=nudge)
            return Scheme(partial(euler, nudge=nudge), textbook, stages=1, nudge=nudge)
        case "rk4":
            return Scheme(rk4, _textbook_rk4, stages=4, nudge=INSIDE)
    assert_never(solver.method)
