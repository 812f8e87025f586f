"""Generated source as an LLVM function.

The source is a small part of Python: assignments, `for … in range`, `if`, `break`, arithmetic on
indices, and calls of `lanes.Operations` and of `routines`. A variable keeps the type of its first
value. `rolled` is a `range` that LLVM must not unroll, and `labels` is one over a stratum.
`tight` is a `rolled` whose variables should stay in registers. `private(n)` is an array of the
function's own.
"""

import ast
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cache, reduce
from typing import Any

from llvmlite import ir

from episweep.kernels.llvm import routines
from episweep.kernels.llvm.lanes import FLOAT, INDEX, Operations
from episweep.study.model.syntax import syntax_tree

_INDEXING = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.FloorDiv: "sdiv", ast.Mod: "srem"}
_OPERATIONS = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "div",
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}
_SIGNS = {ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}


def translate(
    source: str,
    name: str,
    arrays: Mapping[str, str],
    width: int,
    unroll_labels: bool = False,
    inline: bool = False,
) -> str:
    """Return LLVM's text for a function.

    `arrays` gives the precision of each argument that is no size. Unrolling the loops over labels
    is slow to compile. It pays only on a GPU, whose many registers can then hold the arrays.
    With `inline`, the function is only for others in its module to call.
    """
    (definition,) = syntax_tree(source).body
    assert isinstance(definition, ast.FunctionDef)
    names = [argument.arg for argument in definition.args.args]
    elements = {"float64": FLOAT, "float32": ir.FloatType()}
    pointers = {name: elements[precision].as_pointer() for name, precision in arrays.items()}
    kinds = [pointers.get(argument, INDEX) for argument in names]
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), kinds), name)
    function.attributes.add("nounwind")
    if inline:
        function.linkage = "internal"
        function.attributes.add("alwaysinline")
    else:
        function.attributes.alignstack = 64  # or a spilled vector may straddle two cache lines
    _Writer(function, definition, width, unroll_labels).write(definition.body)
    return str(module)


@cache
def _routines() -> dict[str, ast.FunctionDef]:
    return {x.name: x for x in syntax_tree(routines.SOURCE).body if isinstance(x, ast.FunctionDef)}


def _routine(module: Any, name: str, width: int) -> Any:
    """It is translated when it is first called."""
    if name not in module.globals:
        definition = _routines()[name]
        kinds = {
            "Lanes": ir.VectorType(FLOAT, width),
            "Singles": ir.VectorType(ir.FloatType(), width),
            "Number": FLOAT,
            "Index": INDEX,
            "Array": FLOAT.as_pointer(),
            "None": ir.VoidType(),
        }
        annotations = (definition.returns, *(x.annotation for x in definition.args.args))
        result, *arguments = (kinds[ast.unparse(x)] for x in annotations if x)
        function = ir.Function(module, ir.FunctionType(result, arguments), name)
        function.linkage = "internal"
        function.attributes.add("noinline" if definition.decorator_list else "alwaysinline")
        _Writer(function, definition, width).write(definition.body)
    return module.globals[name]


def _assigned_in(body: list[ast.stmt]) -> Iterator[str]:
    for statement in body:
        match statement:
            case ast.Assign([ast.Name(name)]):
                yield name
            case ast.For(ast.Name(name), _, inside):
                yield name
                yield from _assigned_in(inside)
            case ast.If(_, inside, otherwise):
                yield from _assigned_in(inside + otherwise)


def _set_unrolling(back: Any, unrolling: str) -> None:
    module = back.module
    loop = ir.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = (loop, module.add_metadata([f"llvm.loop.unroll.{unrolling}"]))
    back.set_metadata("llvm.loop", loop)


class _Writer:
    def __init__(
        self, function: Any, definition: ast.FunctionDef, width: int, unroll_labels: bool = False
    ) -> None:
        self.unrolling = dict.fromkeys(["rolled", "tight", "labels"], "disable")
        if unroll_labels:
            self.unrolling["labels"] = "full"
        self.entry = ir.IRBuilder(function.append_basic_block())  # holds the variables' slots
        self.first = function.append_basic_block()
        self.ir = ir.IRBuilder(self.first)
        self.operations = Operations(self.ir, width)
        self.width = width
        self.fixed = {"WIDTH": INDEX(width), "inf": FLOAT(math.inf), "nan": FLOAT(math.nan)}
        self.slots: dict[str, Any] = {}
        # A variable with only one value needs no slot, which halves the text that LLVM must read.
        names = [argument.arg for argument in definition.args.args]
        self.assignments = Counter([*names, *_assigned_in(definition.body)])
        self.exits: list[Any] = []
        for name, argument in zip(names, function.args, strict=True):
            self.assign(name, argument)

    def write(self, body: list[ast.stmt]) -> None:
        self.statements(body)
        if not self.ir.block.is_terminated:
            self.ir.ret_void()
        self.entry.branch(self.first)

    def statements(self, body: list[ast.stmt]) -> None:
        for statement in body:
            match statement:
                case ast.Assign([ast.Name(name)], value):
                    self.assign(name, self.value(value))
                case ast.Expr(call):
                    self.value(call)
                case ast.If(test, inside, otherwise) if otherwise:
                    with self.ir.if_else(self.value(test)) as branches:
                        for branch, lines in zip(branches, (inside, otherwise), strict=True):
                            with branch:
                                self.statements(lines)
                case ast.If(test, inside):
                    with self.ir.if_then(self.value(test)):
                        self.statements(inside)
                case ast.For(ast.Name(name), ast.Call(ast.Name(kind), limits), inside):
                    carried = self.carried_by(statement) if kind == "tight" else []
                    self.renew(carried)
                    back = self.loop(name, [INDEX(0), *map(self.value, limits)][-2:], inside)
                    self.renew(carried)
                    if kind in self.unrolling:
                        _set_unrolling(back, self.unrolling[kind])
                case ast.Break():
                    self.ir.branch(self.exits[-1])
                case ast.Return(ast.expr() as result):
                    self.ir.ret(self.value(result))
                case ast.Pass():
                    pass
                case _:
                    raise TypeError(f"not part of a kernel: {ast.unparse(statement)}")

    def carried_by(self, loop: ast.For) -> list[str]:
        """Return the lanes that the loop carries from turn to turn."""
        names = dict.fromkeys(_assigned_in(loop.body))
        slots = {name: self.slots[name] for name in names if name in self.slots}
        return [name for name, slot in slots.items() if slot.type.pointee == self.operations.lanes]

    def renew(self, names: list[str]) -> None:
        """Make each variable a new value in LLVM's eyes.

        LLVM gives registers to short-lived values first. A state that lives through the whole block
        would lose its own to a constant, and then each step would wait for memory.
        """
        if self.width == 1:  # a GPU's registers are plenty
            return
        for name in names:
            self.assign(name, self.operations.opaque(self.ir.load(self.slots[name])))

    def assign(self, name: str, value: Any) -> None:
        if self.assignments[name] == 1:
            self.fixed[name] = value
            return
        if name not in self.slots:
            self.slots[name] = self.entry.alloca(value.type)
        self.ir.store(value, self.slots[name])

    def loop(self, name: str, limits: list[Any], inside: list[ast.stmt]) -> Any:
        """Returns the branch back to its head."""
        before = self.ir.block
        head, body, after = (self.ir.append_basic_block() for _ in range(3))
        self.ir.branch(head)
        self.ir.position_at_end(head)
        counter = self.ir.phi(INDEX)
        counter.add_incoming(limits[0], before)
        self.ir.cbranch(self.ir.icmp_signed("<", counter, limits[1]), body, after)
        self.ir.position_at_end(body)
        self.assign(name, counter)
        self.exits.append(after)
        self.statements(inside)
        self.exits.pop()
        counter.add_incoming(self.ir.add(counter, INDEX(1), flags=["nsw"]), self.ir.block)
        back = self.ir.branch(head)
        self.ir.position_at_end(after)
        return back

    def call_routine(self, name: str, arguments: list[ast.expr]) -> Any:
        function = _routine(self.ir.module, name, self.width)
        values = []
        for value, expected in zip(map(self.value, arguments), function.args, strict=True):
            if expected.type == self.operations.lanes:
                value = self.operations.spread(value)
            elif expected.type == self.operations.singles:
                value = self.operations.single(value)
            values.append(value)
        return self.ir.call(function, values)

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(int() as number):
                return INDEX(number)
            case ast.Constant(float() as number):
                return FLOAT(number)
            case ast.Name(name):
                return self.fixed[name] if name in self.fixed else self.ir.load(self.slots[name])
            case ast.Call(ast.Name("private"), [ast.Constant(int() as size)]):
                array = self.entry.alloca(ir.ArrayType(FLOAT, size))
                return self.entry.gep(array, [INDEX(0), INDEX(0)])
            case ast.Call(ast.Name(name), arguments) if name in _routines():
                return self.call_routine(name, arguments)
            case ast.Call(ast.Name(name), arguments):
                return self.operations.call(name, *map(self.value, arguments))
            case ast.BinOp(left, op, right):
                x = self.value(left)
                y = self.value(right)
                if x.type == INDEX:
                    return getattr(self.ir, _INDEXING[type(op)])(x, y)
                return self.operations.call(_OPERATIONS[type(op)], x, y)
            case ast.UnaryOp(ast.USub(), operand):
                constant = self.value(operand)
                return constant.type(-constant.constant)
            case ast.UnaryOp(ast.Not(), operand):
                return self.ir.not_(self.value(operand))
            case ast.BoolOp(ast.Or(), tests):
                return reduce(self.ir.or_, map(self.value, tests))
            case ast.IfExp(test, chosen, other):
                return self.ir.select(*map(self.value, (test, chosen, other)))
            case ast.Compare(left, [op], [right]):
                x = self.value(left)
                y = self.value(right)
                if any(isinstance(side.type, ir.VectorType) for side in (x, y)):
                    return self.operations.call(_OPERATIONS[type(op)], x, y)
                compare = self.ir.icmp_signed if x.type == INDEX else self.ir.fcmp_ordered
                return compare(_SIGNS[type(op)], x, y)
        raise TypeError(f"not part of a kernel: {ast.unparse(node)}")
