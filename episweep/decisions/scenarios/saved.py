"""The scenarios that a store has saved."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from episweep.core.tables import Row, records
from episweep.storage.manifest import digest
from episweep.storage.reader import Reader

_CHART = "_chart"  # in the first row
# Two keys of the chart's data: a digest of the call that ran it, and in one region their sum.
_CALL = "call"
_SUM = "sum"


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


def save_scenarios(
    reader: Reader,
    by_region: Mapping[str, SavedScenarios],
    total: SavedScenarios | None,
    parts: Sequence[str],
) -> None:
    call = digest([saved.rows for saved in by_region.values()])[:16]
    stored = {}
    for code, saved in by_region.items():
        chart = {**(saved.chart or {}), _CALL: call}
        if total and code == parts[0]:
            chart[_SUM] = {"parts": list(parts), "rows": records(total.rows), "chart": total.chart}
        stored[code] = saved._replace(chart=chart).to_rows()
    reader.save("scenarios", stored)


def saved_sum(by_region: Mapping[str, SavedScenarios]) -> tuple[SavedScenarios, int] | None:
    """Return the sum of some of these regions and their number, unless one has run others since."""
    calls = {code: (saved.chart or {}).get(_CALL) for code, saved in by_region.items()}
    for code, saved in by_region.items():
        total = (saved.chart or {}).get(_SUM)
        if total and all(calls.get(part) == calls[code] for part in total["parts"]):
            return SavedScenarios(total["rows"], total["chart"]), len(total["parts"])
    return None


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
