"""Writing expression graphs as Python statements, each in the outermost loop it can stand in.

No text from a model reaches the source: symbols get made-up names and constants are floats.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count

from episweep.kernels.graph import Node, postorder, symbol


@dataclass
class _Scope:
    lines: list[str] = field(default_factory=list)
    known: dict[Node, str] = field(default_factory=dict)


class Source:
    def __init__(self) -> None:
        self._scopes = [_Scope()]
        self._numbers = count()

    def line(self, text: str) -> None:
        self._scopes[-1].lines.append(text)

    @contextmanager
    def block(self, header: str) -> Iterator[None]:
        """A loop or a branch. What is computed inside it is forgotten at its end."""
        self._scopes.append(_Scope())
        yield
        body = self._scopes.pop().lines or ["pass"]
        self._scopes[-1].lines += [f"{header}:", *(f"    {line}" for line in body)]

    def define(self, code: str) -> str:
        """A new variable holding the value of `code`."""
        name = f"v{next(self._numbers)}"
        self.line(f"{name} = {code}")
        return name

    def variable(self, initial: Node) -> str:
        """A new variable of type Lanes that a loop may assign to."""
        return self.define(f"spread({self.value(initial)})")

    def bind(self, codes: Mapping[str, str]) -> None:
        """Give symbols their values for the rest of the current block."""
        for name, code in codes.items():
            if self._find(symbol(name)) is not None:
                raise ValueError(f"symbol {name} is already bound")
            self._scopes[-1].known[symbol(name)] = self.define(code)

    def assign(self, variables: Iterable[str], nodes: Iterable[Node]) -> None:
        """Update variables together: every node is computed before any of them changes."""
        values = [self.value(node) for node in nodes]
        for variable, value in zip(variables, values, strict=True):
            self.line(f"{variable} = spread({value})")

    def value(self, root: Node) -> str:
        for node in postorder([root], done=lambda node: self._find(node) is not None):
            if node.op == "symbol":
                raise ValueError(f"symbol {node.value} is not bound")
            if node.op == "constant":
                self._scopes[0].known[node] = node.value
                continue
            scope = self._scopes[max(self._find(arg) or 0 for arg in node.args)]
            scope.known[node] = name = f"v{next(self._numbers)}"
            scope.lines.append(f"{name} = {node.op}({', '.join(map(self._name, node.args))})")
        return self._name(root)

    def _find(self, node: Node) -> int | None:
        return next((i for i, scope in enumerate(self._scopes) if node in scope.known), None)

    def _name(self, node: Node) -> str:
        return self._scopes[self._find(node) or 0].known[node]

    def function(self, arguments: Iterable[str]) -> str:
        body = (f"    {line}" for line in self._scopes[0].lines)
        return "\n".join([f"def kernel({', '.join(arguments)}):", *body, ""])
