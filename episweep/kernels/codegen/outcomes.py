"""The part of a kernel that follows a model's declared outcomes from day to day."""

import math

from episweep.kernels.codegen.writer import Writer
from episweep.kernels.symbolic.graph import Node, apply, constant, symbol
from episweep.study.model_keys import OutcomeKind


class OutcomeTracker:
    def __init__(self, code: Writer, outcomes: dict[str, tuple[OutcomeKind, Node]]) -> None:
        self.code, self.outcomes = code, outcomes
        self._variables: dict[str, str] = {}
        self._updates: list[Node] = []
        self._results: dict[str, Node] = {}
        followed: dict[tuple[str, Node], Node] = {}

        def follow(kind: str, node: Node) -> Node:
            if (kind, node) not in followed:
                above = apply("gt", node, follow("peak", node)) if kind == "peak_day" else node
                name = f"_outcome{len(followed)}"
                followed[kind, node] = so_far = symbol(name)
                self._variables[name] = code.variable(
                    constant(-math.inf if kind == "peak" else math.nan)
                )
                if kind == "first_day":
                    above = apply("both", node, apply("ne", so_far, so_far))
                peak, day = (
                    apply("maximum", so_far, node),
                    apply("where", above, symbol("t"), so_far),
                )
                self._updates.append(peak if kind == "peak" else day)
            return followed[kind, node]

        for name, (kind, node) in outcomes.items():
            self._results[name] = node if kind == "final" else follow(kind, node)

    def update(self) -> None:
        self.code.bind(self._variables)
        self.code.assign(self._variables.values(), self._updates)

    def results(self) -> list[Node]:
        self.code.bind(self._variables)
        return list(self._results.values())
