"""Finding the column that tells imported cases from local ones."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

from episweep.regions.files import vocabulary
from episweep.regions.files.formats.cells import Table, text_of

_MOST_LABELS = 8


@dataclass(frozen=True)
class ImportedRows:
    STRATUM: ClassVar[str] = "origin"

    local: str  # the labels, as the file writes them
    imported: str
    column: str | None  # None if each label heads a column of its own

    @classmethod
    def find(cls, table: Table) -> "ImportedRows | None":
        header = table.head_texts(1)[0]
        for title, column in zip(header, table.columns, strict=False):
            if len(column.values) <= _MOST_LABELS:
                labels = {text_of(cell) for cell in column.values} - {title, ""}
                if len(labels) == 2 and (pair := _local_and_imported(labels)):
                    return cls(*pair, title)
        pair = _local_and_imported(header)
        return cls(*pair, None) if pair else None


def _local_and_imported(labels: Iterable[str]) -> tuple[str, str] | None:
    local = [label for label in labels if vocabulary.is_phrase(label, "local")]
    imported = [label for label in labels if vocabulary.is_phrase(label, "imported")]
    if len(local) != 1 or len(imported) != 1:
        return None
    return local[0], imported[0]
