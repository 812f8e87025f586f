"""The series that the weekly study fits: what kind each is, and how it follows from infections."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from episweep.core.ticks import Tick
from episweep.regions.dataset import Dataset
from episweep.regions.files import vocabulary
from episweep.regions.series.daily import Series
from episweep.regions.weekdays import differ_by_weekday

Kind = Literal["new", "beds", "share", "percent", "level"]

_RECENT_DAYS = 84  # that show whether the weekdays differ
_USUAL_DELAYS = {"admissions": 8, "deaths": 18}  # days from the infection
_DELAY_OF_OTHERS = 5


@dataclass(frozen=True)
class Signal:
    name: str
    kind: Kind
    regions: list[Series]

    @classmethod
    def of(cls, dataset: Dataset, name: str) -> "Signal":
        regions = [dataset.series(name, [region]) for region in dataset.regions]
        highest = max(np.nanmax(series.values, initial=0) for series in regions)
        ratio = dataset.ratio(name)
        titles = [file.settled.get("columns", {}).get(name, "") for file in dataset.files]
        kind: Kind = "level"
        if dataset.counts(name) != "level":
            kind = "new"
        elif ratio == "share" and highest <= 1:
            kind = "share"
        elif ratio in ("share", "percent") and highest <= 100:
            kind = "percent"
        elif vocabulary.mentions(" ".join([name, *titles]), "level") and not ratio:
            kind = "beds"
        return cls(name, kind, regions)

    @property
    def longest(self) -> Series:
        """That of the region which reports up to the latest day, and of those the largest."""

        def reach(series: Series) -> tuple[int, float]:
            days = np.flatnonzero(series.values > 0)
            return (days[-1], np.nanmax(series.values)) if len(days) else (0, 0)

        return max(self.regions, key=reach)

    @property
    def usual_delay(self) -> int:
        measure = "admissions" if self.kind == "beds" else vocabulary.measure_within(self.name)
        return _USUAL_DELAYS.get(measure or "", _DELAY_OF_OTHERS)

    @property
    def description(self) -> str:
        what = {"new": "fitted as new counts", "share": "a share", "percent": "a percentage"}
        return f"{self.name} is {what.get(self.kind, 'a level')}, {self.longest.period.adjective}."

    @property
    def has_weekdays(self) -> bool:
        if self.longest.period.days != 1 or isinstance(self.longest.date(0), Tick):
            return False
        by_day = []
        for series in self.regions:
            values = series.without(series.batched).values
            values = np.diff(values, prepend=np.nan) if self.kind == "new" else values
            by_day.append(values[-_RECENT_DAYS:])
        return differ_by_weekday(by_day)

    def likelihood(self, scatter: str) -> dict[str, Any]:
        """`scatter` names the parameter for the reports' relative sd, beyond that of counting."""
        has_fractions = any(np.any(np.nan_to_num(x.values) % 1) for x in self.regions)
        keys: dict[str, Any] = {"distribution": "lognormal", "sd": scatter}
        if self.kind == "share":
            keys = {"distribution": "beta", "dispersion": f"1 / ({scatter}**2 * {self.name})"}
        elif not has_fractions and self.kind != "percent":
            keys = {"distribution": "negative-binomial", "dispersion": f"1 / {scatter}**2"}
        if self.kind == "new":
            keys["values"] = "new"
        elif self.kind in ("share", "percent") and self.longest.period.days > 1:
            keys["values"] = "mean"
        if self.has_weekdays:
            keys["weekday"] = True
        return keys
