"""What a forecast and a backtest give, by day and by period alike."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from episweep.analysis.tables import PARQUET_TYPES, Row, frame
from episweep.forecasting.history import History
from episweep.forecasting.methods import Prediction
from episweep.forecasting.panel import Panel
from episweep.forecasting.rounds import Round
from episweep.forecasting.scores import by_method
from episweep.study.schema import Study

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class RegionByDay:
    """What a page shows of one region's forecasts by day."""

    history: History
    predictions: dict[int, Prediction]  # by origin
    curves: list[Row]  # for raw and rescaled: each day's actual, raw and rescaled next-day rise
    constants: list[Row]


@dataclass(frozen=True)
class Forecast:
    study: Study
    method: str
    origin: dt.date
    target: str
    rows: Mapping[str, list[Row]]  # by region, in the hubs' columns
    detail: Mapping[str, RegionByDay] | Round
    warnings: list[str]
    notes: list[str]  # on the data

    def table(self) -> "pd.DataFrame":
        rows = [row for region_rows in self.rows.values() for row in region_rows]
        table = frame(rows, self.study.simulated)
        if (table.output_type != "quantile").any():  # a column of a file has one type
            # Beside the quantiles' levels, pandas has made the sample 1 a 1.0.
            table["output_type_id"] = [str(row["output_type_id"]) for row in rows]
            table["horizon"] = table.horizon.astype("Int64")
        if isinstance(self.detail, Round) and self.detail.task:
            table.attrs[PARQUET_TYPES] = dict(self.detail.task.column_types)
        return table


@dataclass(frozen=True)
class ScoredRounds:
    rounds: list[Round]
    truth: Panel


@dataclass(frozen=True)
class Backtest:
    study: Study
    methods: Sequence[str]
    period: tuple[dt.date, dt.date]
    target: str
    scores: "pd.DataFrame"  # a row for each method, region, origin and horizon
    detail: Mapping[str, RegionByDay] | ScoredRounds
    warnings: list[str]
    notes: list[str]  # on the data

    def table(self, by: Sequence[str] = ("region", "horizon")) -> "pd.DataFrame":
        return by_method(self.scores, by, self.study.simulated)


def overview(table: "pd.DataFrame") -> "pd.DataFrame":
    """The median and the 90 % interval: of the running total, if the table has it."""
    names = {0.05: "q0.05", 0.5: "median", 0.95: "q0.95"}
    rows = table[(table.output_type == "quantile") & table.horizon.notna()]
    rows = rows.astype({"output_type_id": float, "horizon": int})
    rows = rows[rows.output_type_id.isin(names)]
    if "target" in rows and rows.target.str.startswith("cum ").any():
        rows = rows[rows.target.str.startswith("cum ")]
    keys = [name for name in ("location", "target", "horizon", "target_end_date") if name in rows]
    wide = rows.pivot_table("value", keys, "output_type_id", sort=False)
    return wide.rename(columns=names).rename_axis(columns=None).reset_index()
