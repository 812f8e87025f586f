"""One step of a stochastic model, by the Euler-multinomial scheme (Bretó et al., 2009).

Equal nodes of a graph are one node, so each draw is told apart by its key. That is a hash of its
lane's *stream*, the step, the piece of the step, the draw's number and its stratum. A draw is a
pure function of that key, whatever else is computed, and in whatever order.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from episweep.kernels.symbolic import algebra
from episweep.kernels.symbolic.graph import PLACE, ZERO, Dims, Node, added, apply, pick, symbol
from episweep.kernels.symbolic.solvers import State
from episweep.kernels.symbolic.system import Flow, Side, System

# The symbols that a step must be given.
STREAM = "_stream"  # of a lane's random numbers
MOMENT = "_moment"  # a hash of the step and of its piece

_OF_DRAWS = 0.1  # a key that no other hash starts from
_ROUNDING = -1e-12  # of a hazard, below which it is really negative


class _Exit(NamedTuple):
    """A way out of a compartment, which takes each of its strata to just one place."""

    ends: tuple[Side, ...]  # the source first
    hazard: Node  # times the length of the step


def draw_moves(
    system: System, state: State, amounts: Sequence[tuple[Node, Node]], around: State
) -> tuple[State, list[Node]]:
    """The state after the step; and the draws, each after those that it needs.

    `amounts` are the flows' rates times the length of the step, each as two factors.
    """
    draws, moves = _Draws(around[STREAM], around[MOMENT]), list[tuple[Sequence[Side], Node]]()
    exits: dict[str, list[_Exit]] = {}
    for flow, (coefficient, quantity) in zip(system.flows, amounts, strict=True):
        if source := flow.source:
            hazard = coefficient * algebra.per(quantity, pick(state[source.name], source.picks))
            exits.setdefault(source.name, []).extend(_exits(flow, hazard))
        else:
            mean, dims = coefficient * quantity, _dims_at(system, flow.ends[0])
            moves.append((flow.ends, draws.next("poisson", dims, mean)))
    for name, own in exits.items():
        leavers = _leavers(system, state[name], own, draws)
        moves += zip((x.ends for x in own), leavers, strict=True)

    new = dict(state)
    for ends, people in moves:
        for end in ends:
            new[end.name] = system.changed(new[end.name], end, people)
    return new, draws.made


class _Draws:
    def __init__(self, stream: Node, moment: Node) -> None:
        self._stream, self._moment, self._numbers = stream, moment, count()
        self.made: list[Node] = []

    def next(self, distribution: str, dims: Dims, *arguments: Node) -> Node:
        """An independent draw for each stratum of `dims`."""
        number = apply("hashed", _OF_DRAWS, next(self._numbers))
        identity = apply("hashed", number, symbol(PLACE, dims) if dims else ZERO)
        key = apply("joined", self._stream, apply("joined", identity, self._moment))
        self.made.append(apply(distribution, *arguments, key))
        return self.made[-1]


def _not_negative(hazard: Node) -> Node:
    """In a sum it could hide. NaN reaches the state, and makes the point invalid."""
    return apply("where", apply("ge", hazard, _ROUNDING), apply("higher", hazard, 0), np.nan)


def _dims_at(system: System, end: Side) -> Dims:
    picked = dict(end.picks)
    return tuple(dim for dim in system.dims[end.name] if dim not in picked)


def _exits(flow: Flow, hazard: Node) -> list[_Exit]:
    """One for each label of the strata that the source lacks."""
    found = []
    for cell in algebra.cells(flow.ends[0].summed):
        ends = []
        for end in flow.ends:
            own = tuple((dim, at) for dim, at in cell.items() if dim not in end.summed)
            summed = tuple(dim for dim in end.summed if dim not in cell)
            ends.append(replace(end, picks=end.picks + own, summed=summed))
        found.append(_Exit(tuple(ends), pick(hazard, cell.items())))
    return found


def _leavers(system: System, people: Node, exits: Sequence[_Exit], draws: _Draws) -> Iterator[Node]:
    """By each exit of one compartment. A multinomial is drawn as one binomial after another."""
    dims = system.dims[exits[0].ends[0].name]
    if len(exits) == 1:
        source, hazard = exits[0].ends[0], exits[0].hazard
        yield draws.next("binomial", _dims_at(system, source), pick(people, source.picks), hazard)
        return

    from_here_on = [ZERO]  # the sum of the hazards of each exit and of those after it
    for each in reversed(exits):
        from_here_on.insert(
            0, added(from_here_on[0], _not_negative(each.hazard), dims, each.ends[0].picks)
        )
    left = draws.next("binomial", dims, people, from_here_on[0])
    for i, each in enumerate(exits):
        source = each.ends[0]
        taken = pick(left, source.picks)
        if i + 1 < len(exits):
            these, later = (pick(x, source.picks) for x in from_here_on[i : i + 2])
            # 1 - exp(-this) is the exit's share of the hazards that are left.
            hazard = apply("log", these / later)
            taken = draws.next("binomial", _dims_at(system, source), taken, hazard)
            left = added(left, taken * -1, dims, source.picks)
        yield taken
