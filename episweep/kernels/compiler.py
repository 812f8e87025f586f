"""Source to machine code, through a cache on this machine.

Numba's cache notices changes only in the cached function's own file. So each kernel gets a folder
named by a hash of all that shapes its code: the source, the operations it calls, Numba and the CPU.
"""

import hashlib
import math
import os
import shutil
import stat
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType

import numba

from episweep.kernels import elementary, lanes
from episweep.kernels.programs import ARRAYS, SIZES

_LOCK = threading.Lock()


def compile_kernel(source: str, precision: str) -> Callable[..., None]:
    with _LOCK:  # threads that want the same kernel wait for the first
        return _compile(source, precision)


@cache
def _compile(source: str, precision: str) -> Callable[..., None]:
    digest = hashlib.sha256(repr((source, precision, numba.__version__, sys.version)).encode())
    digest.update(lanes.TARGET.encode())
    for file in (lanes.__file__, elementary.__file__, __file__):
        digest.update(Path(file).read_bytes())
    name = f"episweep_kernel_{digest.hexdigest()[:32]}"
    if (root := _cache_root()) is not None:
        try:
            return _load(name, source, precision, _write_source(root / name, source))
        except Exception:  # a damaged or unwritable cache must cost time, never the run
            shutil.rmtree(root / name, ignore_errors=True)
    return _load(name, source, precision, None)


def _load(name: str, source: str, precision: str, file: Path | None) -> Callable[..., None]:
    module = sys.modules[name] = ModuleType(name)
    vars(module).update(lanes.OPERATIONS, WIDTH=lanes.WIDTH, inf=math.inf, nan=math.nan)
    exec(compile(source, str(file or name), "exec"), vars(module))
    arrays = [f"{precision if array == 'errors' else 'float64'}[::1]" for array in ARRAYS]
    signature = f"void({', '.join([*arrays, *['int64'] * len(SIZES)])})"
    options = {"nogil": True, "error_model": "numpy", "cache": file is not None}
    kernel: Callable[..., None] = numba.njit(signature, **options)(module.kernel)
    return kernel


def _write_source(folder: Path, source: str) -> Path:
    file = folder / "kernel.py"
    if not file.exists():
        folder.mkdir(exist_ok=True)
        draft = folder / f"{os.getpid()}.draft"
        draft.write_text(source)
        # A link fails if another process won. Replacing its file would void its cache entry.
        with suppress(FileExistsError):
            os.link(draft, file)
        draft.unlink()
    return file


def _cache_root() -> Path | None:
    """A folder that only this user can write to, since code is loaded from it."""
    user = os.getuid() if hasattr(os, "getuid") else None
    default = Path(tempfile.gettempdir(), f"episweep-{user}")
    root = Path(os.environ.get("EPISWEEP_KERNEL_CACHE") or default)
    try:
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = root.lstat()
    except OSError:
        return None
    private = status.st_uid == user and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return root if private or user is None else None
