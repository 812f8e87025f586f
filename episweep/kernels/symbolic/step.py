"""One step of a solver, as a pure function from state to state.

It builds graphs and writes nothing. The code generator calls it for a whole step, and for each
piece of a step that a switch has split.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from episweep.kernels.symbolic import algebra
from episweep.kernels.symbolic.discrete_chain import draw_moves
from episweep.kernels.symbolic.graph import Node, substitute
from episweep.kernels.symbolic.solvers import State, scheme
from episweep.kernels.symbolic.system import System
from episweep.study.solver import Solver

# All that the rates read beside the state, given a fraction of the step and a nudge in time.
Surroundings = Callable[[float, float], Mapping[str, Node]]
# The amount that each flow moves in a share of the step, as a coefficient and a quantity.
Amounts = Callable[[float], Sequence[tuple[Node, Node]]]


class Step(NamedTuple):
    end: State
    stages: list[list[Node]]  # what is worth keeping on the way, since it is read several times


class DelayInStep(NamedTuple):
    """A delay's value at the start, the middle and the end of a step."""

    start: Node
    middle: Node
    end: Node

    def at(self, fraction: float) -> Node:
        return {0.0: self.start, 0.5: self.middle, 1.0: self.end}[fraction]

    def interpolated(self, fraction: Node) -> Node:
        """Return the value on the parabola through the three."""
        slope = self.middle * 4 - self.start * 3 - self.end
        half_curvature = self.start + self.end - self.middle * 2
        return self.start + fraction * (slope + fraction * half_curvature * 2)


def delays_at(delays: Mapping[str, DelayInStep], start: Node, per_day: Node, time: Node) -> State:
    """Return the delays' values at a time inside the step that began at `start`."""
    fraction = (time - start) * per_day
    return {name: delay.interpolated(fraction) for name, delay in delays.items()}


def amounts_over(
    rates: Sequence[Node], length: Node | float, ranks: Mapping[str, int]
) -> list[tuple[Node, Node]]:
    """Return each rate times `length`, split so that the coefficient can leave the time loop."""
    return [algebra.split_product(rate * length, ranks) for rate in rates]


def take_step(
    system: System, solver: Solver, state: State, amounts: Amounts, surroundings: Surroundings
) -> Step:
    def amounts_at(values: State, span: float) -> list[tuple[Node, Node]]:
        parts = substitute([part for amount in amounts(span) for part in amount], values)
        return list(zip(parts[::2], parts[1::2], strict=True))

    if system.stochastic:
        around = surroundings(0.0, 0.0)
        end, draws = draw_moves(system, state, amounts_at({**state, **around}, 1.0), around)
        return Step(end, [[draw] for draw in draws])

    states: list[State] = []

    def advance(start: State, at: State, fraction: float, nudge: float, span: float) -> State:
        values = {**at, **surroundings(fraction, nudge)}
        states.append(system.moved(start, amounts_at(values, span)))
        return states[-1]

    end = scheme(solver).step(state, advance)
    return Step(end, [list(stage.values()) for stage in states if stage is not end])
