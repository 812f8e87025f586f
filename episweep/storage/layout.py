"""Which arrays a region has in the store, and where."""

import hashlib
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Floats
from episweep.core.errors import InputError
from episweep.kernels.ceilings import find_ceiling, share_below
from episweep.kernels.kernel import Kernel
from episweep.kernels.losses.targets import split_key
from episweep.kernels.symbolic.structure import inner_axes, operations_per_trajectory
from episweep.kernels.symbolic.system import System, symbols_of
from episweep.storage.coordinates import Chunk, coordinates, sampled_cells
from episweep.storage.encoding import Array, agrees, group
from episweep.study.model.across import Dims
from episweep.study.model.strata import base_of
from episweep.study.regions import Region
from episweep.study.schema import Study
from episweep.study.space.lattice import Lattice, Sharding

VALID = "valid"
WORK = "_running"  # claims and marks; gone once a run has finished

# Columns of a region's index, which has a row for each shard. Each array's checksum follows.
BEST_ERROR, BEST_INDEX, INVALID, CHECKSUMS = range(4)
# With kept columns, these come last: the shard's kept points; and in the row of a bundle's first
# shard, those of the whole bundle, and the checksum of their pages.
IN_SHARD, IN_PART, PART_CHECKSUM = range(-3, 0)
PLACE = "place"  # the kept points' column of lattice indices

_SHARD_POINTS = 2**21  # a few megabytes: large beside a task's overhead, small beside the memory
_SHARD_TRAJECTORIES = 2**17
_SHARD_VALUES = 2**22  # of the state at the horizon, and of drawn parameters
_SHARD_OPERATIONS = 2 * 10**10  # about half a second, so that progress shows and little is lost
_BUNDLE_OPERATIONS = 20 * _SHARD_OPERATIONS  # a few seconds, as most trajectories stop early
_BRIEF_OPERATIONS = _SHARD_OPERATIONS // 4  # so little work costs less than its files would
_BUNDLE_BYTES = 2**26
_LEAST_BUNDLES = 256  # so that many cores can share a region
# Below so many points, or with a greater share kept, the cube itself is read about as fast.
_FEWEST_FOR_COLUMNS = 2**20
_MOST_KEPT_FOR_COLUMNS = 0.05
_MANY_REGIONS = 100  # beyond which the folders of small regions cost more than their chunks
_UNSAFE = re.compile(r'[\x00-\x1f\x7f/\\%:*?"<>|#\[\]{}]|^[._ ]|[. ]$|\.(?=json$)')


def folder_name(code: str) -> str:
    """Return the region's code, with what a path cannot hold written as in a URL."""
    name = _UNSAFE.sub(lambda match: f"%{ord(match[0]):02X}", code)
    if len(name.encode()) > 200:
        return f"{name[:40]}%{hashlib.sha256(code.encode()).hexdigest()[:16]}"
    return name


def _along_samples(lattice: Lattice) -> int:
    """Return how many values each sample has."""
    return len(lattice.swept) - len(lattice.parameter_axes)


def _page_points(study: Study, lattice: Lattice) -> int:
    """A part's last page is padded, so pages are short unless that would give too many files."""
    widest = max(math.prod(study.model.shapes.shape(name)) for name in study.model.state)
    most = 2**15 if lattice.size < 2**38 else 2**17
    return min(most, _SHARD_VALUES // widest)


@dataclass(frozen=True, eq=False)
class RegionLayout:
    study: Study  # with this region alone
    inner: tuple[str, ...]
    chunks: tuple[int, ...]
    exact: tuple[str, ...]  # the state that observables read, kept in float64
    token: str  # differs between studies, so that one's marks never count for another
    series: tuple[str, ...]  # the observed arrays
    ceiling: float = math.inf  # with `keep`: no error from here up is stored
    bundle: tuple[int, ...] = ()  # shards that share their files, along each axis
    page_points: int = 0  # of the kept points' columns, which `storage/kept` describes; 0: none
    separator: str = "/"  # in its chunks' keys

    @classmethod
    def plan(
        cls, study: Study, region: Region, system: System, token: str, series: Mapping[str, Floats]
    ) -> "RegionLayout":
        model = study.model
        if study.without_data and VALID in (*model.parameters, *model.outcomes, *model.strata):
            raise InputError(f"A store without data uses the name '{VALID}'. Rename the model's.")
        lattice = study.lattice(region)
        inner = inner_axes(system, lattice)
        points_per_trajectory = int(np.prod([len(lattice.axes[name]) for name in inner]))
        fewest = 1 if study.particles else 256  # a filter fills its lanes with particles
        affordable = max(fewest, _SHARD_OPERATIONS // operations_per_trajectory(study, system))
        values = sum(system.symbol(name).size for name in system.state) + _along_samples(lattice)
        affordable = min(affordable, max(256, _SHARD_VALUES // values))
        # Under a ceiling most trajectories stop early, and leave nothing in memory.
        most = _SHARD_TRAJECTORIES * (2 if study.keep else 1)
        points = study.shard_points or min(
            _SHARD_POINTS, points_per_trajectory * min(most, affordable)
        )
        # An observable such as N - S would lose its digits if S were rounded to float32.
        observed = symbols_of(list(system.observables.values()))
        exact = tuple(name for name in study.model.state if name in map(base_of, observed))
        kernel = Kernel(study.only(region), region, series)
        chunks = Sharding.of(lattice, points, inner).chunks
        layout = cls(kernel.study, inner, chunks, exact, token, tuple(series), find_ceiling(kernel))
        if len(study.regions) > _MANY_REGIONS and layout.sharding.count == 1:
            layout = replace(layout, separator=".")
        if not layout.is_cut:
            return layout
        share = cache(partial(share_below, kernel, layout.ceiling))
        has_columns = (
            lattice.size >= _FEWEST_FOR_COLUMNS
            and not study.particles  # the share would be costly to find
            and {PLACE, "part", "point"}.isdisjoint([*model.state, *model.outcomes, *model.strata])
            and share() <= _MOST_KEPT_FOR_COLUMNS
        )
        page = _page_points(study, lattice) if has_columns else 0
        return replace(layout, bundle=layout._plan_bundle(kernel, share), page_points=page)

    def _plan_bundle(self, kernel: Kernel, share_kept: Callable[[], float]) -> tuple[int, ...]:
        """Group shards that share their files. Under a ceiling, most are small or empty."""
        operations = self.shard_trajectories * operations_per_trajectory(self.study, kernel.system)
        most = min(self.sharding.count // _LEAST_BUNDLES, _BUNDLE_OPERATIONS // operations)
        if not self.study.shard_points:
            most = max(most, min(self.sharding.count, _BRIEF_OPERATIONS // operations))
        if most > 1:  # a worker holds a bundle in memory, and kept points come in clumps
            most = min(most, int(_BUNDLE_BYTES / (10 * self.shard_bytes * share_kept())))
        return self.sharding.runs(most) if most > 1 else ()

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def region(self) -> Region:
        return self.study.regions[0]

    @cached_property
    def lattice(self) -> Lattice:
        return self.study.lattice(self.region)

    @cached_property
    def sharding(self) -> Sharding:
        return Sharding(self.lattice.shape, self.chunks)

    @cached_property
    def path(self) -> str:
        return f"regions/{folder_name(self.region.code)}"

    @property
    def marks(self) -> str:
        return f"{WORK}/done-{self.token}/{folder_name(self.region.code)}"

    @property
    def is_one_of_many(self) -> bool:
        """Whether it is a single shard among many regions. It then has few folders, and its one
        mark is a file in place of the folder `marks`."""
        return self.separator == "."

    @cached_property
    def arrays(self) -> dict[str, Array]:
        """The arrays that have one chunk for each shard, by the model's name for them.

        Without data, `error` is stored as whether each point is valid, and is read as 0 or inf.
        """
        model = self.study.model
        precision = self.study.precision
        names = tuple(self.lattice.dims)
        meaning = {
            "long_name": f"{self.study.loss.name} error",
            "comment": "NaN: not computed; inf: invalid",
        }
        if self.is_cut:
            meaning["comment"] = "at the ceiling: that or more, invalid, or not computed"
        error = Array(
            f"{self.path}/error",
            names,
            self.lattice.shape,
            self.chunks,
            precision,
            meaning,
            self.inner,
            self.is_cut,
            self.ceiling if self.is_cut else math.nan,
            bundle=self.bundle,
            separator=self.separator,
        )
        if self.study.without_data:
            meaning = {"comment": "false: invalid, or not computed"}
            error = replace(error, path=f"{self.path}/{VALID}", dtype="bool", attributes=meaning)
        outer = self.outer_axes

        def final(variable: str, dtype: str, strata: Dims = ()) -> Array:
            dims = tuple(names[axis] for axis in outer)
            shape = tuple(error.shape[axis] for axis in outer)
            chunks = tuple(error.chunks[axis] for axis in outer)
            bundle = self.bundle and tuple(self.bundle[axis] for axis in outer) + (1,) * len(strata)
            return Array(
                path=f"{self.path}/{variable}",
                dimensions=dims + strata,
                shape=shape + model.shapes.sizes(strata),
                chunks=chunks + model.shapes.sizes(strata),
                dtype=dtype,
                attributes={"day": self.study.horizon},
                leading=strata,
                compressed=self.is_cut,
                bundle=bundle,
                separator=self.separator,
            )

        arrays = {"error": error}
        for name in model.state:
            dtype = "float64" if name in self.exact else precision
            arrays[name] = final(f"state_{name}", dtype, model.shapes.dims(name))
        for name in model.outcomes:
            arrays[name] = final(name, precision)
        return arrays

    @cached_property
    def outer_axes(self) -> list[int]:
        """The dimensions along which trajectories differ."""
        return [axis for axis, name in enumerate(self.lattice.dims) if name not in self.inner]

    @property
    def is_cut(self) -> bool:
        return self.ceiling < math.inf

    @property
    def has_columns(self) -> bool:
        return self.page_points > 0

    def has_chunks(self, rows: Floats) -> NDArray[np.bool_]:
        """Say which rows of the index have chunks. A shard with no point to keep has none."""
        best = rows[..., BEST_ERROR]
        return best < math.inf if self.is_cut else ~np.isnan(best)

    @cached_property
    def bundles(self) -> Sharding:
        """Divides the shards into the runs that share files, and are computed together."""
        return Sharding(self.sharding.grid, self.bundle or (1,) * len(self.chunks))

    def shards_of(self, bundles: range) -> range:
        return range(*map(self.bundles.points_before, (bundles.start, bundles.stop)))

    def bundle_of(self, shard: int) -> int:
        number = 0
        along = zip(
            self.sharding.position(shard), self.bundles.chunks, self.bundles.grid, strict=True
        )
        for position, shards, bundles in along:
            number = number * bundles + position // shards
        return number

    def locate(self, name: str, shard: int) -> tuple[str, int]:
        """Return the file that holds a shard's chunk of an array, and the chunk's place in that
        file."""
        array = self.arrays[name]
        at = {}
        place = 0
        along = zip(
            self.lattice.dims, self.sharding.position(shard), self.bundles.chunks, strict=True
        )
        for axis, position, count in along:
            at[axis] = position // count
            place = place * count + position % count
        return array.key([at.get(axis, 0) for axis in array.dimensions]), place

    @cached_property
    def index(self) -> Array:
        columns = ["best_error", "best_index", "invalid", *(f"crc32c_{n}" for n in self.arrays)]
        columns += ["kept", "kept_in_part", "crc32c_of_part"] if self.has_columns else []
        shape = (self.sharding.count, len(columns))
        path = f"index/{folder_name(self.region.code)}"
        dimensions = (f"shard_{shape[0]}", f"column_{shape[1]}")
        about = {"columns": columns}
        return Array(path, dimensions, shape, shape, "float64", about, separator=self.separator)

    def mark(self, rows: int) -> Array:
        """Rows of the index, as a worker writes them when their shards are whole."""
        shape = (rows, self.index.shape[1])
        return Array("", ("shard", "column"), shape, shape, "float64")

    @property
    def shard_trajectories(self) -> int:
        return math.prod(self.chunks[axis] for axis in self.outer_axes)

    @property
    def shard_bytes(self) -> int:
        return sum(array.chunk_bytes for array in self.arrays.values())

    def observed(self, name: str) -> Array:
        """Return the array of one series. An observable's strata are the chunks of one array."""
        days = self.study.window(self.region).stop
        shapes = self.study.model.shapes
        cell, suffix = split_key(name)
        labels = shapes.labels_of(cell)
        positions = [shapes.positions(dim)[label] for dim, label in labels.items()]
        return Array(
            path=f"{self.path}/observed_{base_of(cell)}{suffix}",
            dimensions=("date", *labels),
            shape=(days, *shapes.sizes(labels)),
            chunks=(days,) + (1,) * len(labels),
            dtype="float64",
            place=(0, *positions),
            separator=self.separator,
        )

    def coordinates(self) -> Iterator[Chunk]:
        for array, values in coordinates(self.path, self.study, self.lattice):
            yield Chunk(replace(array, separator=self.separator), values)

    @cached_property
    def small_arrays(self) -> list[Array]:
        """The chunks that the driver writes, and not the workers."""
        return [*(chunk.array for chunk in self.coordinates()), *map(self.observed, self.series)]

    def small_chunks(self, observed: Mapping[str, Floats]) -> Iterator[tuple[Array, NDArray[Any]]]:
        for array, values in self.coordinates():
            yield array, values()
        for name, series in observed.items():
            array = self.observed(name)
            yield array, series.reshape(array.chunks)

    @property
    def coordinate_bytes(self) -> int:
        """Those along `sample`; the others are next to nothing."""
        lattice = self.lattice
        return 8 * lattice.samples * (1 + _along_samples(lattice)) if lattice.is_sampled else 0

    def is_described_by(self, stored: Mapping[str, Any]) -> bool:
        """Whether these documents, by path, say all that they must."""
        return any(agrees(stored, self.documents(complete)) for complete in (True, False))

    def documents(self, complete: bool) -> dict[str, dict[str, Any]]:
        """Return the metadata of every node of this region, by path.

        Until it is complete, other tools read a missing chunk as NaN, and not as the ceiling.
        """
        lattice = self.lattice
        region = self.region
        fixed = {}
        for name, value in lattice.fixed.items():
            fixed[name] = str(lattice.shown(name, value)) if name in lattice.dated else value
        attributes: dict[str, Any] = {
            "code": region.code,
            "name": region.name or region.code,
            "population": region.population,
        }
        attributes |= {"ceiling": self.ceiling} if self.is_cut else {}
        if lattice.is_sampled:  # xarray takes the arrays that this names for coordinates
            attributes["coordinates"] = " ".join(sampled_cells(self.study, lattice))
        arrays = [*self.arrays.values(), *self.small_arrays, self.index]
        arrays = list({array.path: array for array in arrays}.values())  # some come in chunks
        if self.is_cut and not complete:
            arrays = [replace(array, fill=math.nan) for array in arrays]
        return {
            self.path: group(attributes | {"fixed": fixed, "simulated": self.study.simulated}),
            **{array.path: array.metadata() for array in arrays},
        }
