"""One fitted observable in a kernel: what is kept of each day, and the day's term of the loss."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from operator import add

import numpy as np

from episweep.kernels.codegen.series import SeriesLoop, SeriesVariable
from episweep.kernels.codegen.stepping import Running, Stepper
from episweep.kernels.codegen.variant import Variant
from episweep.kernels.codegen.writer import SourceWriter
from episweep.kernels.losses import distances
from episweep.kernels.losses.likelihoods import Noise
from episweep.kernels.losses.table import (
    HIGH,
    KEEP,
    LOW,
    SCALE,
    SHARE,
    SHARE_VARIANCE,
    TAKE,
    TRIALS,
    WEEKDAYS,
    WEIGHT,
    A,
    B,
    row_length,
)
from episweep.kernels.symbolic import algebra
from episweep.kernels.symbolic.counts import LARGEST, Extremes, all_of, is_count, is_mean
from episweep.kernels.symbolic.from_syntax import sized
from episweep.kernels.symbolic.graph import (
    ONE,
    ZERO,
    Node,
    NodeDims,
    apply,
    constant,
    postorder,
    rebuild,
    substitute,
    symbol,
)
from episweep.kernels.symbolic.solvers import State
from episweep.study.schema import Study
from episweep.study.weekdays import factor_names


class Path:
    """What all series keep of each day, in the array `path`."""

    def __init__(self) -> None:
        self.values = 0  # for each day
        self._starts: dict[tuple[Node, NodeDims], int] = {}

    def add(self, node: Node, loop: SeriesLoop) -> None:
        if (node, loop.dims) not in self._starts:
            self._starts[node, loop.dims] = self.values
            self.values += loop.count

    def slot(self, node: Node, loop: SeriesLoop) -> str:
        return f"(day * {self.values} + {self._starts[node, loop.dims]} + {loop.offset}) * WIDTH"


def series_loops(
    code: SourceWriter, study: Study, one_by_one: bool
) -> list[tuple[str, SeriesLoop]]:
    """Return a loop for each fitted observable; or with `one_by_one`, for each of its series."""
    shapes = study.model.shapes
    loops = []
    first = 0
    for name in study.fitted_observables:
        dims = sized(shapes.dims(name), shapes)
        for cell in algebra.cells(dims) if one_by_one else [{}]:
            loop = SeriesLoop(code, first, dims, tuple(cell.items()))
            loops.append((name, loop))
            first += loop.count
    return loops


class Observable:
    """The series of one observable. Its graphs are those of the current series of `loop`.

    It is `separable` if inner parameters enter only as a constant factor. It is then a `shape` over
    time, times that `factor`. It is `based` if the loss compares it less a running base, as
    `losses.targets.Target` describes: that turns totals into new counts.
    """

    def __init__(
        self,
        stepper: Stepper,
        study: Study,
        variant: Variant,
        name: str,
        loop: SeriesLoop,
        path: Path,
    ) -> None:
        self.code = stepper.code
        self.loop = loop
        self._path = path
        self._series = len(study.fitted)
        system = stepper.system
        inner = frozenset(variant.inner)
        self._row_length = row_length(study)
        self.cells = dict[str, int]()
        a, b, keep, take, trials = map(self._column, (A, B, KEEP, TAKE, TRIALS))
        observable = _without_inner_arrays(loop.of_current(system.observables[name]), inner)
        spread = _without_inner_arrays(loop.of_current(system.spreads.get(name, trials)), inner)
        share_variance = self._column(SHARE_VARIANCE) if study.nowcast else None
        loss = distances.definition(study.loss, name, spread, share_variance)
        reporting = self._reporting(study, name)
        width = dict(variant.censored).get(name)
        ends = [self._column(LOW), self._column(HIGH)] if width else []
        base = symbol(f"_base{loop.first}")
        self.moving = frozenset([*system.moving, "t", base.value, *loop.counters.values()])
        ranks = {
            **stepper.ranks,
            **dict.fromkeys([*self.moving, *self.cells], algebra.STATE),
            **dict.fromkeys(inner, algebra.INNER),
        }
        (model,) = algebra.group_products([observable], ranks)
        self.shape, self.factor = algebra.separate(model, self.moving, inner)
        self.separable = not self.shape.symbols & inner
        # The base follows the shape: once for all inner values if it can, and else for each.
        self.inner = inner if self.separable else inner | {base.value}
        self.sparse = name in variant.sparse
        is_averaged = study.loss.of_mean_level(name)
        self.based = name in variant.gapped or study.loss.of_new_counts(name) or is_averaged
        self._rebasing = (TAKE, WEIGHT) if is_averaged else (TAKE,)  # on days with these columns
        self.base = base.value
        self.next_base = keep * base + take * self.shape
        value = self.shape - base if self.based else self.shape
        self.mean = value if loss.of_means else None
        if loss.of_means:  # what is left below 0 by the check is a rounding error
            compared = apply("absolute", value) * apply("absolute", self.factor)
        else:
            compared = value * self.factor
        expected = compared * reporting
        term = loss.term(expected, a, b)
        if width and isinstance(loss, Noise):
            term = loss.censored_term(term, expected, ends[0], ends[1], width)
        (self.term,) = algebra.group_products([term], ranks)
        roots = [self.term]
        if not self.separable:  # then its sign must be checked for each inner value and day
            sound = all_of([is_count(self.shape), *([is_mean(value)] if loss.of_means else [])])
            self.term = apply("where", sound, self.term, np.inf)
            roots = [self.term, self.next_base] if self.based else [self.term]
        self.in_path = self._outer_parts(roots)
        self.work = sum(1 for _ in postorder([self.term], done=self.in_path.__contains__))
        for node in self.in_path:
            path.add(node, loop)

    def _column(self, column: int) -> Node:
        name = f"_{column}_{self.loop.first}"
        self.cells[name] = column
        return symbol(name)

    def _reporting(self, study: Study, name: str) -> Node:
        """Return the factor by which a day's report is expected to differ from the model's
        value."""
        share = self._column(SHARE) if study.nowcast or study.loss.of_mean_level(name) else ONE
        if not study.loss.by_weekday(name):
            return share
        factors = list(map(symbol, factor_names(name, study.start)))
        covered = map(Node.__mul__, map(self._column, WEEKDAYS), factors)
        return share * reduce(add, covered) * (constant(7) / reduce(add, factors))

    def cell(self, column: int, day: str = "day") -> str:
        row = f"{day} * {self._series} + {self.loop.first} + {self.loop.offset}"
        return f"item(table, ({row}) * {self._row_length} + {column})"

    def _outer_parts(self, roots: list[Node]) -> list[Node]:
        """Return the largest parts of `roots` that move with time and need no inner parameter."""
        users = postorder(roots, done=lambda node: not node.symbols & self.inner)
        parts = dict.fromkeys([*roots, *(arg for node in users for arg in node.args)])
        return [n for n in parts if n.symbols & self.moving and not n.symbols & self.inner]

    @contextmanager
    def _on_days_with(self, *columns: int) -> Iterator[None]:
        """Open a block that runs on the days on which one of these columns is not 0; with none,
        on every day."""
        tests = [f"{self.cell(column)} != 0.0" for column in columns]
        with self.code.block(f"if {' or '.join(tests)}") if tests else self.code.scope():
            self.code.bind({n: self.cell(c) for n, c in self.cells.items()})
            if self.based:
                self.code.bind({self.base: self._base.current})
            yield

    def begin(self) -> None:
        followed = dict.fromkeys(filter(None, [self.shape, self.mean]) if self.separable else ())
        self._extremes = {
            node: (Running(self.code, "lower", LARGEST), Running(self.code, "higher", -LARGEST))
            for node in followed
        }
        self._reset_base()

    def _reset_base(self) -> None:
        if self.based:
            self._base = self.loop.zeros()

    def record(self) -> None:
        with self.loop.each():
            self._record_one()

    def _record_one(self) -> None:
        code = self.code
        with self._on_days_with(*([WEIGHT] if self.separable else [WEIGHT, TAKE])):
            for node in self.in_path:
                code.line(f"store(path, {self._path.slot(node, self.loop)}, {code.value(node)})")
            for node, extremes in self._extremes.items():
                for extreme in extremes:
                    extreme.update([node])
        if self.based and self.separable:
            with self._on_days_with(*self._rebasing):
                self._base.set(code.value(self.next_base))

    def extremes(self) -> list[Extremes]:
        """Return its extremes on the scored days.

        A series that is not separable checks itself, term by term.
        """
        extremes = []
        for node, (low, high) in self._extremes.items():
            is_shape = node is self.shape
            of_mean = node is self.mean
            extremes.append(Extremes(low.result(), high.result(), self.factor, is_shape, of_mean))
        return extremes

    def begin_sum(self) -> SeriesVariable:
        if not self.separable:
            self._reset_base()
        return self.loop.zeros()

    def accumulate(self, totals: Mapping[SeriesVariable, State], from_first: bool) -> None:
        """Add the day's term to each total, with the inner parameters that it is given."""
        with self.loop.each():
            with self._on_days_with(*([] if from_first and not self.sparse else [WEIGHT])):
                term = self._recalled(self.term)
                for total, inner in totals.items():
                    value = self.code.value(substitute([term], inner)[0])
                    total.set(f"add({total.current}, {value})")
            if self.based and not self.separable:
                with self._on_days_with(*self._rebasing):
                    (inner,) = totals.values()
                    (base,) = substitute([self._recalled(self.next_base)], inner)
                    self._base.set(self.code.value(base))

    def scaled(self, sums: SeriesVariable, day: str) -> Node:
        """Add up the series' sums, each times its scale for a window that ends on `day`."""
        code = self.code
        scale = self.cell(SCALE, day)
        if not self.loop.dims:
            return code.read(sums.current) * code.read(scale)
        total = code.variable(ZERO)
        with self.loop.each():
            code.line(f"{total} = fused({sums.current}, {scale}, {total})")
        return code.read(total)

    def _recalled(self, root: Node) -> Node:
        """`root` with its kept parts read back from `path`."""
        names = {node: f"_kept{self.loop.first}_{i}" for i, node in enumerate(self.in_path)}
        self.code.bind(
            {name: f"load(path, {self._path.slot(n, self.loop)})" for n, name in names.items()}
        )
        return _replace(root, {node: symbol(name) for node, name in names.items()})


def _without_inner_arrays(node: Node, inner: frozenset[str]) -> Node:
    """Only single values are kept in `path`, so an inner parameter must meet no array."""
    if not any(part.dims for part in postorder([node])):
        return node
    return algebra.unrolled(node, {}, lambda part: bool(part.symbols & inner))


def _replace(root: Node, parts: Mapping[Node, Node]) -> Node:
    new = dict(parts)
    for node in postorder([root], done=parts.__contains__):
        new[node] = rebuild(node, (new[arg] for arg in node.args))
    return new[root]
