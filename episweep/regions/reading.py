"""One data file, read: the reports of each series and region, and what was chosen on the way."""

import datetime as dt
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from episweep.core import limits
from episweep.core.arrays import Days
from episweep.core.errors import InputError, listing
from episweep.core.text import fold
from episweep.core.ticks import from_ordinal
from episweep.regions.files import vocabulary
from episweep.regions.files.columns.assigning import assign_roles
from episweep.regions.files.columns.places import Expected
from episweep.regions.files.columns.sheet import plain_code, synonyms
from episweep.regions.files.columns.values import ValueColumn, ask_column
from episweep.regions.files.formats.cells import Table
from episweep.regions.files.labels import WantedLabels, parts_with
from episweep.regions.files.rows import REPORT, ByRegion, PartLabels, Published, ReportRecords, Rows
from episweep.regions.series import counts, incomplete, oddities
from episweep.regions.series.assembly import Assembly
from episweep.regions.series.daily import Series
from episweep.regions.series.parts import Parts
from episweep.regions.series.periods import Period
from episweep.study.sources import Counts, Source


@dataclass
class DataFile:
    table: Table
    source: Source
    single: bool = False  # it names no regions
    labels: dict[str, str] = field(default_factory=dict)  # as first spelt, by folded name
    synonyms: dict[str, dict[str, str]] = field(default_factory=dict)
    reports: dict[str, ByRegion] = field(default_factory=dict)
    assemblies: dict[str, Assembly] = field(default_factory=dict)
    choices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    questions: dict[str, list[str]] = field(default_factory=dict)  # by series: what `init` asks
    roles: list[dict[str, str]] = field(default_factory=list)
    versions: list[int] = field(default_factory=list)  # the days on which each was published
    published: dict[str, Published] = field(default_factory=dict)  # kept only for `nowcast`
    chosen_regions: str | None = None  # their column, if only the study's regions show it

    def earlier(self, version: int) -> "DataFile":
        """Return the file as it stood when that version came out.

        Every choice of how to read it stays.
        """
        reports = {}
        assemblies = {}
        for name, published in self.published.items():
            known = published.latest(version)
            assembly = self.assemblies[name]
            if known:
                listed = assembly.listed[assembly.listed <= _days_in(known)[-1]]
                source = self.source.model_copy(update={"incomplete": 0})
                reports[name] = _tallied(known, listed) if source.is_line_list else known
                assemblies[name] = replace(assembly, listed=listed, source=source)
        return replace(self, reports=reports, assemblies=assemblies)

    def keys(self, names: Iterable[str]) -> list[str]:
        """Return the regions of this file that go by any of `names`."""
        folded = list(dict.fromkeys(map(fold, names)))
        direct = [name for name in folded if name in self.labels]
        if direct:
            return direct
        codes = {plain_code(name) for name in folded}
        by_synonym = [
            key
            for key, others in self.synonyms.items()
            if codes & set(map(plain_code, others.values()))
        ]
        if len(by_synonym) == 1:
            return by_synonym
        return [key for key in self.labels if plain_code(key) in codes]

    def series(self, name: str, keys: Collection[str], stratum: WantedLabels = ()) -> Series | None:
        parts: dict[PartLabels, ReportRecords] = {}
        for key in keys:
            for part, reports in self.reports.get(name, {}).get(key, {}).items():
                parts[part] = np.concatenate([parts[part], reports]) if part in parts else reports
        if parts and stratum:
            everywhere = {part for of_region in self.reports[name].values() for part in of_region}
            chosen = parts_with(everywhere, stratum, self.table.name)
            parts = {part: reports for part, reports in parts.items() if part in chosen}
        if not parts:
            return None
        labels = [self.labels[key] for key in keys]
        return self.assemblies[name].series(parts, labels[0], f"{name} in {listing(labels)}")


def read_file(
    table: Table,
    source: Source,
    wanted: Collection[str] | None,
    until: dt.date | None = None,
    expected: Expected | None = None,
) -> DataFile:
    roles = assign_roles(table, source, wanted, expected or Expected())
    sheet = roles.sheet
    places = roles.places
    values = roles.values
    if source.nowcast and roles.version is None:
        raise InputError(
            f"`nowcast` learns from a file's versions, and {table.name} has none. Name the column "
            "of publication dates with `version_column`, or remove `nowcast`. To leave out "
            "the last reports, set `incomplete`."
        )
    rows = Rows(roles, source, until)
    file = DataFile(
        table, source, labels=rows.labels, roles=roles.explain(), versions=rows.published
    )
    file.single = places.column is None and all(v.region is None for v in values.columns)
    file.synonyms = synonyms(rows.sheet, places)
    if places.column is not None:
        file.chosen_regions = sheet.header[places.column] if places.by_study else None
        rows.choices.append(f"regions in '{sheet.header[places.column]}'")
    for name in dict.fromkeys(value.series for value in values.columns):
        _read_series(file, rows, name)
    if not file.reports:
        raise InputError(f"{table.name} has no counts with a date and a region. Check the file.")
    part_counts = [len(parts) for reports in file.reports.values() for parts in reports.values()]
    if any(count > 1 for count in part_counts):
        file.choices.append(f"summed over {listing(repr(sheet.header[i]) for i in places.parts)}")
    file.choices = [values.description, *table.notes, *rows.choices, *file.choices]
    file.warnings += [*table.warnings, *values.warnings, *roles.warnings, *rows.warnings]
    file.warnings += oddities.about_file(table.name, next(iter(file.reports.values())), file.labels)
    return file


def _read_series(file: DataFile, rows: Rows, name: str) -> None:
    roles = rows.roles
    source = file.source
    columns, reports, published, stated = _settle_rivals(rows, name, source.counts_of(name))
    if not reports:
        return
    listed = _days_in(reports)
    _check_size(file, listed, reports)
    if source.is_line_list:
        listed = _every_period(listed, roles.clock.unit)
        reports = _tallied(reports, listed)
    period = Period.of(listed)
    verdict = counts.decide(stated, columns, reports, file.labels, period, file.table.name)
    if verdict.counts == "new" and roles.if_added:
        raise roles.if_added
    if verdict.warning:
        file.warnings.append(verdict.warning)
        file.questions[name] = [verdict.warning] if verdict.is_ambiguous else []
    origin = f" in '{columns[0].title}'" if len(columns) == 1 and columns[0].title else ""
    assumed = "" if roles.values.named else " (assumed: set `series`)"
    kind = "new counts" if verdict.counts == "new" else verdict.counts
    reason = "" if verdict.stated else " by its shape (set `counts` if not)"
    every = "" if roles.clock.unit == "number" else f", {period.adjective}"
    file.choices.append(f"{name}{origin}{assumed}, {kind}{reason}{every}")
    parts = Parts.of(roles.places.strata(roles.sheet), reports.values())
    file.reports[name] = reports
    if source.nowcast:
        file.published[name] = published
    ratio = vocabulary.ratio_in(columns[0].title or name)
    file.assemblies[name] = Assembly(file.table.name, verdict.counts, source, listed, parts, ratio)
    lines = _about_times(rows, name, published, listed, verdict.counts)
    file.warnings += [
        x for line in lines if (x := f"{file.table.name}: {line}") not in file.warnings
    ]


def _days_in(reports: ByRegion) -> Days:
    days = [x["day"] for parts in reports.values() for x in parts.values()]
    return np.unique(np.concatenate(days))


def _about_times(
    rows: Rows, name: str, published: Published, listed: Days, kind: Counts
) -> list[str]:
    period = Period.of(listed)
    left_out = rows.source.incomplete
    lines = [oddities.about_odd_dates(listed, period)]
    if rows.roles.dating.suspect and kind == "new":
        lines.append(
            "the weeks are dated on Mondays, which are taken for their last days. If they begin "
            "then, set `dated: start` (--option dated=start); if not, `dated: end`."
        )
    if left_out == 0 or rows.source.nowcast:
        return list(filter(None, lines))
    lines.append(incomplete.about_flags(rows, listed, period, left_out or 0))
    if rows.published and not rows.source.is_line_list:
        shares = incomplete.completeness(published, listed, kind == "cumulative")
        lines.append(incomplete.about_versions(name, shares, period, left_out or 0))
    return list(filter(None, lines))


def _settle_rivals(
    rows: Rows, name: str, stated: Counts | None
) -> tuple[list[ValueColumn], ByRegion, Published, Counts | None]:
    """Choose between new counts and their running total side by side: the total, unless the
    study says new."""
    values = rows.roles.values
    first, second = (
        [v for v in candidates if v.series == name]
        for candidates in (values.columns, values.rivals)
    )
    if not second:
        return first, *rows.reports(first), stated
    readings = [(columns, *rows.reports(columns)) for columns in (first, second)]
    for total, new in (readings, readings[::-1]):
        if counts.is_total_of(total[1], new[1]):
            return (*new, "new") if stated == "new" else (*total, stated or "cumulative")
    if values.measure is not None:
        raise InputError(
            f"{rows.sheet.name}: '{first[0].title}' and '{second[0].title}' both mean {name}, and "
            f"do not agree. Set `columns: {{{name}: LABEL}}`."
        )
    raise ask_column(rows.sheet, name, [value.column or 0 for value in (*first, *second)])


def _every_period(listed: Days, unit: str) -> Days:
    """List every period that a line list spans. A day without a row had no case."""
    period = {"week": Period(7), "month": Period(30, monthly=True)}.get(unit, Period(1))
    if period.monthly:
        return period.due(listed, listed[0], listed[-1])
    return np.arange(listed[0], listed[-1] + 1, period.days)


def _tallied(cases: ByRegion, days: Days) -> ByRegion:
    tallies = {}
    for key, parts in cases.items():
        tallies[key] = {part: _tally(reports, days) for part, reports in parts.items()}
    return tallies


def _tally(cases: ReportRecords, days: Days) -> ReportRecords:
    tally = np.zeros(len(days), REPORT)
    tally["day"] = days
    tally["value"] = np.bincount(np.searchsorted(days, cases["day"]), minlength=len(days))
    return tally


def _check_size(file: DataFile, listed: Days, reports: ByRegion) -> None:
    days = listed[-1] - listed[0] + 1
    series = sum(map(len, reports.values()))
    if days * series > limits.DATA_CELLS:
        raise InputError(
            f"{file.table.name} runs from {from_ordinal(listed[0])} to {from_ordinal(listed[-1])}: "
            f"over {limits.DATA_CELLS:,} daily values in all. Look for a mistyped year, or keep "
            "only the regions you need with `filter`."
        )
