"""A Dask preload that makes a worker pause before each shard of `slow_study`.

A run can then be caught in the middle on any machine, and leaves the cores to the other tests.
"""

import time

from episweep.flows import shard_task


def dask_setup(worker):
    blocks = shard_task._blocks

    def paced(shards, *arguments):
        word, _, seconds = (shards.layout.study.description or "").partition(" ")
        for block in blocks(shards, *arguments):
            time.sleep(float(seconds) if word == "pause" else 0)
            yield block

    shard_task._blocks = paced
