"""Source to this processor's machine code, with LLVM. Calls go through ctypes, which releases the
GIL.
"""

import ctypes
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

from episweep.kernels.llvm import processor
from episweep.kernels.llvm.code_cache import cached
from episweep.kernels.llvm.library import binding
from episweep.kernels.llvm.signature import arguments_of, array_types
from episweep.kernels.llvm.vectors import vector_by_vector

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
    code = cached(
        [source, precision, width, processor.CPU, processor.FEATURES],
        lambda: _machine().emit_object(_translate(source, precision, width)),
    )
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    arrays = array_types(precision)
    types = [ctypes.c_void_p if name in arrays else ctypes.c_int64 for name in arguments_of(source)]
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

    if width.bit_count() > 1:  # LLVM only halves
        source = vector_by_vector(source, width, processor.HARDWARE_WIDTH)
        width = processor.HARDWARE_WIDTH
    return optimised(translate(source, _ENTRY, array_types(precision), width), _machine())


def optimised(text: str, machine: Any) -> Any:
    """Return the module that LLVM's text describes, optimised for a machine."""
    module = binding.parse_assembly(text)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    tuning = binding.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization = tuning.slp_vectorization = False  # the vectors are explicit
    builder = binding.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    return module
