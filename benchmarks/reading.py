"""Reading a hub's file of a million rows, with versions."""

import statistics
import sys

import numpy as np
import pandas as pd

from benchmarks.measure import ROUNDS, line, usage
from benchmarks.studies import scratch


def hub_file(regions=50, weeks=200, versions=100):
    """Each version repeats every count, revised. A rate beside it has many distinct values."""
    version, region, week = (x.ravel() for x in np.indices((versions, regions, weeks)))
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.uniform(10, 5000, (regions, weeks))[region, week])
    return pd.DataFrame(
        {
            "as_of": pd.Timestamp("2024-01-03") + pd.to_timedelta(7 * version, "D"),
            "target": "wk inc flu hosp",
            "target_end_date": pd.Timestamp("2020-01-04") + pd.to_timedelta(7 * week, "D"),
            "location": [f"{code:02}" for code in region],
            "observation": counts,
            "weekly_rate": counts / rng.uniform(5, 400, regions)[region],
        }
    )


def main():
    print("A million rows with versions: `episweep data`, beside pandas' reading alone")
    with scratch():
        table = hub_file()
        table.to_csv("hub.csv", index=False)
        table.to_parquet("hub.parquet")
        for kind in ("csv", "parquet"):
            ours = ("-m", "episweep", "data", f"hub.{kind}", "--series", "admissions")
            theirs = ("-c", f"import pandas; pandas.read_{kind}('hub.{kind}')")
            rounds = [[usage(sys.executable, *x) for x in (ours, theirs)] for _ in range(ROUNDS)]
            for label, at, unit, aim in (("CPU", 2, "s", "< 3 s"), ("memory", 1, "MB", "< 400 MB")):
                own, other = (statistics.median(x[i][at] for x in rounds) for i in (0, 1))
                line(f"{kind}, {label}", own, unit, own / other, aim)
