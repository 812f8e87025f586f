"""Costly functions of time alone, such as a season's cosine, worked out once for all blocks."""

from collections.abc import Collection

from episweep.kernels.codegen.writer import SourceWriter
from episweep.kernels.symbolic.graph import Node, substitute, symbol
from episweep.kernels.symbolic.solvers import State, scheme
from episweep.study.solver import Solver

STEP = "_step"  # the symbol of the step's number
_COSTLY = ("sin", "cos", "exp", "log", "power")


def time_in_step(solver: Solver, fraction: float) -> Node:
    return (symbol(STEP) + fraction) / solver.steps_per_day


class TabledTime:
    """Keeps their values in the array `clock`, for each step and each moment that it reads."""

    def __init__(self, code: SourceWriter, solver: Solver, fixed: Collection[str]) -> None:
        self._code, self._solver, self._known = code, solver, {"t", *fixed}
        self.names: dict[Node, str] = {}
        self._moments: dict[tuple[float, float], int] = {}

        def note(start: State, at: State, fraction: float, nudge: float, span: float) -> State:
            self._moments.setdefault((fraction, nudge), len(self._moments))
            return start

        scheme(solver).step({}, note)

    @property
    def size(self) -> int:
        """Values for each step."""
        return len(self.names) * len(self._moments)

    def take_over(self, node: Node) -> Node:
        if node.op in _COSTLY and "t" in node.symbols and node.symbols <= self._known:
            return symbol(self.names.setdefault(node, f"_clock{len(self.names)}"))
        return node

    def _places(self) -> list[tuple[Node, tuple[float, float], str]]:
        pairs = ((node, moment) for node in self.names for moment in self._moments)
        return [(*pair, f"step * {self.size} + {i}") for i, pair in enumerate(pairs)]

    def fill(self) -> None:
        code = self._code
        with code.block(f"for step in rolled(horizon * {self._solver.steps_per_day})"):
            code.bind({STEP: "float(step)"})
            for node, (fraction, nudge), place in self._places():
                now = {"t": time_in_step(self._solver, fraction) + nudge}
                code.line(f"put(clock, {place}, {code.value(substitute([node], now)[0])})")

    def bind_step(self) -> None:
        places = self._places()
        self._code.bind({self._name(x, moment): f"item(clock, {at})" for x, moment, at in places})

    def at(self, fraction: float, nudge: float) -> State:
        return {name: symbol(self._name(x, (fraction, nudge))) for x, name in self.names.items()}

    def _name(self, node: Node, moment: tuple[float, float]) -> str:
        return f"{self.names[node]}_{self._moments[moment]}"
