"""The errors episweep raises on purpose. Each message names a cause and a remedy."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

from episweep.core.privacy import shareable


class EpisweepError(Exception):
    """The work could not be done. Commands exit with `exit_code` and no traceback."""

    exit_code = 1

    def __str__(self) -> str:
        """Messages end up in logs and artifacts, which others read."""
        return shareable(super().__str__())


class InputError(EpisweepError):
    """A mistake in a study, a model, a data file or an argument."""

    exit_code = 2


class Ambiguity(InputError):
    """A data file can be read in several ways. The keys in `likeliest` choose one."""

    def __init__(self, message: str, likeliest: Mapping[str, Any] | None = None) -> None:
        super().__init__(message)
        self.likeliest = dict(likeliest or {})


class IncompleteStoreError(EpisweepError):
    """The store is unfinished or damaged, so an answer from it would be incomplete."""

    exit_code = 3


class NotConvergedError(EpisweepError):
    """A command or a flow has written its answer, but the posterior behind it did not converge."""

    exit_code = 4


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items for a message, cutting a long list short."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggest(name: str, choices: Iterable[str]) -> str:
    """Return the remedy for an unknown name: the nearest valid one, and the rest."""
    names = list(choices)
    if not names:
        return "There are none to choose from."
    folded = {choice.casefold(): choice for choice in names}
    nearest = get_close_matches(name.casefold()[:100], folded, n=1)
    hint = f"Did you mean '{folded[nearest[0]]}'? " if nearest else ""
    return f"{hint}Choose from: {listing(names, 24)}."


def brief(value: object, most: int = 60) -> str:
    """Return a user's value, quoted and short enough for a message."""
    text = shareable(str(value))  # an address that is cut short could hide where its secret ends
    if len(text) > most:
        text = text[: most - 1] + "…"
    return repr(text)
