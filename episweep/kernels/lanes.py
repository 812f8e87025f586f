"""`Lanes`: a Numba type that holds one float64 for each trajectory of a block.

Numba's own loops vectorise only the innermost one, which sends the state through memory on every
step and stops at the first `exp`. With an explicit vector type a kernel reads like scalar code,
the state stays in registers from day to day, and vectorisation cannot silently fail.

Every operation takes any mix of numbers and `Lanes`. Truth values are 1.0 and 0.0.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.extending import intrinsic, models, register_model

from episweep.kernels import elementary
from episweep.kernels.elementary import Builder


def _features() -> str:
    if config.CPU_FEATURES is not None:
        return str(config.CPU_FEATURES)
    return str(binding.get_host_cpu_features().flatten()) if config.ENABLE_AVX else ""


TARGET = f"{config.CPU_NAME or binding.get_host_cpu_name()} {_features()}"

# Four hardware vectors to a value keep the pipelines full while each waits on its last result.
WIDTH = 32 if "+avx512f" in TARGET else 16

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _Lanes(types.Type):  # type: ignore[misc]
    pass


_LANES = _Lanes("Lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _convert(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    if given == _LANES:
        return value
    value = context.cast(builder, value, given, types.float64)
    if wanted != _LANES:
        return value
    index = ir.IntType(32)
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, index(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(index, WIDTH), None))


def _elementwise(emit: Callable[..., Any], *given: Any, wide: bool = False) -> Any:
    result = _LANES if wide or _LANES in given else types.float64

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        args = [_convert(context, builder, value, kind, result) for value, kind in pairs]
        return emit(Builder(builder, args[0].type), *args)

    return result(*given), codegen


def _unary(emit: Callable[..., Any], wide: bool = False) -> Any:
    return intrinsic(lambda _, a: _elementwise(emit, a, wide=wide))


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: _elementwise(emit, a, b))


def _comparison(sign: str) -> Any:
    return _binary(lambda b, x, y: b.number(b.test(sign, x, y)))


def _pointer(context: Any, builder: Any, signature: Any, values: Any, width: int = 0) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    offset = context.cast(builder, values[1], signature.args[1], types.intp)
    pointer = builder.gep(array.data, [offset])
    element = context.get_data_type(signature.args[0].dtype)
    return builder.bitcast(pointer, ir.VectorType(element, width).as_pointer()) if width else pointer


def _item(_: Any, array: Any, offset: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, values))

    return types.float64(array, offset), codegen


def _load(_: Any, array: Any, offset: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, values, WIDTH), align=8)

    return _LANES(array, offset), codegen


def _store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _convert(context, builder, values[2], value, _LANES)
        if array.dtype == types.float32:
            lanes = builder.fptrunc(lanes, ir.VectorType(ir.FloatType(), WIDTH))
        builder.store(lanes, _pointer(context, builder, signature, values, WIDTH), align=4)
        return context.get_dummy_value()

    return types.none(array, offset, value), codegen


# The names that generated source may call. Memory is addressed as flat arrays, without checks.
OPERATIONS: dict[str, Any] = {
    "item": intrinsic(_item),
    "load": intrinsic(_load),
    "store": intrinsic(_store),
    "spread": _unary(lambda _, x: x, wide=True),
    "add": _binary(Builder.add),
    "sub": _binary(Builder.sub),
    "mul": _binary(Builder.mul),
    "div": _binary(Builder.div),
    "power": _binary(lambda b, x, y: b.call("pow", x, y)),
    "exp": _unary(elementary.exp),
    "log": _unary(elementary.log),
    "sqrt": _unary(lambda b, x: b.call("sqrt", x)),
    "sin": _unary(lambda b, x: b.call("sin", x)),
    "cos": _unary(lambda b, x: b.call("cos", x)),
    "absolute": _unary(lambda b, x: b.call("fabs", x)),
    "minimum": _binary(lambda b, x, y: b.pick(b.is_nan(x), x, b.pick(b.test("<", x, y), x, y))),
    "maximum": _binary(lambda b, x, y: b.pick(b.is_nan(x), x, b.pick(b.test(">", x, y), x, y))),
    # One instruction each, but a NaN in the first argument is lost.
    "lower": _binary(lambda b, x, y: b.pick(b.test("<", x, y), x, y)),
    "higher": _binary(lambda b, x, y: b.pick(b.test(">", x, y), x, y)),
    "lt": _comparison("<"),
    "le": _comparison("<="),
    "gt": _comparison(">"),
    "ge": _comparison(">="),
    "eq": _comparison("=="),
    "ne": _comparison("!="),
    "both": _binary(lambda b, x, y: b.number(b.ir.and_(b.truth(x), b.truth(y)))),
    "either": _binary(lambda b, x, y: b.number(b.ir.or_(b.truth(x), b.truth(y)))),
    "where": intrinsic(
        lambda _, c, x, y: _elementwise(lambda b, c, x, y: b.pick(b.truth(c), x, y), c, x, y)
    ),
}
