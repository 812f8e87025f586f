"""One region's shards on disk: reading them back, and finding damage."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from episweep.core.arrays import Floats
from episweep.core.errors import IncompleteStoreError
from episweep.kernels.kernel import Kernel
from episweep.storage import kept
from episweep.storage.encoding import METADATA, Array, agrees, from_json, to_json
from episweep.storage.files import Files
from episweep.storage.layout import BEST_ERROR, CHECKSUMS, IN_PART, RegionLayout
from episweep.study.space.lattice import box_shape

REPAIR = "Run the same study into it again to compute what is missing."
_REMEMBERED_BYTES = 2**26


class DamageError(IncompleteStoreError):
    def __init__(self, location: str, fault: str) -> None:
        super().__init__(location, fault)
        self.fault = fault

    def __str__(self) -> str:
        return f"{self.args[0]} is damaged: {self.fault}. {REPAIR}"


@dataclass(frozen=True, eq=False)
class Shards:
    files: Files
    layout: RegionLayout

    def read(self, name: str, shard: int, row: Floats) -> NDArray[Any]:
        """Return a shard's values, checked against its checksum, and shaped as its errors.

        A stratified value has its strata last.
        """
        layout = self.layout
        array = self.layout.arrays[name]
        content = self._checked(array, *self._chunk(name, shard), self._checksum(name, row))
        lengths = zip(layout.lattice.dims, box_shape(layout.sharding.box(shard)), strict=True)
        used = tuple(slice(n) if axis in array.dimensions else None for axis, n in lengths)
        values = array.decode(content)[(*used, ...)]
        if name == "error" and layout.study.without_data:
            return np.where(values, 0, np.inf).astype(layout.study.precision)
        if name == "error" and layout.is_cut:  # no threshold may accept the ceiling
            return np.where(values < layout.ceiling, values, np.inf)
        return values

    def page_checksums(self, page: kept.Page) -> dict[str, float]:
        """Return a page's checksums, by column."""
        table = kept.checksums_of(self.layout, page.part, page.pages)
        content = self._checked(table, table.key(), self.files.read(table.key()), page.of_part)
        return dict(zip(kept.columns(self.layout), table.decode(content)[page.place], strict=True))

    def read_kept(self, name: str, page: kept.Page, checksum: float) -> NDArray[Any]:
        values = kept.columns(self.layout)[name].decode(self._page(name, page, checksum))
        return np.asarray(values[0, : page.points])

    def _page(self, name: str, page: kept.Page, checksum: float) -> bytes:
        array = kept.columns(self.layout)[name]
        key = kept.key_of(array, page.part, page.place)
        return self._checked(array, key, self.files.read(key), checksum)

    def kernel(self) -> Kernel:
        series = {name: self.observed(name) for name in self.layout.series}
        return Kernel(self.layout.study, self.layout.region, series)

    def observed(self, name: str) -> Floats:
        array = self.layout.observed(name)
        content = self._checked(array, array.key(), self.files.read(array.key()), None)
        return array.decode(content).reshape(-1)

    def _chunk(self, name: str, shard: int) -> tuple[str, bytes | None]:
        """Return the key of a chunk's file, and as much of the chunk as can be found."""
        array = self.layout.arrays[name]
        (key, place) = self.layout.locate(name, shard)
        if not array.bundle:
            return key, self.files.read(key)
        contents = self.files.read(key, range(array.contents_bytes))
        span = contents and array.span(contents, place)
        return key, self.files.read(key, span) if span else contents

    def _checked(
        self, array: Array, key: str, content: bytes | None, expected: float | None
    ) -> bytes:
        fault = array.fault(content, expected)
        if fault or content is None:
            raise DamageError(self.files.location, f"{key} is {fault}")
        return content

    def _checksum(self, name: str, row: Floats) -> float:
        return float(row[CHECKSUMS + list(self.layout.arrays).index(name)])

    def index(self) -> Floats:
        """Return a row for each shard; NaN for those that are not done."""
        layout = self.layout
        # Marks first: a running sweep removes them only after it has written the index.
        if layout.is_one_of_many:
            marks = {"0": self.files.read(layout.marks)}
        else:
            marks = {key: self.files.read(key) for key in self.files.sizes(layout.marks)}
        content = self.files.read(layout.index.key())
        if content is None or layout.index.fault(content):
            rows = np.full(layout.index.shape, np.nan)
        else:
            rows = layout.index.decode(content).copy()
        for key, content in marks.items():
            shard = key.rpartition("/")[2]
            mark = layout.mark(len(content or b"") // rows[0].nbytes)
            if shard.isdigit() and content and not mark.fault(content):
                rows[int(shard) : int(shard) + mark.shape[0]] = mark.decode(content)
        return rows

    def close(self, rows: Floats) -> None:
        """Replace the marks by the index, which one read fetches."""
        for key, document in self._saved_documents(rows).items():
            self.files.write(key, to_json(document))
        self.files.write(self.layout.index.key(), *self.layout.index.encode(rows))
        self.files.remove(self.layout.marks)

    def forget(self) -> None:
        """Make every shard count as not done. Its chunks stay until they are written again."""
        self.files.remove(self.layout.marks)
        self.files.remove(self.layout.index.key())

    def checksum_faults(self, shard: int, row: Floats) -> Iterator[str]:
        for name, array in self.layout.arrays.items() if self.layout.has_chunks(row) else ():
            key, content = self._chunk(name, shard)
            fault = array.fault(content, self._checksum(name, row))
            if fault:
                yield f"{key} is {fault}"
        if self.layout.has_columns and row[IN_PART] > 0:
            yield from self._part_faults(shard, row)

    def _saved_documents(self, rows: Floats) -> dict[str, dict[str, Any]]:
        return kept.documents(self.layout, rows) if self.layout.has_columns else {}

    def _part_faults(self, shard: int, row: Floats) -> Iterator[str]:
        for page in kept.pages_from(self.layout, shard, row):
            try:
                for name, checksum in self.page_checksums(page).items():
                    self._page(name, page, checksum)
            except DamageError as error:
                yield error.fault

    def size_faults(self, rows: Floats) -> dict[int | None, str]:
        """Return what one listing shows to be wrong, by shard; under None if it is in no shard."""
        layout = self.layout
        sizes = self.files.sizes(self.layout.path)
        faults: dict[int | None, str] = {}
        for shard in self._last_of_each_file(rows):
            for name, array in layout.arrays.items():
                key, _ = layout.locate(name, shard)
                if fault := array.size_fault(sizes.get(key)):
                    faults[shard] = f"{key} is {fault}"
        if layout.has_columns:
            sizes |= self.files.sizes(kept.path_of(layout))
            arrays = kept.columns(layout).values()
            for shard in np.flatnonzero(rows[:, IN_PART] > 0).tolist():
                pages = kept.pages_from(layout, shard, rows[shard])
                for page, array in itertools.product(pages, arrays):
                    key = kept.key_of(array, page.part, page.place)
                    if fault := array.size_fault(sizes.get(key)):
                        faults[shard] = f"{key} is {fault}"
        for array in self.layout.small_arrays:
            fault = array.size_fault(sizes.get(array.key()))
            if fault:
                faults[None] = f"{array.key()} is {fault}"
        return faults

    def ending_faults(self, rows: Floats) -> dict[int | None, str]:
        """Compressed files have no known size, but each ends in its last chunk's checksum."""
        layout = self.layout
        faults = dict[int | None, str]()
        names = [name for name, array in layout.arrays.items() if array.compressed]
        sizes = self.files.sizes(layout.path) if names else {}
        for shard, name in itertools.product(self._last_of_each_file(rows), names):
            key = layout.locate(name, shard)[0]
            if (size := sizes.get(key, 0)) > 4:
                ending = self.files.read(key, range(size - 4, size)) or b""
                if int.from_bytes(ending, "little") != self._checksum(name, rows[shard]):
                    faults[shard] = f"{key} is truncated"
        return faults

    def _last_of_each_file(self, rows: Floats) -> list[int]:
        shards = np.flatnonzero(self.layout.has_chunks(rows))
        bundles = self.layout.bundles
        if self.layout.bundle:
            starts = [bundles.points_before(bundle) for bundle in range(bundles.count)]
            files = np.searchsorted(starts, shards, "right")
            shards = shards[np.diff(files, append=-1) != 0]
        return list(map(int, shards))

    def other_faults(self, rows: Floats, listed: Mapping[str, Any]) -> Iterator[str]:
        """Damage to the coordinates, the observed series and the metadata.

        `listed` is the root's copy of that, against which the descriptions are held.
        """
        for array in self.layout.small_arrays:
            fault = array.fault(self.files.read(array.key()))
            if fault:
                yield f"{array.key()} is {fault}"
        for key, document in self._saved_documents(rows).items() if is_done(rows).all() else ():
            if not agrees(from_json(self.files.read(key)), document):
                yield f"{key} is missing or corrupted"
        unfinished = self.layout.documents(complete=False)
        for path, document in self.layout.documents(complete=True).items():
            stored = from_json(self.files.read(f"{path}/{METADATA}"))
            if not agrees(stored, document) and not agrees(stored, unfinished[path]):
                yield f"{path}/{METADATA} is {'corrupted' if stored else 'missing or unreadable'}"
            elif not agrees(stored["attributes"], _descriptions(listed.get(path))):
                yield f"{path}/{METADATA}, or its copy in {METADATA}, is corrupted"


class RememberedShards(Shards):
    """For several passes in this process: they read each chunk once, as far as memory allows."""

    def __init__(self, shards: Shards) -> None:
        super().__init__(shards.files, shards.layout)
        self._chunks: dict[tuple[str, int], NDArray[Any]] = {}
        self._room = _REMEMBERED_BYTES

    def read(self, name: str, shard: int, row: Floats) -> NDArray[Any]:
        if (name, shard) in self._chunks:
            return self._chunks[name, shard]
        values = super().read(name, shard, row)
        if values.nbytes <= self._room:
            self._chunks[name, shard] = values
            self._room -= values.nbytes
        return values


def _descriptions(document: Any) -> dict[str, Any]:
    """Return the attributes without `complete`, which a run changes in one copy at a time."""
    attributes = document.get("attributes", {}) if isinstance(document, dict) else {}
    return {name: value for name, value in attributes.items() if name != "complete"}


def is_done(rows: Floats) -> NDArray[np.bool_]:
    return ~np.isnan(rows[:, BEST_ERROR])
