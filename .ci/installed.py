"""Follow some pages of the manual with the installed wheel.

`.ci/run` calls this with the Python of a new environment that has the wheel and no extras.
"""

import contextlib
import os
import runpy
import sys
import tempfile
from pathlib import Path

import episweep

ROOT = Path(__file__).resolve().parent.parent


def main():
    if Path(episweep.__file__).resolve().parent == ROOT / "episweep":
        sys.exit("This is the source tree's episweep, and not the wheel's.")
    os.environ["PREFECT_SERVER_ANALYTICS_ENABLED"] = "false"
    follow = runpy.run_path(str(ROOT / "docs/tools/follow.py"))["follow"]
    for page in ("README.md", "docs/analysis.md", "docs/hpc.md"):
        print("Following", page, flush=True)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            follow(page)


if __name__ == "__main__":
    main()
