"""Checked expressions evaluated with NumPy, for everything outside the compiled kernels."""

import ast
from collections.abc import Callable
from functools import lru_cache, partial, reduce
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from episweep.study.inputs import series_key
from episweep.study.model import Model
from episweep.study.strata import Across, Dims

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


DAY = "_day"


class KnownValues(Protocol):
    def __getitem__(self, name: str, /) -> Any: ...
    def __contains__(self, name: object, /) -> bool: ...


def evaluate(tree: ast.expr, values: KnownValues) -> Any:
    """The value of a checked tree, as float64. Truth values are 1 and 0."""
    with np.errstate(all="ignore"):
        return _value(values, tree)


def _value(values: KnownValues, node: ast.expr) -> Any:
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
        case Across():
            return _across(node, *map(visit, node.args))
    raise TypeError(f"unchecked syntax: {ast.dump(node)}")


def _across(node: Across, first: Any, second: Any = None) -> Any:
    given = node.given[0]
    if node.op == "align":
        return align(first, given, node.dims)
    if node.op == "pick":
        picks = dict(node.detail)
        return first[(..., *(picks.get(dim, slice(None)) for dim in given))]
    if node.op == "sum":
        return total(first, given, node.dims)
    column, over = node.detail
    rows = ["" if dim == column else dim for dim in given]
    others = ["" if dim == over else dim for dim in node.given[1]]
    axes = {dim: i for i, dim in enumerate(dict.fromkeys([*rows, *others]))}
    lists: list[Any] = [[..., *map(axes.get, dims)] for dims in (rows, others, node.dims)]
    return np.einsum(first, lists[0], second, lists[1], lists[2], optimize=np.size(second) > 4096)


def align(values: Any, own: Dims, dims: Dims) -> Any:
    """`values`, whose last axes are `own`, laid out to broadcast against `dims`."""
    if own == dims:
        return values
    ordered = [own.index(dim) - len(own) for dim in dims if dim in own]
    moved = np.moveaxis(np.asarray(values), ordered, range(-len(own), 0))
    return moved[(..., *(slice(None) if dim in own else None for dim in dims))]


def total(values: Any, own: Dims, kept: Dims) -> Any:
    """The sum over all of `own` that are not `kept`, which come in that order."""
    axes = tuple(i - len(own) for i, dim in enumerate(own) if dim not in kept)
    return align(np.sum(values, axes), tuple(dim for dim in own if dim in kept), kept)


class Namespace:
    """Given values, plus a model's `let` names and observables, each worked out when first used.

    A name's strata are its last axes. A dated input is read for the day that holds `t` or ends
    there, unless `DAY` is given.
    """

    def __init__(self, model: Model, values: KnownValues, **aliases: str) -> None:
        self.model, self._given, self._known = model, values, dict[str, Any]()
        self._formulas = {**model.let, **model.observe, **aliases}
        self._shapes = model.shapes

    def __getitem__(self, name: str) -> Any:
        if name in self._known:
            return self._known[name]
        if name in self._given:
            return self._known.setdefault(name, self._given[name])
        for each in [*self._shapes.behind(name, self._is_settled), name]:
            self._known[each] = self._derive(each)
        return self._known[name]

    def _is_settled(self, name: str) -> bool:
        return name in self._known or name in self._given

    def _derive(self, name: str) -> Any:
        if name in self._formulas or not name.isidentifier():
            return self(self._formulas.get(name, name))
        table, time = self._given[series_key(name)], np.asarray(self["t"])
        day = self._given[DAY] if DAY in self._given else np.ceil(time).astype(int)
        return table[day, 0] + table[day, 1] * align(time, (), self._shapes.dims(name))

    def __contains__(self, name: object) -> bool:
        return name in self._given or name in self._formulas

    def __call__(self, text: str) -> Any:
        return evaluate(self._shapes.tree(text), self)

    def over(self, text: str, dims: Dims) -> Any:
        """The value of `text` in every stratum of `dims`."""
        if not dims:
            return self(text)
        values = align(self(text), self._shapes.dims_of(text), dims)
        return values * np.ones(self._shapes.sizes(dims))


class HeldDenominators(Namespace):
    """A namespace in which every divisor keeps the value that it has in `held`.

    In `beta * S * I / (S + I + R)`, a change of I then changes who infects, and not how many people
    there are.
    """

    def __init__(self, model: Model, values: KnownValues, held: Namespace) -> None:
        super().__init__(model, values)
        self._held = held

    def __call__(self, text: str) -> Any:
        return evaluate(_with_held_divisors(self._shapes.tree(text)), self)

    def _derive(self, name: str) -> Any:
        if name.startswith(_HELD):
            return self._held[name.removeprefix(_HELD)]
        return super()._derive(name)


_HELD = "_held_"


@lru_cache(maxsize=4096)
def _with_held_divisors(node: ast.expr, in_divisor: bool = False) -> ast.expr:
    """A copy in which the names in a divisor, or under a negative power, start with `_HELD`."""
    match node:
        case ast.Name(id=name):
            return ast.Name(_HELD + name) if in_divisor else node
        case ast.BinOp(left, ast.Div() as op, right):
            return ast.BinOp(
                _with_held_divisors(left, in_divisor), op, _with_held_divisors(right, True)
            )
        case ast.BinOp(_, ast.Pow(), ast.UnaryOp(ast.USub())):
            in_divisor = True
    new = type(node).__new__(type(node))
    for field, child in vars(node).items():
        if isinstance(child, ast.expr) and field != "func":
            child = _with_held_divisors(child, in_divisor)
        elif isinstance(child, list):
            child = [
                _with_held_divisors(x, in_divisor) if isinstance(x, ast.expr) else x for x in child
            ]
        setattr(new, field, child)
    return new
