"""One run at a time in a store, and no lock left behind by a run that died.

A run writes a claim of its own and then looks for others, so of two that start together at least
one sees the other. A claim from this machine is alive if its process is. One from elsewhere is
alive if it keeps changing, which needs no agreement between clocks.
"""

import os
import random
import threading
import time
import uuid
from contextlib import suppress
from typing import Any, Self

import psutil

from episweep.core.errors import EpisweepError, InputError
from episweep.core.front_end import either, option
from episweep.core.messages import log
from episweep.core.parallel import this_job, this_machine
from episweep.storage.encoding import from_json, to_json
from episweep.storage.files import PARTIAL, Files
from episweep.storage.layout import WORK

_FOLDER = f"{WORK}/claims"
BEAT_SECONDS = 2.0
PATIENCE_SECONDS = 20.0
_LONG_DEAD_SECONDS = 3600.0  # far beyond any disagreement between clocks


def _age_at_boot(process: psutil.Process) -> float:
    return process.create_time() - psutil.boot_time()  # stays put when the clock is set


def _alive_here(claim: dict[str, Any]) -> bool | None:
    """Say whether a claim's process is alive, or return None if this machine cannot tell."""
    if claim.get("machine") != this_machine():
        return None
    try:
        process = psutil.Process(claim["pid"])
        same = abs(_age_at_boot(process) - claim["born"]) < 2
        return bool(same and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return None


def last_run(files: Files) -> dict[str, Any] | None:
    """Return what the newest claim says of its run, and whether that run is alive."""
    claims = {
        key: from_json(files.read(key)) for key in files.sizes(_FOLDER) if key.endswith(".json")
    }
    key = max(claims, key=lambda key: claims[key].get("beat", 0), default="")
    claim = claims.get(key)
    if not claim:
        return None
    silent = time.time() - claim.get("beat", 0)
    alive = _alive_here(claim)
    if alive is None and abs(silent) <= PATIENCE_SECONDS:
        alive = True
    elif alive is None and silent < _LONG_DEAD_SECONDS:  # the clocks may disagree
        time.sleep(2 * BEAT_SECONDS)
        alive = from_json(files.read(key)) not in (claim, {})
        silent = 0 if alive else silent
    progress = {key: claim.get(key) for key in ("done", "points", "rate", "seconds_left")}
    return {
        "alive": bool(alive),
        "host": str(claim.get("machine")).split()[0],
        "seconds_silent": max(0, silent),
        "pid": claim.get("pid"),
        "job": claim.get("job"),
        **progress,
    }


class Claim:
    def __init__(self, files: Files) -> None:
        self._files = files
        self.key = f"{_FOLDER}/{uuid.uuid4().hex}.json"
        self._owner = {
            "machine": this_machine(),
            "pid": os.getpid(),
            "job": this_job(),
            "born": _age_at_boot(psutil.Process()),
        }
        self.progress: dict[str, Any] = {}  # for `status`
        self._stop = threading.Event()
        self._lost = False
        self._thread = threading.Thread(target=self._keep, name="episweep-claim", daemon=True)

    def __enter__(self) -> Self:
        try:
            for attempt in range(3):
                self._beat()
                rival = self._rival()
                if not rival:
                    self._thread.start()
                    return self
                self._files.remove(self.key)
                time.sleep(random.uniform(0.02, 0.2) * attempt)  # it may be giving way too
        except BaseException:
            with suppress(OSError, EpisweepError):
                self._files.remove(self.key)
            raise
        raise InputError(
            f"{self._files.location} is in use by another run (process {rival.get('pid')} on "
            f"{str(rival.get('machine')).split()[0]}). Wait for it, stop it, or use another "
            f"{option('--store')}."
        )

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        with suppress(OSError, EpisweepError):  # a claim left behind is harmless
            self._files.remove(self.key)
            self._files.prune(WORK)

    def confirm(self) -> None:
        """`check`, against the store itself and not the last beat: for before a large change."""
        self._lost = self._lost or self._files.read(self.key) is None
        self.check()

    def check(self) -> None:
        if self._lost:
            raise EpisweepError(
                f"Another run took over {self._files.location} while this one was stalled, or the "
                f"store was removed. {either('Check it with `episweep status`.', 'Run it again.')}"
            )

    def _beat(self) -> None:
        self._files.write(self.key, to_json(self._owner | self.progress | {"beat": time.time()}))

    def _keep(self) -> None:
        while not self._lost and not self._stop.wait(BEAT_SECONDS):
            with suppress(OSError, EpisweepError):  # the sweep reports a failing disk itself
                self._lost = self._files.read(self.key) is None
                if not self._lost:
                    self._beat()

    def _rival(self) -> dict[str, Any]:
        for key in self._files.sizes(_FOLDER):
            if key != self.key and key.endswith(".json"):
                claim = from_json(self._files.read(key))
                if claim and self._alive(key, claim):
                    return claim
                self._files.remove(key)
        for key in self._files.sizes(
            _FOLDER
        ):  # with no rival left, any other draft is a dead run's
            if key.endswith(PARTIAL):
                self._files.remove(key)
        return {}

    def _alive(self, key: str, claim: dict[str, Any]) -> bool:
        here = _alive_here(claim)
        if here is not None:
            return here
        if time.time() - claim.get("beat", 0) > _LONG_DEAD_SECONDS:
            return False
        log.info("A run on another machine has claimed the store; checking that it is alive.")
        deadline = time.monotonic() + PATIENCE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(BEAT_SECONDS / 4)
            self._beat()
            now = from_json(self._files.read(key))
            if now != claim:
                return bool(now)
        return False
