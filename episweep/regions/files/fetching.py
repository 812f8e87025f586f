"""Getting a study's files onto this machine."""

import hashlib
import logging
import os
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias
from urllib.parse import unquote, urlsplit

from episweep.core.errors import InputError
from episweep.core.front_end import option
from episweep.core.messages import log
from episweep.regions.files.formats.cells import Table
from episweep.regions.files.formats.reading import frame_table, read_table
from episweep.study.loading import PathLike
from episweep.study.sources import File, Source, data_checksum

if TYPE_CHECKING:
    import pandas as pd

DataLike: TypeAlias = "PathLike | pd.DataFrame | Sequence[PathLike | pd.DataFrame]"


def is_address(text: object) -> bool:
    return isinstance(text, str) and text.startswith(("http://", "https://"))


_AFTER_PARSING = ("as_of", "falls")  # keys that leave a file's table as it is


class ReadOnce:
    """Stands for `data` where it is read as of many days, so that each file is parsed only once."""

    def __init__(self, data: "DataLike | None") -> None:
        self.data = data
        self._tables = dict[str, list[tuple[Table, Source]]]()

    def tables_for(self, sources: Sequence[Source]) -> list[tuple[Table, Source]]:
        key = repr([source.model_dump(exclude=set(_AFTER_PARSING)) for source in sources])
        if key not in self._tables:
            self._tables[key] = tables_for(sources, self.data)
        tables = []
        for (table, located), asked in zip(self._tables[key], cycle(sources or [Source()])):
            changes = {name: getattr(asked, name) for name in _AFTER_PARSING}
            tables.append((table, located.model_copy(update=changes)))
        return tables


def tables_for(
    sources: Sequence[Source], data: "DataLike | ReadOnce | None"
) -> list[tuple[Table, Source]]:
    """Return the study's tables.

    `data` stands in for their locations, and keeps how they are read.
    """
    if isinstance(data, ReadOnce):
        return data.tables_for(sources)
    if data is None:
        if not sources:
            raise InputError(
                f"The study has no `data`. Add `data: {{path: FILE}}`, or pass {option('--data')}."
            )
        return [(fetch(source), source) for source in sources]
    given: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    if len(sources) <= 1:
        plain = sources[0].model_copy(update={"simulate": None}) if sources else Source()
        sources = [plain] * len(given)
    if len(given) != len(sources):
        raise InputError(
            f"The study reads {len(sources)} files, but {len(given)} were given. Pass "
            f"{option('--data')} once for each, in the study's order."
        )
    return [_stand_in(item, source) for item, source in zip(given, sources, strict=True)]


def _stand_in(item: "PathLike | pd.DataFrame", source: Source) -> tuple[Table, Source]:
    where = None
    if not isinstance(item, str | os.PathLike):
        table = frame_table(item)
    elif is_address(item):
        with tempfile.TemporaryDirectory() as folder:  # unpinned, so never cached
            table = read_table(_download(str(item), None, Path(folder)), source)
    else:
        where = os.path.abspath(os.path.expanduser(item))
        table = read_table(Path(where), source)
    if source.sha256 and table.sha256 != source.sha256.lower():
        table.notes.append("not the file that the study pins")
    return table, source.model_copy(update={"path": where, "url": None, "sha256": None})


def fetch(file: File) -> Table:
    if file.path is not None:
        path = Path(os.path.expanduser(file.path))  # a store writes the home folder as ~
    elif file.sha256 and (local := _in_data_folder(file.sha256.lower())):
        path = local
    elif file.sha256 and file.url:
        path = _download(file.url, file.sha256.lower(), None)
    else:
        raise InputError(
            "The study's `data` names no file that can be found. Add `path: FILE`, or pass "
            f"{option('--data')}."
        )
    table = read_table(path, file)
    if file.sha256 and table.sha256 != file.sha256.lower():
        raise InputError(
            f"{path} has the checksum {table.sha256}, but the study pins {file.sha256}. Restore "
            "the file, or update `sha256`."
        )
    return table


def pin(url: str) -> dict[str, str]:
    """Download a file into the cache, and return the keys by which a study finds it again."""
    with tempfile.TemporaryDirectory() as folder:
        downloaded = _download(url, None, Path(folder))
        with downloaded.open("rb") as content:
            sha256 = hashlib.file_digest(content, "sha256").hexdigest()
        cached = _cached(url, sha256, None)
        with suppress(OSError):  # without a cache, it is only downloaded again
            cached.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(downloaded, cached)
    return {"url": url, "sha256": sha256}


def needs_download(file: File) -> bool:
    if not (file.url and file.sha256) or _in_data_folder(file.sha256.lower()):
        return False
    return not _cached(file.url, file.sha256.lower(), None).exists()


def _in_data_folder(sha256: str) -> Path | None:
    folder = os.environ.get("EPISWEEP_DATA_DIR")
    if not folder:
        return None
    for path in sorted(Path(folder).glob("*")):
        if data_checksum(path) == sha256:
            return path
    return None


def _cached(url: str, sha256: str | None, folder: Path | None) -> Path:
    import pooch

    last = unquote(urlsplit(url).path.rpartition("/")[2])
    harmless = "".join(letter for letter in last if letter.isalnum() or letter in "._-")
    name = harmless[-80:].lstrip(".") or "download"
    return (folder or Path(pooch.os_cache("episweep"))) / (
        f"{sha256[:12]}-{name}" if sha256 else name
    )


def _download(url: str, sha256: str | None, folder: Path | None) -> Path:
    import pooch

    pooch.get_logger().setLevel(logging.WARNING)
    path = _cached(url, sha256, folder)
    if not path.exists():
        log.info("Downloading %s", url)
    try:
        known = f"sha256:{sha256}" if sha256 else None
        return Path(
            pooch.retrieve(
                url, known, path.name, path.parent, downloader=pooch.HTTPDownloader(timeout=30)
            )
        )
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot download {url}: {_reason(error)}. Get the file another way, then pass it as "
            f"{option('--data')} or put it in the folder named by EPISWEEP_DATA_DIR."
        ) from None


def _reason(error: BaseException) -> str:
    """The library's own message is not used, since it repeats the address with its secrets."""
    response = getattr(error, "response", None)
    if response is not None:
        return f"the server answers {response.status_code} {response.reason}"
    if "SHA256" in str(error):
        return "its checksum is not the `sha256` that the study pins"
    while error.__context__:
        error = error.__context__
    return getattr(error, "strerror", None) or type(error).__name__
