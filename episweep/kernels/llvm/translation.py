"""Generated source as an LLVM function.

The source is a small part of Python: assignments, `for … in range`, `if`, `break`, arithmetic on
indices, and calls of `lanes.Operations`. A variable keeps the type of its first value. `rolled`
is a `range` that LLVM must not unroll.
"""

import ast
import math
from collections.abc import Mapping
from typing import Any

from llvmlite import ir

from episweep.kernels.llvm.lanes import FLOAT, INDEX, Operations
from episweep.study.syntax import syntax_tree

_INDEXING = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.FloorDiv: "sdiv", ast.Mod: "srem"}
_SIGNS = {ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}


def translate(source: str, name: str, arrays: Mapping[str, str], width: int) -> str:
    """LLVM's text for a function. `arrays` gives the precision of each argument that is no size."""
    (definition,) = syntax_tree(source).body
    assert isinstance(definition, ast.FunctionDef)
    names = [argument.arg for argument in definition.args.args]
    elements = {"float64": FLOAT, "float32": ir.FloatType()}
    kinds = [elements[arrays[n]].as_pointer() if n in arrays else INDEX for n in names]
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), kinds), name)
    function.attributes.add("nounwind")
    writer = _Writer(function, width, dict(zip(names, function.args, strict=True)))
    writer.statements(definition.body)
    writer.finish()
    return str(module)


def _keep_rolled(back: Any) -> None:
    module = back.module
    loop = ir.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = (loop, module.add_metadata(["llvm.loop.unroll.disable"]))
    back.set_metadata("llvm.loop", loop)


class _Writer:
    def __init__(self, function: Any, width: int, arguments: dict[str, Any]) -> None:
        self.entry = ir.IRBuilder(function.append_basic_block())  # holds the variables' slots
        self.first = function.append_basic_block()
        self.ir = ir.IRBuilder(self.first)
        self.operations = Operations(self.ir, width)
        self.fixed = {
            **arguments,
            "WIDTH": INDEX(width),
            "inf": FLOAT(math.inf),
            "nan": FLOAT(math.nan),
        }
        self.slots: dict[str, Any] = {}
        self.exits: list[Any] = []

    def finish(self) -> None:
        self.ir.ret_void()
        self.entry.branch(self.first)

    def statements(self, body: list[ast.stmt]) -> None:
        for statement in body:
            match statement:
                case ast.Assign([ast.Name(name)], value):
                    self.assign(name, self.value(value))
                case ast.Expr(call):
                    self.value(call)
                case ast.If(test, inside):
                    with self.ir.if_then(self.value(test)):
                        self.statements(inside)
                case ast.For(ast.Name(name), ast.Call(ast.Name(kind), limits), inside):
                    back = self.loop(name, [INDEX(0), *map(self.value, limits)][-2:], inside)
                    if kind == "rolled":
                        _keep_rolled(back)
                case ast.Break():
                    self.ir.branch(self.exits[-1])
                case ast.Pass():
                    pass
                case _:
                    raise TypeError(f"not part of a kernel: {ast.unparse(statement)}")

    def assign(self, name: str, value: Any) -> None:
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

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(int() as number):
                return INDEX(number)
            case ast.Constant(float() as number):
                return FLOAT(number)
            case ast.Name(name):
                return self.fixed[name] if name in self.fixed else self.ir.load(self.slots[name])
            case ast.Call(ast.Name(name), arguments):
                return self.operations.call(name, *map(self.value, arguments))
            case ast.BinOp(left, op, right):
                return getattr(self.ir, _INDEXING[type(op)])(self.value(left), self.value(right))
            case ast.UnaryOp(ast.USub(), operand):
                constant = self.value(operand)
                return constant.type(-constant.constant)
            case ast.UnaryOp(ast.Not(), operand):
                return self.ir.not_(self.value(operand))
            case ast.BoolOp(ast.Or(), [first, second]):
                return self.ir.or_(self.value(first), self.value(second))
            case ast.IfExp(test, chosen, other):
                return self.ir.select(*map(self.value, (test, chosen, other)))
            case ast.Compare(left, [op], [right]):
                x, y = self.value(left), self.value(right)
                compare = self.ir.icmp_signed if x.type == INDEX else self.ir.fcmp_ordered
                return compare(_SIGNS[type(op)], x, y)
        raise TypeError(f"not part of a kernel: {ast.unparse(node)}")
