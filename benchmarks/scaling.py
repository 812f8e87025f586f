"""More points, more shards and more workers; and whether `plan` foresees it."""

import shutil
import subprocess
import sys
import time
from pathlib import Path

import psutil

import episweep
from benchmarks.measure import in_turn, line
from benchmarks.studies import fresh_run, scratch, spain, store_bytes, ten_times_spain, variant


def ten_times():
    print("Ten times Spain's lattice: 1,470,000,000 points")
    runs = [(fresh_run(spain()), fresh_run(ten_times_spain(), store="ten.zarr")) for _ in range(3)]
    for i, (name, unit, aim) in enumerate((("time", "s", 11), ("peak memory", "MB", 1.3))):
        small, large = (sorted(pair[k][i] for pair in runs)[1] for k in (0, 1))
        line(name, large, unit, large / small, f"aim: at most {aim}")
    shutil.rmtree("ten.zarr")


def a_million_shards():
    regions = episweep.load_study("demo").regions[1:2]
    axes = {"R0": {"from": 2, "to": 9, "points": 21}}
    study = variant("demo", "million.yaml", axes, regions=regions, shard_points=10)
    print(f"{episweep.plan(study).shards.iloc[-1]:,} shards of 10 points, stopped after 20 s")
    began = time.monotonic()
    command = [sys.executable, "-m", "episweep", "run", study, "--store", "m.zarr", "--no-prefect"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while not any(Path("m.zarr").glob("_running/done-*")) and process.poll() is None:
            time.sleep(0.05)
        line("time to the first shard", time.monotonic() - began)
        time.sleep(20)
        line(
            "memory of the driver and its workers",
            psutil.Process(process.pid).memory_info().rss / 2**20,
            "MB",
        )
        process.terminate()
    done = sum(1 for _ in Path("m.zarr").glob("_running/done-*/*/*"))
    line("cost of a shard, with its files", 20_000 / done, "ms")
    shutil.rmtree("m.zarr")


def cost_of_a_task():
    from episweep.flows.clusters.choice import ClusterChoice

    with ClusterChoice.of(workers=2).start() as client:
        began = time.perf_counter()
        for batch in range(100):
            for future in client.map(abs, range(16 * batch, 16 * batch + 16)):
                future.result()
        line(
            "cost of an empty Dask task, all in one process",
            (time.perf_counter() - began) / 1.6,
            "ms",
        )


def two_workers():
    regions = episweep.load_study("demo").regions[1:7]
    study = variant(
        "demo", "heavy.yaml", {}, regions=regions, solver={"method": "rk4", "step": 0.02}
    )
    print("An arithmetic-bound study (RK4, 50 steps a day): one worker against two")
    for kind, flags in (("threads", []), ("processes", ["--processes"])):
        fresh_run(study, "--regions", "AN")
        times = in_turn(
            {n: lambda n=n, f=flags: fresh_run(study, "--workers", n, *f)[0] for n in (1, 2)}, 3
        )
        line(f"two {kind}", times[2], ratio=times[1] / times[2], aim="aim: 1.8")
    return study


def planned(studies):
    print("episweep plan, over what then happens")
    for study in studies:
        total, took = episweep.plan(study).iloc[-1], fresh_run(study)[0]
        size = store_bytes()
        line(f"{study}: time", total.seconds, ratio=total.seconds / took, aim="aim: 0.5 to 2")
        line(
            f"{study}: disk", total.disk_bytes / 1e6, "MB", total.disk_bytes / size, "aim: 0.5 to 2"
        )


def main():
    with scratch():
        ten_times()
        a_million_shards()
        cost_of_a_task()
        planned([spain(), two_workers(), "ten.yaml"])
