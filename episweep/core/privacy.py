"""Text without its owner's secrets and home folder, for whatever others may come to read."""

import os
import re
from typing import Any

_ADDRESS = re.compile(
    r"""
    (?P<scheme> \b (?:https?|s3|ftp):// )
    (?: [^\s/]*@ | [^\s/:]*:(?!\d+(?:[/?#]|$))\S*@ )?  # the user; a password may hold a slash
    (?P<place> [^\s?#]* )
    (?: [?#] \S+? (?= [.,:;)'"`]* (?:\s|$) ) )?        # the query, up to the sentence's punctuation
    """,
    re.VERBOSE | re.IGNORECASE,
)


def without_secrets(text: str) -> str:
    """Take the user, the password and the query off every address. A query may hold a key."""
    return _ADDRESS.sub(r"\g<scheme>\g<place>", text)


def without_home(text: str) -> str:
    """Write the home folder as `~`, which episweep reads back in any path."""
    home = os.path.expanduser("~").rstrip("/")
    if home in ("", "~"):
        return text
    for spelling in sorted({home, os.path.realpath(home)}, key=len, reverse=True):
        text = re.sub(rf"(?<![\w./~-]){re.escape(spelling)}(?![\w-]|\.\w)", "~", text)
    return text


def shareable(text: str) -> str:
    return without_home(without_secrets(text)) if "/" in text else text


def shareable_data(value: Any) -> Any:
    """Apply `shareable` to every text in plain data."""
    if isinstance(value, str):
        return shareable(value)
    if isinstance(value, dict):
        return {key: shareable_data(item) for key, item in value.items()}
    if isinstance(value, list):
        return [shareable_data(item) for item in value]
    return value
