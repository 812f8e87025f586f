"""What an expression of sparse matrices is at the pairs that are not listed.

Only the listed pairs are ever computed. That is right if the expression is 0 at all others, as
`2 * M` is and `1 - M` is not.
"""

import ast
from collections.abc import Callable

from episweep.study.model.across import PAIRS, Across

_KEEP_ZERO = ("abs", "sin", "sqrt")


def vanishes(tree: ast.expr, of_name: Callable[[str], bool]) -> bool:
    """Tell whether a resolved tree is surely 0 there. `of_name` tells that of a name."""

    def is_zero(node: ast.expr) -> bool:
        match node:
            case ast.Constant(value):
                return value == 0
            case ast.Name(name):
                return of_name(name)
            case Across(op="align" | "transpose" | "off_diagonal" | "sum" | "pick"):
                return any(dim.endswith(PAIRS) for dim in node.dims) and is_zero(node.args[0])
            case ast.BinOp(left, ast.Mult(), right):
                return is_zero(left) or is_zero(right)
            case ast.BinOp(left, ast.Add() | ast.Sub(), right) | ast.IfExp(_, left, right) if (
                is_zero(left) and is_zero(right)
            ):
                return True
            case ast.BinOp(base, ast.Pow(), exponent):
                return is_zero(base) and _is_positive_number(exponent)
            case ast.BinOp(left, ast.Div(), _) | ast.UnaryOp(ast.USub(), left):
                return is_zero(left)
            case ast.IfExp(test, _, otherwise):
                return is_zero(test) and is_zero(otherwise)
            case ast.Compare(left, [ast.Gt()], [ast.Constant()]):  # a constant is never negative
                return is_zero(left)
            case ast.Call(ast.Name("min"), arguments):
                others = [x for x in arguments if not isinstance(x, ast.Constant)]
                return bool(others) and all(map(is_zero, others))
            case ast.Call(ast.Name(name), arguments) if name in ("max", *_KEEP_ZERO):
                return all(map(is_zero, arguments))
        return False

    return is_zero(tree)


def _is_positive_number(tree: ast.expr) -> bool:
    """A parameter is none, as it may be 0, and 0 ** 0 is 1."""
    match tree:
        case ast.Constant(value):
            return value != 0  # a constant is never negative
        case Across(op="align"):
            return _is_positive_number(tree.args[0])
        case ast.BinOp(left, ast.Add() | ast.Mult() | ast.Div(), right):
            return _is_positive_number(left) and _is_positive_number(right)
    return False


def scalars_apart(
    matrix: ast.expr, is_scalar: Callable[[ast.expr], bool]
) -> tuple[ast.expr, list[tuple[ast.operator, ast.expr]]]:
    """Split `2 * M / k` into M, and the operations to do to a product with M.

    Otherwise each point would have a matrix of its own.
    """
    match matrix:
        case ast.BinOp(rest, ast.Mult() | ast.Div() as operator, scalar) if is_scalar(scalar):
            rest, scalars = scalars_apart(rest, is_scalar)
            return rest, [*scalars, (operator, scalar)]
        case ast.BinOp(scalar, ast.Mult() as operator, rest) if is_scalar(scalar):
            rest, scalars = scalars_apart(rest, is_scalar)
            return rest, [*scalars, (operator, scalar)]
        case ast.Call(ast.Name("transpose" | "_off_diagonal") as function, [inner]):
            rest, scalars = scalars_apart(inner, is_scalar)
            return ast.Call(function, [rest], []), scalars
    return matrix, []
