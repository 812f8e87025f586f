"""The submissions that have written to a store. A job that starts again must not start afresh."""

from episweep.storage.encoding import METADATA, from_json, group, to_json
from episweep.storage.files import Files

_KEY = f"analyses/submissions/{METADATA}"


def read(files: Files) -> dict[str, int]:
    """Return how many successors each submission has queued."""
    return dict(from_json(files.read(_KEY)).get("attributes", {}))


def write(files: Files, submissions: dict[str, int]) -> None:
    if submissions:
        files.write(f"analyses/{METADATA}", to_json(group()))
        files.write(_KEY, to_json(group(submissions)))
