"""The saved scenarios in words: what each averts, in all and region by region."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from episweep.core.tables import Row
from episweep.cube.paths import prevalence
from episweep.decisions.scenarios.files import NO_CHANGE
from episweep.decisions.scenarios.saved import SavedScenarios, saved_scenarios, saved_sum
from episweep.ensembles.addable import is_number_of_people
from episweep.report.charts import scenarios as charts
from episweep.report.draw.plot import Plot
from episweep.report.words import Amounts, all_regions, chance_text, date_text, series_noun
from episweep.storage.reader import Cube, Reader
from episweep.study.schema import Study

_MOST_SENTENCES = 4


@dataclass(frozen=True, eq=False)
class WhatIf:
    """The scenarios of one region, or of their sum."""

    study: Study
    saved: SavedScenarios
    amounts: Amounts
    where: str  # as it follows a number in a sentence

    @property
    def chart(self) -> Plot | None:
        return charts.chart(self.study, self.saved) if self.saved.chart else None

    @property
    def sentences(self) -> list[tuple[str, str]]:
        """Each scenario, and what it does."""
        if not self.saved.chart:
            return []
        others = [row for row in self.saved.rows if row["scenario"] != self.saved.chart["against"]]
        return [(row["scenario"], self._effect(row)) for row in others[:_MOST_SENTENCES]]

    @cached_property
    def table(self) -> list[Row]:
        column = self.saved.column
        rows = []
        for row in self.saved.rows:
            shown = {"scenario": row["scenario"], "from": row["start"] or ""}
            shown |= {
                self._outcome_title: self._with_ends(row, column),
                "change": self._with_ends(row, "change"),
            }
            if "chance" in row and row["chance"] is not None:
                shown["chance"] = chance_text(row["chance"])
            if "change_mean" in row:
                mean, error = (f"{row[name] or 0:.3g}" for name in ("change_mean", "change_se"))
                shown["mean change"] = f"{mean} ± {error}"
            if row["peak"] is not None and column != "peak":
                peaking = prevalence(self.study) or f"{self.study.projected} a day"
                shown[f"peak of {peaking}"] = self.amounts(row["peak"])
                shown["peak date"] = row["peak_date"]
            rows.append(shown)
        return rows

    @property
    def changes(self) -> dict[str, str]:
        """The change under each scenario but the one that they are measured from."""
        against = self.saved.chart["against"] if self.saved.chart else NO_CHANGE
        return {row["scenario"]: row["change"] for row in self.table if row["scenario"] != against}

    @property
    def _is_total(self) -> bool:
        chart = self.saved.chart
        return bool(chart and chart.get("period") and chart["outcome"]["kind"] == "final")

    @property
    def _outcome_title(self) -> str:
        column = self.saved.column
        return f"{column} in total since {self.study.date(1)}" if self._is_total else column

    def _ends(self, row: Row, name: str) -> list[float]:
        """Return the 95 % interval, or else the range of the points; none for a single point."""
        suffixes = ("_q0.025", "_q0.975") if f"{name}_q0.025" in row else ("_min", "_max")
        ends = [row[name + suffix] for suffix in suffixes]
        return ends if row["points"] > 1 and all(map(_is_number, ends)) else []

    def _with_ends(self, row: Row, name: str) -> str:
        ends = self._ends(row, name)
        middle = self.amounts(row[name])
        if len(set(ends)) < 2:
            return middle
        low, high = map(self.amounts, ends)
        return f"{middle} ({low} to {high})"

    def _effect(self, row: Row) -> str:
        chart = self.saved.chart
        assert chart
        change = row["change"]
        if not _is_number(change):
            return f"has no {self.saved.column}."
        study = self.study
        name = study.projected if self.saved.column == "projected" else self.saved.column
        what = series_noun(name) or "reports"
        is_total = self._is_total
        when = ""
        if chart["outcome"]["kind"] == "final":
            when = f"{'by' if is_total else 'on'} {date_text(study.date(chart['days'][-1]))}"
        setting = " ".join(filter(None, [self.where, when]))
        setting = f" {setting}" if setting else ""
        against = f"against {chart['against']}"
        ends = self._ends(row, "change")

        if "change_mean" in row:
            low, high = map(self.amounts, ends or [change, change])
            return (
                f"changes {what}{setting} by {row['change_mean']:.3g} on average (Monte Carlo "
                f"error {row['change_se'] or 0:.2g}), {against}. In 95 % of the epidemics, the "
                f"change is from {low} to {high}."
            )
        is_unclear = bool(ends) and ends[0] < 0 < ends[1]
        is_lower = change < 0 and not is_unclear
        interval = sorted([change, *(ends or [change, change])])
        if is_lower:
            interval = [-value for value in reversed(interval)]
        low, middle, high = self.amounts.about(interval)
        kind = "95 % interval" if chart["medians"] else "range"
        spread = f" ({kind}: {low} to {high})" if ends else ""
        if is_unclear:
            return (
                f"has no clear effect on {what}{setting}: a change of {middle}{spread}, {against}."
            )
        if is_total:
            return (
                f"{'averts' if is_lower else 'adds'} {middle} {what}{setting}{spread}, {against}."
            )
        return (
            f"{'lowers' if is_lower else 'raises'} {what}{setting} by {middle}{spread}, {against}."
        )


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float)


@dataclass(frozen=True)
class WhatIfs:
    lead: WhatIf  # the whole or the sum, and else the first region that has any
    by_region: dict[str, WhatIf]
    changes: list[Row]  # a row for each region, if there are several

    @classmethod
    def of(
        cls, reader: Reader, cubes: Sequence[Cube], are_people: bool, has_whole: bool = False
    ) -> "WhatIfs | None":
        """`are_people` is false if the data has shown that the model counts something else.

        With `has_whole`, the first of `cubes` is the total of the others.
        """
        study = reader.study
        stored = saved_scenarios(reader)
        has_whole = has_whole and cubes[0].code in stored
        cubes = [cube for cube in cubes if cube.code in stored]
        if not cubes:
            return None
        saved = {cube.code: stored[cube.code] for cube in cubes}
        quantities = {_quantity(scenarios) for scenarios in saved.values()}
        of_people = {x: are_people and _counts_people(reader, cubes, x) for x in quantities}

        def what_if(scenarios: SavedScenarios, where: str) -> WhatIf:
            return WhatIf(study, scenarios, Amounts(of_people[_quantity(scenarios)]), where)

        is_named = len(reader.manifest.layouts) > 1
        by_region = {}
        changes = []
        for cube in cubes:
            region = cube.region
            own = what_if(saved[cube.code], f"in {region.name or region.code}" if is_named else "")
            by_region[cube.code] = own
            changes.append({"region": region.label} | own.changes)
        lead = by_region[cubes[0].code]
        if not has_whole and (total := saved_sum(saved)):
            lead = what_if(total[0], f"in {all_regions(total[1])} together")
        alike = [row for row in changes if row.keys() == changes[0].keys()]
        return cls(lead, by_region, alike if len(alike) > 1 else [])


def _quantity(saved: SavedScenarios) -> str | None:
    return str(saved.chart["outcome"]["quantity"]) if saved.chart else None


def _counts_people(reader: Reader, cubes: Sequence[Cube], quantity: str | None) -> bool:
    return quantity is not None and is_number_of_people(cubes, quantity, reader.ratios)
