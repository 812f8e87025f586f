"""What a worker does with its shards."""

import pickle
import time
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from episweep._version import __version__
from episweep.core.arrays import Floats
from episweep.core.errors import EpisweepError
from episweep.kernels.kernel import Block, Kernel
from episweep.kernels.screening import Screened
from episweep.kernels.workspace import of_this_thread
from episweep.storage.shards import Shards, is_done


def pack(shards: Shards, observed: dict[str, Floats]) -> bytes:
    """Pickle all that a worker needs for a region, once and not for each shard."""
    return pickle.dumps((shards, observed))


@lru_cache(maxsize=8)
def unpack(packed: bytes) -> tuple[Shards, Kernel]:
    shards, observed = pickle.loads(packed)
    return shards, Kernel(shards.layout.study, shards.layout.region, observed)


class Swept(NamedTuple):
    rows: Floats  # of the index
    computed: int  # shards; the others were complete already
    seconds: float


def sweep_shards(version: str, packed: bytes, claim: str, bundles: range, rows: Floats) -> Swept:
    """Compute the missing or damaged shards of these bundles.

    `rows` are theirs in the index, NaN if not done.
    """
    if version != __version__:  # workers that join late have missed the check at the start
        raise EpisweepError(
            f"A worker runs episweep version {__version__}, not {version}. Install the same one."
        )
    began = time.perf_counter()
    shards, kernel = unpack(packed)
    layout = shards.layout
    rows = rows.copy()
    computed = 0
    first = layout.shards_of(bundles).start
    for bundle in bundles:
        numbers = layout.shards_of(range(bundle, bundle + 1))
        rows_of_bundle = rows[numbers.start - first : numbers.stop - first]
        faults = (
            any(shards.checksum_faults(*x)) for x in zip(numbers, rows_of_bundle, strict=True)
        )
        if not is_done(rows_of_bundle).all() or any(faults):
            rows_of_bundle[:] = shards.write(numbers.start, _blocks(shards, kernel, claim, numbers))
            computed += len(numbers)
    return Swept(rows, computed, time.perf_counter() - began)


def _blocks(shards: Shards, kernel: Kernel, claim: str, numbers: range) -> Iterator[Block | None]:
    layout = shards.layout
    sweep = Screened(kernel, layout.ceiling).sweep if layout.is_cut else kernel.sweep
    for shard in numbers:
        yield sweep(layout.sharding.box(shard), layout.inner, of_this_thread())
    # Just before the files are written. This also stops the shards of a dead run from landing in a
    # store that has since moved on.
    if shards.files.read(claim) is None:
        raise EpisweepError(
            f"A worker cannot see this run's claim on {shards.files.location}. Put the store "
            "on a file system that all workers share, and do not move it during a run."
        )
