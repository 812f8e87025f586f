"""Builds the peers in C for the kernels' instruction set, and calls `seir.c`."""

import ctypes
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from episweep.kernels.llvm import processor
from episweep.kernels.workspace import Workspace

_ORDER = ("t_I", "t_total", "R0", "I0", "alpha")


def has_compiler():
    return shutil.which("gcc") is not None


def compiled(name, *flags):
    """The function `name` of the file `name`.c."""
    flags = ["-O3", "-shared", "-fPIC", f"-DWIDTH={processor.HARDWARE_WIDTH}", *flags]
    if processor.IS_X86:
        flags += ["-march=native", *(["-mno-avx512f"] if processor.HARDWARE_WIDTH < 8 else [])]
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name(f"{name}.c"), f"{folder}/{name}.so"
        subprocess.run(["gcc", *flags, source, "-o", library, "-lm"], check=True)
        return getattr(ctypes.CDLL(library), name)


def _build(flight):
    function = compiled("seir", f"-DFLIGHT={flight}")
    pointer, size = ctypes.c_void_p, ctypes.c_int64
    function.argtypes = [*[pointer] * 4, ctypes.c_double, *[size] * 4, pointer, pointer]
    return function


def seir_c(points, taus, observed, population, flight, block, t_alpha=7, horizon=100):
    """Returns a function that sweeps all points, and hands each block's errors to `use`.

    As in the kernel, every block is written to the same memory.
    """
    function, space, days = _build(flight), Workspace(), np.arange(len(observed), dtype=float)
    tables = (1 / taus, days / days.sum(), days * observed / days.sum())
    starts = range(0, len(points["R0"]), block)
    blocks = [
        Workspace().stack("", {name: points[name][i : i + block] for name in _ORDER}, 1)[0]
        for i in starts
    ]

    def sweep(use=lambda errors: None):
        for rows in blocks:
            n = rows.shape[1]
            errors = space.empty("errors", (len(taus), n), "float32")
            function(
                *(array.ctypes.data for array in (rows, *tables)),
                *(population, n, t_alpha, len(days) - 1, horizon),
                errors.ctypes.data,
                space.empty("finals", (4, n)).ctypes.data,
            )
            use(errors)

    return sweep
