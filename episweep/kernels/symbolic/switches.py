"""Where a model's conditions on time change, so that a step can be cut there."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Literal

import numpy as np

from episweep.kernels.symbolic.algebra import cells, unrolled
from episweep.kernels.symbolic.graph import (
    ONE,
    ZERO,
    Node,
    apply,
    compute,
    postorder,
    rewrite,
    substitute,
    symbol,
)
from episweep.study.model.evaluation import KnownValues

_ORDERINGS = ("lt", "le", "gt", "ge")
_MOST_LINES = 16
_SECANT_STEPS = 5
WHEN = "_when"  # the symbol of the time that decides the conditions on time

Alignment = Literal["day", "step", "instant"]  # the coarsest boundaries on which all switches fall
LinearInTime = tuple[Node, Node]  # slope and intercept in t


@dataclass(frozen=True)
class Switches:
    times: list[Node]  # of the parameters; a time at which nothing changes is harmless
    curves: list[Node]  # of t: a condition changes where one of these crosses zero
    events: list[Node]  # their times, which count even on a step's boundary

    @classmethod
    def of(
        cls, roots: Iterable[Node], state: Collection[str], events: Iterable[Node] = ()
    ) -> "Switches":
        times = []
        curves = []
        differences = (x.args[0] - x.args[1] for x in conditions(roots, state))
        for difference in (cell for x in differences for cell in each_value(x)):
            lines = _lines(difference)
            if lines is None:
                curves.append(difference)
            else:
                times += [(ZERO - b) / a for a, b in lines if a is not ZERO]
        instants = list(dict.fromkeys(cell for x in events for cell in each_value(x)))
        return cls(list(dict.fromkeys([*times, *instants])), list(dict.fromkeys(curves)), instants)

    def __len__(self) -> int:
        return len(self.times) + len(self.curves)

    @property
    def symbols(self) -> frozenset[str]:
        """The names that decide when they fall."""
        return frozenset().union(*(node.symbols for node in (*self.times, *self.curves)))

    def alignment(self, values: KnownValues, per_day: int, days: int) -> Alignment:
        """Return the coarsest boundaries on which the switches fall for all of `values`, which
        broadcast."""
        if self.curves or self.events or self._inside_steps(values, per_day, days):
            return "instant"
        return "step" if per_day > 1 and self._inside_steps(values, 1, days) else "day"

    def _inside_steps(self, values: KnownValues, per_day: int, days: int) -> bool:
        for node in self.times:
            plain = (x.value for x in postorder([node]) if x.op == "symbol" and not x.dims)
            shapes = [np.shape(values[name]) for name in plain]
            if np.prod(np.broadcast_shapes(*shapes)) > 1e7:
                return True  # too many to look at, and cutting is never wrong
            time = compute(node, values)
            with np.errstate(all="ignore"):
                between = np.round(time * per_day) / per_day != time
            if np.any(between & (time > 0) & (time < days)):
                return True
        return False

    def any_between(self, start: Node, end: Node) -> Node:
        tests = [apply("both", apply("gt", x, start), apply("lt", x, end)) for x in self.times]
        tests += [apply("lt", _at(x, start) * _at(x, end), 0) for x in self.curves]
        tests += [apply("eq", x, start) for x in self.events]
        return reduce(lambda a, b: apply("either", a, b), tests, ZERO)

    def candidates(self, start: Node, end: Node) -> list[Node]:
        return [*self.times, *(_crossing(curve, start, end) for curve in self.curves)]


def each_value(node: Node) -> list[Node]:
    """Return a node's value in each stratum, as a switch may fall at another time in each."""
    if not any(x.dims for x in postorder([node])):
        return [node]
    return [unrolled(node, cell, lambda _: True) for cell in cells(node.dims)]


def conditions(roots: Iterable[Node], state: Collection[str]) -> list[Node]:
    """Return the comparisons that depend on time and not on the state."""
    return [node for node in postorder(roots) if _is_condition(node, state)]


def _is_condition(node: Node, state: Collection[str]) -> bool:
    return node.op in _ORDERINGS and "t" in node.symbols and node.symbols.isdisjoint(state)


def held_at(roots: Iterable[Node], state: Collection[str], when: Node) -> list[Node]:
    """Return `roots` with every condition on time decided at `when`. Other uses of time stay."""

    def held(node: Node) -> Node:
        return _at(node, when) if _is_condition(node, state) else node

    return rewrite(roots, held)


def plain_time(node: Node, state: Collection[str], nudged: bool) -> Node | None:
    """X, if `node` compares t with a single number X, and changes as the step from X begins."""
    if not _is_condition(node, state) or node.dims or symbol("t") not in node.args:
        return None
    leads = node.args[0] is symbol("t")
    other = node.args[1] if leads else node.args[0]
    prompt = (node.op in ("ge", "lt")) == leads  # `t >= X` changes at X, and `t > X` just after
    return other if (prompt or nudged) and "t" not in other.symbols else None


def next_cut(candidates: Sequence[Node], now: Node, end: Node) -> Node:
    later = (apply("where", apply("gt", time, now), time, end) for time in candidates)
    return reduce(lambda a, b: apply("lower", b, a), later, end)


def averaged(node: Node, state: Collection[str], start: Node, end: Node, time: Node) -> Node:
    """Return `node` at `time`, with each condition on time weighted by its share of a step.

    What is read only once a step would otherwise jump a whole step at a time.
    """
    switches = Switches.of([node], state)
    if not switches:
        return _at(node, time)
    candidates = switches.candidates(start, end)
    now = start
    total = ZERO
    for _ in range(len(switches) + 1):
        stop = next_cut(candidates, now, end)
        (held,) = held_at([node], state, (now + stop) * 0.5)
        total = total + _at(held, time) * (stop - now)
        now = stop
    return apply("where", switches.any_between(start, end), total / (end - start), _at(node, time))


def _at(node: Node, time: Node) -> Node:
    return substitute([node], {"t": time})[0]


def _crossing(curve: Node, low: Node, high: Node) -> Node:
    """Return where `curve` changes sign between `low` and `high`, by regula falsi; else NaN."""
    below = _at(curve, low)
    above = _at(curve, high)
    crosses = apply("lt", below * above, 0)
    for _ in range(_SECANT_STEPS):
        guess = low + (high - low) * (below / (below - above))
        value = _at(curve, guess)
        same = apply("gt", value * below, 0)
        low = apply("where", same, guess, low)
        high = apply("where", same, high, guess)
        below = apply("where", same, value, below)
        above = apply("where", same, above, value)
    return apply("where", crosses, guess, np.nan)


def _lines(node: Node) -> list[LinearInTime] | None:
    """Return the straight pieces of which `node` is made, or None if it bends."""
    if "t" not in node.symbols:
        return [(ZERO, node)]
    if node is symbol("t"):
        return [(ONE, ZERO)]
    if node.op in (*_ORDERINGS, "eq", "ne", "both", "either"):
        return [(ZERO, ZERO), (ZERO, ONE)]
    parts = []
    for arg in node.args[1:] if node.op == "where" else node.args:
        part = _lines(arg)
        if part is None:
            return None
        parts.append(part)
    if node.op in ("where", "minimum", "maximum"):
        pieces: list[LinearInTime | None] = [line for part in parts for line in part]
    elif node.op == "absolute":
        pieces = [*parts[0], *((_times(a, -1), b * -1) for a, b in parts[0])]
    elif node.op in ("add", "sub", "mul", "div"):
        pieces = [_combined(node.op, x, y) for x, y in product(*parts)]
    else:
        return None
    lines = list(dict.fromkeys(filter(None, pieces)))
    return None if None in pieces or len(lines) > _MOST_LINES else lines


def _combined(op: str, x: LinearInTime, y: LinearInTime) -> LinearInTime | None:
    (a, b) = x
    (c, d) = y
    if op in ("add", "sub"):
        return apply(op, a, c), apply(op, b, d)
    if c is ZERO:
        return ZERO if a is ZERO else apply(op, a, d), apply(op, b, d)
    return (c * b, d * b) if op == "mul" and a is ZERO else None


def _times(slope: Node, factor: float) -> Node:
    return ZERO if slope is ZERO else slope * factor
