"""Bytes to text, and the form in which two names count as the same."""

import codecs
import json
import re
import unicodedata
from functools import lru_cache
from pathlib import Path

from episweep.core.errors import InputError

_CONTROLS = [chr(code) for code in (*range(0x09), *range(0x0E, 0x1A), *range(0x1B, 0x20))]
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


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Read a byte that is not UTF-8. A whole word of such bytes is in some other code page."""
    assert isinstance(error, UnicodeDecodeError)
    word = error.object[error.start : error.start + 4]
    if error.encoding != "utf-8" or (len(word) == 4 and min(word) > 0xA0):
        raise error
    return word[:1].decode("cp1252", "replace"), error.start + 1


codecs.register_error("episweep.windows-1252", _as_windows_1252)


def decode(content: bytes, name: str, encoding: str | None = None) -> str:
    """Return the text of a file in `encoding`, or else in Unicode or Windows-1252."""
    on_error = "strict" if encoding else "episweep.windows-1252"
    try:
        text = content.decode(encoding or json.detect_encoding(content), on_error)
    except LookupError:
        raise InputError(f"Unknown encoding '{encoding}'. Use a name such as cp1250.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name}, line {line}: the text is not {error.encoding}. Save it as UTF-8, or for a "
            "data file set `encoding`, such as cp1251 or gbk."
        ) from None
    if any(control in text for control in _CONTROLS):
        raise InputError(f"{name} is not a text file, or is damaged. Save it again as UTF-8 text.")
    return text.lstrip("\ufeff").rstrip("\x1a")


@lru_cache(maxsize=65_536)
def fold(name: str) -> str:
    """Return a name without case, accents, or differences in spacing and punctuation."""
    letters = unicodedata.normalize("NFKD", name.casefold())
    # Only Latin-style accents go: in other scripts a combining mark makes another word.
    plain = "".join(
        c for c in letters if not "\u0300" <= c <= "\u036f" and unicodedata.category(c) != "Cf"
    )
    return _SEPARATORS.sub(" ", plain).strip() or name.strip()
