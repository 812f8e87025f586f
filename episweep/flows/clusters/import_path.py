"""Keeping a cluster in this process from disturbing the imports of other threads."""

import sys
from typing import Any


def take_scratch_folders_off(cluster: Any) -> None:
    """Take the folders that a started cluster has put on `sys.path` off it again.

    Dask would remove them as it closes, from the very list that an import on another thread may
    be going through. That import then skips an entry, and misses an installed package. A new list
    leaves the one in use as it is.
    """
    servers = [cluster.scheduler, *cluster.workers.values()]
    scratch = {server.local_directory for server in servers}
    sys.path = [entry for entry in sys.path if entry not in scratch]
