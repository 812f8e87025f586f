"""Constraints as numbers that an optimiser can follow: each is 0 or more where it holds."""

from functools import reduce

from episweep.kernels.symbolic.graph import ONE, ZERO, Node, apply
from episweep.kernels.symbolic.switches import each_value

_ORDERINGS = ("gt", "ge", "lt", "le")
_CONDITIONS = (*_ORDERINGS, "both", "either")


def margins(allowed: Node) -> list[Node]:
    """`a <= b and c > 0` as `b - a` and `c`."""
    (condition,) = each_value(allowed)
    return [] if condition is ONE else _margins(condition, True)


def _margins(node: Node, wanted: bool) -> list[Node]:
    """Return numbers that are all 0 or more where the truth of `node` is `wanted`."""
    if node.op in _ORDERINGS:
        left, right = node.args
        return [left - right if (node.op in ("gt", "ge")) == wanted else right - left]
    if node.op == "eq" and node.args[1] is ZERO and node.args[0].op in _CONDITIONS:  # `not`
        return _margins(node.args[0], not wanted)
    if node.op in ("both", "either"):
        first, second = (_margins(arg, wanted) for arg in node.args)
        if (node.op == "both") == wanted:
            return [*first, *second]
        return [apply("maximum", _least(first), _least(second))]
    sign = 1 if wanted else -1
    return [apply("where", node, sign, -sign)]  # such as `a != b`, which has no slope


def _least(nodes: list[Node]) -> Node:
    return reduce(lambda a, b: apply("minimum", a, b), nodes)
