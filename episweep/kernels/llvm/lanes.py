"""The operations that generated source may call, on numbers and on lanes.

Lanes are an LLVM vector with one float64 for each trajectory of a block. A compiler's own loop
vectoriser takes only the innermost loop, which sends the state through memory on every step and
stops at the first `exp`. With an explicit vector a kernel reads like scalar code, the state stays
in registers from day to day, and vectorisation cannot silently fail.

Every operation takes any mix of numbers and lanes. Truth values are 1.0 and 0.0. If an argument
is *singles*, which are lanes of float32, then so is the result.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from episweep.kernels.llvm import elementary, random_numbers
from episweep.kernels.llvm.elementary import Builder

FLOAT = ir.DoubleType()
INDEX = ir.IntType(64)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda b, x, y: b.number(b.test(sign, x, y))


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": Builder.add,
    "sub": Builder.sub,
    "mul": Builder.mul,
    "div": Builder.div,
    "power": elementary.power,
    "exp": elementary.exp,
    "log": elementary.log,
    "fence": lambda b, x: b.call("arithmetic.fence", x),
    "sqrt": lambda b, x: b.call("sqrt", x),
    "sin": elementary.sin,
    "cos": elementary.cos,
    "absolute": lambda b, x: b.call("fabs", x),
    "minimum": lambda b, x, y: b.pick(b.is_nan(x), x, b.pick(b.test("<", x, y), x, y)),
    "maximum": lambda b, x, y: b.pick(b.is_nan(x), x, b.pick(b.test(">", x, y), x, y)),
    # One instruction each, but a NaN in the first argument is lost.
    "lower": lambda b, x, y: b.pick(b.test("<", x, y), x, y),
    "higher": lambda b, x, y: b.pick(b.test(">", x, y), x, y),
    "most_negative": elementary.most_negative,
    "fused": lambda b, x, y, z: b.call("fmuladd", x, y, z),
    "lt": _comparison("<"),
    "le": _comparison("<="),
    "gt": _comparison(">"),
    "ge": _comparison(">="),
    "eq": _comparison("=="),
    "ne": _comparison("!="),
    "both": lambda b, x, y: b.number(b.ir.and_(b.truth(x), b.truth(y))),
    "either": lambda b, x, y: b.number(b.ir.or_(b.truth(x), b.truth(y))),
    "where": lambda b, test, x, y: b.pick(b.truth(test), x, y),
}


def _alignment(array: Any) -> int:
    """Lanes are aligned as one value is.

    With less, LLVM stores a float64 in halves on a GPU, and ptxas 13.0 gets the lower half wrong.
    """
    return 8 if array.type.pointee == FLOAT else 4


class Operations:
    """Emits each operation. Memory is addressed as flat arrays, unchecked."""

    def __init__(self, builder: Any, width: int) -> None:
        self.ir = builder
        self.lanes = ir.VectorType(FLOAT, width)
        self.singles = ir.VectorType(ir.FloatType(), width)

    def call(self, name: str, *args: Any) -> Any:
        operation = _ARITHMETIC.get(name) or random_numbers.OPERATIONS.get(name)
        if operation is None:
            return getattr(self, name)(*args)
        kinds = [arg.type for arg in args]
        convert = self.spread if self.lanes in kinds else self.float
        values = list(map(self.single if self.singles in kinds else convert, args))
        return operation(Builder(self.ir, values[0].type), *values)

    def float(self, value: Any) -> Any:
        return self.ir.sitofp(value, FLOAT) if value.type == INDEX else value

    def spread(self, value: Any) -> Any:
        if value.type == self.lanes:
            return value
        if value.type == self.singles:
            return self.ir.fpext(value, self.lanes)
        return self._repeated(self.float(value), self.lanes)

    def single(self, value: Any) -> Any:
        if value.type == self.singles:
            return value
        if value.type == self.lanes:
            return self.ir.fptrunc(value, self.singles)
        return self._repeated(self.ir.fptrunc(value, self.singles.element), self.singles)

    def _repeated(self, number: Any, kind: Any) -> Any:
        place = ir.IntType(32)
        first = self.ir.insert_element(kind(None), number, place(0))
        return self.ir.shuffle_vector(first, first, ir.VectorType(place, kind.count)(None))

    def opaque(self, lanes: Any) -> Any:
        """Return the same lanes, by a mask of ones whose value LLVM cannot know."""
        module = self.ir.module
        if "ones" not in module.globals:
            ir.GlobalVariable(module, INDEX, "ones").initializer = INDEX(-1)
        builder = Builder(self.ir, self.lanes)
        mask = self._repeated(self.ir.load(module.globals["ones"]), builder.integers)
        return builder.real(self.ir.and_(builder.bits(lanes), mask))

    def counting(self, first: Any) -> Any:
        """`first`, `first` + 1, and so on."""
        steps = self.lanes([float(i) for i in range(self.lanes.count)])
        return self.ir.fadd(self.spread(first), steps)

    def random_bits(self, key: Any, place: Any) -> Any:
        builder = Builder(self.ir, self.lanes)
        return random_numbers.random_bits(builder, key, self._repeated(place, builder.integers))

    def random_singles(self, key: Any, place: Any) -> Any:
        """Return singles from 0 to 2**31, by the key's first half."""
        return self.ir.sitofp(self._short_random(key, 0, place), self.singles)

    def random_lanes(self, key: Any, place: Any) -> Any:
        """Return whole numbers below 2**31, by the key's second half."""
        return self.ir.sitofp(self._short_random(key, 1, place), self.lanes)

    def _short_random(self, key: Any, half: int, place: Any) -> Any:
        word = ir.IntType(32)
        places = self._repeated(self.ir.trunc(place, word), ir.VectorType(word, self.lanes.count))
        return random_numbers.short_random(self.ir, key, half, places)

    def reciprocal(self, index: Any) -> Any:
        """Look up 1 / index as singles, for an index from 1 to 128."""
        module = self.ir.module
        kind = ir.ArrayType(self.singles.element, 129)
        if "reciprocals" not in module.globals:
            table = ir.GlobalVariable(module, kind, "reciprocals")
            table.initializer = kind([0.0, *(1 / k for k in range(1, kind.count))])
            table.global_constant = True
            table.linkage = "internal"
        place = self.ir.gep(module.globals["reciprocals"], [INDEX(0), index])
        return self._repeated(self.ir.load(place), self.singles)

    def min(self, first: Any, second: Any) -> Any:
        return self.ir.select(self.ir.icmp_signed("<", first, second), first, second)

    def whole(self, value: Any) -> Any:
        return self.ir.fptosi(value, INDEX)

    def earliest(self, value: Any) -> Any:
        """Return the least of the lanes, none of which may be NaN."""
        if value.type != self.lanes:
            return value
        name = f"llvm.vector.reduce.fmin.v{self.lanes.count}f64"
        module = self.ir.module
        kind = ir.FunctionType(FLOAT, [self.lanes])
        function = module.globals.get(name) or ir.Function(module, kind, name)
        return self.ir.call(function, [value], fastmath=("nnan",))

    def anyone(self, value: Any) -> Any:
        value = value if value.type == self.singles else self.spread(value)
        truths = Builder(self.ir, value.type).truth(value)
        mask = self.ir.bitcast(truths, ir.IntType(self.lanes.count))
        return self.ir.icmp_unsigned("!=", mask, mask.type(0))

    def item(self, array: Any, offset: Any) -> Any:
        return self.ir.load(self.ir.gep(array, [offset]))

    def position(self, array: Any, offset: Any) -> Any:
        """Return an index that `signature.as_positions` has encoded, in an array that is only
        read."""
        bits = self.ir.bitcast(self.item(array, offset), INDEX)
        return self.ir.zext(self.ir.trunc(bits, ir.IntType(32)), INDEX)

    def put(self, array: Any, offset: Any, value: Any) -> None:
        self.ir.store(self.float(value), self.ir.gep(array, [offset]))

    def take_number(self, counter: Any) -> Any:
        """Return the count in that array and raise it by 1, before another thread can."""
        return self.whole(self.ir.atomic_rmw("fadd", counter, FLOAT(1.0), "monotonic"))

    def load(self, array: Any, offset: Any) -> Any:
        vector = self.ir.load(self._vector_at(array, offset), align=_alignment(array))
        return vector if vector.type == self.lanes else self.ir.fpext(vector, self.lanes)

    def gather(self, array: Any, first: Any, places: Any) -> Any:
        """Return the values that lie after `first` by as much as the lanes at `places` say."""
        gathered = self.lanes(None)
        for lane in range(self.lanes.count):
            place = self.whole(self.item(array, self.ir.add(places, INDEX(lane))))
            value = self.item(array, self.ir.add(first, place))
            gathered = self.ir.insert_element(gathered, value, ir.IntType(32)(lane))
        return gathered

    def store(self, array: Any, offset: Any, value: Any) -> None:
        pointer = self._vector_at(array, offset)
        vector = self.spread(value)
        if array.type.pointee != FLOAT:
            vector = self.ir.fptrunc(vector, pointer.type.pointee)
        self.ir.store(vector, pointer, align=_alignment(array))

    def _vector_at(self, array: Any, offset: Any) -> Any:
        kind = ir.VectorType(array.type.pointee, self.lanes.count)
        return self.ir.bitcast(self.ir.gep(array, [offset]), kind.as_pointer())
