"""Unpacking a compressed file, within the limit on a data file's size."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from typing import IO, Any

import filetype

from episweep.core import limits
from episweep.core.errors import InputError, suggest
from episweep.core.front_end import flag_aside

_STREAMS: dict[str, Any] = {"gz": gzip, "bz2": bz2, "xz": lzma}
_TABLES = (".csv", ".tsv", ".tab", ".xlsx", ".parquet")
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
)


def unpack(content: bytes, name: str, member: str | None, notes: list[str]) -> bytes:
    """Return the table inside an archive; any other content, such as a workbook, as it is."""
    match = filetype.archive_match(content[:100])
    kind = match.extension if match else None
    try:
        if kind in _STREAMS:
            return _limited(_STREAMS[kind].open(io.BytesIO(content)), name)
        if kind != "zip":
            return content
        archive = zipfile.ZipFile(io.BytesIO(content))
        if "[Content_Types].xml" in archive.namelist():
            return content
        chosen = _choose(archive.namelist(), name, member)
        notes.append(f"'{chosen}' in the archive")
        return _limited(archive.open(chosen), name)
    except _DAMAGE as error:
        raise InputError(
            f"{name} is a damaged or locked archive ({error}). Get it again, or unpack it."
        ) from None


def _limited(stream: IO[bytes], name: str) -> bytes:
    with stream:
        content = stream.read(limits.DATA_BYTES + 1)
    if len(content) > limits.DATA_BYTES:
        raise InputError(
            f"{name} is over the limit of {limits.DATA_BYTES // 2**20} MiB once unpacked. Keep "
            "only what the study needs."
        )
    return content


def _choose(names: list[str], archive: str, member: str | None) -> str:
    files = [n for n in names if not n.endswith("/") and not n.rpartition("/")[2].startswith(".")]
    if member:
        matching = [n for n in files if member in (n, n.rpartition("/")[2])]
    else:
        matching = [n for n in files if n.lower().endswith(_TABLES)] or files
    if len(matching) != 1:
        problem = f"has no one file '{member}'" if member else "holds several files, or none"
        raise InputError(
            f"{archive} {problem}. Set `member`{flag_aside('--option member=NAME')}. "
            + suggest(member or "", files)
        )
    return matching[0]
