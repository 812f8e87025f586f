"""Files that are written for the user, such as reports and tables, on a disk or on s3://."""

import os
import tempfile
import uuid
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from episweep.core.errors import InputError
from episweep.core.parallel import this_machine
from episweep.core.tables import PARQUET_TYPES, records, write_csv
from episweep.storage.files import RemoteFiles, is_remote
from episweep.storage.input_files import InputFiles
from episweep.study.loading import PathLike

if TYPE_CHECKING:
    import pandas as pd


def absolute(path: PathLike) -> str:
    if is_remote(path):
        return str(path)
    return os.path.abspath(os.path.expanduser(str(path).removeprefix("file://")))


def _remote(path: PathLike) -> tuple[RemoteFiles, str]:
    folder, _, name = str(path).rpartition("/")
    if folder.endswith(":/"):
        raise InputError(f"{path} names a bucket and no file. Write s3://BUCKET/{name}.")
    return RemoteFiles(folder), name


def check_place(path: PathLike, read: InputFiles) -> None:
    """Refuse, before the work is done, a place that cannot be written to or is `read`."""
    if is_remote(path):
        files = _remote(path)[0]
        probe = f".{uuid.uuid4().hex}.partial"
        files.write(probe, b"")
        files.remove(probe)
        return
    target = Path(absolute(path))
    read.refuse_to_replace(target)
    folder = next(parent for parent in target.parents if os.path.exists(parent))
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(
            f"Cannot write {target}: {folder} is no folder of yours. Choose another path."
        )


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a draft, which takes `path`'s place only once it is complete."""
    if is_remote(path):
        files, name = _remote(path)
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder, "draft")
            files.upload(name, Path(folder, "draft"))
        return
    target = Path(absolute(path))
    machine = f".episweep-{zlib.crc32(this_machine().encode()):08x}"
    draft = target.parent / f"{machine}-{os.getpid()}-{uuid.uuid4().hex}.partial"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        _remove_orphans(target.parent, machine)
        yield draft
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Choose another path.") from None
    finally:
        if os.path.exists(draft):
            draft.unlink()


def _remove_orphans(folder: Path, machine: str) -> None:
    """Remove the drafts of this machine's processes that were killed."""
    for draft in folder.glob(f"{machine}-*-*.partial"):
        with suppress(OSError, ValueError):
            if not psutil.pid_exists(int(draft.name.split("-")[2])):
                draft.unlink()


def check_output(
    path: PathLike, read: InputFiles, suffixes: Sequence[str] = (".csv", ".parquet")
) -> None:
    """Refuse a name whose ending is none of the formats that can be written."""
    if Path(path).suffix.lower() not in suffixes:
        raise InputError(
            f"Cannot tell the format of {path}. End the name in {' or '.join(suffixes)}."
        )
    check_place(path, read)


def check_page(path: PathLike, read: InputFiles) -> None:
    check_output(path, read, (".html", ".htm"))


def write_tables(tables: Iterable["pd.DataFrame"], path: PathLike) -> int:
    """Write tables with the same columns to one CSV or Parquet file; returns the rows written.

    A path that a user gave must have passed `check_output`.
    """
    count = 0
    with replacing(path) as draft:
        if Path(path).suffix.lower() == ".csv":
            with draft.open("w", encoding="utf-8", newline="") as file:
                for i, table in enumerate(tables):
                    write_csv(records(table), list(table.columns), file, header=not i)
                    count += len(table)
            return count
        import pyarrow as pa
        import pyarrow.parquet as pq

        writer = None
        for table in tables:
            batch = pa.Table.from_pandas(table, preserve_index=False)
            if types := table.attrs.get(PARQUET_TYPES):
                fields = [(name, types.get(name, "string")) for name in table.columns]
                batch = batch.cast(pa.schema(fields))
            writer = writer or pq.ParquetWriter(draft, batch.schema)
            writer.write_table(batch.cast(writer.schema))
            count += len(table)
        if writer:
            writer.close()
    return count
