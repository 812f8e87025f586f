"""One step of a solver, as a pure function from state to state.

It builds graphs and writes nothing. The code generator calls it for a whole step, and for each
piece of a step that a switch has split.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import groupby, zip_longest
from operator import add, itemgetter
from typing import NamedTuple

from episweep.kernels.symbolic import algebra
from episweep.kernels.symbolic.discrete_chain import draw_moves
from episweep.kernels.symbolic.graph import ONE, ZERO, Node, substitute
from episweep.kernels.symbolic.solvers import State, scheme
from episweep.kernels.symbolic.system import System, symbols_of
from episweep.study.solver import Solver

# All that the rates read beside the state, given a fraction of the step and a nudge in time.
Surroundings = Callable[[float, float], Mapping[str, Node]]
# What a flow moves, as a coefficient that does not depend on the state, and a quantity.
Amount = tuple[Node, Node]
# That of each flow, in a share of the step.
Amounts = Callable[[float], Sequence[Amount]]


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
) -> list[Amount]:
    """Return each rate times `length`, split so that the coefficient can leave the time loop."""
    return [algebra.split_product(rate * length, ranks) for rate in rates]


def take_step(
    system: System, solver: Solver, state: State, amounts: Amounts, surroundings: Surroundings
) -> Step:
    def amounts_at(values: State, span: float) -> list[Amount]:
        parts = substitute([part for amount in amounts(span) for part in amount], values)
        return list(zip(parts[::2], parts[1::2], strict=True))

    if system.stochastic:
        around = surroundings(0.0, 0.0)
        end, draws = draw_moves(system, state, amounts_at({**state, **around}, 1.0), around)
        return Step(end, [[draw] for draw in draws])

    stages = scheme(solver).stages
    share = 1 / sum(stage.weight for stage in stages)
    read_by_rates = symbols_of([quantity for _, quantity in amounts(1.0)])
    by_stage = []
    worth_keeping = []
    stage_state = state
    for stage, following in zip_longest(stages, stages[1:]):
        values = {**stage_state, **surroundings(stage.fraction, stage.nudge)}
        by_stage.append(amounts_at(values, share))
        if following:
            stage_state = system.moved(state, amounts_at(values, following.fraction))
            quantities = [quantity for _, quantity in by_stage[-1]]
            compartments = [x for name, x in stage_state.items() if name in read_by_rates]
            worth_keeping.append([*quantities, *compartments])

    # Each flow is summed over the stages before it moves anybody. That takes fewer operations than
    # a sum for each compartment, and none in a stage for a compartment that no rate reads.
    weights = [stage.weight for stage in stages]
    totals = [_over_stages(of_flow, weights) for of_flow in zip(*by_stage, strict=True)]
    return Step(system.moved(state, totals), worth_keeping)


def _over_stages(amounts: Sequence[Amount], weights: Sequence[int]) -> Amount:
    """Return the weighted sum of one flow's amounts. A constant coefficient stays outside it."""
    coefficients, quantities = zip(*amounts, strict=True)
    if len(set(coefficients)) == 1:
        return coefficients[0], _weighted_sum(quantities, weights)
    products = [coefficient * quantity for coefficient, quantity in amounts]
    return ONE, _weighted_sum(products, weights)


def _weighted_sum(terms: Sequence[Node], weights: Sequence[int]) -> Node:
    """Neighbours of one weight are added first, and so share a product."""
    total = ZERO
    for weight, alike in groupby(zip(terms, weights, strict=True), key=itemgetter(1)):
        total += reduce(add, (term for term, _ in alike)) * weight
    return total
