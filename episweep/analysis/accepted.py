"""The accepted set of a region, visited one shard at a time."""

import ast
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from episweep.errors import InputError, suggest
from episweep.kernels.numeric.evaluate import Namespace
from episweep.kernels.numeric.reproduction import WithReproduction
from episweep.storage.layout import BEST_ERROR, RegionLayout
from episweep.storage.reader import Cube, Reader
from episweep.storage.shards import Shards
from episweep.study.arrays import Floats
from episweep.study.evaluation import evaluate
from episweep.study.expressions import names_in
from episweep.study.lattice import SAMPLE, box_shape
from episweep.study.schema import Study, require_data
from episweep.study.stochastic import RUN
from episweep.study.thresholds import as_stored, just_above

T = TypeVar("T")


def quantities(study: Study) -> list[str]:
    """What can be asked of a point. The state and observables are those at the horizon."""
    model = study.model
    names = ["projected", *model.outcomes, *model.observe, *model.names, *model.derived]
    names += [name for name in study.columns if name.isidentifier()]
    names += [RUN] if study.epidemics else []
    return list(dict.fromkeys(["error", *names]))


def check_quantity(study: Study, name: str) -> None:
    if not _cells_in(study, name):
        study.model.check_single(name, quantities(study), "outcome")
    try:
        used = names_in(_parse(study, name))
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
    if "error" in used:
        require_data(study, "The outcome `error`")


def _parse(study: Study, text: str) -> ast.expr:
    days = [name for name, outcome in study.model.outcomes.items() if outcome.kind.endswith("_day")]
    # Python would take `R[2024-10-06]` for a subtraction, and cannot read `risk[65+]`.
    aliases = {f"_cell_{i}": cell for i, cell in enumerate(_cells_in(study, text))}
    for alias, cell in aliases.items():
        text = re.sub(rf"\b{re.escape(cell)}", alias, text)
    tree = study.model.shapes.parse(
        text, [*quantities(study), *aliases], study.start, days, fits=()
    )
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = aliases.get(node.id, node.id)
    return tree


def _cells_in(study: Study, text: str) -> list[str]:
    """The values of walks and of parameters with strata that `text` names as their columns do."""
    found = []
    for cell, name in re.findall(r"((\w+)\[[^]]*\])", text):
        known = study.cells.get(name, ())
        if cell in known:
            found.append(cell)
        elif name in study.walks:
            raise InputError(
                f"{name} has no value {cell}. Each is named by the first day that it holds. "
                f"{suggest(cell, known)}"
            )
    return found


def _in_stored_precision(tree: ast.expr, layout: RegionLayout) -> ast.expr:
    """Round both sides of each comparison with a float32 array, as xarray would."""
    model = layout.study.model
    rounded = model.depending_on([n for n, x in layout.arrays.items() if x.dtype == "float32"])
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare) and names_in(node) & rounded:
            node.left, *node.comparators = map(_to_float32, [node.left, *node.comparators])
    return tree


def _to_float32(node: ast.expr) -> ast.expr:
    return ast.Call(ast.Name("float32"), [node], [])


def check_condition(study: Study, where: str | None) -> None:
    try:
        used = names_in_condition(study, where)
    except ValueError as error:
        raise InputError(f"where: {error}") from None
    if "error" in used:
        require_data(study, "A condition on `error`")


def names_in_condition(study: Study, where: str | None) -> set[str]:
    return names_in(_parse(study, where or "1"))


def split_condition(study: Study, where: str | None) -> tuple[list[ast.expr], list[ast.expr]]:
    """Its parts between `and`: those that choose parameters, and those on what happens."""
    model = study.model
    chosen = {*model.constants, *study.columns, RUN, "R0"} - {*model.outcomes, *model.observe}
    waiting, parts = [_parse(study, where)] if where else [], []
    while waiting:
        tree = waiting.pop()
        if isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.And):
            waiting += tree.values
        else:
            parts.append(tree)
    given = [tree for tree in parts if names_in(tree) <= chosen]
    return given, [tree for tree in parts if tree not in given]


def condition_at(values: Mapping[str, float], where: str | None = None) -> str:
    """The condition that some parameters have exactly these values, and that `where` holds."""
    tests = [f"{name} == {float(value)!r}" for name, value in values.items()]
    return " and ".join([*tests, f"({where or 1})"])


def holds(study: Study, where: str | None, end: Namespace) -> Any:
    """Whether the condition holds at points that were run to the horizon again."""
    return evaluate(_parse(study, where or "1"), end) != 0


class Points:
    """Some points of one shard. Stored values are read only if they are asked for."""

    def __init__(self, shards: Shards, shard: int, row: Floats, epsilon: float) -> None:
        self.shards, self.shard, self._row = shards, shard, row
        layout = self.layout = shards.layout
        self.box = layout.sharding.box(shard)
        self._order = layout.arrays["error"].order
        self._errors = shards.read("error", shard, row).transpose(self._order).reshape(-1)
        self._chosen = np.flatnonzero(self._errors < as_stored(epsilon, self._errors.dtype.name))
        self._stored: dict[str, NDArray[Any]] = {}

    def keep(self, which: NDArray[Any]) -> None:
        self._chosen = self._chosen[which]

    def __len__(self) -> int:
        return len(self._chosen)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    @cached_property
    def _names(self) -> set[str]:
        lattice = self.layout.lattice
        return {*self.layout.arrays, *lattice.swept, *lattice.fixed, *self._given, "t"}

    @cached_property
    def _sampled(self) -> dict[str, Floats]:
        return self.layout.lattice.crossed({SAMPLE: self.box[-1]})

    @cached_property
    def _given(self) -> dict[str, Any]:
        given = self.layout.study.given(self.layout.region)
        return given | {"N": np.asarray(given["N"])}

    def place(self, dim: str) -> NDArray[np.intp]:
        """Each point's position along a dimension of the whole lattice."""
        axis = list(self.layout.lattice.dims).index(dim)
        return np.asarray(self._place(axis) + self.box[axis].start)

    def _place(self, axis: int) -> NDArray[np.intp]:
        """Each point's position along an axis, within the shard."""
        lengths = [box_shape(self.box)[i] for i in self._order]
        at = self._order.index(axis)
        return self._chosen // math.prod(lengths[at + 1 :]) % lengths[at]

    def __getitem__(self, name: str) -> Any:
        lattice = self.layout.lattice
        if name == "error":
            return self._errors[self._chosen].astype(float)
        if name in lattice.axes:
            return lattice.axes[name][self.place(name)]
        if name in lattice.drawn:
            samples = self.box[-1]
            if len(self) < samples.stop - samples.start:
                return lattice.drawn[name].at(self.place(SAMPLE))
            return lattice.drawn[name].over(samples)[self.place(SAMPLE) - samples.start]
        if name in lattice.swept:  # a value of a walk or a pool
            return self._sampled[name][self.place(SAMPLE) - self.box[-1].start]
        if name in self.layout.arrays:
            if name not in self._stored:
                strata = self.layout.study.model.shapes.shape(name)
                stored = self.shards.read(name, self.shard, self._row)
                self._stored[name] = stored.reshape(-1, *strata)
            return self._stored[name][self._chosen % len(self._stored[name])].astype(float)
        if name in self._given:
            return self._given[name]
        return np.asarray(self.layout.study.horizon if name == "t" else lattice.fixed[name], float)

    def values(self, expression: str) -> Floats:
        """Any quantity, or expression of them, at these points."""
        return self.evaluate(_parse(self.layout.study, expression))

    def evaluate(self, tree: ast.expr) -> Floats:
        study, tree = self.layout.study, _in_stored_precision(tree, self.layout)
        names = WithReproduction(study.model, self, projected=study.projected)
        return np.broadcast_to(evaluate(tree, names), len(self))

    @property
    def indices(self) -> NDArray[np.int64]:
        """Each point's flat index in the lattice."""
        total = np.zeros(len(self), dtype=np.int64)
        for axis, length in enumerate(self.layout.lattice.shape):
            total = total * length + self._place(axis) + self.box[axis].start
        return total

    def columns(self, names: Iterable[str]) -> Floats:
        """A row of lattice indices, then one for each of `names`."""
        return np.stack([self.indices.astype(float), *map(self.values, names)])

    def dense(self) -> NDArray[Any]:
        """The shard's errors over the lattice's axes, +inf at every other point."""
        errors = self._errors
        if len(self) < len(errors):
            errors = np.full_like(errors, np.inf)
            errors[self._chosen] = self._errors[self._chosen]
        return self._over_dims(errors)

    def dense_values(self, expression: str) -> Floats:
        """Any quantity over the lattice's dimensions, NaN at every other point."""
        values = np.full(len(self._errors), np.nan)
        values[self._chosen] = self.values(expression)
        return self._over_dims(values)

    def _over_dims(self, flat: NDArray[Any]) -> NDArray[Any]:
        stored = flat.reshape([box_shape(self.box)[i] for i in self._order])
        return stored.transpose(np.argsort(self._order).tolist())


@dataclass(frozen=True, eq=False)
class Accepted:
    """The points of a region with an error below `epsilon` for which `where` holds."""

    reader: Reader
    cube: Cube
    epsilon: float = math.inf
    where: str | None = None

    def below(self, epsilon: float) -> "Accepted":
        return replace(self, epsilon=epsilon)

    @property
    def shards(self) -> list[int]:
        """Only these can hold a point of the set: the index rules out the others unread."""
        limit = as_stored(self.epsilon, self.cube.study.precision)
        return np.flatnonzero(self.cube.index[:, BEST_ERROR] < float(limit)).tolist()

    def visit(self, function: Callable[..., T], *arguments: Any) -> Iterator[T]:
        """`function(points, *arguments)` for each of `shards`, in order."""
        return self.visit_each(function, ((shard, arguments) for shard in self.shards))

    def visit_each(
        self, function: Callable[..., T], calls: Iterable[tuple[int, tuple[Any, ...]]]
    ) -> Iterator[T]:
        """As `visit`, with its own arguments for each of some shards."""
        shards, index = self.cube.shards, self.cube.index
        visits = (
            (shards, shard, index[shard], self.epsilon, self.where, function, arguments)
            for shard, arguments in calls
        )
        return self.reader.map(_visit, visits)

    def sample(self, size: int | None, *names: str) -> tuple[NDArray[np.int64], list[Floats], int]:
        """Up to `size` points, drawn evenly with a fixed seed.

        Returns their lattice indices, each of `names` there, and the size of the whole set.
        """
        ends = np.cumsum([0, *self.visit(len)])
        total = int(ends[-1])
        if size is None or total <= size:
            ranks = np.arange(total)
        else:
            ranks = np.sort(np.random.default_rng(0).choice(total, size, replace=False))
        cuts = np.searchsorted(ranks, ends)
        calls = (
            (shard, (ranks[cuts[i] : cuts[i + 1]] - ends[i], names))
            for i, shard in enumerate(self.shards)
            if cuts[i] < cuts[i + 1]
        )
        table = np.hstack([np.empty((1 + len(names), 0)), *self.visit_each(_pick, calls)])
        return table[0].astype(np.int64), list(table[1:]), total

    def top(self, count: int, *names: str) -> Floats:
        """Rows of lattice index, error and `names` for the best points; ties in axis order."""
        chosen = self
        if self.where is None and count <= len(self.cube.index):
            # Each of so many shards has a point this good, so no worse point is needed.
            bound = np.partition(self.cube.index[:, BEST_ERROR], count - 1)[count - 1]
            chosen = self.below(min(self.epsilon, just_above(bound, self.cube.study.precision)))
        best = np.empty((2 + len(names), 0))
        for found in chosen.visit(top_of_shard, count, names):
            best = np.hstack([best, found])
            best = best[:, np.lexsort(best[:2])[:count]]
        if self.where and not best.size and self.epsilon > self.cube.ceiling:
            raise self.cube.beyond(f"the best point at which `{self.where}` holds")
        return best.T


def _visit(
    shards: Shards,
    shard: int,
    row: Floats,
    epsilon: float,
    where: str | None,
    function: Callable[..., T],
    arguments: tuple[Any, ...],
) -> T:
    points = Points(shards, shard, row, epsilon)
    if where:
        points.keep(points.values(where) != 0)
    return function(points, *arguments)


def _pick(points: Points, ranks: NDArray[np.int64], names: Iterable[str]) -> Floats:
    points.keep(ranks)
    return points.columns(names)


def top_of_shard(points: Points, count: int, names: Iterable[str]) -> Floats:
    if len(points) > count:
        errors = points["error"]
        points.keep(errors <= np.partition(errors, count - 1)[count - 1])
    return _pick(points, np.lexsort((points.indices, points["error"]))[:count], ["error", *names])
