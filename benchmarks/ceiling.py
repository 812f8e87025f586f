"""Sweeps with `keep`, beside the full cube."""

import os
import statistics
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import episweep
from benchmarks import measure
from benchmarks.measure import in_turn, line, one_core, seconds
from benchmarks.studies import fresh_run, scratch, spain, variant
from episweep.checks.opening import points_for
from episweep.ensembles.sources import thresholds_of
from episweep.kernels.workspace import Workspace
from episweep.questions.queries import threshold_rows
from episweep.storage import layout as layouts
from episweep.storage.reader import Reader

_ON_DASK = ("--workers", "2")


def files(store):
    return [path.stat().st_size for path in Path(store).rglob("*") if path.is_file()]


def all_of_spain():
    print(f"{spain()} with --keep 1.2x")
    times = in_turn(
        {
            "full": lambda: fresh_run(spain(), store="full.zarr")[0],
            "cut": lambda: fresh_run(spain(), "--keep", "1.2x", store="cut.zarr")[0],
            "full on Dask": lambda: fresh_run(spain(), *_ON_DASK, store="dask.zarr")[0],
            "cut on Dask": lambda: fresh_run(
                spain(), "--keep", "1.2x", *_ON_DASK, store="dask.zarr"
            )[0],
        }
    )
    full, cut = episweep.open("full.zarr"), episweep.open("cut.zarr")
    for code in full:
        expected = np.minimum(full[code].error.values, np.float32(cut[code].attrs["ceiling"]))
        np.testing.assert_array_equal(cut[code].error.values, expected)
    sizes = [sum(files(store)) / 1e6 for store in ("full.zarr", "cut.zarr")]
    line("the full run", times["full"])
    line(
        "with keep, the same bits below the ceiling",
        times["cut"],
        "s",
        times["full"] / times["cut"],
        "aim: above 1",
    )
    on_dask = times["full on Dask"] / times["cut on Dask"]
    line("the same with both on a Dask cluster", times["cut on Dask"], "s", on_dask, "aim: above 1")
    line("the store", sizes[1], "MB", sizes[0] / sizes[1], "aim: 25")


def madrid_study(i0_points):
    """Its six axes as in the paper, but finer."""
    ranges = {"t_I": (2, 8, 50), "t_total": (9, 15, 50), "R0": (2, 9, 100), "alpha": (0.01, 1, 100)}
    ranges["I0"] = (10, 1000, i0_points)
    axes = {name: {"from": a, "to": b, "points": n} for name, (a, b, n) in ranges.items()}
    region = episweep.load_study(spain()).select("MD")[0].model_copy(update={"parameters": {}})
    return variant(spain(), "madrid.yaml", axes, regions=[region], keep="1.1x", epsilons=[])


def a_large_lattice(i0_points=400):
    _, small_peak = fresh_run(madrid_study(i0_points // 10), store="small.zarr")
    elapsed, peak = fresh_run(madrid_study(i0_points), store="large.zarr")
    cube = Reader("large.zarr").cube("MD")
    layout, kernel, space = cube.shards.layout, cube.kernel(), Workspace()
    print(f"Madrid at {cube.lattice.size:,} points with keep: 1.1x")
    with one_core():
        # The full kernel is fastest on a box that stays in the cache.
        box = (slice(9, 10), slice(9, 10), slice(0, 400 // i0_points), *cube.lattice.full_box[3:])
        points, work = kernel.sweep(box).error.size, partial(kernel.sweep, box, space=space)
        full = points / statistics.median(seconds(work) for _ in range(2000)) / 1e6
    rate = cube.lattice.size / elapsed / os.cpu_count() / 1e6
    sizes, whole = files("large.zarr"), layout.sharding.count * layout.shard_bytes
    line("the whole run", elapsed)
    line("million points a second, the full kernel on one core", full, "")
    line("million points a second on each core, the whole run", rate, "", rate / full, "aim: 2")
    line("peak memory, against a tenth of the lattice", peak, "MB", peak / small_peak)
    line("the store", sum(sizes) / 1e6, "MB")
    line("as a share of the full cube", 100 * sum(sizes) / whole, "%", aim="aim: under 1")
    line("files", len(sizes), "", aim="aim: under 20,000")
    questions("large.zarr")


def questions(store):
    """From the kept columns, each as a whole process."""
    for command, aim in (("query", 2), ("report", 10)):
        taken, peak = np.median([measure.episweep(command, store) for _ in range(3)], axis=0)
        line(f"episweep {command}", taken, aim=f"aim: under {aim}")
        line("its memory", peak, "MB", aim="aim: under 500")
    (columns,) = points_for("query", store, None)
    shards = columns.cube.shards
    shards = replace(shards, layout=replace(shards.layout, page_points=0))
    dense = replace(columns, cube=replace(columns.cube, shards=shards))
    thresholds, found = thresholds_of(dense.cube.study, ["1.01x", "1.1x"]), {}
    for name, each in (("columns", columns), ("cube", dense)):
        began = time.perf_counter()
        found[name] = threshold_rows(each, thresholds, "projected", ())
        line(f"two thresholds in Python, from the {name}", time.perf_counter() - began)
    pd.testing.assert_frame_equal(*map(pd.DataFrame, found.values()), rtol=1e-12)


def cost_of_columns(i0_points=40):
    study = madrid_study(i0_points)

    def sweep(fewest):
        with mock.patch.object(layouts, "_FEWEST_FOR_COLUMNS", fewest):
            return seconds(partial(episweep.run, study, "cost.zarr", overwrite=True))

    times = in_turn({"with": partial(sweep, 0), "without": partial(sweep, np.inf)}, 3)
    ratio = times["with"] / times["without"]
    line("a tenth of that lattice, against no kept columns", times["with"], "s", ratio, "aim: 1.1")


def main():
    with scratch():
        all_of_spain()
        a_large_lattice()
        cost_of_columns()
