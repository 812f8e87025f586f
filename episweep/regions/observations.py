"""A study joined with its data: the regions, their populations and their observed series."""

import datetime as dt
import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from episweep.errors import InputError, listing, suggest
from episweep.kernels.targets import make_targets
from episweep.messages import log, warn_by_region
from episweep.regions.dataset import Dataset, describe_falls
from episweep.regions.fetching import DataLike, fetch, tables_for
from episweep.regions.layouts import SINGLE
from episweep.regions.populations import Populations, populations_in
from episweep.regions.reports import Series, days_text, falls, missing_members
from episweep.regions.simulated import simulate_series
from episweep.regions.vocabulary import is_total
from episweep.study.lattice import Floats
from episweep.study.loading import revise
from episweep.study.schema import Region, Regions, Study, population_of
from episweep.study.text import fold

MISSING = "its series is missing"


@dataclass
class Observations:
    study: Study  # with its regions, populations and last fitted date filled in
    checksums: list[str]
    levels: list[str]  # the observables that are no running totals
    choices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    series: dict[str, dict[str, Floats]] = field(default_factory=dict)  # by day from day 0
    notes: dict[str, list[str]] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)  # regions that cannot be fitted, and why

    @property
    def regions(self) -> list[Region]:
        return [region for region in self.study.regions if region.code in self.series]

    def tell(self) -> None:
        for choice in self.choices:
            log.info("%s", choice)
        for warning in self.warnings:
            log.warning("%s", warning)
        warn_by_region(self.notes)

    def digest(self, code: str) -> str:
        content = b"".join(np.nan_to_num(x, nan=-1).tobytes() for x in self.series[code].values())
        return hashlib.sha256(content).hexdigest()[:16]


def observe(
    study: Study,
    data: "DataLike | None" = None,
    regions: Regions = None,
    *,
    until: dt.date | None = None,
    whole: bool = False,
) -> Observations:
    """Read a study's fitted series up to the last fitted date.

    With `whole`, the series run to the data's end (or `until`) whatever the study fits, and a
    region is kept even if it cannot be fitted.
    """
    reader = (
        _Simulator(study, until)
        if study.simulated and data is None
        else _Reader(study, data, until)
    )
    study, last = reader.study, reader.last
    if not whole:
        study = _with_last_date(study, reader, regions)
    result = Observations(study, reader.checksums, reader.levels, reader.choices, reader.warnings)
    for region in study.select(regions):
        days = max(study.day(last) + 1, 1) if whole else study.window(region).stop
        found = {name: reader.series(name, region, ()) for name in study.fitted}
        values = {name: s.between(study.start.toordinal(), days) for name, s in found.items()}
        notes = [f"{name} {note}." for name, s in found.items() for note in dict.fromkeys(s.notes)]
        if region.population is None and not study.regions_from_data:
            population_of(region)
        if reason := _unfittable(study, region, values, whole):
            result.skipped[region.code] = " ".join([f"{reason}.", *notes])
            continue
        result.series[region.code] = values
        result.notes[region.code] = notes + ([] if whole else _remarks(result, region))
    if not result.series:
        reasons = listing((f"{code}: {why}" for code, why in result.skipped.items()), 4)
        raise InputError(
            f"No region can be fitted. {reasons} Check `start`, `fit_until` and the data."
        )
    return result


def later_series(study: Study, data: DataLike) -> dict[str, dict[str, Floats]]:
    """The fitted series from day 0 to the horizon, for those regions that other data has."""
    reader = _Reader(
        study.model_copy(update={"regions_from_data": False, "populations": None}), data, None
    )
    found = {}
    for region in study.regions:
        for way in (
            region,
            region.model_copy(update={"sum_of": []}),
        ):  # a whole may have its own row
            with suppress(InputError):
                series = {name: reader.series(name, way, ()) for name in study.fitted}
                found[region.code] = {
                    n: s.between(study.start.toordinal(), study.horizon + 1)
                    for n, s in series.items()
                }
                break
    return found


def _with_last_date(study: Study, reader: "_Reader | _Simulator", regions: Regions) -> Study:
    if study.fit_until is None:
        study = revise(study, fit_until=reader.last)
    for region in study.select(regions):
        if not reader.first <= (end := study.date(study.window(region)[-1])) <= reader.last:
            raise InputError(
                f"`fit_until` is {end}, but the data runs from {reader.first} to {reader.last}. "
                "Choose a date in that range, or use other data."
            )
    if study.loss.values == "daily" and reader.levels:
        raise InputError(
            f"`loss.values: daily` needs running totals, but {listing(reader.levels)} is a level. "
            "Remove that key."
        )
    return study


def _unfittable(study: Study, region: Region, values: dict[str, Floats], whole: bool) -> str | None:
    if region.population is None:
        return "it has no population"
    start = 0 if whole else study.window(region).start
    if absent := [name for name, x in values.items() if np.isnan(x[start:]).all()]:
        return f"{MISSING} ({listing(absent)})"
    if whole:
        return None
    targets = make_targets(study.loss, study.fitted, values, study.window(region))
    if not any(target.values.any() for target in targets.values()):
        return "its series is all zero on the fitted days"
    return None


def _remarks(result: Observations, region: Region) -> list[str]:
    study, window, remarks = result.study, result.study.window(region), []
    targets = make_targets(study.loss, study.fitted, result.series[region.code], window)
    for name, values in result.series[region.code].items():
        gaps = int(np.isnan(values[window.start :]).sum())
        if gaps:
            remarks.append(f"{name} has no report on {gaps} of the {len(window)} fitted days.")
        if (unused := len(window) - gaps - len(targets[name].days)) > (
            study.loss.values == "daily"
        ):
            remarks.append(
                f"{name} is 0 or below on {days_text(unused)} that this loss leaves out."
            )
        if name not in result.levels and (found := falls(values)):
            remarks.append(
                f"{name} {describe_falls(Series(study.start.toordinal(), values), found)}."
            )
        if np.nanmax(values) > population_of(region):
            remarks.append(f"{name} reaches {np.nanmax(values):,.0f}, above the population.")
    return remarks


class _Members:
    """What reading and simulating share: a region is one series, or the sum of its members."""

    study: Study

    def own(self, name: str, region: Region) -> Series:
        raise NotImplementedError

    def series(self, name: str, region: Region, path: Sequence[str]) -> Series:
        if not region.sum_of:
            return self.own(name, region)
        if region.code in path or len(path) > 20:
            raise InputError(
                f"`sum_of` goes in a circle: {listing([*path, region.code])}. Break it."
            )
        members = {
            m.code: self.series(name, m, [*path, region.code]) for m in self.study.members(region)
        }
        if len(members) < len(region.sum_of):
            raise InputError(f"`sum_of` of {region.code} names one region twice. Keep one name.")
        values = {member: series.values for member, series in members.items()}
        first = next(iter(members.values())).first
        return Series(first, np.sum(list(values.values()), axis=0), missing_members(values))


class _Simulator(_Members):
    def __init__(self, study: Study, until: dt.date | None) -> None:
        self.study, self.first = study, study.start
        self.how = next(source.simulate for source in study.data if source.simulate)
        self.last = until or study.date(max(study.window(region)[-1] for region in study.regions))
        self.checksums, self.levels, self.warnings = list[str](), list[str](), list[str]()
        self.choices = ["The observations are simulated from known parameters."]
        self._made: dict[str, dict[str, Floats]] = {}

    def own(self, name: str, region: Region) -> Series:
        if region.code not in self._made:
            days = max(self.study.day(self.last), 0)
            self._made[region.code] = simulate_series(self.study, region, self.how, days)
        return Series(self.first.toordinal(), self._made[region.code][name])


class _Reader(_Members):
    def __init__(self, study: Study, data: "DataLike | None", until: dt.date | None) -> None:
        tables = tables_for(study.data, data)
        self.dataset = dataset = Dataset(tables, list(study.fitted), until)
        self.first, self.last = dataset.dates
        self.checksums = [table.sha256 for table, _ in tables]
        self.levels = [name for name in study.fitted if dataset.counts(name) == "level"]
        self.choices = [f"{file.table.name}: {'; '.join(file.choices)}." for file in dataset.files]
        self.warnings = [warning for file in dataset.files for warning in file.warnings]
        self.study = study.model_copy(update={"data": [source for _, source in tables]})
        self.study = self.study.model_copy(
            update={"regions": self._with_populations(self._regions())}
        )

    def _names(self, region: Region) -> list[str]:
        names = [region.code, *region.aliases]
        if self.dataset.has(names):
            return names
        if self.dataset.single and len(self.study.regions) == 1 and not region.sum_of:
            return [SINGLE]
        return [region.name] if region.name and self.dataset.has([region.name]) else []

    def _regions(self) -> list[Region]:
        listed = self.study.regions
        if not self.study.regions_from_data:
            return listed
        files = self.dataset.files
        taken = {
            key for region in listed for file in files for key in file.keys(self._names(region))
        }
        taken |= {fold(region.code) for region in listed}
        labels = [label for label in self.dataset.regions if fold(label) not in taken]
        return [
            *listed,
            *(
                Region(code=label[:500] if label != "sum" else "Sum", whole=is_total(label))
                for label in labels
            ),
        ]

    def _with_populations(self, regions: list[Region]) -> list[Region]:
        file, files = self.study.populations, self.dataset.files
        known = {fold(region.code): region.population for region in regions}
        tables = []
        if file and (file.path or file.url):
            tables = [Populations(fetch(file), file)]
        elif file or (self.study.regions_from_data and None in known.values()):
            tables = populations_in(files, file)

        def look_up(names: Sequence[str]) -> int | None:
            keys = [(data, key) for data in files for key in data.keys(names)]
            codes = {c: x for data, key in keys for c, x in data.synonyms.get(key, {}).items()}
            found = (
                table.of([*names, *(data.labels[key] for data, key in keys)], codes)
                for table in tables
            )
            return known.get(fold(names[0])) or next(filter(None, found), None)

        def population(region: Region) -> int | None:
            members = [look_up([m.code, *m.aliases]) for m in self.study.members(region)]
            summed = sum(filter(None, members)) if members and all(members) else None
            return look_up([region.code, *region.aliases, *filter(None, [region.name])]) or summed

        return [region.model_copy(update={"population": population(region)}) for region in regions]

    def own(self, name: str, region: Region) -> Series:
        if not (names := self._names(region)):
            remedy = "A file without a region column serves a study of one region."
            if not self.dataset.single:
                remedy = suggest(region.code, self.dataset.regions)
                remedy += " Use `aliases` for another spelling."
            raise InputError(f"{self.dataset.name} has no region '{region.code}'. {remedy}")
        return self.dataset.series(name, names)
