"""A column as its distinct values and a code for each row.

A million rows hold only a few thousand dates and regions. So each distinct value is looked at once
in Python, and the rows only in NumPy.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Indices, Mask

T = TypeVar("T", bound=Hashable)
U = TypeVar("U", bound=Hashable)


@dataclass(frozen=True, eq=False)
class Coded(Generic[T]):
    values: list[T]  # each is in some row; in order of first appearance
    codes: Indices  # for each row, its place in `values`

    @classmethod
    def of(cls, items: Iterable[T]) -> "Coded[T]":
        places: dict[T, int] = {}
        codes = np.fromiter((places.setdefault(item, len(places)) for item in items), np.int32)
        return cls(list(places), codes)

    @classmethod
    def repeat(cls, value: T, rows: int) -> "Coded[T]":
        return cls([value] if rows else [], np.zeros(rows, np.int32))

    @classmethod
    def tidied(cls, values: Sequence[T], codes: Indices) -> "Coded[T]":
        """Make a column from values that may be unused, or in another order."""
        firsts = first_rows(codes, len(values))
        used = np.argsort(firsts)[: np.count_nonzero(firsts < len(codes))]
        if np.array_equal(used, np.arange(len(values))):
            return cls(list(values), codes.astype(np.int32, copy=False))
        places = np.zeros(len(values), np.int32)
        places[used] = np.arange(len(used))
        return cls(list(np.fromiter(values, object, len(values))[used]), places[codes])

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, row: int) -> T:
        return self.values[int(self.codes[row])]

    def head(self, rows: int | None = None) -> list[T]:
        return [self.values[code] for code in self.codes[:rows].tolist()]

    def take(self, rows: Indices | Mask) -> "Coded[T]":
        return Coded.tidied(self.values, self.codes[rows])

    def map(self, function: Callable[[T], U]) -> "Coded[U]":
        results = Coded.of(map(function, self.values))
        merged = len(results.values) < len(self.values)
        return Coded(results.values, results.codes[self.codes] if merged else self.codes)

    def by_row(self, function: Callable[[T], Any], dtype: Any) -> NDArray[Any]:
        """Return an array with the result for each row."""
        return np.fromiter(map(function, self.values), dtype, len(self.values))[self.codes]

    def where(self, test: Callable[[T], Any]) -> Mask:
        return self.by_row(lambda value: bool(test(value)), bool)

    def same_as(self, other: "Coded[Any]") -> bool:
        return self.values == other.values and np.array_equal(self.codes, other.codes)

    def commonest(self) -> list[T]:
        """Return the values, the most frequent first."""
        counts = np.bincount(self.codes, minlength=len(self.values))
        return [self.values[i] for i in np.argsort(-counts, kind="stable").tolist()]

    @cached_property
    def firsts(self) -> Indices:
        """The first row of each value."""
        return first_rows(self.codes, len(self.values))


def first_rows(codes: Indices, count: int) -> Indices:
    """Return the first row of each of `count` codes; past the last row if it has none."""
    firsts = np.full(count, len(codes), np.int32)
    np.minimum.at(firsts, codes, np.arange(len(codes), dtype=np.int32))
    return firsts


def groups(columns: Iterable[Coded[Any] | Indices], rows: int) -> Indices:
    """Return a number for each row, from 0 up, that is equal where all the columns are."""
    numbers = np.zeros(rows, np.int64)
    count = 1
    for column in columns:
        codes = column.codes if isinstance(column, Coded) else column
        size = int(codes.max(initial=0)) + 1
        numbers *= size
        numbers += codes
        count *= size
        if count > 4 * rows:  # keeps the numbers small enough to count by
            numbers = np.unique(numbers, return_inverse=True)[1]
            count = int(numbers.max(initial=0)) + 1
    return numbers


def count_groups(numbers: Indices) -> int:
    return int(np.count_nonzero(np.bincount(numbers)))


def zipped(columns: Sequence[Coded[T]], rows: int) -> Coded[tuple[T, ...]]:
    numbers = groups(columns, rows)
    firsts = first_rows(numbers, int(numbers.max(initial=0)) + 1)
    distinct = Coded.tidied(firsts.tolist(), numbers)

    def cells(row: int) -> tuple[T, ...]:
        return tuple(column[row] for column in columns)

    return distinct.map(cells)


def varies_within(numbers: Indices, column: Coded[Any]) -> bool:
    """Whether two rows of one group differ in `column`."""
    one = np.zeros(int(numbers.max(initial=0)) + 1, column.codes.dtype)
    one[numbers] = column.codes
    return bool(np.any(one[numbers] != column.codes))
