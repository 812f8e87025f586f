"""The YAML file that describes a batch cluster."""

import os
import re
import shlex
import sys
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from episweep.errors import brief
from episweep.study.base import Misplaced, OneOrMany, Schema, validate
from episweep.study.document import read_document
from episweep.study.loading import PathLike


def _matching(pattern: str, example: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"found {brief(text)}. Write {example}.")
        return text

    return AfterValidator(check)


# These reach scheduler directives, which have no quoting that all schedulers share.
Word = Annotated[str, _matching(r"[\w@:.,+/-]+", "letters, digits and @:.,+/- only")]
Line = Annotated[str, _matching(r"[^\r\n]+", "one line")]
Duration = Annotated[
    str, _matching(r"(\d+-)?\d+:[0-5]\d:[0-5]\d", "hours:minutes:seconds, such as 01:30:00")
]
Memory = Annotated[str, _matching(r"(?i)[1-9]\d*(\.\d+)? ?[MGT]i?B?", "a size such as 4GB")]


def seconds(duration: str) -> int:
    days, _, clock = duration.rpartition("-")
    hours, minutes, rest = map(int, clock.split(":"))
    return ((int(days or 0) * 24 + hours) * 60 + minutes) * 60 + rest


class Resources(Schema):
    cores: int = Field(default=1, ge=1)
    memory: Memory = "2GB"
    walltime: Duration = "12:00:00"
    python: Line | list[Line] | None = None

    @property
    def megabytes(self) -> int:
        from dask.utils import parse_bytes

        return -(-parse_bytes(self.memory) // 2**20)


class ClusterFile(Resources):
    """The resources at the top are those of each worker job."""

    scheduler: Literal["slurm", "pbs", "sge", "lsf"]
    walltime: Duration = "01:00:00"
    min_jobs: int = Field(1, ge=1)
    max_jobs: int = Field(1, ge=1)
    queue: Word | None = None
    account: Word | None = None
    interface: Word | None = None
    host: Word | None = None
    parallel_environment: Word = "smp"
    tls: bool = True
    shared_folder: str = "~/.episweep"
    start_timeout: Duration = "24:00:00"
    directives: Annotated[list[Line], OneOrMany] = Field(default_factory=list)
    prologue: Annotated[list[str], OneOrMany] = Field(default_factory=list)
    driver: Resources = Field(default_factory=Resources)
    nodes: int | None = Field(None, ge=1)
    resubmit: int = Field(0, ge=0)
    omit: Annotated[list[Line], OneOrMany] = Field(default_factory=list)

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value.get("scheduler"), str):
            return {**value, "scheduler": value["scheduler"].lower()}
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min_jobs > self.max_jobs:
            raise Misplaced(
                ("max_jobs",), f"it is below `min_jobs`. Make it {self.min_jobs} or more."
            )
        if self.host and self.interface:
            raise Misplaced(("host",), "give `host` or `interface`, not both.")
        if seconds(self.walltime) < 60:
            raise Misplaced(("walltime",), "a worker needs a minute or more. Raise it.")
        if self.nodes and self.scheduler != "slurm":
            raise Misplaced(("nodes",), "only SLURM's is supported. Use `max_jobs` instead.")
        if self.nodes and self.max_jobs > 1:
            raise Misplaced(("nodes",), "give `nodes` for one large job, or `max_jobs`, not both.")
        for place, size in ((("python",), self), (("driver", "python"), self.driver)):
            try:
                self.interpreter(size)
            except ValueError as error:
                raise Misplaced(place, f"{error}. Write it as in a shell, or as a list.") from None
        return self

    @property
    def threads(self) -> int:
        """Of all the workers together."""
        return self.cores * (self.nodes or self.max_jobs)

    def interpreter(self, size: Resources) -> list[str]:
        """The words that start Python in a job of this size."""
        given = size.python or self.python or [sys.executable]
        if isinstance(given, str):
            given = [given] if os.path.isfile(os.path.expanduser(given)) else shlex.split(given)
        if not given:
            raise ValueError("It is empty")
        return [os.path.expanduser(word) for word in given]

    @property
    def folder(self) -> Path:
        return Path(os.path.abspath(os.path.expanduser(self.shared_folder)))

    def log_of(self, worker: str) -> Path:
        return self.folder / "logs" / f"{worker}.log"

    def clock(self, duration: str) -> str:
        """A duration as this scheduler writes it."""
        minutes, rest = divmod(seconds(duration), 60)
        if self.scheduler == "lsf":
            return f"{(minutes + bool(rest)) // 60}:{(minutes + bool(rest)) % 60:02d}"
        return f"{minutes // 60:02d}:{minutes % 60:02d}:{rest:02d}"


def read_cluster_file(path: PathLike) -> ClusterFile:
    return validate(ClusterFile, read_document(Path(path).expanduser(), "cluster file"))
