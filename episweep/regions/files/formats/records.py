"""JSON as a table: a list of records, which may lie inside an envelope, or one record a line."""

import datetime as dt
import json
import re
from collections.abc import Iterator
from typing import Any

from episweep.core import limits
from episweep.core.errors import InputError, listing
from episweep.core.front_end import flag_aside
from episweep.regions.files import vocabulary
from episweep.regions.files.formats.cells import Cell, Table, as_cell, check_size, from_rows

_BEGINNING = re.compile(r'\s*(\[\s*[{\[\]]|\{\s*["}])')
_DEPTH = 4
_MORE_PAGES = ("next", "next_page", "nextLink", "@odata.nextLink", "exceededTransferLimit")
Record = dict[str, Any]


def is_json(text: str) -> bool:
    return bool(_BEGINNING.match(text[:1000]))


def read_records(text: str, name: str, member: str | None) -> Table:
    """Read JSON. `member` names the list to read, if there are several.

    A record's line is its number.
    """
    if sum(map(text.count, ",[{")) > limits.JSON_VALUES:
        raise InputError(
            f"{name} is over the limit of {limits.JSON_VALUES:,} values for JSON. Save it as CSV "
            "or Parquet."
        )
    document = _parse(text, name)
    path, nested = _choose(dict(_lists(document, "", 0)), name, member)
    records = [_flat(record) for record in nested]
    keys = list(dict.fromkeys(key for record in records for key in record))
    check_size(len(keys) * len(records), name)

    def cells(record: Record) -> list[Cell]:
        return [_cell(key, record.get(key)) for key in keys]

    rows = map(cells, records)
    table = from_rows(name, enumerate([_headers(keys), *rows]))
    table.notes += [f"the records in '{path}'"] if path else []
    if isinstance(document, dict) and any(map(document.get, _MORE_PAGES)):
        table.warnings.append(f"{name} says that it is only one page of the data. Get them all.")
    return table


def _parse(text: str, name: str) -> Any:
    try:
        try:
            return json.loads(text, parse_int=float)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            lines = filter(str.strip, text.split("\n"))
            return [json.loads(line, parse_int=float) for line in lines]
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON ({error}). Get it again.") from None


def _lists(value: Any, path: str, depth: int) -> Iterator[tuple[str, list[Record]]]:
    """Yield every list of records in `value`, by its keys."""
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        yield path, value
    elif isinstance(value, dict) and depth < _DEPTH:
        for key, item in value.items():
            yield from _lists(item, f"{path}.{key}".lstrip("."), depth + 1)


def _choose(lists: dict[str, list[Record]], name: str, member: str | None) -> tuple[str, Any]:
    def has_times(records: list[Record]) -> bool:
        return any(vocabulary.mentions_time(key) for key in _flat(records[0]))

    paths = [path for path in lists if member in (path, path.rpartition(".")[2])]
    if not paths and (not member or len(lists) == 1):  # `member` may have named a packed file
        paths = [path for path in lists if has_times(lists[path])] or list(lists)
    if not lists:
        raise InputError(
            f"{name} holds no list of records. "
            'Write it as [{"date": …, "cases": …}, …], or as CSV.'
        )
    if len(paths) != 1:
        raise InputError(
            f"{name} holds several lists of records. Set "
            f"`member`{flag_aside('--option member=NAME')} to one of: {listing(lists)}."
        )
    return paths[0], lists[paths[0]]


def _flat(record: Record, prefix: str = "", depth: int = 0) -> Record:
    """`{"attributes": {"cases": 3}}` as `{"attributes.cases": 3}`. Lists are left out."""
    flat: Record = {}
    for key, value in record.items():
        if isinstance(value, dict) and depth < _DEPTH:
            flat |= _flat(value, f"{prefix}{key}.", depth + 1)
        elif not isinstance(value, dict | list):
            flat[prefix + key] = value
    return flat


def _headers(keys: list[str]) -> list[Cell]:
    """Return the keys without a wrapper that means nothing, as GIS portals put around each
    record."""
    plain = [re.sub(r"^(attributes|properties|fields|record)\.", "", key) for key in keys]
    are_distinct = len(set(plain)) == len(keys)
    return list(plain if are_distinct else keys)


def _cell(key: str, value: Any) -> Cell:
    """pandas and GIS portals write a date as milliseconds since 1970."""
    if isinstance(value, float) and 1e11 < value < 5e12 and vocabulary.mentions_time(key):
        return as_cell(dt.datetime.fromtimestamp(value / 1000, dt.UTC))
    return as_cell(value)
