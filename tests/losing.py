"""A Dask preload. One worker of a run dies, as it begins its second task of the kind `LOSE_AT`."""

import os
import re
from pathlib import Path

from distributed import WorkerPlugin


class Losing(WorkerPlugin):
    begun = 0

    def transition(self, key, start, finish, **_):
        self.begun += finish == "executing" and bool(re.match(os.environ["LOSE_AT"], str(key)))
        if self.begun == 2 and not Path("lost").exists():
            Path("lost").touch()
            os._exit(1)


async def dask_setup(worker):
    await worker.plugin_add(Losing(), "losing")
