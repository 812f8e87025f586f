"""Checked expressions evaluated with NumPy, for everything outside the compiled kernels."""

import ast
from collections.abc import Callable
from functools import cache, partial, reduce
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from episweep.study.expressions import parse
from episweep.study.model import Model

_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
}


class Values(Protocol):
    def __getitem__(self, name: str, /) -> Any: ...
    def __contains__(self, name: object, /) -> bool: ...


def evaluate(tree: ast.expr, values: Values) -> Any:
    """The value of a checked tree, as float64. Truth values are 1 and 0."""
    with np.errstate(all="ignore"):
        return _value(values, tree)


def _value(values: Values, node: ast.expr) -> Any:
    # Not a closure that calls itself: that cycle would keep each shard's arrays alive.
    visit = partial(_value, values)
    match node:
        case ast.Constant(value=int() | float() as value):
            return np.float64(value)
        case ast.Name(id=name):
            return values[name]
        case ast.BinOp(left, op, right):
            return _OPERATORS[type(op)](visit(left), visit(right))
        case ast.UnaryOp(sign, operand):
            return _OPERATORS[type(sign)](visit(operand)) * 1.0
        case ast.BoolOp(logic, operands):
            return reduce(_OPERATORS[type(logic)], map(visit, operands)) * 1.0
        case ast.Compare(left, ops, others):
            pairs = zip(ops, pairwise(map(visit, [left, *others])), strict=True)
            return reduce(np.logical_and, (_OPERATORS[type(op)](*p) for op, p in pairs)) * 1.0
        case ast.IfExp(test, body, orelse):
            return np.where(visit(test) != 0, visit(body), visit(orelse))
        case ast.Call(ast.Name(id="min" | "max" as name), args):
            return reduce(np.minimum if name == "min" else np.maximum, map(visit, args))
        case ast.Call(ast.Name(id=name), [argument]):
            return getattr(np, name)(visit(argument))
    raise TypeError(f"unchecked syntax: {ast.dump(node)}")


@cache
def _tree(text: str, names: tuple[str, ...]) -> ast.expr:
    return parse(text, names)


class Namespace:
    """Given values, plus a model's `let` names and observables, each worked out when first used."""

    def __init__(self, model: Model, values: Values, **aliases: str) -> None:
        self._given, self._known = values, dict[str, Any]()
        self._formulas = {**model.let, **model.observe, **aliases}
        self._names = (*model.names, *model.observe)

    def __getitem__(self, name: str) -> Any:
        if name not in self._known:
            given = name in self._given
            self._known[name] = self._given[name] if given else self(self._formulas[name])
        return self._known[name]

    def __contains__(self, name: object) -> bool:
        return name in self._given or name in self._formulas

    def __call__(self, text: str) -> Any:
        return evaluate(_tree(text, self._names), self)
