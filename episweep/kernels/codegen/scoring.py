"""The part of a kernel that turns trajectories into errors.

Whatever does not depend on an inner parameter (one that only enters `observe`) is worked out once
a day while integrating and kept in `path`. A short loop over `path` then scores each inner value.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce

import numpy as np

from episweep.kernels.codegen.observable import Observable, Path, series_loops
from episweep.kernels.codegen.series import SeriesVariable
from episweep.kernels.codegen.stepping import Stepper
from episweep.kernels.codegen.variant import Variant
from episweep.kernels.losses.distances import definition
from episweep.kernels.symbolic.graph import ZERO, Node, apply, symbol
from episweep.study.schema import Study

Sums = Sequence[SeriesVariable]  # of the loss's terms, for each observable

CEILING = "_ceiling"  # a fixed parameter, if blocks above it may be given up
_CHEAP_TERM = 12  # nodes of its graph
_BETWEEN_TESTS = 3  # days; a test whose outcome the processor cannot guess costs more than a term


class Scorer:
    def __init__(self, stepper: Stepper, study: Study, variant: Variant) -> None:
        self.code = stepper.code
        self.stepper = stepper
        self.study = study
        self.variant = variant
        self.inner = frozenset(variant.inner)
        self.path = Path()
        self.observables = [
            Observable(stepper, study, variant, name, loop, self.path)
            for name, loop in series_loops(self.code, study, one_by_one=False)
        ]
        # If a base follows an inner parameter, the days must be taken in order, from day 0.
        self._chained = any(x.based and not x.separable for x in self.observables)
        self._first = "0" if self._chained else "first"

    def begin(self) -> None:
        for observable in self.observables:
            observable.begin()

    def record(self) -> None:
        for observable in self.observables:
            observable.record()

    def bind_inner(self, j: str, prefix: str = "") -> dict[str, Node]:
        names = self.variant.inner
        self.code.bind(
            {prefix + n: f"item(inner, ({j}) * {len(names)} + {i})" for i, n in enumerate(names)}
        )
        return {name: symbol(prefix + name) for name in names}

    @contextmanager
    def _groups(self) -> Iterator[list[dict[str, Node]]]:
        """Open a loop over the inner values, from `lead` on, that share a pass over the days.

        Alone, a cheap term would wait for the addition before it.
        """
        code = self.code
        nodes = sum(x.work for x in self.observables)
        count = self.variant.together if nodes <= _CHEAP_TERM and not self._chained else 1
        with code.block(f"for group in rolled((m + {count - 1}) // {count})"):
            code.line(f"lead = min(group * {count}, m - {count})")
            yield [self.bind_inner(f"lead + {i}", f"_inner{i}_") for i in range(count)]

    def _begin_sums(self) -> Sums:
        return [observable.begin_sum() for observable in self.observables]

    def _accumulate(self, sums: Sequence[Sums], inner: Sequence[dict[str, Node]]) -> None:
        for observable, *totals in zip(self.observables, *sums, strict=True):
            observable.accumulate(dict(zip(totals, inner, strict=True)), not self._chained)

    def screen(self, alive: str) -> str:
        """Set the index `alive` to whether any point of the block may lie below `CEILING`.

        Where terms cannot be negative, a sum is given up as soon as it passes. It starts from the
        day `done`, on which a wrong epidemic is most wrong.
        """
        code = self.code
        code.line(f"{alive} = 0")
        with self._groups() as inner:
            sums = [self._begin_sums() for _ in inner]

            def below() -> str:
                tests = (apply("lt", self._total(x, "last"), symbol(CEILING)) for x in sums)
                return f"anyone({code.value(reduce(partial(apply, 'either'), tests))})"

            code.line(f"days = done + 1 - {self._first}")
            with code.block(
                f"for turn in rolled((days + {_BETWEEN_TESTS - 1}) // {_BETWEEN_TESTS})"
            ):
                code.line(f"begun = turn * {_BETWEEN_TESTS}")
                with code.block(f"for place in rolled(begun, min(begun + {_BETWEEN_TESTS}, days))"):
                    code.line("day = place" if self._chained else "day = done - place")
                    self._accumulate(sums, inner)
                if only_grows(self.study):
                    with code.block(f"if not {below()}"):
                        code.line("break")
            with code.block(f"if {below()}"):
                code.line(f"{alive} = 1")
                code.line("break")
        return f"{alive} == 1"

    def _total(self, sums: Sums, day: str) -> Node:
        """Return the series' sums, each times its scale for a window that ends on `day`."""
        pairs = zip(self.observables, sums, strict=True)
        terms = [observable.scaled(of_observable, day) for observable, of_observable in pairs]
        return reduce(Node.__add__, terms) if terms else ZERO  # without data, 0 says: valid

    def _error(self, sums: Sums, day: str) -> Node:
        total = apply("lower", self._total(sums, day), np.inf)  # NaN becomes inf
        if not self.study.loss.is_likelihood:
            return apply("higher", total, 0)  # no term is below 0, except by rounding
        # An overflow within a term can give -inf, which would pass for the best of all fits.
        return apply("where", apply("lt", ZERO - total, np.inf), total, np.inf)

    def score(self) -> None:
        """Store the error of each inner value, as if every point were valid."""
        code = self.code
        with self._groups() as inner:
            sums = [self._begin_sums() for _ in inner]
            with code.block(f"for day in tight({self._first}, last + 1)"):
                self._accumulate(sums, inner)
            for i, totals in enumerate(sums):
                with code.scope():
                    error = code.value(self._error(totals, "last"))
                    code.line(f"store(errors, (lead + {i}) * n + at, {error})")

    def score_each_day(self, valid: Node, finish: Callable[[Node], None]) -> None:
        """Hand `finish` the error of each inner value in the window that ends on each `day`."""
        with self.code.block("for j in range(m)"):
            inner = self.bind_inner("j")
            sums = self._begin_sums()
            with self.code.block(f"for day in range({self._first}, last + 1)"):
                self._accumulate([sums], [inner])
                finish(apply("where", valid, self._error(sums, "day"), np.inf))


def only_grows(study: Study) -> bool:
    """Whether a sum of the loss's terms can only grow."""
    return all(definition(study.loss, name).never_negative for name in study.fitted_observables)
