"""Populations from a column of the data, or from a second file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from episweep.core.errors import InputError, listing
from episweep.core.text import fold
from episweep.regions.data_file import DataFile
from episweep.regions.files import vocabulary
from episweep.regions.files.columns.sheet import Sheet, find_places, plain_code, synonyms
from episweep.regions.files.formats.cells import Table, text_of
from episweep.regions.files.formats.coded import Coded, zipped
from episweep.regions.files.numbers import looks_like_number, read_numbers
from episweep.regions.files.rows import SINGLE
from episweep.regions.series.parts import Parts
from episweep.study.sources import PopulationFile


class Populations:
    def __init__(self, table: Table, file: PopulationFile, single: bool = False) -> None:
        """`single` says that the table is a data file that names no regions."""
        sheet, column = _find_column(table, file.column)
        sheet.filter(file.filter)
        sheet.keep(sheet.cells(column).where(looks_like_number))
        sheet.check_widths()
        free = [i for i in range(len(sheet.header)) if i != column]
        places = find_places(sheet, free, file.region_column or _only_other(sheet, free))
        if single:
            places = replace(places, column=None, synonyms=[])
        elif places.column is None:
            raise sheet.ambiguity("the regions", free, "`populations.region_column`")
        self.name = table.name
        self.column = sheet.header[column]
        self._strata = places.strata(sheet)
        self._synonyms = synonyms(sheet, places)
        cells = sheet.cells(column)
        where = f"{table.name}, column '{self.column}'"
        numbers = read_numbers(sheet.first_lines(cells), where, file.decimal).values
        self._rows: dict[str, dict[tuple[str, ...], set[float]]] = {}
        regions = (
            Coded.repeat(SINGLE, len(sheet))
            if places.column is None
            else sheet.texts(places.column)
        )
        labels = zipped([regions, *map(sheet.texts, places.parts)], len(sheet))
        columns: list[Coded[Any]] = [cells, labels]
        for cell, (region, *part) in zipped(columns, len(sheet)).values:
            self._rows.setdefault(fold(region), {}).setdefault(tuple(part), set()).add(
                numbers[cell]
            )

    def of(self, names: Sequence[str], codes: Mapping[str, str]) -> int | None:
        """Return a region's population.

        `codes` are its other names in the data, by column: files may share one.
        """
        folded = list(map(fold, names))

        def is_the_region(others: Mapping[str, str]) -> bool:
            for column, code in codes.items():
                if plain_code(others.get(column, "")) == plain_code(code):
                    return True
            return not set(folded).isdisjoint(map(fold, others.values()))

        keys = [name for name in folded if name in self._rows]
        keys = keys or [key for key, others in self._synonyms.items() if is_the_region(others)]
        if not keys:
            return None
        parts = self._rows[keys[0]]
        for i in range(len(next(iter(parts)))):  # a row for the whole stands for its parts
            parts = {
                p: x for p, x in parts.items() if not p[i] or vocabulary.is_total(p[i])
            } or parts
        clash = [values for values in parts.values() if len(values) > 1]
        if clash:
            raise InputError(
                f"{self.name} gives {names[0]} several populations: "
                f"{listing(sorted(clash[0]), 4)}. Keep one, or give the region its own "
                "`population`."
            )
        people = {part: np.array(list(values)) for part, values in parts.items()}
        members = Parts(self._strata).members(people, names[0], [], self.name)
        total = float(np.sum(list(members.values())))
        return round(total) if 1 <= total < 1e15 and math.isfinite(total) else None


def populations_in(files: Sequence[DataFile], options: PopulationFile | None) -> list[Populations]:
    """Return the population columns of the data files themselves. At least one must have one."""
    tables = []
    problems = []
    for file in files:
        shared = file.source.model_dump(include={"region_column", "decimal", "filter"})
        shared["region_column"] = shared["region_column"] or file.chosen_regions
        if options:
            shared |= options.model_dump(exclude_defaults=True)
        try:
            tables.append(
                Populations(file.table, PopulationFile.model_validate(shared), file.single)
            )
        except InputError as error:
            problems.append(error)
    if not tables:
        raise InputError(
            f"{problems[0]} Or name a file of populations: `populations: {{path: FILE}}`."
        )
    return tables


def _only_other(sheet: Sheet, free: Sequence[int]) -> str | None:
    return sheet.header[free[0]] if len(free) == 1 else None


def _find_column(table: Table, name: str | None) -> tuple[Sheet, int]:
    def holds_them(title: str) -> bool:
        return fold(title) == fold(name) if name else vocabulary.is_population(title)

    for at, (_, row) in enumerate(table.head(100)):
        header = [text_of(cell) for cell in row]
        columns = [i for i, title in enumerate(header) if holds_them(title)]
        if len(columns) > 1:
            raise Sheet(table, at).ambiguity("the population", columns, "`populations.column`")
        if columns and sum(map(bool, header)) > 1:
            return Sheet(table, at), columns[0]
    sheet = Sheet(table, 0)
    if name:
        return sheet, sheet.find(name)
    raise sheet.ambiguity("the population", range(len(sheet.header)), "`populations.column`")
