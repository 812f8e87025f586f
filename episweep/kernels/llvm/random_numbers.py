"""The operations that random draws are made of. None has a derivative.

Random bits travel as the bits of a float64. *Singles* are lanes of float32, of which a register
holds twice as many.
"""

import math
from collections.abc import Callable
from typing import Any

from episweep.kernels.llvm.elementary import Builder

_GOLDEN_GAMMA, _MIXING = 0x9E3779B97F4A7C15, ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_SHIFT = 1.5 * 2.0**23  # adding it rounds a single to a whole number, in the lowest bits
_LN2_HIGH, _LN2_LOW = 0.693359375, -2.12194440e-4
# ln(1 + x) from -0.29 to 0.42, interpolated at Chebyshev's nodes.
_LOG1P = [4.5e-05, 0.999403, -0.504048, 0.357411, -0.217484]


def _hashed(b: Builder, key: Any, x: Any) -> Any:
    """A new key, from the bits of both."""
    return random_bits(b, _joined(b, key, x), b.of(1))


def _joined(b: Builder, key: Any, other: Any) -> Any:
    """Keys that are random already need only be added."""
    return b.real(b.ir.add(b.bits(key), b.bits(other)))


def random_bits(b: Builder, key: Any, place: Any) -> Any:
    """That member of the key's sequence, by SplitMix64 (Steele, Lea and Flood, 2014)."""
    z = b.ir.add(b.bits(key), b.ir.mul(place, b.of(_GOLDEN_GAMMA)))
    for shift, factor in _MIXING:
        z = b.ir.mul(b.ir.xor(z, b.ir.lshr(z, b.of(shift))), b.of(factor))
    return b.real(b.ir.xor(z, b.ir.lshr(z, b.of(31))))


def _unit(b: Builder, bits: Any) -> Any:
    """From random bits, a number strictly between 0 and 1."""
    from_1_to_2 = b.ir.or_(b.ir.lshr(b.bits(bits), b.of(12)), b.bits(b.of(1.0)))
    return b.sub(b.real(from_1_to_2), 1 - 2.0**-53)


def _second_unit(b: Builder, bits: Any) -> Any:
    """Another, from the lower 32 bits. Those move the first by less than 2**-32."""
    return _unit(b, b.real(b.ir.shl(b.bits(bits), b.of(32))))


def _estrin(b: Builder, x: Any, coefficients: list[Any]) -> Any:
    """A polynomial by Estrin's scheme: a draw would wait for each step of Horner's in turn."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
        odd_one = coefficients[len(coefficients) // 2 * 2 :]
        coefficients = [*(b.add(low, b.mul(high, x)) for low, high in pairs), *odd_one]
        x = b.mul(x, x)
    return coefficients[0]


def _small_expm1(b: Builder, x: Any) -> Any:
    """For |x| up to ln 2, by Taylor's series, to the precision of x."""
    terms = 16 if b.size == 64 else 8
    return b.mul(x, _estrin(b, x, [1 / math.factorial(k + 1) for k in range(terms)]))


def _rough_exp(b: Builder, x: Any) -> Any:
    """Of singles between -80 and 80, within 5e-7 of its size."""
    shifted = b.add(b.mul(x, 1 / math.log(2)), _SHIFT)
    n = b.sub(shifted, _SHIFT)
    r = b.sub(b.sub(x, b.mul(n, _LN2_HIGH)), b.mul(n, _LN2_LOW))
    rest = _estrin(b, r, [1 / math.factorial(k) for k in range(7)])
    return b.real(b.ir.add(b.bits(rest), b.ir.shl(b.bits(shifted), b.of(23))))


def _rough_log(b: Builder, x: Any) -> Any:
    """Of positive singles, within 1e-4: x is 2**n × m, where 0.71 ≤ m < 1.42."""
    n = b.ir.ashr(b.ir.sub(b.bits(x), b.bits(b.of(math.sqrt(0.5)))), b.of(23))
    m = b.real(b.ir.sub(b.bits(x), b.ir.shl(n, b.of(23))))
    return b.add(b.mul(b.ir.sitofp(n, b.kind), math.log(2)), _estrin(b, b.sub(m, 1.0), _LOG1P))


OPERATIONS: dict[str, Callable[..., Any]] = {
    "rint": lambda b, x: b.call("rint", x),
    "floor": lambda b, x: b.call("floor", x),
    "hashed": _hashed,
    "joined": _joined,
    "unit": _unit,
    "second_unit": _second_unit,
    "small_expm1": _small_expm1,
    "rough_exp": _rough_exp,
    "rough_log": _rough_log,
}
