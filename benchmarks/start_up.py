"""Quick questions to a small store, beside the import of pandas, as whole processes."""

import compileall
import sys
from pathlib import Path

from benchmarks.measure import episweep, in_turn, line, run
from benchmarks.studies import fresh_run, scratch

STUDY = """
model: sir
data: {simulate: {seed: 1, noise: 0.1, truth: {R0: 2, t_I: 5, I0: 10}}}
start: 2024-01-01
fit_until: 2024-02-15
horizon: 150
parameters: {R0: {from: 1.2, to: 3.2, step: 0.05}, t_I: [3, 4, 5, 6], I0: [1, 3, 10, 30]}
regions: [{code: town, population: 50000}]
"""


def main():
    compileall.compile_dir(Path(__file__).resolve().parent.parent / "episweep", quiet=1)
    print("Questions to a small store")
    with scratch():
        Path("small.yaml").write_text(STUDY)
        fresh_run("small.yaml", store="small.zarr")
        times = in_turn(
            {
                "pandas": lambda: run(sys.executable, "-c", "import pandas")[0],
                "best": lambda: episweep("best", "small.zarr")[0],
                "query": lambda: episweep("query", "small.zarr")[0],
            },
            9,
        )
    line("python -c 'import pandas'", pandas := times.pop("pandas"), ratio=1)
    for name, own in times.items():
        line(f"episweep {name}", own, ratio=own / pandas, aim="aim: at most 1.5")
