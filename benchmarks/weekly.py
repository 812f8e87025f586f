"""The weekly command on the FluSight hub's file, and one of its fits beside NumPyro's NUTS."""

import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.hierarchies import beside_numpyro
from benchmarks.measure import episweep, line
from benchmarks.studies import scratch
from episweep import init, load_study, posterior
from episweep.regions.observations import observe
from episweep.study.inputs import series_key

DATA = "flusight-revisions.csv"
WEDNESDAY = "2025-01-22"


def cold_cache():
    return {"EPISWEEP_KERNEL_CACHE": tempfile.mkdtemp(dir=".")}


def every_location(data):
    study = init("all", data=data, posterior=True)
    outputs = ["--report", "report.html", "--forecast", "forecast.csv", "--store", "all.zarr"]
    elapsed, _ = episweep(
        "run", study, "--as-of", WEDNESDAY, "--posterior", *outputs, **cold_cache()
    )
    converged = posterior("all.zarr").groupby("region").converged.all()
    label = f"{len(converged)} locations, of which {converged.sum()} converge"
    line(label, elapsed, aim="aim: 90")


def one_location(data):
    """Both samplers get New York's final counts, and what episweep has learnt from earlier ones."""
    table = pd.read_csv(data, dtype={"location": str}).query(
        "location == '36' and date < @WEDNESDAY"
    )
    final = table.drop_duplicates("date", keep="last").sort_values("date")
    final[["date", "value"]].to_csv("new-york.csv", index=False)
    path = init("one", data="new-york.csv", posterior=True, counts="new")

    observations = observe(load_study(path))
    study = observations.study
    (region,) = study.regions
    totals = observations.series[region.code]["value"]
    given = study.given(region)
    usual = given[series_key("usual_growth")]
    rows = usual.rows[1 : len(totals)]
    by_day = {
        "total": totals[1:],
        "usual_growth": usual.intercepts[rows] + usual.slopes[rows] * np.arange(len(rows)),
        "first": given["first_value"],
        "peak": given["usual_peak"],
    }
    pd.DataFrame(by_day).to_csv("by-day.csv", index=False, na_rep="nan")

    elapsed, _ = episweep("run", path, "--store", "s.zarr", **cold_cache())
    beside_numpyro("renewal", "by-day.csv", elapsed)


def main():
    data = Path(os.environ.get("EPISWEEP_DATA_DIR", "."), DATA).resolve()
    if not data.is_file():
        print(f"The weekly job: skipped, as EPISWEEP_DATA_DIR lacks {DATA}")
        return
    with scratch():
        print(f"The weekly command, {os.cpu_count()} cores")
        every_location(data)
        print("Effective draws a second of the worst quantity, for one location")
        one_location(data)
