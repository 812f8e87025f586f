"""The tests, in a kernel, that what should be a number of people is one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

from episweep.kernels.symbolic.graph import ONE, Node, apply, symbol

NEGATIVE = -1e-9  # times the population: below this a count is negative, not a rounding error
NEGATIVE_MEAN = -1e-12  # likewise for one period's count, in which no rounding has piled up
LARGEST = 1e308


def is_count(node: Node) -> Node:
    return apply("both", apply("ge", node, symbol("N") * NEGATIVE), apply("lt", node, LARGEST))


def is_mean(node: Node) -> Node:
    return apply("ge", node, symbol("N") * NEGATIVE_MEAN)


def is_plain(low: Node, high: Node) -> Node:
    """The product of two plain numbers passes both tests above."""
    return apply("both", apply("ge", low, 0), apply("lt", high, 1e150))


def all_of(tests: Sequence[Node]) -> Node:
    return reduce(lambda a, b: apply("both", a, b), tests or [ONE])


@dataclass(frozen=True)
class Extremes:
    """The least and the greatest of some values, which are tested after scaling by `factor`."""

    low: Node
    high: Node
    factor: Node
    as_count: bool
    as_mean: bool

    def valid(self) -> Node:
        tests = [is_count] if self.as_count else []
        if self.as_mean:
            tests.append(is_mean)
        sound = all_of([test(x * self.factor) for test in tests for x in (self.low, self.high)])
        return apply("either", sound, apply("gt", self.low, self.high))  # or there were none
