"""Which dimensions each name and expression of a model has, and what their cells are called.

Values broadcast by the names of their dimensions. A square matrix has its stratum twice: the rows
are `age`, and the columns `age'`.
"""

import ast
import datetime as dt
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Literal

from episweep.core import limits
from episweep.core.errors import brief, listing, suggest
from episweep.study.model.expressions import names_in, parse

Dims = tuple[str, ...]
Picks = tuple[tuple[str, int], ...]  # a dimension, and a position along it
COLUMN = "'"


def base_of(cell: str) -> str:
    """`R` for `R[old,full]`."""
    return cell.partition("[")[0]


def dimensions(strata: Sequence[str]) -> Dims:
    """Return the dimensions of a name that is declared with these strata."""
    dims = []
    for position, stratum in enumerate(strata):
        repeats = strata[:position].count(stratum)
        dims.append(stratum + COLUMN * repeats)
    return tuple(dims)


def describe(dims: Iterable[str]) -> str:
    return f"[{', '.join(x.rstrip(COLUMN) for x in dims)}]"


class Across(ast.expr):
    """An operation along dimensions, which takes the place of `X[…]`, `sum` or `@` in a tree.

    `align` only lays its argument out for broadcasting. `detail` is the picks of a `pick`, and the
    dimensions of the matrix and the vector that a `mix` sums over.
    """

    _fields = ("args",)
    op: Literal["align", "pick", "sum", "mix"]
    args: list[ast.expr]
    given: list[Dims]
    dims: Dims
    detail: Any


@dataclass(frozen=True)
class End:
    """Where a transition or an event begins or ends: a compartment, or some of its strata."""

    name: str
    picks: Picks
    dims: Dims  # those that are left


class Shapes:
    def __init__(
        self,
        strata: Mapping[str, Sequence[str]],
        declared: Mapping[str, Sequence[str]],
        formulas: Mapping[str, str],
    ) -> None:
        self.strata = strata
        self._formulas = formulas
        self._dims = {name: dimensions(written) for name, written in declared.items()}
        self._names = frozenset([*declared, *formulas, "N", "t"])
        self._trees: dict[str, tuple[ast.expr, Dims]] = {}
        self._used: dict[str, set[str]] = {}
        self._cells: dict[str, dict[str, tuple[str, ...]]] = {}

    def labels(self, dim: str) -> Sequence[str]:
        return self.strata[dim.rstrip(COLUMN)]

    def sizes(self, dims: Iterable[str]) -> tuple[int, ...]:
        return tuple(len(self.labels(dim)) for dim in dims)

    def dims(self, name: str) -> Dims:
        if name not in self._dims and name in self._formulas:
            for formula in [*self.behind(name, self._dims.__contains__), name]:
                self._dims[formula] = self.dims_of(self._formulas[formula])
        return self._dims.get(name, ())

    def behind(self, name: str, known: Callable[[str], bool]) -> list[str]:
        """Return the formulas, not yet `known`, that `name` rests on, each after those that it
        uses.

        Working them out in this order keeps a long chain of `let` names off Python's stack.
        """
        needed = set()
        left = [name]
        while left:
            new = [x for x in self._uses(left.pop()) if x not in needed and not known(x)]
            needed.update(new)
            left += new
        if not needed:
            return []
        needed.discard(name)
        return [formula for formula in self._formulas if formula in needed]

    def _uses(self, name: str) -> set[str]:
        if name not in self._used:
            tree = parse(self._formulas.get(name, "0"), self._names, strata=True)
            self._used[name] = names_in(tree) & self._formulas.keys()
        return self._used[name]

    def dims_of(self, text: str) -> Dims:
        return self._resolved(text)[1]

    def shape(self, name: str) -> tuple[int, ...]:
        return self.sizes(self.dims(name))

    def cells(self, name: str) -> dict[str, tuple[str, ...]]:
        """Return the labels of each of a name's values, by column. The last label runs fastest."""
        if name not in self._cells:
            cells = {}
            for labels in product(*map(self.labels, self.dims(name))):
                column = f"{name}[{','.join(labels)}]" if labels else name
                cells[column] = labels
            self._cells[name] = cells
        return self._cells[name]

    def flat(self, names: Iterable[str]) -> list[str]:
        return [cell for name in names for cell in self.cells(name)]

    def labels_of(self, cell: str) -> dict[str, str]:
        """Return a cell's label along each dimension."""
        name = base_of(cell)
        return dict(zip(self.dims(name), self.cells(name).get(cell, ()), strict=False))

    def at_cell(self, text: str, cell: str) -> str:
        """Return the expression of what `text` is in the stratum of `cell`."""
        labels = self.labels_of(cell)
        dims = self.dims_of(text)
        check_fits(dims, labels, base_of(cell))
        if not dims:
            return text
        picks = ", ".join(repr(labels[dim]) for dim in dims)
        return f"({text})[{picks}]"

    def tree(self, text: str) -> ast.expr:
        return self._resolved(text)[0]

    def _resolved(self, text: str) -> tuple[ast.expr, Dims]:
        if text not in self._trees:
            self._trees[text] = self._resolve(parse(self._quoted(text), self._names, strata=True))
        return self._trees[text]

    def parse(
        self,
        text: str,
        names: Collection[str] | None = None,
        start: dt.date | None = None,
        days: Collection[str] = (),
        fits: Collection[str] | None = None,
    ) -> ast.expr:
        """Parse as `expressions.parse` does, with strata. The dimensions must be in `fits`."""
        names = self._names if names is None else names
        tree, dims = self._resolve(parse(self._quoted(text), names, start, days, strata=True))
        if fits is not None:
            check_fits(dims, fits, example=(text, {dim: self.labels(dim)[0] for dim in dims}))
        return tree

    def aligned(self, text: str, dims: Dims, start: dt.date | None = None) -> ast.expr:
        """Return the tree of `text`, laid out to broadcast against `dims`."""
        tree, given = self._resolve(parse(text, self._names, start, strata=True))
        return _align(tree, given, dims)

    def end(self, text: str, compartments: Collection[str]) -> End:
        name = base_of(text).strip()
        if name not in compartments:
            raise ValueError(f"unknown name '{name}'. {suggest(name, compartments)}")
        tree = self.tree(text)
        if isinstance(tree, ast.Name):
            return End(name, (), self.dims(name))
        if isinstance(tree, Across) and tree.op == "pick" and isinstance(tree.args[0], ast.Name):
            return End(name, tree.detail, tree.dims)
        raise ValueError(f"{brief(text)} is no compartment. Write {name} or {name}[LABEL, …].")

    def _quoted(self, text: str) -> str:
        """Return a column's name, such as `R[30-34]`, as an expression."""
        name = base_of(text)
        labels = self.cells(name).get(text) if name != text and name in self._names else None
        return f"{name}[{', '.join(map(repr, labels))}]" if labels else text

    def check_size(self, dims: Dims) -> None:
        if math.prod(self.sizes(dims)) > limits.ARRAY_VALUES:
            raise ValueError(
                f"this has over {limits.ARRAY_VALUES:,} values, one for each {describe(dims)}. Use "
                "fewer labels, or add up one stratum at a time."
            )

    def _resolve(self, node: ast.expr) -> tuple[ast.expr, Dims]:
        match node:
            case ast.Name(id=name):
                return node, self.dims(name)
            case ast.Subscript(value, ast.Tuple(items)):
                return self._pick(value, items)
            case ast.Subscript(value, item):
                return self._pick(value, [item])
            case ast.Call(ast.Name(id="sum"), [value, *over]):
                return self._sum(value, [ast.unparse(x) for x in over])
            case ast.BinOp(left, ast.MatMult(), right):
                return self._mix(left, right)
        children = [
            x
            for x in ast.iter_child_nodes(node)
            if isinstance(x, ast.expr) and x is not getattr(node, "func", None)
        ]
        resolved = [self._resolve(child) for child in children]
        widest = sorted((given for _, given in resolved), key=len, reverse=True)
        dims = tuple(dict.fromkeys(dim for given in widest for dim in given))
        self.check_size(dims)
        new = {id(old): _align(*pair, dims) for old, pair in zip(children, resolved, strict=True)}
        for field, value in ast.iter_fields(node):
            if isinstance(value, list):
                setattr(node, field, [new.get(id(item), item) for item in value])
            else:
                setattr(node, field, new.get(id(value), value))
        return node, dims

    def _pick(self, value: ast.expr, items: Sequence[ast.expr]) -> tuple[ast.expr, Dims]:
        what = brief(ast.unparse(value))
        tree, dims = self._resolve(value)
        labels = [str(x.value) if isinstance(x, ast.Constant) else ast.unparse(x) for x in items]
        if len(labels) > len(dims):
            has = f"only the strata {describe(dims)}" if dims else "no strata"
            raise ValueError(f"{what} has {has}. Give at most one label for each.")
        in_order = len(labels) == len(dims) and all(
            label in self.labels(dim) for label, dim in zip(labels, dims, strict=True)
        )
        picks: dict[str, int] = {}
        for label in labels:
            free = [dim for dim in dims if dim not in picks]
            owners = [dim for dim in free if label in self.labels(dim)]
            if not owners:
                known = [x for dim in free for x in self.labels(dim)]
                raise ValueError(f"{what} has no label '{label}' left. {suggest(label, known)}")
            if not in_order and len({dim.rstrip(COLUMN) for dim in owners}) > 1:
                raise ValueError(
                    f"'{label}' is a label of {listing(owners)}. Rename one, or give {what} a "
                    "label for each of its strata, in order."
                )
            picks[owners[0]] = self.labels(owners[0]).index(label)
        left = tuple(dim for dim in dims if dim not in picks)
        return _across("pick", [(tree, dims)], left, tuple(picks.items())), left

    def _sum(self, value: ast.expr, over: Sequence[str]) -> tuple[ast.expr, Dims]:
        what = brief(ast.unparse(value))
        tree, dims = self._resolve(value)
        if not dims:
            raise ValueError(f"{what} has no strata to add up. Remove `sum`, or write a + b.")
        for dim in over:
            if dim not in dims:
                raise ValueError(f"{what} has no stratum '{dim}'. It has {describe(dims)}.")
            if dim + COLUMN in dims:
                raise ValueError(f"{what} has {dim} twice. To add up each row, write M @ 1.")
        left = tuple(dim for dim in dims if over and dim not in over)
        return _across("sum", [(tree, dims)], left), left

    def _mix(self, left: ast.expr, right: ast.expr) -> tuple[ast.expr, Dims]:
        names = [brief(ast.unparse(side)) for side in (left, right)]
        matrix, rows = self._resolve(left)
        vector, given = self._resolve(right)
        columns = [dim for dim in rows if dim.endswith(COLUMN)] or rows[-1:]
        if len(columns) != 1 or any(dim.endswith(COLUMN) for dim in given):
            raise ValueError(
                f"{names[0]} @ {names[1]} needs one matrix on the left, and a vector on the right."
            )
        column = columns[0]
        over = columns[0].rstrip(COLUMN)
        if over not in given and given:
            raise ValueError(
                f"the columns of {names[0]} are {over}, but {names[1]} has {describe(given)}. In "
                "M @ x, x has the stratum that M declares last."
            )
        remaining = [dim for dim in rows if dim != column]
        remaining += [dim for dim in given if dim != over]
        dims = tuple(dict.fromkeys(remaining))
        self.check_size(dims)
        return _across("mix", [(matrix, rows), (vector, given)], dims, (column, over)), dims


def check_fits(
    dims: Dims,
    allowed: Collection[str],
    owner: str = "",
    example: tuple[str, Mapping[str, str]] | None = None,
) -> None:
    extra = [dim for dim in dims if dim not in allowed]
    if any(dim.endswith(COLUMN) for dim in extra):
        raise ValueError("this is a matrix. Apply it to a vector with @, not with *.")
    if extra:
        text, labels = example or ("X", {})
        text = text if text.isidentifier() else "X"
        chosen = ", ".join(f'"{labels.get(dim, "label")}"' for dim in extra)
        wanted = f"only {describe(allowed)}" if allowed else "only one"
        raise ValueError(
            f"this has a value for each {listing(extra)}, but {owner or 'it'} can have "
            f"{wanted}. Add them up with sum({text}, {', '.join(extra)}), or choose one with "
            f"{text}[{chosen}]."
        )


def _across(op: Any, args: Sequence[tuple[ast.expr, Dims]], dims: Dims, detail: Any = ()) -> Across:
    node = Across()
    node.args = [tree for tree, _ in args]
    node.op = op
    node.given = [given for _, given in args]
    node.dims = dims
    node.detail = detail
    return node


def _align(tree: ast.expr, given: Dims, dims: Dims) -> ast.expr:
    if given == dims or isinstance(tree, ast.Constant):
        return tree
    return _across("align", [(tree, given)], dims)
