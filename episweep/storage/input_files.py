"""The files that a command and its study read, which no output may replace."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from episweep.core.errors import InputError
from episweep.core.privacy import without_home
from episweep.study.schema import Study
from episweep.study.sources import data_checksum


@dataclass(frozen=True)
class InputFiles:
    """They are known by their place, and by their content too, since a folder may have moved."""

    paths: frozenset[Path] = frozenset()  # a folder stands for all the files in it
    checksums: frozenset[str] = frozenset()

    @classmethod
    def of(cls, study: Study, *arguments: object) -> "InputFiles":
        """Find the files of a study that has not been read yet, and of a command's arguments."""
        files = study.files
        checksums = frozenset(file.sha256.lower() for file in files if file.sha256)
        return cls(checksums=checksums).including([file.path for file in files], *arguments)

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "InputFiles":
        return cls(checksums=frozenset(record["sha256"])).including(record["paths"])

    def record(self) -> dict[str, list[str]]:
        """Describe them for a store."""
        checksums = self.checksums.union(filter(None, map(data_checksum, self.paths)))
        paths = [without_home(str(path)) for path in self.paths]
        return {"paths": sorted(paths), "sha256": sorted(checksums)}

    def including(self, *arguments: object) -> "InputFiles":
        """Add the arguments that are paths, or lists of paths, and pass over any others."""
        return InputFiles(self.paths.union(_paths_in(arguments)), self.checksums)

    def refuse_to_replace(self, target: Path) -> None:
        if not target.is_file():
            return
        places = [target, *target.resolve().parents]
        is_read = any(
            path.samefile(place) for path in self.paths if path.exists() for place in places
        )
        if is_read or (self.checksums and data_checksum(target) in self.checksums):
            raise InputError(
                f"{target} is one of the files that this command or its study reads, so it is not "
                "written over. Choose another name for the output."
            )


def _paths_in(arguments: Iterable[object]) -> Iterable[Path]:
    for argument in arguments:
        if isinstance(argument, list | tuple):
            yield from _paths_in(argument)
        elif isinstance(argument, str | os.PathLike) and argument and "://" not in str(argument):
            yield Path(os.path.abspath(os.path.expanduser(argument)))
