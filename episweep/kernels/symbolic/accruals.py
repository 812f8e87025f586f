"""A running total with a factor that changes in time, which applies to what is added then."""

from collections.abc import Mapping

from episweep.kernels.symbolic import switches
from episweep.kernels.symbolic.graph import Node, substitute
from episweep.kernels.symbolic.solvers import State
from episweep.kernels.symbolic.system import System


def accrue(system: System, old: State, new: State, when: Node, time: Node) -> dict[str, Node]:
    """Return `new`, with the accrued totals of `old` brought up to it.

    Their conditions on time are decided at `when`, and all else of their factors at `time`.
    """
    held = switches.held_at(system.accrued.values(), system.moving, when)
    totals = dict(zip(system.accrued, substitute(held, {"t": time}), strict=True))
    return _added_up(totals, old, new)


def accrue_delays(
    system: System, old: State, new: State, start: Node, end: Node
) -> dict[str, Node]:
    """Do the same for the delays' rise, which is known only for a whole step."""
    totals = {
        name: switches.averaged(total, system.moving, start, end, (start + end) * 0.5)
        for name, total in system.accrued.items()
    }
    return _added_up(totals, old, new)


def _added_up(totals: Mapping[str, Node], old: State, new: State) -> dict[str, Node]:
    state = {**old, **new}
    for name, total in totals.items():
        (before,) = substitute([total], old)
        (after,) = substitute([total], state)
        if after is before:
            state[name] = old[name]
        else:
            state[name] = old[name] + (after - before)
    return state
