"""`episweep init`: a commented study to edit, from another study or from a data file."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import product, starmap
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from episweep.core.errors import InputError
from episweep.core.front_end import flag_aside, option
from episweep.core.messages import log, warn
from episweep.core.text import fold
from episweep.core.ticks import Tick
from episweep.regions.censored import choosers
from episweep.regions.data_file import DataFile
from episweep.regions.dataset import Dataset
from episweep.regions.files import vocabulary
from episweep.regions.files.columns.places import Expected
from episweep.regions.files.columns.values import UnknownColumn
from episweep.regions.files.fetching import fetch, is_address, pin
from episweep.regions.files.formats.cells import Table
from episweep.regions.files.vocabulary import is_total
from episweep.regions.observations import observe
from episweep.regions.populations import Populations, populations_in
from episweep.regions.testing import TESTS
from episweep.scaffold.first_study import guess_study
from episweep.scaffold.imported import ImportedRows
from episweep.scaffold.weekly_study import Interval, WeeklyStudy
from episweep.study.base import validate
from episweep.study.document import Document, parse_document
from episweep.study.loading import PathLike, builtin, load_study, locate, revise
from episweep.study.sources import PopulationFile, Source
from episweep.study.writing import flow_text, study_text

_DAYS = {"day": 1, "week": 7, "month": 30}
FileKeys = dict[str, str]  # a file's `path`, or its `url` and `sha256`


class _Intervals(NamedTuple):
    generation: Interval | None
    delay: Interval | None


def init(
    folder: PathLike,
    *,
    study: PathLike | None = None,
    data: PathLike | Sequence[PathLike] | None = None,
    populations: PathLike | None = None,
    posterior: bool = False,
    generation: str | Sequence[float] | None = None,
    delay: str | Sequence[float] | None = None,
    **options: Any,
) -> Path:
    """Write a commented study to edit. An existing one is never replaced.

    Args:
        folder: The folder that gets `study.yaml`. It is made if need be.
        study: The study to start from: a built-in name or a file. Default: `demo`.
        data: A data file or its address, or several to join. Without `study`, the model, the
            window and the ranges are guessed from it.
        populations: A file of the regions' populations, if `data` has no such column.
        posterior: Write a study for R(t) and a forecast: a renewal model with a likelihood. It
            fits every series that `columns` names, or that of each file.
        generation: With `posterior`, the mean and the sd of the generation interval, in days.
            Default: unknown, with a wide prior.
        delay: Likewise, of the delay from an infection to its report. Default: a short one, so
            that R is dated by the reports.
        **options: How to read `data`: keys of a study's `data` section.

    Returns:
        The path of the study file.
    """
    if "://" in str(folder):
        raise InputError(f"A study must be on a disk, and {folder} is not. Name a folder.")
    target = Path(os.path.abspath(Path(folder).expanduser())) / "study.yaml"
    files = [data] if isinstance(data, str | os.PathLike) else list(data or ())
    if not files and (populations or any(options.values())):
        raise InputError(
            f"Reading options and populations need a data file. Add {option('--data', 'FILE')}."
        )
    if posterior and (not files or study is not None):
        raise InputError(
            f"{option('--posterior')} writes a study for a data file. Give "
            f"{option('--data', 'FILE')}, and no {option('--from')}."
        )
    intervals = _Intervals(
        Interval.parse(generation, option("--generation")), Interval.parse(delay, option("--delay"))
    )
    if any(intervals) and not posterior:
        raise InputError(
            f"{option('--generation')} and {option('--delay')} are for a renewal model. Add "
            f"{option('--posterior')}."
        )
    options = {key: value for key, value in options.items() if value}
    places = list(map(_place_of, files))
    if not files or study is not None:
        texts = {target.name: _copy(study or "demo", places, options)}
    else:
        texts = _for_data(
            target.parent, places, populations, options, intervals if posterior else None
        )
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        for name in texts:
            if (target.parent / name).exists():
                raise InputError(f"{target.parent / name} exists already. Choose another folder.")
        for name, text in texts.items():
            with (target.parent / name).open("x", encoding="utf-8") as file:
                file.write(text)
    except OSError as error:
        raise InputError(
            f"Cannot write {target}: {error.strerror}. Choose another folder."
        ) from None
    return target


def _place_of(file: PathLike) -> FileKeys:
    """An address is downloaded now, and the study is pinned to what it held."""
    if is_address(file):
        return pin(str(file))
    return {"path": os.path.abspath(Path(file).expanduser())}


def _sources(places: Iterable[FileKeys], options: Mapping[str, Any]) -> Any:
    sources = [place | dict(options) for place in places]
    return sources[0] if len(sources) == 1 else sources


def _copy(study: PathLike, files: Sequence[FileKeys], options: dict[str, Any]) -> str:
    loaded = load_study(study)
    path = locate(study, "studies", Path())
    if files:
        reading = loaded.data[0].to_dict() if loaded.data else {}
        reading = {
            k: x for k, x in reading.items() if k not in ("path", "url", "sha256", "simulate")
        }
        source = _sources(files, reading | options)
        loaded = revise(loaded, data=source)
        observe(loaded).tell()
    if path not in builtin("studies").values():
        return study_text(loaded)  # its relative paths would point nowhere from the new folder
    text = path.read_text(encoding="utf-8")
    if not files:
        return text
    return re.sub(r"(?m)^data:.*\n(?: .*\n)+", lambda _: f"data: {flow_text(source)}\n", text)


def _for_data(
    folder: Path,
    files: Sequence[FileKeys],
    populations: PathLike | None,
    options: dict[str, Any],
    weekly: _Intervals | None,
) -> dict[str, str]:
    """Return the text of each file to write. `weekly` is given for a renewal model."""
    tables = [fetch(_source(options, file)) for file in files]
    imported = _imported_rows(tables[0], options) if weekly else None
    if imported and imported.column:
        options = options | {"part_columns": [imported.column]}
    elif imported:
        options = {"series": "cases"} | options
    dataset, options = _read(tables, files, options)
    names = _fitted_names(dataset, options) if weekly else [_main_name(dataset, options)]
    for name, read in product(names, dataset.files):
        for question in read.questions.get(name, ()):
            raise InputError(question)

    regions, people = _regions(dataset, populations, folder)
    if imported and not imported.column:  # the reader has taken its two columns for regions
        regions = "regions: [{code: all}]"
    if weekly:
        readable = dataset.uncensored(choosers(are_counts=True).middle)
        counts_people = bool(people) and not dataset.ratio(names[0])
        guess = WeeklyStudy.of(readable, names, counts_people, *weekly, imported).guess()
    else:
        guess = guess_study(dataset, names[0], people)

    series = [part for name in names for part in dataset.parts_of(name)]
    sources = []
    for file, read in zip(files, dataset.files, strict=True):
        warn(guessed for name in names for guessed in read.guesses.get(name, ()))
        keys = _keys_for(read, series, options)
        if weekly and "columns" in keys:
            keys = _with_tests(read.table, file, keys)
        sources.append(_seen_from(folder, file) | keys)
    source = sources[0] if len(sources) == 1 else sources
    lines = [
        "# A first study for this data. Check it with `episweep plan`, then `episweep run` it.",
        *(f"# {reason}" for reason in guess.reasons),
        _line("name", folder.name[:100] or "study", ""),
        "# The keys under `data` say how the file was read, so that no run guesses otherwise.",
        yaml.safe_dump({"data": source}, sort_keys=False, allow_unicode=True).rstrip(),
    ]
    lines += starmap(_line, guess.keys)
    lines.append("parameters:")
    lines += [f"  {line}" for line in starmap(_line, guess.parameters)]
    lines.append(regions)
    texts = {"study.yaml": "\n".join(lines) + "\n"}
    document = parse_document(texts["study.yaml"], "the study").data
    if guess.model_file:
        texts["model.yaml"] = guess.model_file
        document["model"] = parse_document(guess.model_file, "the model").data
    observe(load_study(document, folder=folder)).tell()
    log.info(
        "The study fits %s to %s; the data runs to %s.", guess.first, guess.last, dataset.dates[1]
    )
    return texts


def _main_name(dataset: Dataset, options: Mapping[str, Any]) -> str:
    names = [options.get("series"), *dataset.derived, "deaths", *dataset.names]
    return str(next(name for name in names if name in (*dataset.names, *dataset.derived)))


def _fitted_names(dataset: Dataset, options: Mapping[str, Any]) -> list[str]:
    """Return the main series, and then those that the user has named or given a file for."""
    names = [_main_name(dataset, options)]
    if not dataset.derived:
        names += options.get("columns", ())
        names += [next(iter(x.reports)) for x in dataset.files if names[0] not in x.reports]
    return [name for name in dict.fromkeys(names) if name != TESTS or name == names[0]]


def _imported_rows(table: Table, options: Mapping[str, Any]) -> ImportedRows | None:
    """Find them, unless the user has said what that column is."""
    imported = ImportedRows.find(table)
    if imported is None or options.get("part_columns"):
        return None
    if imported.column is None:
        return None if options.get("columns") else imported
    chosen = [*options.get("filter", ()), options.get("region_column") or ""]
    return None if fold(imported.column) in map(fold, chosen) else imported


def _with_tests(table: Table, file: FileKeys, keys: dict[str, Any]) -> dict[str, Any]:
    """Name the column of tests too, if there is one that can be read."""
    headers = list(filter(vocabulary.is_count_of_tests, table.head_texts(1)[0]))
    if TESTS in keys["columns"] or not headers or headers[0] in keys["columns"].values():
        return keys
    wider = keys | {"columns": keys["columns"] | {TESTS: headers[0]}}
    try:
        (read,) = _open([table], [file], wider).files
    except InputError:
        return keys
    if TESTS not in read.reports or TESTS in read.questions:
        return keys
    return _keys_for(read, [TESTS], wider)


def _keys_for(file: DataFile, series: Sequence[str], options: dict[str, Any]) -> dict[str, Any]:
    """Return the user's options, and a key for each guess of the reader."""
    keys = file.settled | options
    for key in ("columns", "counts"):
        guessed = {name: x for name, x in file.settled.get(key, {}).items() if name in series}
        given = options.get(key, {})
        keys[key] = guessed | given if isinstance(given, dict) else given
    return {key: value for key, value in keys.items() if value != {}}


def _read(
    tables: Sequence[Table], files: Sequence[FileKeys], options: dict[str, Any]
) -> tuple[Dataset, dict[str, Any]]:
    """Return the data, and the options with which it was read."""
    try:
        dataset = _open(tables, files, options)
    except UnknownColumn as error:
        levels = [text for text in error.headers if vocabulary.mentions(text, "level")]
        if len(levels) != 1 or "columns" in options:
            raise
        name = options.get("series") or "_".join(vocabulary.words(levels[0]))
        options = {"columns": {name: levels[0]}} | options
        dataset = _open(tables, files, options)
    if isinstance(dataset.dates[0], Tick) and "days_each" not in options:
        days = _days_each(dataset.files[0])
        if days > 1:
            options = options | {"days_each": days}
            dataset = _open(tables, files, options)
    return dataset, options


def _days_each(file: DataFile) -> int:
    """Take the unit of numbered times from their header, since the model's periods are in days."""
    header = file.settled.get("date_column", "")
    units = [unit for unit in _DAYS if vocabulary.mentions_time(header, unit)]
    if len(units) != 1 or fold(header) == "time":
        raise InputError(
            f"{file.table.name}: the times in '{header}' are numbers, and may count days or weeks. "
            f"Give the days in each with `days_each`{flag_aside('--option days_each=1, or 7')}."
        )
    return _DAYS[units[0]]


def _source(options: dict[str, Any], file: FileKeys) -> Source:
    return validate(Source, Document(options | file, "the reading options"))


def _open(tables: Sequence[Table], files: Sequence[FileKeys], options: dict[str, Any]) -> Dataset:
    sources = [_source(options, file) for file in files]
    pairs = list(zip(tables, sources, strict=True))
    return Dataset(pairs, expected=Expected(rates_are_new=True))


def _line(key: str, value: Any, comment: str) -> str:
    text = f"{key}: {flow_text(value.number if isinstance(value, Tick) else value)}"
    return f"{text:<34} # {comment}" if comment else text


def _seen_from(folder: Path, file: FileKeys) -> FileKeys:
    """A file near the study is named relative to it, so that the two can move together."""
    if "path" in file and Path(file["path"]).is_relative_to(folder.parent):
        return {"path": os.path.relpath(file["path"], folder)}
    return file


def _regions(dataset: Dataset, populations: PathLike | None, folder: Path) -> tuple[str, list[int]]:
    """Return the study's lines on its regions, and the populations that are known."""

    def from_data(key: dict[str, str], table: Populations) -> tuple[str, list[int]]:
        names = (
            (label, file.synonyms.get(k, {}))
            for file in dataset.files
            for k, label in file.labels.items()
        )
        people = [table.of([label], codes) for label, codes in names]
        return f"regions: from-data\npopulations: {flow_text(key)}", list(filter(None, people))

    if populations:
        place = _place_of(populations)
        file = PopulationFile.model_validate(place)
        return from_data(_seen_from(folder, place), Populations(fetch(file), file))
    with suppress(InputError):
        table = populations_in(dataset.files, None)[0]
        return from_data({"column": table.column}, table)
    entries = []
    for region in dataset.regions:
        is_whole = is_total(region) and not dataset.single
        entries.append({"code": region, "whole": True} if is_whole else {"code": region})
    header = f"{'regions:':<34} # their populations are unknown, and the model needs none"
    return "\n".join([header, *(f"  - {flow_text(entry)}" for entry in entries)]), []
