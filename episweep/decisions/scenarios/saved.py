"""The scenarios that a store has saved."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from episweep.core.tables import Row
from episweep.storage.reader import Reader

_CHART = "_chart"  # in the first row


class SavedScenarios(NamedTuple):
    """One region's table, and the data of its chart, which earlier releases did not save."""

    rows: list[Row]
    chart: dict[str, Any] | None

    def to_rows(self) -> list[Row]:
        return [self.rows[0] | {_CHART: self.chart}, *self.rows[1:]]

    @property
    def column(self) -> str:
        """That of the outcome."""
        return list(self.rows[0])[3]


def saved_scenarios(reader: Reader) -> dict[str, SavedScenarios]:
    """Return each region's scenarios.

    Those that this reader has run come first, as another call may have replaced them.
    """
    stored = reader.last_saved.get("scenarios") or reader.saved("scenarios")
    by_region = {}
    for code, (first, *rows) in stored.items():
        without_chart = {name: cell for name, cell in first.items() if name != _CHART}
        by_region[code] = SavedScenarios([without_chart, *rows], first.get(_CHART))
    return by_region


def in_brief(rows: Sequence[Row]) -> list[Row]:
    """Return the columns of a table of scenarios that answer the question: the outcome and its
    change, each with its interval or its range, and the peak."""
    outcome = list(rows[0])[3]
    ends = ["_min", "_max"]
    if "change_q0.025" in rows[0]:
        ends = ["_q0.025", "_q0.975"]
    elif all(row["points"] <= 1 for row in rows):
        ends = []
    spread = (name + end for name in (outcome, "change") for end in ("", *ends))
    mean = (name for name in ("chance", "change_mean", "change_se") if name in rows[0])
    shown = dict.fromkeys(["region", "scenario", "start", *spread, *mean, "peak", "peak_date"])
    return [{name: row.get(name) for name in shown} for row in rows]
