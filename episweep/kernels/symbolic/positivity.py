"""Which compartments cannot be the first to fall below 0, in Euler's steps of a day.

Take a compartment whose inflows are each a coefficient times a product of compartments, and whose
outflows are each a coefficient times itself. If no coefficient is negative, and those of the
outflows add up to at most 1, then a step cannot take it below 0 while all compartments are at 0 or
above. So a kernel need only watch the others, such as the susceptible.

With more stages or steps in a day, the watched ones could be negative unseen in between. A daily
test of all then costs little beside the steps.
"""

from collections.abc import Mapping, Set
from functools import partial, reduce
from typing import NamedTuple

from episweep.kernels.symbolic import algebra
from episweep.kernels.symbolic.counts import all_of
from episweep.kernels.symbolic.graph import ONE, ZERO, Node, apply, postorder
from episweep.kernels.symbolic.structure import is_small
from episweep.kernels.symbolic.system import System


class Proof(NamedTuple):
    compartments: list[str]
    premise: Node  # about the parameters and the state on day 0


NO_PROOF = Proof([], ONE)


def prove_positive(system: System, ranks: Mapping[str, int]) -> Proof:
    """Return the compartments that need no watching, at points where the premise holds."""
    if system.stochastic or system.events or system.reactions or not is_small(system):
        return NO_PROOF
    premises = {}
    for name in system.initial:
        if premise := _premise_for(name, system, ranks):
            premises[name] = premise
    return Proof(list(premises), all_of(list(premises.values())))


def _premise_for(name: str, system: System, ranks: Mapping[str, int]) -> Node | None:
    compartment = system.symbol(name)
    changing = {"t", *system.moving}
    tests = [apply("ge", compartment, 0)]
    share_leaving = ZERO
    for flow in system.flows:
        signs = [end.sign for end in flow.ends if end.name == name]
        if not signs:
            continue
        coefficient, quantity = algebra.split_product(flow.size, ranks)
        values = _values_over_time(coefficient, changing)
        if not values or not _is_product_of(quantity, system.initial.keys()):
            return None
        tests += [apply("ge", value, 0) for value in values]
        if -1 in signs:
            if quantity is not compartment:
                return None
            share_leaving += reduce(partial(apply, "higher"), values)
    return all_of([*tests, apply("le", share_leaving, 1)])


def _values_over_time(coefficient: Node, changing: Set[str]) -> list[Node]:
    """Return the constants between which a coefficient switches, or none if it does more."""
    if coefficient.dims:
        return []
    if coefficient.symbols.isdisjoint(changing):
        return [coefficient]
    if coefficient.op == "fence":
        return _values_over_time(coefficient.args[0], changing)
    if coefficient.op != "where":
        return []
    branches = [_values_over_time(branch, changing) for branch in coefficient.args[1:]]
    return [value for branch in branches for value in branch] if all(branches) else []


def _is_product_of(quantity: Node, compartments: Set[str]) -> bool:
    factors = (node for node in postorder([quantity]) if node.op != "mul")
    return all(factor is ONE or factor.value in compartments for factor in factors)
