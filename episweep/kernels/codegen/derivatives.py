"""The derivative of each operation, as source.

A rule takes the operation's result, the *adjoint* of that result, and its arguments. The adjoint of
a value is the derivative of the error by it. The rule gives what each argument's adjoint gains, or
None where the result does not move with that argument.
"""

from collections.abc import Callable, Sequence

Rule = Callable[..., Sequence[str | None]]


def _minus(value: str) -> str:
    return f"sub(-0.0, {value})"


def _chosen(test: str, d: str) -> tuple[str, str]:
    return f"where({test}, {d}, 0.0)", f"where({test}, 0.0, {d})"


def _power(result: str, d: str, x: str, y: str) -> tuple[str, str]:
    by_exponent = f"where(eq({result}, 0.0), 0.0, mul({result}, log({x})))"
    return f"mul({d}, mul({y}, power({x}, sub({y}, 1.0))))", f"mul({d}, {by_exponent})"


def _flat(result: str, d: str, x: str, y: str) -> tuple[None, None]:
    return None, None


RULES: dict[str, Rule] = {
    "add": lambda result, d, x, y: (d, d),
    "sub": lambda result, d, x, y: (d, _minus(d)),
    "mul": lambda result, d, x, y: (f"mul({d}, {y})", f"mul({d}, {x})"),
    "fused": lambda result, d, x, y, z: (f"mul({d}, {y})", f"mul({d}, {x})", d),
    "div": lambda result, d, x, y: (f"div({d}, {y})", _minus(f"mul(div({d}, {y}), {result})")),
    "power": _power,
    "exp": lambda result, d, x: (f"mul({d}, {result})",),
    "log": lambda result, d, x: (f"div({d}, {x})",),
    "sqrt": lambda result, d, x: (f"div({d}, mul(2.0, {result}))",),
    "sin": lambda result, d, x: (f"mul({d}, cos({x}))",),
    "cos": lambda result, d, x: (_minus(f"mul({d}, sin({x}))"),),
    "absolute": lambda result, d, x: (f"where(lt({x}, 0.0), {_minus(d)}, {d})",),
    "where": lambda result, d, test, x, y: (None, *_chosen(test, d)),
    **dict.fromkeys(("minimum", "lower"), lambda result, d, x, y: _chosen(f"lt({x}, {y})", d)),
    **dict.fromkeys(("maximum", "higher"), lambda result, d, x, y: _chosen(f"gt({x}, {y})", d)),
    **dict.fromkeys(("copy", "spread", "fence"), lambda result, d, x: (d,)),
    # Truth values, and `most_negative`, which is only ever compared.
    **dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne", "both", "either", "most_negative"), _flat),
}

# These pass one argument on. The other may be infinite or NaN, as y ln(y / m) is at y = 0.
CHOOSING = frozenset(["where", "minimum", "lower", "maximum", "higher"])
# These can make such a value out of finite ones.
SINGULAR = frozenset(["div", "power", "exp", "log", "sqrt"])


def moving_arguments(operation: str, arguments: Sequence[str]) -> list[str]:
    """Return the arguments by which the operation has a derivative."""
    gains = RULES[operation]("", "", *arguments)
    return [x for x, gain in zip(arguments, gains, strict=True) if gain is not None]
