"""A running total with a factor that changes in time, which applies to what is added then."""

from episweep.kernels.symbolic import switches
from episweep.kernels.symbolic.graph import Node, substitute
from episweep.kernels.symbolic.solvers import State
from episweep.kernels.symbolic.system import System


def accrue(system: System, new: State, start: Node, end: Node) -> dict[str, Node]:
    """Return each accrued total after a step that takes the symbols of the state to `new`."""
    accrued: dict[str, Node] = {}
    for name, total in system.accrued.items():
        held = switches.averaged(total, system.moving, start, end, (start + end) * 0.5)
        (after,) = substitute([held], {**new, **accrued})
        accrued[name] = system.symbol(name) + (after - held)
    return accrued
