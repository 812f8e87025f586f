"""The `data` section of a study: where the observations are and how to read them."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from episweep.core import limits
from episweep.core.front_end import option
from episweep.core.privacy import without_home, without_secrets
from episweep.study.base import Date, OneOrMany, Positive, Schema, Text, Value

Counts = Literal["cumulative", "new", "level"]


def data_checksum(path: Path) -> str | None:
    """Return a file's `sha256`, or None if it cannot be read or is too large to be data."""
    try:
        if not path.is_file() or path.stat().st_size > limits.DATA_BYTES:
            return None
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


class File(Schema):
    """A table on disk, or at an address pinned by its checksum."""

    path: Annotated[str, Field(min_length=1)] | None = None
    url: Annotated[str, Field(pattern=r"^https?://")] | None = None
    sha256: Annotated[str, Field(pattern=r"^[0-9a-fA-F]{64}$")] | None = None
    member: Text | None = None
    sheet: Text | None = None
    filter: dict[str, Annotated[list[str], OneOrMany]] = Field(default_factory=dict)
    encoding: Text | None = None
    decimal: Literal[".", ","] | None = None
    region_column: Text | None = None

    @classmethod
    def _expand(cls, value: Any) -> Any:
        return value if isinstance(value, Mapping) else {"path": str(value)}

    @model_validator(mode="after")
    def _check_location(self) -> Self:
        if self.path and self.url:
            raise ValueError("give `path` or `url`, not both.")
        if self.url and not self.sha256:
            raise ValueError(
                "a `url` needs the file's `sha256`, so that the study always means the same data. "
                f"For a file that changes, pass its address as {option('--data')} instead."
            )
        return self

    def for_sharing(self) -> Self:
        path = self.path and without_home(self.path)
        url = self.url and without_secrets(self.url.replace(" ", "%20"))
        return self.model_copy(update={"path": path, "url": url})


class PopulationFile(File):
    column: Text | None = None


class Simulation(Schema):
    """Observations made by the model from known parameters, with seeded noise."""

    seed: int = Field(0, ge=0)
    noise: float = Field(0.0, ge=0, le=10)
    truth: dict[str, Value] = Field(default_factory=dict)


class Source(File):
    date_column: Text | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    weeks: Literal["iso", "mmwr"] | None = None
    dated: Literal["start", "end"] | None = None
    days_each: int | None = Field(default=None, ge=1, le=366)  # of times that are numbers
    version_column: Text | None = None
    versions: Literal["add", "replace"] | None = None
    as_of: Date | None = None
    columns: dict[str, Text] = Field(default_factory=dict)
    series: Text | None = None
    counts: dict[str, Counts | Literal["daily", "rows"]] = Field(default_factory=dict)
    part_columns: Annotated[list[Text], OneOrMany] = Field(default_factory=list)
    repeats: Literal["sum", "drop"] | None = None
    gaps: Literal["unknown", "carried", "zero"] | None = None
    incomplete: int | None = Field(default=None, ge=0, le=10_000)
    nowcast: bool | None = None
    holidays: Text | None = None
    outliers: Literal["discount", "keep"] | None = None
    falls: Literal["keep", "repair"] = "keep"
    derived: dict[str, str] = Field(default_factory=dict)
    scale: dict[str, Positive] = Field(default_factory=dict)
    simulate: Simulation | None = None

    @classmethod
    def _expand(cls, value: Any) -> Any:
        value = super()._expand(value)
        if isinstance(value.get("counts"), str):
            return {**value, "counts": {"all": value["counts"]}}
        return value

    @property
    def is_line_list(self) -> bool:
        return "rows" in self.counts.values()

    def counts_of(self, series: str) -> Counts | None:
        stated = self.counts.get(series, self.counts.get("all"))
        return "new" if stated == "daily" or stated == "rows" else stated
