"""Source to machine code with LLVM, through a cache on this machine.

The object code is kept under a hash of all that shapes it. Calls go through ctypes, which releases
the GIL.
"""

import ctypes
import hashlib
import os
import stat
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from episweep.kernels.llvm import processor
from episweep.kernels.llvm.library import binding
from episweep.kernels.llvm.signature import ARRAYS, GRADIENT_ARRAYS

_ARRAYS = (*ARRAYS, *GRADIENT_ARRAYS)
_ENTRY = "episweep_kernel"
_LOCK = threading.Lock()


def compile_kernel(source: str, precision: str, width: int) -> Callable[..., None]:
    """Return a function of the arguments that `signature` lists.

    It takes an array by its address.
    """
    with _LOCK:  # threads that want the same kernel wait for the first
        return _load(source, precision, width)[0]


@cache
def _load(source: str, precision: str, width: int) -> tuple[Callable[..., None], Any]:
    key = [
        source,
        precision,
        width,
        processor.CPU,
        processor.FEATURES,
        binding.llvm_version_info,
    ]
    key += [file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py"))]
    root = _cache_root()
    file = root and root / f"{hashlib.sha256(repr(key).encode()).hexdigest()}.o"
    code = file and _read(file)
    if not code:
        code = _machine().emit_object(_translate(source, precision, width))
        if file:
            _write(file, code)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    arguments = source[source.index("(") + 1 : source.index(")")].split(", ")
    types = [ctypes.c_void_p if name in _ARRAYS else ctypes.c_int64 for name in arguments]
    function = ctypes.CFUNCTYPE(None, *types)(engine.get_function_address(_ENTRY))
    return function, engine  # the engine owns the code


def assembly(source: str, precision: str, width: int) -> str:
    return str(_machine().emit_assembly(_translate(source, precision, width)))


def _machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple = binding.Target.from_triple(binding.get_process_triple())
    # As llvmlite's own just-in-time engine needs it on each family of processors.
    if triple.name.startswith("x86"):
        reloc = "static"
    elif triple.name.startswith("ppc"):
        reloc = "pic"
    else:
        reloc = "default"
    return triple.create_target_machine(
        processor.CPU, processor.FEATURES, opt=3, reloc=reloc, jit=True
    )


def _translate(source: str, precision: str, width: int) -> Any:
    from episweep.kernels.llvm.translation import translate

    arrays = dict.fromkeys(_ARRAYS, "float64") | {"errors": precision}
    module = binding.parse_assembly(translate(source, _ENTRY, arrays, width))
    machine = _machine()
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    tuning = binding.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization = tuning.slp_vectorization = False  # the vectors are explicit
    builder = binding.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    return module


def _read(file: Path) -> bytes | None:
    with suppress(OSError):
        content = file.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return content[32:]
    return None


def _write(file: Path, code: bytes) -> None:
    with suppress(OSError):  # an unwritable cache costs time, never the run
        with tempfile.NamedTemporaryFile(dir=file.parent, delete=False) as draft:
            draft.write(hashlib.sha256(code).digest() + code)
        os.replace(draft.name, file)


def _cache_root() -> Path | None:
    """Return a folder that only this user can write to, since code is loaded from it."""
    user = os.getuid() if hasattr(os, "getuid") else None
    try:
        root = Path(
            os.environ.get("EPISWEEP_KERNEL_CACHE")
            or Path(tempfile.gettempdir(), f"episweep-{user}")
        )
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = root.lstat()
    except OSError:
        return None
    private = status.st_uid == user and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return root if private or user is None else None
