"""The kernels and their peers again, all limited to AVX2, on a machine that has AVX-512."""

import os
import subprocess
import sys

from episweep.kernels.llvm import processor


def main():
    if processor.HARDWARE_WIDTH < 8:
        print("This processor has no AVX-512, so the other parts say it all.")
        return
    features = [x.replace("+avx512", "-avx512") for x in processor.FEATURES.split(",")]
    limits = {
        "NUMBA_CPU_FEATURES": ",".join(features),
        "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
        "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
    }
    print("Limited to AVX2:", flush=True)
    command = [sys.executable, "-m", "benchmarks", "kernels", "strata", "filters"]
    subprocess.run(command, env=os.environ | limits, check=True)
