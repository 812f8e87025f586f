"""The chances of a study's conditions, in words and as a chart."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from episweep.core.tables import Row
from episweep.cube.accepted import Accepted
from episweep.ensembles.ensemble import Ensemble
from episweep.questions.conditions import chance_rows
from episweep.report.charts import outcomes as charts
from episweep.report.draw.plot import Plot
from episweep.report.words import chance_text

_MOST_IN_A_SENTENCE = 4  # policies


@dataclass(frozen=True)
class Chance:
    """One condition in one region."""

    name: str
    region: str  # its label
    rows: list[Row]  # by policy

    @property
    def is_share(self) -> bool:
        """Whether it counts the points of a lattice, which is no probability."""
        return "share" in self.rows[0]

    @property
    def values(self) -> list[float]:
        return [row["share" if self.is_share else "chance"] for row in self.rows]

    @property
    def texts(self) -> list[str]:
        """A share is exact, unlike a chance from a sample."""
        if self.is_share:
            return [
                f"{100 * x:.3g}\N{NO-BREAK SPACE}%" if x >= 0 else "unknown" for x in self.values
            ]
        return list(map(chance_text, self.values))

    @property
    def in_words(self) -> str:
        if "policy" not in self.rows[0]:
            return self.texts[0]
        if len(set(self.texts)) == 1:
            return f"{self.texts[0]} under every policy"
        pairs = zip(self.texts, self.rows, strict=True)
        texts = [f"{text} with {row['policy']}" for text, row in pairs]
        if len(texts) <= _MOST_IN_A_SENTENCE:
            return "; ".join(texts)
        values = np.nan_to_num(self.values)
        return f"from {texts[values.argmin()]} to {texts[values.argmax()]}"

    @property
    def chart(self) -> Plot | None:
        if len(self.rows) < 2:
            return None
        quantity = "% of the points" if self.is_share else "chance (%)"
        plot = charts.chances(self.values, [row["policy"][:28] for row in self.rows], quantity)
        plot.caption = f"How often {self.name} in {self.region}, by policy."
        return plot


def chances_of(points: Accepted | Ensemble, label: str) -> list[Chance]:
    by_name: dict[str, list[Row]] = {}
    for row in chance_rows(points):
        by_name.setdefault(row["condition"], []).append(row)
    return [Chance(name, label, rows) for name, rows in by_name.items()]


def as_table(chances: Sequence[Chance]) -> list[Row]:
    """Return a row for each region and policy, with a column for each condition."""
    rows: dict[tuple[str, str], Row] = {}
    for chance in chances:
        for row, text in zip(chance.rows, chance.texts, strict=True):
            policy = row.get("policy", "")
            named = {"region": chance.region} | ({"policy": policy} if policy else {})
            rows.setdefault((chance.region, policy), named)[chance.name] = text
    return list(rows.values())
