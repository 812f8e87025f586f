"""The times of the steps, and costly functions of time alone, worked out once for all blocks."""

from collections.abc import Collection
from dataclasses import dataclass

from episweep.kernels.codegen.writer import SourceWriter
from episweep.kernels.symbolic.graph import Node, constant, substitute, symbol
from episweep.kernels.symbolic.solvers import State, scheme
from episweep.study.solver import Solver

STEP = "_step"  # the symbol of the step's number
STEPS_PER_DAY = "_steps_per_day"  # a fixed parameter of a kernel that takes any step
_COSTLY = ("sin", "cos", "exp", "log", "power")


@dataclass(frozen=True)
class TimeGrid:
    """The steps of a day. Their number is part of the source, unless the kernel takes any."""

    solver: Solver
    is_given: bool

    @property
    def count(self) -> str:
        """The code of the number of steps in a day."""
        return "per_day" if self.is_given else str(self.solver.steps_per_day)

    @property
    def per_day(self) -> Node:
        return symbol(STEPS_PER_DAY) if self.is_given else constant(self.solver.steps_per_day)

    def length(self, steps: float) -> Node:
        if self.is_given:
            return constant(steps) / self.per_day
        return constant(steps * self.solver.step_length)

    def time(self, fraction: float) -> Node:
        """Return the time at that fraction of the current step."""
        return (symbol(STEP) + fraction) / self.per_day


class TabledTime:
    """Keeps their values in the array `clock`, for each step and each moment that it reads."""

    def __init__(self, code: SourceWriter, grid: TimeGrid, fixed: Collection[str]) -> None:
        self._code = code
        self._grid = grid
        self._known = {"t", *fixed}
        self.names: dict[Node, str] = {}
        moments = dict.fromkeys((x.fraction, x.nudge) for x in scheme(grid.solver).stages)
        self._moments = {moment: place for place, moment in enumerate(moments)}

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
        with code.block(f"for step in rolled(horizon * {self._grid.count})"):
            code.bind({STEP: "float(step)"})
            for node, (fraction, nudge), place in self._places():
                now = {"t": self._grid.time(fraction) + nudge}
                code.line(f"put(clock, {place}, {code.value(substitute([node], now)[0])})")

    def bind_step(self) -> None:
        places = self._places()
        self._code.bind({self._name(x, moment): f"item(clock, {at})" for x, moment, at in places})

    def at(self, fraction: float, nudge: float) -> State:
        return {name: symbol(self._name(x, (fraction, nudge))) for x, name in self.names.items()}

    def _name(self, node: Node, moment: tuple[float, float]) -> str:
        return f"{self.names[node]}_{self._moments[moment]}"
