"""LLVM arithmetic on a number or a vector of them, with `exp` and `log` that vectorise.

LLVM would call the C library once for each lane. These are accurate to a few units in the last
place, and agree with NumPy on zeros, infinities, subnormals and NaN.
"""

import math
from typing import Any

from llvmlite import ir

_FUSE = ("contract",)  # fused multiply-add only: no reordering, and NaN and inf keep their meaning
# ln 2 in two parts, of which the first times a whole number is exact (Cody and Waite).
# ln 2 in two parts, so that the first times an exponent is exact (Cody and Waite's reduction).
_LN2_HIGH = 0.693145751953125
_LN2_LOW = 1.4286068203094173e-06
_SHIFT = 1.5 * 2.0**52  # adding it rounds to a whole number, which lands in the lowest bits


class Builder:
    """Emits operations on values of one LLVM type. Python numbers become constants."""

    def __init__(self, builder: Any, kind: Any) -> None:
        self.ir = builder
        self.kind = kind
        self.width = getattr(kind, "count", 0)
        self.size = 32 if getattr(kind, "element", kind) == ir.FloatType() else 64  # in bits
        integer = ir.IntType(self.size)
        self.integers = ir.VectorType(integer, self.width) if self.width else integer

    def of(self, value: Any) -> Any:
        if isinstance(value, int | float):
            kind = self.integers if isinstance(value, int) else self.kind
            return ir.Constant(kind, [value] * self.width if self.width else value)
        return value

    def add(self, x: Any, y: Any) -> Any:
        return self.ir.fadd(self.of(x), self.of(y), flags=_FUSE)

    def sub(self, x: Any, y: Any) -> Any:
        return self.ir.fsub(self.of(x), self.of(y), flags=_FUSE)

    def mul(self, x: Any, y: Any) -> Any:
        return self.ir.fmul(self.of(x), self.of(y), flags=_FUSE)

    def div(self, x: Any, y: Any) -> Any:
        return self.ir.fdiv(self.of(x), self.of(y))

    def test(self, sign: str, x: Any, y: Any) -> Any:
        compare = self.ir.fcmp_unordered if sign == "!=" else self.ir.fcmp_ordered
        return compare(sign, self.of(x), self.of(y))

    def truth(self, x: Any) -> Any:
        return self.test("!=", x, 0.0)

    def is_nan(self, x: Any) -> Any:
        return self.test("!=", x, x)

    def pick(self, test: Any, x: Any, y: Any) -> Any:
        return self.ir.select(test, self.of(x), self.of(y))

    def number(self, test: Any) -> Any:
        return self.pick(test, 1.0, 0.0)

    def bits(self, x: Any) -> Any:
        return self.ir.bitcast(x, self.integers)

    def real(self, bits: Any) -> Any:
        return self.ir.bitcast(bits, self.kind)

    def call(self, name: str, *args: Any) -> Any:
        full = f"llvm.{name}.{f'v{self.width}' if self.width else ''}f{self.size}"
        module = self.ir.module
        function = module.globals.get(full) or ir.Function(
            module, ir.FunctionType(self.kind, [self.kind] * len(args)), full
        )
        return self.ir.call(function, args)

    def polynomial(self, x: Any, coefficients: list[float]) -> Any:
        """Evaluate a polynomial by Horner's rule. The constant term comes first."""
        total: Any = coefficients[-1]
        for coefficient in reversed(coefficients[:-1]):
            total = self.add(self.mul(total, x), coefficient)
        return total


def most_negative(b: Builder, x: Any, y: Any) -> Any:
    """Return the more negative of the two, to six digits; if neither is negative, some positive
    number.

    As unsigned integers, negative floats are the largest. Integer units take this work off the
    floating-point ones, which a step keeps busy.
    """
    halves = ir.VectorType(ir.IntType(32), 2 * max(b.width, 1))
    x, y = (b.ir.bitcast(value, halves) for value in (x, y))
    return b.real(b.ir.select(b.ir.icmp_unsigned(">", x, y), x, y))


def exp(b: Builder, x: Any) -> Any:
    """Compute exp(x) as 2**n × exp(r), where x = n ln 2 + r and |r| ≤ 0.35."""
    x = b.pick(b.test("<", x, -746.0), -746.0, b.pick(b.test(">", x, 710.0), 710.0, x))
    shifted = b.add(b.mul(x, 1 / math.log(2)), _SHIFT)
    n = b.sub(shifted, _SHIFT)
    r = b.sub(b.sub(x, b.mul(n, _LN2_HIGH)), b.mul(n, _LN2_LOW))
    result = b.polynomial(r, [1 / math.factorial(k) for k in range(14)])
    power = b.ir.sub(b.bits(shifted), b.bits(b.of(_SHIFT)))
    half = b.ir.ashr(power, b.of(1))
    for exponent in (half, b.ir.sub(power, half)):  # 2**n alone may not be a normal number
        result = b.mul(result, b.real(b.ir.shl(b.ir.add(exponent, b.of(1023)), b.of(52))))
    return result


def log(b: Builder, x: Any) -> Any:
    """Compute ln x as n ln 2 + 2 artanh((m - 1) / (m + 1)), where x = 2**n × m and 0.71 ≤ m <
    1.42."""
    tiny = b.test("<", x, 2.0**-1022)
    bits = b.bits(b.pick(tiny, b.mul(x, 2.0**54), x))
    exponent = b.ir.ashr(b.ir.sub(bits, b.bits(b.of(math.sqrt(0.5)))), b.of(52))
    m = b.real(b.ir.sub(bits, b.ir.shl(exponent, b.of(52))))
    n = b.sub(b.real(b.ir.add(exponent, b.bits(b.of(_SHIFT)))), _SHIFT)
    n = b.sub(n, b.pick(tiny, 54.0, 0.0))
    s = b.div(b.sub(m, 1.0), b.add(m, 1.0))
    coefficients = [2 / (2 * k + 1) for k in range(11)]
    series = b.mul(s, b.polynomial(b.mul(s, s), coefficients))
    result = b.add(b.mul(n, _LN2_HIGH), b.add(b.mul(n, _LN2_LOW), series))
    result = b.pick(b.test("<", x, math.inf), result, x)
    return b.pick(b.test(">", x, 0.0), result, b.pick(b.test("==", x, 0.0), -math.inf, math.nan))
