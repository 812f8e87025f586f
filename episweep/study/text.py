"""Bytes to text, and the form in which two names count as the same."""

import codecs
import re
import unicodedata
from functools import lru_cache
from pathlib import Path

from episweep.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_SEPARATORS = re.compile(r"[\s_\-.'’`´]+")  # noqa: RUF001


def read_bytes(path: Path, limit: int, what: str) -> bytes:
    try:
        with path.open("rb") as file:
            content = b"" if path.stat().st_size > limit else file.read(limit + 1)
            too_large = len(content) > limit or path.stat().st_size > limit
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read the {what} {path}: {reason}. Check the path.") from None
    if too_large:
        raise InputError(
            f"The {what} {path} is larger than the limit of {limit // 2**20} MiB. "
            "Check that it is the right file, or cut it down to what the study needs."
        )
    return content


def decode(content: bytes, name: str, encoding: str | None = None) -> tuple[str, str]:
    """The text of a file and the encoding it was read with."""
    for candidate in [encoding] if encoding else _candidates(content):
        try:
            text = content.decode(candidate)
        except LookupError:
            raise InputError(
                f"Unknown encoding '{encoding}'. Use a name such as utf-8 or cp1250."
            ) from None
        except UnicodeError:
            continue
        if not _CONTROL.search(text):
            return text.lstrip("\ufeff").rstrip("\x1a"), candidate
    kind = f"{encoding} text" if encoding else "a text file, or is damaged"
    raise InputError(f"{name} is not {kind}. Save it again as UTF-8.")


def _candidates(content: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return [encoding]
    head = content[:400]
    if head.count(0) > len(head) // 4:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252", "latin-1"]


@lru_cache(maxsize=65_536)
def fold(name: str) -> str:
    """A name without case, accents, or differences in spacing and punctuation."""
    letters = unicodedata.normalize("NFKD", name.casefold())
    # Only Latin-style accents go: in other scripts a combining mark makes another word.
    plain = "".join(
        c for c in letters if not "\u0300" <= c <= "\u036f" and unicodedata.category(c) != "Cf"
    )
    return _SEPARATORS.sub(" ", plain).strip() or name.strip()
