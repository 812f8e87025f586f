"""One fitted series in a kernel: what is kept of each day, and the day's term of the loss."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from operator import add

import numpy as np

from episweep.kernels.codegen.stepping import Running, Stepper
from episweep.kernels.codegen.variant import Variant
from episweep.kernels.losses import distances
from episweep.kernels.losses.likelihoods import Noise
from episweep.kernels.losses.table import (
    HIGH,
    KEEP,
    LOW,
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
from episweep.kernels.symbolic.counts import Extremes, all_of, is_count, is_mean
from episweep.kernels.symbolic.graph import (
    ONE,
    ZERO,
    Node,
    apply,
    constant,
    postorder,
    rebuild,
    substitute,
    symbol,
)
from episweep.study.schema import Study
from episweep.study.weekdays import factor_names


class Observable:
    """One fitted series. It is `separable` if inner parameters enter only as a constant factor.

    It is then a `shape` over time, times that `factor`. It is `based` if the loss compares it less
    a running base, as `losses.targets.Target` describes: that turns totals into new counts.
    """

    def __init__(
        self, stepper: Stepper, study: Study, variant: Variant, index: int, path: list[Node]
    ) -> None:
        """Set up the series.

        `path` lists what all series keep of a day, and this one adds to it.
        """
        self.code = stepper.code
        self.index = index
        self._path = path
        self._series = len(study.fitted)
        name = list(study.fitted)[index]
        system = stepper.system
        inner = frozenset(variant.inner)
        self._row_length = row_length(study)
        self.cells = dict[str, int]()
        a, b, keep, take, trials = map(self._column, (A, B, KEEP, TAKE, TRIALS))
        observable = _without_inner_arrays(system.observables[name], inner)
        spread = _without_inner_arrays(system.spreads.get(name, trials), inner)
        share_variance = self._column(SHARE_VARIANCE) if study.nowcast else None
        loss = distances.definition(study.loss, name, spread, share_variance)
        reporting = self._reporting(study, name)
        width = dict(variant.censored).get(name)
        ends = [self._column(LOW), self._column(HIGH)] if width else []
        base = symbol(f"_base{index}")
        self.moving = frozenset([*system.moving, "t", base.value])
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
        path += [node for node in self.in_path if node not in path]

    def _column(self, column: int) -> Node:
        name = f"_{column}_{self.index}"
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
        row = f"{day} * {self._series} + {self.index}"
        return f"item(table, ({row}) * {self._row_length} + {column})"

    def _slot(self, node: Node) -> str:
        return f"(day * {len(self._path)} + {self._path.index(node)}) * WIDTH"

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
            self.code.bind({self.base: self._base})
            yield

    def begin(self) -> None:
        followed = dict.fromkeys(filter(None, [self.shape, self.mean]) if self.separable else ())
        self._extremes = {
            node: (Running(self.code, "lower", 1e308), Running(self.code, "higher", -1e308))
            for node in followed
        }
        self._base = self.code.variable(ZERO)

    def record(self) -> None:
        code = self.code
        with self._on_days_with(*([WEIGHT] if self.separable else [WEIGHT, TAKE])):
            for node in self.in_path:
                code.line(f"store(path, {self._slot(node)}, {code.value(node)})")
            for node, extremes in self._extremes.items():
                for extreme in extremes:
                    extreme.update([node])
        if self.based and self.separable:
            with self._on_days_with(*self._rebasing):
                code.assign([self._base], [self.next_base])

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

    def begin_sum(self) -> None:
        self._base = self.code.variable(ZERO)

    def accumulate(self, totals: Mapping[str, Mapping[str, Node]], from_first: bool) -> None:
        """Add the day's term to each total, with the inner parameters that it is given."""
        with self._on_days_with(*([] if from_first and not self.sparse else [WEIGHT])):
            term = self._recalled(self.term)
            for total, inner in totals.items():
                value = self.code.value(substitute([term], inner)[0])
                self.code.line(f"{total} = add({total}, {value})")
        if self.based and not self.separable:
            with self._on_days_with(*self._rebasing):
                (inner,) = totals.values()
                self.code.assign([self._base], substitute([self._recalled(self.next_base)], inner))

    def _recalled(self, root: Node) -> Node:
        """`root` with its kept parts read back from `path`."""
        names = {node: f"_kept{self.index}_{i}" for i, node in enumerate(self.in_path)}
        self.code.bind({name: f"load(path, {self._slot(n)})" for n, name in names.items()})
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
