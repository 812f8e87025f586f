"""Which dimensions each name and expression of a model has, and what their cells are called.

Values broadcast by the names of their dimensions. `across` says how a matrix names its own.
"""

import ast
import datetime as dt
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

from episweep.core.errors import brief, listing, suggest
from episweep.study.model.across import (
    COLUMN,
    PAIRS,
    Across,
    Dims,
    Resolved,
    aligned,
    describe,
    is_of_matrix,
    stratum_of,
)
from episweep.study.model.expressions import names_in, parse
from episweep.study.model.pairs import Pattern
from episweep.study.model.resolving import Resolver, on_pairs, pairs_among
from episweep.study.model.sparsity import vanishes

Picks = tuple[tuple[str, int], ...]  # a dimension, and a position along it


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
        sparse: Mapping[str, tuple[Pattern, Collection[str]]],
    ) -> None:
        """`sparse` has, by stratum, the pairs and the inputs that are sparse on them."""
        self.strata = strata
        self.patterns = {stratum: pattern for stratum, (pattern, _) in sparse.items()}
        self._formulas = formulas
        self._written = {name: dimensions(written) for name, written in declared.items()}
        self._dims = dict(self._written)
        for stratum, (_, inputs) in sparse.items():
            self._dims |= {name: on_pairs(self._dims[name], stratum) for name in inputs}
        self._names = frozenset([*declared, *formulas, "N", "t"])
        self._trees: dict[str, Resolved] = {}
        self._used: dict[str, set[str]] = {}
        self._cells: dict[str, dict[str, tuple[str, ...]]] = {}
        self._at_cells: dict[object, dict[str, str]] = {}
        self._positions: dict[str, dict[str, int]] = {}
        self._resolver = Resolver(self)

    def labels(self, dim: str) -> Sequence[str]:
        labels = self.strata[stratum_of(dim)]
        if not dim.endswith(PAIRS):
            return labels
        pattern = self.patterns[stratum_of(dim)]
        pairs = zip(pattern.rows.tolist(), pattern.columns.tolist(), strict=True)
        return [f"{labels[row]},{labels[column]}" for row, column in pairs]

    def positions(self, dim: str) -> Mapping[str, int]:
        if dim not in self._positions:
            self._positions[dim] = {label: at for at, label in enumerate(self.labels(dim))}
        return self._positions[dim]

    def sizes(self, dims: Iterable[str]) -> tuple[int, ...]:
        sizes = []
        for dim in dims:
            members = self.patterns if dim.endswith(PAIRS) else self.strata
            sizes.append(len(members[stratum_of(dim)]))
        return tuple(sizes)

    def written(self, name: str) -> Dims:
        """Return an input's dimensions as they are declared, even if it is sparse."""
        return self._written[name]

    def is_sparse(self, name: str) -> bool:
        return pairs_among(self.dims(name)) is not None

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

    def at_cells(self, formulas: tuple[tuple[str, str], ...]) -> Mapping[str, str]:
        """Return what each name's formula is in each of that name's strata."""
        if formulas not in self._at_cells:
            self._at_cells[formulas] = {
                cell: self._at_cell(text, cell)
                for name, text in formulas
                for cell in self.cells(name)
            }
        return self._at_cells[formulas]

    def _at_cell(self, text: str, cell: str) -> str:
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

    def _resolved(self, text: str) -> Resolved:
        if text not in self._trees:
            self._trees[text] = self._resolver.resolve(
                parse(self._quoted(text), self._names, strata=True)
            )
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
        tree, dims = self._resolver.resolve(
            parse(self._quoted(text), names, start, days, strata=True)
        )
        if fits is not None:
            check_fits(dims, fits, example=(text, self._first_labels(dims)))
        return tree

    def _first_labels(self, dims: Dims) -> dict[str, str]:
        return {dim: self.strata[stratum_of(dim)][0] for dim in dims}

    def aligned(self, text: str, dims: Dims, start: dt.date | None = None) -> ast.expr:
        """Return the tree of `text`, laid out to broadcast against `dims`."""
        tree, given = self._resolver.resolve(parse(text, self._names, start, strata=True))
        return aligned(tree, given, dims)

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
        self._resolver.check_size(dims)

    def check_vanishes(self, tree: ast.expr, what: str) -> None:
        """Refuse an expression of sparse matrices that may not be 0 where they are."""
        if not vanishes(tree, self._vanishes):
            raise ValueError(
                f"{what} is not 0 at the pairs that are not listed. Multiply it by a matrix that "
                "is, such as (M > 0) for the matrix M."
            )

    def _vanishes(self, name: str) -> bool:
        if name in self._formulas:
            return vanishes(self.tree(self._formulas[name]), self._vanishes)
        return self.is_sparse(name)


def check_fits(
    dims: Dims,
    allowed: Collection[str],
    owner: str = "",
    example: tuple[str, Mapping[str, str]] | None = None,
) -> None:
    extra = [dim for dim in dims if dim not in allowed]
    if any(map(is_of_matrix, extra)):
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
