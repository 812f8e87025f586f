"""What a worker does with one shard."""

import pickle
from functools import lru_cache

from episweep._version import __version__
from episweep.errors import EpisweepError
from episweep.kernels.kernel import Kernel
from episweep.storage.shards import Shards
from episweep.study.lattice import Floats


def pack(shards: Shards, observed: dict[str, Floats]) -> bytes:
    """All that a worker needs for a region, pickled once and not for each shard."""
    return pickle.dumps((shards, observed))


@lru_cache(maxsize=8)
def unpack(packed: bytes) -> tuple[Shards, Kernel]:
    shards, observed = pickle.loads(packed)
    return shards, Kernel(shards.layout.study, shards.layout.region, observed)


def sweep_shard(version: str, packed: bytes, claim: str, shard: int, row: Floats | None) -> Floats | None:
    """Compute and store a shard, and return its index row; None if `row` shows it is intact."""
    if version != __version__:  # workers that join late have missed the check at the start
        raise EpisweepError(f"A worker runs episweep version {__version__}, not {version}. Install the same one.")
    shards, kernel = unpack(packed)
    if row is not None and not any(shards.checksum_faults(shard, row)):
        return None
    block = kernel.sweep(shards.layout.sharding.box(shard), shards.layout.inner)
    # This also stops the shards of a dead run from landing in a store that has since moved on.
    if shards.files.read(claim) is None:
        raise EpisweepError(
            f"A worker cannot see this run's claim on {shards.files.location}. Put the store on a "
            "file system that all workers share, and do not move it during a run."
        )
    return shards.write(shard, block)
