"""Reverse-mode differentiation of a kernel's source: the error's gradient, for each lane.

After a block of points has run forward, its statements run backward, and each hands its result's
adjoint on to its arguments. This differentiates the very steps that the solver took, so strata,
delays, events and split steps need no code of their own.

The way back needs values from the way there. Each turn of a loop pushes what cannot be worked out
again, such as the state, onto a *tape*, and the rest of that turn is recomputed (checkpointing, as
in Griewank and Walther, 2008). The adjoints of an array are kept in one named `d_` and its name.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

from episweep.kernels.codegen.derivatives import CHOOSING, RULES, SINGULAR, moving_arguments
from episweep.kernels.codegen.statements import (
    Address,
    Assign,
    Branch,
    Load,
    Loop,
    Statement,
    Write,
    every,
    names_in,
    parse,
)
from episweep.kernels.llvm.signature import GRADIENT_ARRAYS, GRADIENT_SIZES

_WRITTEN_ONCE = ("points", "history", "path")
_NOTHING = "spread(-0.0)"  # unlike 0.0, LLVM may drop this from a sum
_LINE = 8  # numbers in a cache line
Edges = dict[Hashable, list[Hashable]]


class Reversed(NamedTuple):
    source: str
    largest_push: int  # in values for each lane


class _Code(NamedTuple):
    forward: list[str]
    backward: list[str]


def with_gradient(source: str, rows: Sequence[int]) -> Reversed:
    """Return the sweep that also gives the gradient by the parameters that begin at these
    `rows`."""
    arguments, body = parse(source)
    (blocks,) = (x for x in body if isinstance(x, Loop) and x.over_blocks)
    reverser = _Reverser(blocks.body, rows)
    lines = [line for statement in body for line in reverser.write(statement).forward]
    header = f"def kernel({', '.join([*arguments, *GRADIENT_ARRAYS, *GRADIENT_SIZES])})"
    return Reversed("\n".join([*_nested(header, lines), ""]), reverser.largest_push)


def _nested(header: str, lines: list[str]) -> list[str]:
    return [f"{header}:", *(f"    {line}" for line in lines or ["pass"])]


def _reachable(starts: Iterable[Hashable], edges: Edges) -> set[Hashable]:
    reached = set(starts)
    stack = list(reached)
    while stack:
        new = set(edges.get(stack.pop(), ())) - reached
        reached |= new
        stack += new
    return reached


def _active(statements: list[Statement], rows: Sequence[int]) -> set[Hashable]:
    """Return the names and places that both depend on those parameters, and reach the error."""
    sources: Edges = defaultdict(list)
    users: Edges = defaultdict(list)
    for statement in every(statements):
        links: list[tuple[Hashable, Hashable]] = []
        match statement:
            case Assign(name, operation=operation, arguments=arguments) if operation:
                links = [(argument, name) for argument in moving_arguments(operation, arguments)]
            case Load(name, place):
                links = [(place, name)]
            case Write(place=place, value=value):
                links = [(value, place)]
        for source, user in links:
            sources[user].append(source)
            users[source].append(user)
    varied = _reachable((("points", row) for row in rows), users)
    return varied & _reachable([("errors", 0)], sources)


def _to_guard(statements: list[Statement]) -> set[Hashable]:
    """Return the values that a choice may pass over, and that may be infinite or NaN where it does.

    Their adjoint is then 0, and must stay so when it is multiplied by them.
    """
    plain = [x for x in every(statements) if isinstance(x, Assign) and x.operation and x.repeatable]
    sources: Edges = {x.name: list(x.arguments) for x in plain}
    users: Edges = defaultdict(list)
    for x in (x for x in plain if not x.overwrites):
        for argument in x.arguments:
            users[argument].append(x.name)
    branches = (name for x in plain if x.operation in CHOOSING for name in x.arguments[-2:])
    singular = {x.name for x in plain if x.operation in SINGULAR}
    # A constant such as 1 / t_I enters every rate. If that is infinite, the point is invalid.
    constants = {x.name for x in _definitions(statements)}
    return _reachable(branches, sources) & (singular | _reachable(singular - constants, users))


def _loads_that_last(statements: list[Statement]) -> set[str]:
    """Return the loads whose place is not written afterwards, so that the way back can repeat
    them."""
    names = set[str]()
    written = set[Address]()
    for outermost in reversed(statements):
        inside = list(every([outermost]))
        written |= {x.place for x in inside if isinstance(x, Write)}
        for load in (x for x in inside if isinstance(x, Load)):
            if load.place not in written or load.place[0] in _WRITTEN_ONCE:
                names.add(load.name)
    return names


class _Reverser:
    def __init__(self, one_block: list[Statement], rows: Sequence[int]) -> None:
        self._active = _active(one_block, rows)
        self._guarded = _to_guard(one_block)
        self._lasting = _loads_that_last(one_block)
        self.largest_push = 0

    def write(self, statement: Statement) -> _Code:
        match statement:
            case Assign(name, code):
                return _Code([f"{name} = {code}"], self._assign_backward(statement))
            case Load(name, (array, _), offset):
                gain = f"store(d_{array}, {offset}, add(load(d_{array}, {offset}), d_{name}))"
                return _Code([f"{name} = {statement.code}"], [gain] if name in self._active else [])
            case Write(how, (array, _), offset, value):
                return _Code(
                    [f"{how}({array}, {offset}, {value})"], self._store_backward(statement)
                )
            case Branch(test, body):
                forward, backward = self._taped(body)
                return _Code(
                    _nested(f"if {test}", forward), backward and _nested(f"if {test}", backward)
                )
            case Loop():
                return self._loop(statement)

    def _assign_backward(self, assign: Assign) -> list[str]:
        if assign.name not in self._active:
            return []
        adjoint = f"d_{assign.name}"
        lines = []
        gains = RULES[assign.operation](assign.name, adjoint, *assign.arguments)
        for argument, gain in zip(assign.arguments, gains, strict=True):
            if gain and argument in self._active:
                if assign.name in self._guarded and gain != adjoint:
                    gain = f"where(eq({adjoint}, 0.0), 0.0, {gain})"
                lines.append(f"d_{argument} = add(d_{argument}, {gain})")
        # The value that it held before has had no say in what came after.
        return [*lines, f"{adjoint} = {_NOTHING}"] if assign.overwrites else lines

    def _store_backward(self, store: Write) -> list[str]:
        if store.place not in self._active:
            return []
        where = f"d_{store.place[0]}, {store.offset}"
        value = store.value
        gain = [f"d_{value} = add(d_{value}, load({where}))"] if value in self._active else []
        return [*gain, f"store({where}, 0.0)"]

    def _loop(self, loop: Loop) -> _Code:
        header = f"for {loop.counter} in {loop.how}({loop.first}, {loop.stop})"
        if loop.over_blocks:
            return _Code(_nested(header, self._there_and_back(loop.body)), [])
        forward, backward = self._taped(loop.body)
        if loop.until:
            forward += _nested(f"if {loop.until}", ["break"])
        if backward:
            turn = f"back_{loop.counter}"
            counter = f"{loop.counter} = {loop.reached} - 1 - {turn}"
            turns = f"for {turn} in {loop.how}({loop.reached} - {loop.first})"
            backward = _nested(turns, [counter, *backward])
        return _Code(_nested(header, forward), backward)

    def _there_and_back(self, body: list[Statement]) -> list[str]:
        """Run one block of points forward and back.

        If the tape is too short, the caller learns how long it must be.
        """
        forward, backward = self._both_ways(body)
        longest = _nested("if top > whole(item(taped, 0))", ["put(taped, 0, top)"])
        return ["top = 0", *forward, *longest, *_nested("if top <= capacity", backward)]

    def _both_ways(self, body: list[Statement]) -> _Code:
        parts = [self.write(statement) for statement in body]
        forward = [line for part in parts for line in part.forward]
        backward = [line for part in reversed(parts) for line in part.backward]
        adjoints = [
            f"d_{x.name} = {_NOTHING}" for x in _definitions(body) if x.name in self._active
        ]
        return _Code(forward, adjoints + backward)

    def _taped(self, body: list[Statement]) -> _Code:
        """Differentiate the body of a loop or a branch, whose values are gone by the time of the
        way back."""
        forward, backward = self._both_ways(body)
        needed = names_in(" ".join(backward))
        taped = []
        recomputed = []
        for value in (x for x in reversed(_definitions(body)) if x.name in needed):
            if value.name in self._lasting or (isinstance(value, Assign) and value.repeatable):
                needed |= names_in(value.code)
                recomputed.append(f"{value.name} = {value.code}")
            else:
                taped.append(value)
        push, pop = self._push_and_pop(taped)
        return _Code(forward + push, pop + recomputed[::-1] + backward)

    def _push_and_pop(self, values: list[Assign | Load]) -> _Code:
        if not values:
            return _Code([], [])
        wide = [x for x in values if isinstance(x, Load) or x.kind == "lanes"]
        narrow = [x for x in values if isinstance(x, Assign) and x.kind != "lanes"]
        padded = -(-len(narrow) // _LINE) * _LINE
        size = f"({len(wide)} * WIDTH + {padded})"
        self.largest_push = max(self.largest_push, len(wide) + padded)

        push = ["spot = min(top, capacity)"]
        pop = [f"top = top - {size}"]
        for i, value in enumerate(wide):
            push.append(f"store(tape, spot + {i} * WIDTH, {value.name})")
            pop.append(f"{value.name} = load(tape, top + {i} * WIDTH)")
        for i, number in enumerate(narrow):
            offset = f"{len(wide)} * WIDTH + {i}"
            push.append(f"put(tape, spot + {offset}, {number.name})")
            item = f"item(tape, top + {offset})"
            pop.append(f"{number.name} = {f'whole({item})' if number.kind == 'index' else item}")
        return _Code([*push, f"top = top + {size}"], pop)


def _definitions(body: list[Statement]) -> list[Assign | Load]:
    return [x for x in body if isinstance(x, Load) or (isinstance(x, Assign) and not x.overwrites)]
