"""The processor that kernels are compiled for: this one, or the one that the variables
`NUMBA_CPU_NAME` and `NUMBA_CPU_FEATURES` describe, as they do for Numba.
"""

import os

from episweep.kernels.llvm.library import binding


def _features() -> str:
    if "NUMBA_CPU_FEATURES" in os.environ or CPU == "generic":
        return os.environ.get("NUMBA_CPU_FEATURES", "")
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:
        return ""
    if os.environ.get("NUMBA_ENABLE_AVX") == "0":
        features.update({name: False for name in features if name.startswith("avx")})
    return str(features.flatten())


CPU: str = os.environ.get("NUMBA_CPU_NAME") or binding.get_host_cpu_name()
FEATURES = _features()
IS_X86 = binding.get_process_triple().startswith("x86")
# Float64 values in a vector, and how many vectors the registers hold. NEON's 32 registers of two
# values serve as 16 of four.
HARDWARE_WIDTH, REGISTERS = (8, 32) if "+avx512f" in FEATURES else (4, 16)
