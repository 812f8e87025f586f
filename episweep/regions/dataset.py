"""Several data files as one: any series of any region, by any of its names."""

import datetime as dt
from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.errors import InputError, listing
from episweep.core.ticks import from_ordinal
from episweep.regions.data_file import DataFile
from episweep.regions.files import vocabulary
from episweep.regions.files.columns.places import Expected
from episweep.regions.files.formats.cells import Table
from episweep.regions.files.labels import WantedLabels
from episweep.regions.files.numbers import Chooser
from episweep.regions.files.vocabulary import Ratio
from episweep.regions.reading import read_file
from episweep.regions.series.daily import Series, combine, describe_falls, repair_falls
from episweep.study.model.evaluation import evaluate
from episweep.study.model.expressions import names_in, parse
from episweep.study.sources import Counts, Source


class _AnyName(frozenset[str]):
    def __contains__(self, name: object) -> bool:
        return True


class Dataset:
    def __init__(
        self,
        tables: Sequence[tuple[Table, Source]],
        wanted: Collection[str] | None = None,
        until: dt.date | None = None,
        expected: Expected | None = None,
    ) -> None:
        try:
            texts = {name: text for _, s in tables for name, text in s.derived.items()}
            self.derived = {name: parse(text, _AnyName()) for name, text in texts.items()}
        except ValueError as error:
            raise InputError(f"data.derived: {error}") from None
        if wanted is not None:
            wanted = list(dict.fromkeys(part for name in wanted for part in self.parts_of(name)))
        self.files: list[DataFile] = [read_file(t, s, wanted, until, expected) for t, s in tables]
        assemblies = [a for file in self.files for a in file.assemblies.values()]
        self.first = min(a.first for a in assemblies)
        if len({type(from_ordinal(a.first)) for a in assemblies}) > 1:
            raise InputError("Some of the files have dates, and others numbers. Use one kind.")
        self.days = max(a.first + a.days for a in assemblies) - self.first
        self.last_complete = from_ordinal(max(a.first + a.complete_days for a in assemblies) - 1)
        self.names = list(dict.fromkeys(name for file in self.files for name in file.reports))
        self.name = listing(file.table.name for file in self.files)
        absent = [name for name in wanted or () if name not in self.names]
        if absent:
            raise InputError(
                f"{self.name}: found {listing(self.names)}, but not {listing(absent)}. Name the "
                f"column with `columns: {{{absent[0]}: NAME}}`."
            )
        for file in self.files:
            stray = {*file.source.scale, *file.source.counts} - {"all", *self.derived, *self.names}
            if stray:
                raise InputError(
                    f"`scale` or `counts` names {listing(sorted(stray))}, which is not read. "
                    f"Use {listing(self.names)}."
                )

    def parts_of(self, name: str) -> list[str]:
        """Return the series that are read for it."""
        return sorted(names_in(self.derived[name])) if name in self.derived else [name]

    def earlier(self, version: int) -> "Dataset":
        """Return the dataset with each file that has `nowcast` as it stood on that day."""
        other = copy(self)
        other.files = [x.earlier(version) if x.source.nowcast else x for x in self.files]
        return other

    def uncensored(self, choose: Chooser) -> "Dataset":
        """Return the dataset with a chosen number in place of each censored value."""
        other = copy(self)
        other.files = [file.uncensored(choose) for file in self.files]
        return other

    @property
    def dates(self) -> tuple[dt.date, dt.date]:
        return from_ordinal(self.first), from_ordinal(self.first + self.days - 1)

    @property
    def regions(self) -> list[str]:
        labels: dict[str, str] = {}
        for file in self.files:
            labels |= {key: label for key, label in file.labels.items() if key not in labels}
        return list(labels.values())

    @property
    def single(self) -> bool:
        return all(file.single for file in self.files)

    def counts(self, name: str) -> Counts:
        kinds = [file.assemblies[name].counts for file in self.files if name in file.assemblies]
        stated = [f.source.counts_of(name) for f in self.files if name in f.source.counts]
        return next(filter(None, [*kinds, *stated]), "level")

    def ratio(self, name: str) -> Ratio | None:
        ratios = [file.assemblies[name].ratio for file in self.files if name in file.assemblies]
        return ratios[0] if ratios else vocabulary.ratio_in(name)

    def has(self, names: Sequence[str]) -> bool:
        return any(file.keys(names) for file in self.files)

    def series(self, name: str, names: Sequence[str], stratum: WantedLabels = ()) -> Series:
        """Return one series of the region that goes by `names`; daily counts as a running total."""
        if name not in self.derived:
            return self._reported(name, names, stratum)
        tree = self.derived[name]

        def formula(values: Mapping[str, Floats]) -> Floats:
            result = evaluate(tree, values)
            return np.where(np.isfinite(result), result, np.full(self.days, np.nan))

        inputs = {n: self._reported(n, names, stratum) for n in sorted(names_in(tree))}
        derived = combine(inputs, formula) if inputs else Series(self.first, formula({}))
        derived.is_final |= self.counts(name) == "level"
        return self._scaled(name, derived)

    def _reported(self, name: str, names: Sequence[str], stratum: WantedLabels) -> Series:
        joined = None
        for file in self.files:
            series = file.series(name, file.keys(names), stratum)
            if series is None:
                continue
            series = series.between(self.first, self.days)
            if joined is None or np.isnan(joined.values).all():
                joined = series
            else:
                self._join(joined, series, f"{name} in {names[0]}")
            if file.source.falls == "repair" and self.counts(name) != "level":
                _repair(joined)
        return self._scaled(name, joined or Series(self.first, np.full(self.days, np.nan)))

    def _join(self, joined: Series, other: Series, what: str) -> None:
        both = np.isfinite(other.values) & np.isfinite(joined.values)
        new = joined.since is not None or other.since is not None
        if new or (other.values != joined.values)[both].any():
            raise InputError(
                f"{self.name}: more than one file gives {what}, "
                f"{'as new counts' if new else 'and they differ'}. "
                "Put each series of a region into one file, and say what each file counts "
                "with `series`."
            )
        joined.values = np.where(np.isnan(other.values), joined.values, other.values)
        joined.notes += other.notes
        if joined.due is not None and other.due is not None:
            joined.due = joined.due | other.due

    def _scaled(self, name: str, series: Series) -> Series:
        factors = [f.source.scale[name] for f in self.files if name in f.source.scale]
        if not factors:
            return series
        gaps = None if series.gaps is None else series.gaps * factors[0]
        return replace(series, values=series.values * factors[0], gaps=gaps)


def _repair(series: Series) -> None:
    fall = describe_falls(series)
    if fall:
        series.notes.append(f"{fall}, which is repaired")
    if series.gaps is not None:
        repaired = repair_falls(np.fmax(series.gaps, series.values))
        series.gaps = np.where(np.isnan(series.gaps), np.nan, repaired)
    series.values = repair_falls(series.values)
