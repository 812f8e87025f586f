"""Files that are written for the user, such as reports and tables, on a disk or on s3://."""

import os
import tempfile
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from episweep.errors import InputError
from episweep.parallel import this_machine
from episweep.storage.files import RemoteFiles, is_remote
from episweep.storage.input_files import InputFiles
from episweep.study.loading import PathLike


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
        files, probe = _remote(path)[0], f".{uuid.uuid4().hex}.partial"
        files.write(probe, b"")
        files.remove(probe)
        return
    target = Path(absolute(path))
    read.refuse_to_replace(target)
    folder = next(each for each in target.parents if os.path.exists(each))
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(
            f"Cannot write {target}: {folder} is no folder of yours. Choose another path."
        )


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A draft that takes `path`'s place only once it is whole."""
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
