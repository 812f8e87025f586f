"""Long work that survives being stopped: a journal of its calls, and loops that can pause.

A call runs in *slices*. When a slice's time is up, the loop that is running pauses, and the call
returns the states of its loops. The next slice runs the call from its start, but each loop jumps
to its state. So the result does not depend on where the pauses fell.
"""

import copy
import hashlib
import json
import os
import pickle
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from episweep.core.messages import log

S = TypeVar("S")

SLICE_SECONDS = 5.0
_LONGEST = 6  # times that, for a slice that is slow to get back to where the last one paused
_KEPT_SECONDS = 30 * 86_400  # for the journal of work that nobody resumes


class _Loop(NamedTuple):
    """How far a loop has come."""

    turns: int
    state: Any
    random_state: Any


@dataclass(frozen=True)
class Paused:
    """What a call gives if its slice ends before it does. None is a loop in its first turn."""

    loops: list[_Loop | None] = field(default_factory=list)


@dataclass
class _Slice:
    loops: list[_Loop | None]  # in the order in which they began
    seconds: float
    started: float = field(default_factory=time.monotonic)
    deadline: float | None = None
    begun: int = 0  # loops, in this slice

    def is_over(self) -> bool:
        """Its time counts from its first new turn, and is long beside all that came before that."""
        now = time.monotonic()
        if self.deadline is None:
            worthwhile = max(self.seconds, 10 * (now - self.started))
            self.deadline = now + min(worthwhile, _LONGEST * self.seconds)
        return now >= self.deadline


class _TimeIsUp(BaseException):
    """Nothing on the way may take this for a fault of its own."""


_slice: ContextVar[_Slice | None] = ContextVar("slice", default=None)


def run_slice(work: Callable[[], Any], paused: Paused, seconds: float) -> Any:
    """Go on with `work` for about so long, and return its result or `Paused`."""
    current = _Slice(copy.deepcopy(paused.loops), seconds)
    token = _slice.set(current)
    try:
        return work()
    except _TimeIsUp:
        return Paused(current.loops)
    finally:
        _slice.reset(token)


def iterate(
    advance: Callable[[S, int], S],
    state: S,
    turns: int,
    until: Callable[[S], bool] = lambda _: False,
    rng: np.random.Generator | None = None,
) -> S:
    """Repeat `state = advance(state, turn)` so many times, or until a condition holds.

    The loop may pause after any turn. So `advance` must change nothing but the state and `rng`,
    and must leave the state as it is until its own inner loops have ended.
    """
    current = _slice.get()
    if current is None:
        for turn in range(turns):
            if until(state):
                break
            state = advance(state, turn)
        return state

    place = current.begun
    current.begun += 1
    if place == len(current.loops):
        current.loops.append(None)
    turn = 0
    if earlier := current.loops[place]:
        turn, state, random_state = earlier
        if rng:
            rng.bit_generator.state = random_state

    while turn < turns and not until(state):
        state = advance(state, turn)
        turn += 1
        # The inner loops of this turn are over, and their states go.
        current.loops[place:] = [_Loop(turn, state, rng and rng.bit_generator.state)]
        current.begun = place + 1
        if current.is_over():
            raise _TimeIsUp
    return copy.deepcopy(state)  # the caller may change it, and a later slice needs it as it is


@dataclass(frozen=True)
class Journal:
    """The results of a piece of work's calls so far, each in a file of its own.

    They are pickles, which run code as they load. So they lie in the user's private cache, and
    never in a store, which may be someone else's.
    """

    folder: Path
    on_write: Callable[[Any], None] = lambda _: None
    prefix: str = ""

    @classmethod
    def open(
        cls, what: str, basis: Any, on_write: Callable[[Any], None] = lambda _: None
    ) -> "Journal":
        """Find the journal for `basis`, which is all that the work depends on, as JSON holds it."""
        root = _cache_folder() / "unfinished"
        _remove_forgotten(root)
        text = json.dumps([what, basis, _code_digest()], default=str)
        folder = root / hashlib.sha256(text.encode()).hexdigest()[:32]
        if folder.exists():
            log.info("Resuming %s from where it was stopped.", what)
        return cls(folder, on_write)

    def part(self, name: object) -> "Journal":
        """Return a section whose keys are apart from all others."""
        return Journal(self.folder, self.on_write, f"{self.prefix}{name}.")

    def read(self, key: object) -> Any:
        """Return the call's result, or else how far it has come."""
        try:
            content = (self.folder / f"{self.prefix}{key}").read_bytes()
        except OSError:
            return Paused()
        checksum = content[:32]
        pickled = content[32:]
        if hashlib.sha256(pickled).digest() != checksum:  # as after a power cut
            return Paused()
        return pickle.loads(pickled)

    def write(self, key: object, value: Any) -> None:
        pickled = pickle.dumps(value, protocol=pickle.HIGHEST_PROTOCOL)
        try:
            self.folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self.folder.mkdir(mode=0o700, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=self.folder, delete=False) as draft:
                draft.write(hashlib.sha256(pickled).digest())
                draft.write(pickled)
            os.replace(draft.name, self.folder / f"{self.prefix}{key}")
        except OSError as error:
            _warn_once(self.folder.parent, error.strerror)
        else:
            self.on_write(value)

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


@contextmanager
def journal_of(what: str, basis: Any) -> Iterator[Journal]:
    """Open a journal that stays only if the block is stopped before its end."""
    journal = Journal.open(what, basis)
    yield journal
    journal.remove()


def _cache_folder() -> Path:
    import platformdirs

    return platformdirs.user_cache_path("episweep")


def _remove_forgotten(root: Path) -> None:
    for folder in root.glob("*"):
        with suppress(OSError):
            if time.time() - folder.stat().st_mtime > _KEPT_SECONDS:
                shutil.rmtree(folder)


@cache
def _code_digest() -> str:
    """Work that other code began is not resumed, since its result would be neither's."""
    digest = hashlib.sha256(f"{sys.version_info[:2]} {np.__version__}".encode())
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()


@cache
def _warn_once(folder: Path, reason: str | None) -> None:
    log.warning(
        "Cannot write to %s (%s), so this work starts afresh if it is stopped. Set XDG_CACHE_HOME "
        "to a folder with room.",
        folder,
        reason,
    )
