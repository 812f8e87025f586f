"""LLVM arithmetic on a number or a vector of them, with elementary functions that vectorise.

LLVM would call the C library once for each lane, and a GPU has none. These are accurate to a few
units in the last place, and agree with NumPy on zeros, infinities, subnormals and NaN.
"""

import math
from functools import cache
from typing import Any

from llvmlite import ir

_FUSE = ("contract",)  # fused multiply-add only: no reordering, and NaN and inf keep their meaning
# ln 2 in two parts, so that the first times an exponent is exact (Cody and Waite's reduction).
_LN2_HIGH = 0.693145751953125
_LN2_LOW = 1.4286068203094173e-06
# Likewise π/2. Each part but the last has 24 bits, so the reduction is exact up to 2**29.
_HALF_PI_PARTS = (
    1.5707963705062866,
    -4.371138828673793e-08,
    -1.7151245100058819e-15,
    1.0562999066987428e-23,
)
_LARGEST_SQUARED_POWER = 15
_SHIFT = 1.5 * 2.0**52  # adding it rounds to a whole number, which lands in the lowest bits


@cache
def _constant(kind: Any, text: str, value: float) -> Any:
    """Return it in every lane. Writing it out is slow, so it is kept; `text` tells -0 from 0."""
    return ir.Constant(kind, [value] * kind.count if isinstance(kind, ir.VectorType) else value)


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
            return _constant(kind, repr(value), value)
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


def power(b: Builder, x: Any, y: Any) -> Any:
    """Compute x**y as exp(y ln x), which loses as many last bits as y ln x has before its point.

    A small whole power is a product instead, so that 10**3 is exactly 1000.
    """
    size = b.call("fabs", x)
    general = exp(b, b.mul(y, log(b, size)))
    general = b.pick(b.test("==", size, 1.0), 1.0, general)  # even if y is infinite
    is_whole = _is_whole(b, y)
    is_odd = b.ir.and_(is_whole, b.ir.not_(_is_whole(b, b.mul(y, 0.5))))
    general = b.pick(is_odd, b.call("copysign", general, x), general)
    is_negative = b.ir.and_(b.test("<", x, 0.0), b.test(">", x, -math.inf))
    general = b.pick(b.ir.and_(is_negative, b.ir.not_(is_whole)), math.nan, general)

    is_small = b.test("<=", b.call("fabs", y), float(_LARGEST_SQUARED_POWER))
    return b.pick(b.ir.and_(is_whole, is_small), _by_squaring(b, x, y), general)


def _is_whole(b: Builder, x: Any) -> Any:
    return b.test("==", b.call("rint", x), x)


def _by_squaring(b: Builder, x: Any, y: Any) -> Any:
    exponent = b.bits(b.add(b.call("fabs", y), _SHIFT))
    product = b.of(1.0)
    for bit in range(_LARGEST_SQUARED_POWER.bit_length()):
        product = b.pick(_has_bit(b, exponent, bit), b.mul(product, x), product)
        x = b.mul(x, x)
    return b.pick(b.test("<", y, 0.0), b.div(1.0, product), product)


def _has_bit(b: Builder, integers: Any, bit: int) -> Any:
    return b.ir.icmp_unsigned("!=", b.ir.and_(integers, b.of(1 << bit)), b.of(0))


def sin(b: Builder, x: Any) -> Any:
    return _sine(b, x, quarter_turns=0)


def cos(b: Builder, x: Any) -> Any:
    return _sine(b, x, quarter_turns=1)


def _sine(b: Builder, x: Any, quarter_turns: int) -> Any:
    """Compute sin(x + `quarter_turns` × π/2) from r, where x = n π/2 + r and |r| ≤ π/4.

    It is NaN from 2**50 on, where a float no longer tells the quarters of a turn apart.
    """
    shifted = b.add(b.mul(x, 2 / math.pi), _SHIFT)
    n = b.sub(shifted, _SHIFT)
    r = x
    for part in _HALF_PI_PARTS:
        r = b.sub(r, b.mul(n, part))
    square = b.mul(r, r)
    even_terms = [(-1) ** k / math.factorial(2 * k) for k in range(9)]
    odd_terms = [(-1) ** k / math.factorial(2 * k + 1) for k in range(9)]
    cosine = b.polynomial(square, even_terms)
    sine = b.mul(r, b.polynomial(square, odd_terms))

    quadrant = b.ir.add(b.bits(shifted), b.of(quarter_turns))
    result = b.pick(_has_bit(b, quadrant, 0), cosine, sine)
    result = b.pick(_has_bit(b, quadrant, 1), b.ir.fneg(result), result)
    return b.pick(b.test("<", b.call("fabs", x), 2.0**50), result, math.nan)
