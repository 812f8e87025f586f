"""What a file holds that cannot be read unasked, and a command that reads it."""

import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from episweep.core.errors import Ambiguity, InputError, brief, listing
from episweep.core.privacy import without_secrets
from episweep.core.tables import Row
from episweep.regions.files.columns.clocks import looks_like_time
from episweep.regions.files.columns.layouts import find_header
from episweep.regions.files.columns.sheet import Sheet
from episweep.regions.files.fetching import tables_for
from episweep.regions.files.numbers import is_missing, is_suppressed, looks_like_number
from episweep.regions.inspection import open_dataset, source_of

_MOST_GUESSES = 8
_MOST_COLUMNS = 40
_FLAGS = ("region_column", "date_column", "counts")  # the keys that have a flag of their own


def columns_in(files: Sequence[str], options: Mapping[str, Any]) -> list[Row]:
    """Describe each column of the first file."""
    table, source = tables_for([source_of(options)], files)[0]
    sheet = Sheet(table, find_header(table, source)[0])
    rows: list[Row] = []
    for column, title in enumerate(sheet.header[:_MOST_COLUMNS]):
        texts = [text for text in sheet.texts(column).values if not is_missing(text)]
        examples = listing(brief(text, 24) for text in texts[:3])
        rows.append(
            {"column": title, "holds": _kind(texts), "distinct": len(texts), "such as": examples}
        )
    return rows


def _kind(texts: Sequence[str]) -> str:
    sample = texts[:200]
    if not sample:
        return "nothing"
    if 2 * sum(map(looks_like_time, sample)) > len(sample):
        return "times"
    numbers = sum(looks_like_number(text) or is_suppressed(text) for text in sample)
    return "numbers" if 2 * numbers > len(sample) else "labels"


def command_that_reads(files: Sequence[str], options: Mapping[str, Any]) -> str | None:
    """Answer each of the reader's questions in the likeliest way. None if that does not end."""
    chosen = dict(options)
    for _ in range(_MOST_GUESSES):
        try:
            open_dataset(list(files), chosen)
        except Ambiguity as question:
            for key, value in question.likeliest.items():
                chosen[key] = chosen.get(key, {}) | value if isinstance(value, dict) else value
        except InputError:
            return None
        else:
            return shlex.join(["episweep", "data", *map(without_secrets, files), *_flags(chosen)])
    return None


def _flags(options: Mapping[str, Any]) -> list[str]:
    words = []
    for key, value in options.items():
        if key in ("columns", "filter"):
            for name, given in value.items():
                for text in [given] if isinstance(given, str) else given:
                    words += [f"--{key.removesuffix('s')}", f"{name}={text}"]
        elif key in _FLAGS:
            words += [f"--{key.replace('_', '-')}", value]
        else:
            words += ["--option", f"{key}={','.join(value) if isinstance(value, list) else value}"]
    return words
