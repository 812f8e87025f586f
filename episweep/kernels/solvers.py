"""One step of each scheme, on expression graphs."""

from collections.abc import Callable, Mapping
from typing import Protocol

from episweep.kernels.graph import Node

State = Mapping[str, Node]

# RK4 reads the time this far inside its step, so that a switch on a step's boundary
# (`t >= t_alpha`) falls wholly on one side and the scheme keeps its order.
INSIDE = 1e-9


class Advance(Protocol):
    def __call__(
        self, start: State, at: State, fraction: float, nudge: float, span: float
    ) -> State:
        """`start` plus `span` steps of the rates at state `at`, `fraction` into the step."""


def euler(state: State, advance: Advance) -> State:
    return advance(state, state, 0.0, 0.0, 1.0)


def rk4(state: State, advance: Advance) -> State:
    # Written with states, not slopes: y2 - y = k1/2, y3 - y = k2/2 and y4 - y = k3, so the
    # usual weighted sum needs no slope kept in a register.
    second = advance(state, state, 0.0, INSIDE, 0.5)
    third = advance(state, second, 0.5, 0.0, 0.5)
    fourth = advance(state, third, 0.5, 0.0, 1.0)
    partial = {
        name: y + ((second[name] - y) + (third[name] - y) * 2 + (fourth[name] - y)) * (1 / 3)
        for name, y in state.items()
    }
    return advance(partial, fourth, 1.0, -INSIDE, 1 / 6)


SOLVERS: dict[str, Callable[[State, Advance], State]] = {"euler": euler, "rk4": rk4}
