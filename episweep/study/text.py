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
_CONTROLS = _CONTROL.findall("".join(map(chr, range(32))))
_STRAY = re.compile(r"[\udc80-\udcff]")  # bytes that are not UTF-8
_FOREIGN = re.compile(r"[\udc80-\udc9f\udca1-\udcff][^\x00-\x7f\udca0]{3}")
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
    used = encoding or _marked(content)
    try:
        text = content.decode(used or "utf-8", "strict" if used else "surrogateescape")
    except LookupError:
        raise InputError(
            f"Unknown encoding '{used}'. Use a name such as utf-8 or cp1250."
        ) from None
    except UnicodeError:
        raise InputError(f"{name} is not {used} text. Save it again as UTF-8.") from None
    # One search for each character is several times faster than the pattern.
    control = _CONTROL.search(text) if any(map(text.__contains__, _CONTROLS)) else None
    if control:
        raise InputError(
            f"{name} is not a text file, or is damaged: line {_line(text, control.start())} has "
            f"the control character {control[0]!r}. Save it again as plain UTF-8 text."
        )
    if not used and not text.isascii() and _STRAY.search(text):
        text, used = _as_western(text, name), "cp1252"
    return text.lstrip("\ufeff").rstrip("\x1a"), used or "utf-8"


def _marked(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _as_western(text: str, name: str) -> str:
    """Read the bytes that are not UTF-8 as Windows-1252. This also suits a file with both."""
    # Western languages have an accent here and there; whole words of them are another script.
    word = _FOREIGN.search(text)
    if word:
        raise InputError(
            f"{name}, line {_line(text, word.start())}: the text is neither UTF-8 nor a Western "
            "code page. Save it as UTF-8, or for a data file set `encoding`, such as cp1251 or gbk."
        )
    raw = {0xDC00 + byte: bytes([byte]) for byte in range(0x80, 0x100)}
    return text.translate(
        {code: x.decode("cp1252", "ignore") or x.decode("latin-1") for code, x in raw.items()}
    )


def _line(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


@lru_cache(maxsize=65_536)
def fold(name: str) -> str:
    """A name without case, accents, or differences in spacing and punctuation."""
    letters = unicodedata.normalize("NFKD", name.casefold())
    # Only Latin-style accents go: in other scripts a combining mark makes another word.
    plain = "".join(
        c for c in letters if not "\u0300" <= c <= "\u036f" and unicodedata.category(c) != "Cf"
    )
    return _SEPARATORS.sub(" ", plain).strip() or name.strip()
