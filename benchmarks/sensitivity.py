"""A planning study's whole analysis beside SALib, as processes on one core."""

import compileall
import json
import os
import sys
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measure import in_turn, line, one_core, run
from benchmarks.studies import scratch

HERE = Path(__file__).resolve().parent
SAMPLES = 65_536
PEERS = {
    "jax": ("tuned JAX", 2.5),
    "numpy": ("vectorised NumPy", 15),
    "numpy-blocks": ("the same NumPy in blocks that fit the cache", 15),
}


def analyse(side, samples=SAMPLES):
    """Seconds and megabytes. Each side may keep its compiled code."""
    caches = dict.fromkeys(["EPISWEEP_KERNEL_CACHE", "JAX_COMPILATION_CACHE_DIR"], os.getcwd())
    settings = caches | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    return run(
        sys.executable, HERE / "peers/vaccination.py", side, samples, f"{side}.json", **settings
    )


def seconds(side):
    return analyse(side)[0]


def main():
    compileall.compile_dir(HERE.parent / "episweep", quiet=1)
    print(f"The analysis of examples/vaccination, {SAMPLES:,} samples, one core")
    with scratch(), one_core():
        times = in_turn({side: partial(seconds, side) for side in ("episweep", "jax")}, 3)
        times |= {side: seconds(side) for side in ("numpy", "numpy-blocks")}  # once: they are slow
        own = times["episweep"]
        line("episweep: run, query --by, sensitivity", own, ratio=1)
        for side, (label, aim) in PEERS.items():
            line(f"SALib with {label}", times[side], ratio=times[side] / own, aim=f"aim: {aim}")

        means, *indices = json.loads(Path("episweep.json").read_text())
        for side in PEERS:
            their_means, *theirs = json.loads(Path(f"{side}.json").read_text())
            alike = np.allclose(means, their_means, rtol=0.01)
            if not (alike and np.allclose(indices, theirs, rtol=0, atol=0.03)):
                sys.exit(f"The answers of {side} are not ours, so the times do not compare.")

        memory, tenfold = analyse("episweep")[1], analyse("episweep", 10 * SAMPLES)[1]
        line("episweep's memory", memory, "MB", ratio=1)
        line("with ten times the samples", tenfold, "MB", ratio=tenfold / memory, aim="aim: 1")
