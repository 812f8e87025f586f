"""Some points of a cube, from one shard or from one page of the kept points."""

import ast
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Floats
from episweep.cube.quantities import in_stored_precision, parse_quantity, windows_in
from episweep.cube.windows import window_values
from episweep.kernels.numeric.reproduction import WithReproduction
from episweep.storage import kept
from episweep.storage.layout import PLACE
from episweep.storage.shards import Shards
from episweep.study.model.evaluation import KnownValues, Overlaid, evaluate
from episweep.study.space.lattice import SAMPLE, box_shape
from episweep.study.thresholds import as_stored


class Points(ABC):
    """Some points of a cube. Their stored values are read only if they are asked for."""

    number: int | tuple[int, int]  # no other part of the region has it

    def __init__(self, shards: Shards, errors: NDArray[Any], epsilon: float) -> None:
        self._shards = shards
        self.layout = shards.layout
        self._errors = errors
        self._limit = as_stored(epsilon, errors.dtype.name)
        self._places: NDArray[np.intp] | None = None
        self._has_all_valid = epsilon == math.inf
        self._stored: dict[str, NDArray[Any]] = {}

    @property
    def _chosen(self) -> NDArray[np.intp]:
        """The points' places in `_errors`. A profile of a whole shard does without them."""
        if self._places is None:  # cached_property would make all threads share one lock
            self._places = np.flatnonzero(self._errors < self._limit)
        return self._places

    @abstractmethod
    def place(self, dim: str) -> NDArray[np.intp]:
        """Return each point's position along a dimension of the whole lattice."""

    @property
    @abstractmethod
    def indices(self) -> NDArray[np.int64]:
        """Each point's flat index in the lattice."""

    @abstractmethod
    def _result(self, name: str) -> NDArray[Any]:
        """Return a compartment's or an outcome's stored values."""

    def _along_samples(self, name: str) -> Floats:
        lattice = self.layout.lattice
        samples = self.place(SAMPLE)
        if name in lattice.drawn:
            return lattice.drawn[name].at(samples)
        (hierarchy,) = (x for x in lattice.hierarchies.values() if name in x.cells)
        return hierarchy.at(samples)[name]

    def keep(self, which: NDArray[Any]) -> None:
        self._places = self._chosen[which]
        self._has_all_valid = False

    def __len__(self) -> int:
        return len(self._chosen)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    @cached_property
    def _names(self) -> set[str]:
        lattice = self.layout.lattice
        parameters = (*lattice.axes, *lattice.swept, *lattice.fixed)
        return {*self.layout.arrays, *parameters, *self._given, "t"}

    @cached_property
    def _given(self) -> dict[str, Any]:
        given = self.layout.study.given(self.layout.region)
        return given | {"N": np.asarray(given["N"])}

    def __getitem__(self, name: str) -> Any:
        lattice = self.layout.lattice
        if name == "error":
            return self._errors[self._chosen].astype(float)
        if name in lattice.axes:
            return lattice.axes[name][self.place(name)]
        if name in lattice.swept:
            return self._along_samples(name)
        if name in self.layout.arrays:
            return self._result(name).astype(float)
        if name in self._given:
            return self._given[name]
        return np.asarray(self.layout.study.horizon if name == "t" else lattice.fixed[name], float)

    def values(self, expression: str) -> Floats:
        """Return any quantity, or expression of them, at these points."""
        return self.evaluate(parse_quantity(self.layout.study, expression))

    def evaluate(self, tree: ast.expr) -> Floats:
        study = self.layout.study
        tree = in_stored_precision(tree, self.layout)
        names: KnownValues = WithReproduction(study.model, self, projected=study.projected)
        if windows := windows_in(study, tree):  # the store holds no trajectories
            points = self.layout.lattice.points(self.indices)
            names = Overlaid(window_values(self._shards.kernel(), points, windows), names)
        return np.broadcast_to(evaluate(tree, names), len(self))

    def columns(self, names: Iterable[str]) -> Floats:
        """Return a row of lattice indices, then one for each of `names`."""
        return np.stack([self.indices.astype(float), *map(self.values, names)])


class ShardPoints(Points):
    def __init__(self, shards: Shards, shard: int, row: Floats, epsilon: float) -> None:
        self._shard = shard
        self._row = row
        self.number = shard
        self.box = shards.layout.sharding.box(shard)
        self._order = shards.layout.arrays["error"].order
        errors = shards.read("error", shard, row).transpose(self._order).reshape(-1)
        super().__init__(shards, errors, epsilon)

    def place(self, dim: str) -> NDArray[np.intp]:
        axis = list(self.layout.lattice.dims).index(dim)
        return np.asarray(self._place(axis) + self.box[axis].start)

    def _place(self, axis: int) -> NDArray[np.intp]:
        """Return each point's position along an axis, within the shard."""
        lengths = [box_shape(self.box)[i] for i in self._order]
        at = self._order.index(axis)
        return _digit(self._chosen, math.prod(lengths[at + 1 :]), lengths[at])

    @property
    def indices(self) -> NDArray[np.int64]:
        total = np.zeros(len(self), dtype=np.int64)
        for axis, length in enumerate(self.layout.lattice.shape):
            total = total * length + self._place(axis) + self.box[axis].start
        return total

    def _result(self, name: str) -> NDArray[Any]:
        if name not in self._stored:
            strata = self.layout.study.model.shapes.shape(name)
            stored = self._shards.read(name, self._shard, self._row)
            self._stored[name] = stored.reshape(-1, *strata)
        return np.asarray(self._stored[name][self._chosen % len(self._stored[name])])

    @cached_property
    def _sampled(self) -> dict[str, Floats]:
        return self.layout.lattice.crossed({SAMPLE: self.box[-1]})

    def _along_samples(self, name: str) -> Floats:
        """Where the points are many, each sample is worked out once."""
        drawn = self.layout.lattice.drawn
        samples = self.box[-1]
        if name in drawn and len(self) < samples.stop - samples.start:
            return super()._along_samples(name)
        values = drawn[name].over(samples) if name in drawn else self._sampled[name]
        return np.asarray(values[self.place(SAMPLE) - samples.start])

    def dense(self) -> NDArray[Any]:
        """Return the shard's errors over the lattice's axes, +inf at every other point."""
        errors = self._errors
        if not self._has_all_valid:
            errors = np.full_like(errors, np.inf)
            errors[self._chosen] = self._errors[self._chosen]
        return self._over_dims(errors)

    def dense_values(self, expression: str) -> Floats:
        """Return any quantity over the lattice's dimensions, NaN at every other point."""
        values = np.full(len(self._errors), np.nan)
        values[self._chosen] = self.values(expression)
        return self._over_dims(values)

    def _over_dims(self, flat: NDArray[Any]) -> NDArray[Any]:
        stored = flat.reshape([box_shape(self.box)[i] for i in self._order])
        return stored.transpose(np.argsort(self._order).tolist())


class KeptPoints(Points):
    def __init__(self, shards: Shards, page: kept.Page, epsilon: float) -> None:
        self._shards = shards
        self._page = page
        self.number = (page.part, page.place)
        self._checksums = shards.page_checksums(page)
        super().__init__(shards, self._column("error"), epsilon)

    def _column(self, name: str) -> NDArray[Any]:
        return self._shards.read_kept(name, self._page, self._checksums[name])

    def place(self, dim: str) -> NDArray[np.intp]:
        lattice = self.layout.lattice
        later = lattice.shape[list(lattice.dims).index(dim) + 1 :]
        return _digit(self.indices, math.prod(later), lattice.dims[dim])

    @property
    def indices(self) -> NDArray[np.int64]:
        return self._result(PLACE)

    def _result(self, name: str) -> NDArray[Any]:
        if name not in self._stored:
            self._stored[name] = self._column(name)
        return np.asarray(self._stored[name][self._chosen])


def _digit(flat: NDArray[np.int64], stride: int, length: int) -> NDArray[np.intp]:
    """Return `flat // stride % length`.

    NumPy divides several times as fast as it takes a remainder.
    """
    quotient = flat // stride
    return np.asarray(quotient - quotient // length * length)
