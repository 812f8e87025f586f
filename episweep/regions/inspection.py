"""Showing how a data file is read, without a study."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from episweep.core.arrays import Floats
from episweep.core.errors import InputError
from episweep.core.messages import log, warn, warn_by_region
from episweep.core.text import fold
from episweep.core.ticks import Tick, times_from
from episweep.regions.dataset import Dataset
from episweep.regions.files.fetching import DataLike, tables_for
from episweep.regions.notes import in_use
from episweep.regions.nowcast.completeness import describe, nowcast
from episweep.regions.series.daily import Series, describe_falls, falls
from episweep.regions.series.incomplete import find_drop
from episweep.regions.series.oddities import describe_freeze
from episweep.study.base import validate
from episweep.study.document import Document
from episweep.study.regions import Regions, choose_regions
from episweep.study.sources import Source

if TYPE_CHECKING:
    import pandas as pd


_Z = 1.6449  # sds, for a 90 % interval
_COMPLETED = ("completed", "completed_q0.05", "completed_q0.95")


def source_of(options: Mapping[str, Any]) -> Source:
    return validate(Source, Document(dict(options), "the reading options"))


def open_dataset(data: DataLike, options: Mapping[str, Any]) -> Dataset:
    return Dataset(tables_for([source_of(options)], data))


def read_data(
    data: DataLike,
    *,
    regions: Regions = None,
    summary: bool = False,
    explain: bool = False,
    **options: Any,
) -> "pd.DataFrame":
    """Read surveillance data as a study would.

    Args:
        data: A CSV, TSV, JSON, Excel or Parquet file, a DataFrame, or a list of them to join.
        regions: Only these, by any name that the file has for them.
        summary: Return a row for each region and series (dates, last value, gaps, falls) in
            place of the values.
        explain: Return a row for each column of the file (file, column, role, why) in place of the
            values.
        **options: Keys of a study's `data` section, such as `region_column` or `counts`.

    Returns:
        The columns region, date, series and value. New counts come out as a running total, and a
        missing value has no row. If the file's versions show late reports, the column completed
        adds what is still to come, and completed_q0.05 and completed_q0.95 are its 90 % interval.
    """
    import pandas as pd

    dataset = open_dataset(data, options)
    if explain:
        return pd.DataFrame({"file": f.table.name} | row for f in dataset.files for row in f.roles)
    every = list(_all_series(dataset, regions))
    shown = {fold(region) for region, _, _ in every}
    for file in dataset.files:
        log.info("%s: %s.", file.table.name, "; ".join(file.choices))
        warn(in_use(file.warnings, range(dataset.first, dataset.first + dataset.days), shown))
    notes: dict[str, list[str]] = {}
    for region, name, series in every:
        notes.setdefault(region, []).extend(
            f"{name} {note}." for note in dict.fromkeys(series.notes)
        )
    warn_by_region(notes)
    days = [np.flatnonzero(np.isfinite(series.values)) for _, _, series in every]
    completed = []
    if any(file.source.nowcast for file in dataset.files):
        completed = [x[:, known] for x, known in zip(_completed(dataset, every), days, strict=True)]
    if summary:
        table = pd.DataFrame([_summary(dataset, *item) for item in every])
        if completed:
            last = [x[:, -1] if x.size else np.full(len(x), np.nan) for x in completed]
            place = list(table).index("last_value") + 1
            for i, column in enumerate(_COMPLETED):
                table.insert(place + i, column, np.array(last)[:, i])
        return table
    lengths = [len(known) for known in days]
    codes, names, all_series = zip(*every, strict=True)
    values = [series.values[known] for series, known in zip(all_series, days, strict=True)]
    table = pd.DataFrame(
        {
            "region": np.repeat(codes, lengths),
            "date": times_from(dataset.dates[0], np.concatenate(days)),
            "series": np.repeat(names, lengths),
            "value": np.concatenate(values),
        }
    )
    if completed:
        table[list(_COMPLETED)] = np.concatenate(completed, axis=1).T
    return table


def _completed(dataset: Dataset, every: Sequence[tuple[str, str, Series]]) -> Iterator[Floats]:
    """Yield each series' completed values and their interval, as [`_COMPLETED`, day]."""

    def of_all(name: str, edition: Dataset) -> dict[str, Series]:
        series = {}
        for region in dataset.regions:
            with suppress(InputError):  # a version may be broken
                series[region] = edition.series(name, [region])
        return series

    late = {}
    for name in dict.fromkeys(name for _, name, _ in every):
        late[name] = nowcast(dataset, name, partial(of_all, name)) or {}
        log.info("%s", describe(name, late[name]))
    for region, name, series in every:
        completeness = late[name].get(region)
        is_level = dataset.counts(name) == "level"
        if completeness:
            interval = completeness.interval(series, is_level, _Z)
            yield np.array([completeness.completed(series, is_level), *interval])
        else:
            yield np.array([series.values] * len(_COMPLETED))


def _all_series(dataset: Dataset, regions: Regions) -> Iterator[tuple[str, str, Series]]:
    known = {fold(region): region for region in dataset.regions}
    for file in dataset.files:
        others: dict[str, str] = {}
        for key, label in file.labels.items():
            others |= dict.fromkeys(map(fold, file.synonyms.get(key, {}).values()), label)
        known = others | known
    for region in choose_regions(regions, known, dataset.name):
        for name in [*dataset.names, *dataset.derived]:
            series = dataset.series(name, [region])
            if np.isnan(series.values).all():
                series.notes.append("is missing throughout")
            elif dataset.counts(name) != "level":
                drop = find_drop(series)
                series.notes += filter(
                    None,
                    [
                        describe_falls(series),
                        describe_freeze(series.without(series.batched)),
                        drop.note if drop else None,
                    ],
                )
            yield region, name, series


def _summary(dataset: Dataset, region: str, name: str, series: Series) -> dict[str, Any]:
    known = np.flatnonzero(np.isfinite(series.values))
    row: dict[str, Any] = {"region": region, "series": name, "reports": len(known)}
    first: object = None
    last: object = None
    last_value = np.nan
    if len(known):
        dates = map(series.date, known[[0, -1]])
        first, last = (day.number if isinstance(day, Tick) else day for day in dates)
        last_value = series.values[known[-1]]
    begins = known[0] if len(known) else 0
    is_level = dataset.counts(name) == "level"
    return row | {
        "first": first,
        "last": last,
        "last_value": last_value,
        "gaps": int(series.lacking[begins:].sum()),
        "falls": 0 if is_level else len(falls(series.values)),
        "period": series.period.adjective,
    }
