"""Queries, the report, reading data, and a backtest."""

import datetime as dt
import logging
from functools import partial
from pathlib import Path

import dask
import numpy as np
import xarray as xr

import episweep
from benchmarks import measure
from benchmarks.measure import in_turn, line, seconds
from benchmarks.studies import fresh_run, has_data, scratch, spain, ten_times_spain, variant

QUESTIONS = [
    "best --top 100",
    "query --epsilon inf --quantiles 0.05,0.5,0.95 --regions ES,MD",
    "query --epsilon 1% --where R0<=5 --regions ES,MD",
    "aggregate --epsilon 0.3",
    "curve --regions ES,MD",
    "identify --regions ES,MD",
    "bands --regions ES,MD",
    "joint --shared t_I,tau",
    "points --epsilon 0.3 --regions MD --output points.parquet",
]


def with_xarray(regions):
    """All regions in one Dask computation, which is xarray's best form."""
    answers = []
    for code in regions:
        cube = xr.open_zarr("s.zarr", group=f"regions/{code}")
        deaths = (cube.tau * cube.state_R).where(cube.error < 0.3)
        answers.append([deaths.count(), deaths.min(), deaths.max(), deaths.mean()])
    return np.array(dask.compute(*answers), dtype=float)


def many_regions():
    truth = {"I0": 200, "R0": 5}
    counties = [{"code": f"C{i}", "population": 10**6, "truth": truth} for i in range(3000)]
    axes = {"t_I": 5, "t_total": 11, "alpha": 0.2, "tau": 0.01}
    axes |= {"R0": {"from": 2, "to": 11.5, "step": 0.5}, "I0": {"from": 25, "to": 500, "step": 25}}
    fresh_run(variant("demo", "counties.yaml", axes, regions=counties), store="counties.zarr")
    elapsed, _ = measure.episweep("report", "counties.zarr")
    line("a report of 3,000 regions", elapsed, aim="aim: 30")
    line("its size", Path("counties-report.html").stat().st_size / 1e6, "MB", aim="aim: 15")


def queries():
    print(f"Questions to the store of {spain()}")
    fresh_run(spain())
    ours, theirs = (
        partial(episweep.query, "s.zarr", 0.3),
        partial(with_xarray, episweep.open("s.zarr").regions),
    )
    np.testing.assert_allclose(ours()[["count", "min", "max", "mean"]], theirs())
    times = in_turn({"episweep": partial(seconds, ours), "xarray": partial(seconds, theirs)}, 3)
    for name, time in times.items():
        line(
            f"one ε over 20 regions: {name}",
            time,
            ratio=time / times["episweep"],
            aim="aim: 3" * (name == "xarray"),
        )
    line(
        "the report",
        in_turn({"": lambda: measure.episweep("report", "s.zarr")[0]}, 3)[""],
        aim="aim: 30",
    )
    line("its size", Path("s-report.html").stat().st_size / 1e6, "MB", aim="aim: 10")

    many_regions()

    print("Peak memory, and seconds, on a store ten times the size")
    fresh_run(ten_times_spain())
    for question in QUESTIONS:
        name, *rest = question.split()
        elapsed, peak = measure.episweep(name, "s.zarr", *rest)
        line(question[:56], peak, "MB", aim=f"aim: 1,000; in {elapsed:.1f} s")


def reading():
    print("Reading a file shaped like JHU's (266 rows, 188 dates), and one with ten times the rows")
    dates = [
        f"{day.month}/{day.day}/20"
        for day in (dt.date(2020, 1, 22) + dt.timedelta(i) for i in range(188))
    ]
    for rows in (266, 2660):
        totals = np.cumsum(np.random.default_rng(0).poisson(20, (rows, 188)), axis=1)
        lines = [f"P{i},C{i * 2 // 3}," + ",".join(map(str, row)) for i, row in enumerate(totals)]
        Path(f"{rows}.csv").write_text(
            "\n".join([",".join(["Province/State", "Country/Region", *dates]), *lines])
        )
    times = in_turn(
        {rows: partial(seconds, partial(episweep.read_data, f"{rows}.csv")) for rows in (266, 2660)}
    )
    line("ten times the file", times[2660], ratio=times[2660] / times[266], aim="aim: about 10")


def main():
    logging.getLogger("episweep").setLevel(logging.ERROR)
    with scratch():
        queries()
        reading()
        if has_data("spain-forecast"):
            period = ("--from", "2020-03-25", "--to", "2020-04-30")
            line(
                "Spain's backtest, four methods",
                measure.episweep("backtest", "spain-forecast", *period)[0],
                aim="aim: 300",
            )
        else:
            print("Spain's backtest is left out: it needs the real data in EPISWEEP_DATA_DIR.")
