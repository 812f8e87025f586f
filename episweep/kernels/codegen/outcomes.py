"""The part of a kernel that follows a model's declared outcomes from day to day."""

import math
from collections.abc import Collection
from functools import partial, reduce

from episweep.kernels.codegen.writer import SourceWriter
from episweep.kernels.symbolic.graph import ZERO, Node, apply, constant, symbol
from episweep.study.model.keys import OutcomeKind


class OutcomeTracker:
    def __init__(self, code: SourceWriter, outcomes: dict[str, tuple[OutcomeKind, Node]]) -> None:
        self.code = code
        self.outcomes = outcomes
        self._variables: dict[str, str] = {}
        self._updates: list[Node] = []
        self._results: dict[str, Node] = {}
        self._followed: dict[tuple[str, Node], Node] = {}
        for name, (kind, node) in outcomes.items():
            self._results[name] = node if kind == "final" else self._follow(kind, node)

    def _follow(self, kind: str, node: Node) -> Node:
        """The symbol of the outcome so far. A peak and its day share the peak's variable."""
        if (kind, node) in self._followed:
            return self._followed[kind, node]
        today_counts = apply("gt", node, self._follow("peak", node)) if kind == "peak_day" else node
        name = f"_outcome{len(self._followed)}"
        so_far = self._followed[kind, node] = symbol(name)
        if kind == "peak":
            start = -math.inf
            update = apply("maximum", so_far, node)
        else:
            if kind == "first_day":
                is_still_nan = apply("ne", so_far, so_far)
                today_counts = apply("both", node, is_still_nan)
            start = math.nan
            update = apply("where", today_counts, symbol("t"), so_far)
        self._variables[name] = self.code.variable(constant(start))
        self._updates.append(update)
        return so_far

    def update(self) -> None:
        self.code.bind(self._variables)
        self.code.assign(self._variables.values(), self._updates)

    def is_pending(self, changing: Collection[str]) -> Node | None:
        """Tell whether an outcome would change if the state no longer did. None: it always may.

        `changing` are the symbols that change without the state.
        """
        followed = [(kind, node) for kind, node in self.outcomes.values() if kind != "final"]
        if any(not node.symbols.isdisjoint(changing) for _, node in followed):
            return None
        still_holding = (node for kind, node in followed if kind == "last_day")
        return reduce(partial(apply, "either"), still_holding, ZERO)

    def results(self) -> list[Node]:
        self.code.bind(self._variables)
        return list(self._results.values())
