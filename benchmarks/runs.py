"""Whole commands, from the start of the process to its exit."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import kernels
from benchmarks.measure import episweep, in_turn, line, one_core, run, seconds
from benchmarks.studies import fresh_run, scratch, spain, store_bytes
from episweep.flows.prefect.server import local_server


def on_one_core(work):
    with one_core():
        return seconds(work)


def write_as_much(size):
    """What the operating system alone takes to accept a store's bytes."""
    piece = np.ones(2**22, np.uint8)
    with tempfile.TemporaryDirectory(dir=".") as folder:
        return seconds(
            lambda: [Path(folder, str(i)).write_bytes(piece) for i in range(size // len(piece))]
        )


def first_run(study):
    with tempfile.TemporaryDirectory() as empty:
        return fresh_run(study, EPISWEEP_KERNEL_CACHE=empty)[0]


def main():
    with scratch():
        study, case = spain(), kernels.Case("spain-2020")
        print(f"episweep run {study}: 147,000,000 points, {os.cpu_count()} cores")
        memory = fresh_run(study)[1]
        size = store_bytes()
        plain, tuned = kernels.seir_numpy_plain(case), kernels.seir_numpy(case)
        imports = "import distributed, episweep.cli, episweep.flows.running"
        imports += ", episweep.kernels.llvm.compiler"
        times = in_turn(
            {
                "the whole run": lambda: fresh_run(study)[0],
                "the first run, which compiles": lambda: first_run(study),
                "plain NumPy, one core, no store (one cube × 20)": lambda: 20 * on_one_core(plain),
                "tuned NumPy, one core, no store (one cube × 20)": lambda: 20 * on_one_core(tuned),
                "of the run: Python and its imports": lambda: run(sys.executable, "-c", imports)[0],
                "of the run: arithmetic, on one core": lambda: 20 * on_one_core(case.ours),
                f"of the run: writing {size / 1e6:.0f} MB, on one core": lambda: write_as_much(
                    size
                ),
            }
        )
        for name, time in times.items():
            line(name, time, ratio=time / times["the whole run"], aim="aim: 12" * ("NumPy" in name))
        line("peak memory", memory, "MB", aim="aim: under 1,000")
        line("episweep --help", in_turn({"": lambda: episweep("--help")[0]}, 9)[""], aim="aim: 0.3")

        os.environ["PREFECT_HOME"] = os.path.abspath("prefect")
        with local_server(0) as url:
            fresh_run(study, PREFECT_API_URL=url)
            times = in_turn(
                {
                    "without": lambda: fresh_run(study)[0],
                    "with": lambda: fresh_run(study, PREFECT_API_URL=url)[0],
                }
            )
        line(
            "added by a running Prefect server",
            times["with"] - times["without"],
            aim="aim: at most 3",
        )
