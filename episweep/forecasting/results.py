"""What a forecast and a backtest give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from episweep.core.tables import PARQUET_TYPES, Row, frame
from episweep.forecasting.panel import Panel
from episweep.forecasting.rounds import Round
from episweep.forecasting.scores import by_method
from episweep.study.schema import Study

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Forecast:
    study: Study
    method: str
    rows: Mapping[str, list[Row]]  # by region, in the hubs' columns
    made: Round
    warnings: list[str]
    notes: list[str]  # on the data

    def table(self) -> "pd.DataFrame":
        rows = [row for region_rows in self.rows.values() for row in region_rows]
        table = frame(rows, self.study.simulated)
        if (table.output_type != "quantile").any():  # a column of a file has one type
            # Beside the quantiles' levels, pandas has made the sample 1 a 1.0.
            table["output_type_id"] = [str(row["output_type_id"]) for row in rows]
            table["horizon"] = table.horizon.astype("Int64")
        if self.made.task:
            table.attrs[PARQUET_TYPES] = dict(self.made.task.column_types)
        return table


@dataclass(frozen=True)
class Backtest:
    study: Study
    scores: "pd.DataFrame"  # a row for each method, region, origin and horizon
    rounds: Sequence[Round]
    truth: Panel
    warnings: list[str]
    notes: list[str]  # on the data

    def table(self, by: Sequence[str] = ("region", "horizon")) -> "pd.DataFrame":
        return by_method(self.scores, by, self.study.simulated)


def overview(table: "pd.DataFrame") -> "pd.DataFrame":
    """Return the median and the 90 % interval: of the running total, if the table has it."""
    names = {0.05: "q0.05", 0.5: "median", 0.95: "q0.95"}
    rows = table[(table.output_type == "quantile") & table.horizon.notna()]
    rows = rows.astype({"output_type_id": float, "horizon": int})
    rows = rows[rows.output_type_id.isin(names)]
    if "target" in rows and rows.target.str.startswith("cum ").any():
        rows = rows[rows.target.str.startswith("cum ")]
    keys = [name for name in ("location", "target", "horizon", "target_end_date") if name in rows]
    wide = rows.pivot_table("value", keys, "output_type_id", sort=False)
    return wide.rename(columns=names).rename_axis(columns=None).reset_index()
