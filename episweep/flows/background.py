"""A sweep on its own thread, so that the cluster never waits for Prefect."""

import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from importlib import import_module
from typing import Any, Self, TypeVar

from episweep.core.progress import Listener, Progress
from episweep.flows import stages

T = TypeVar("T")


class BackgroundSweep:
    """Starts on entry. Leaving the block stops it, and its cluster, if it is still going."""

    def __init__(self, job: stages.CheckedRun, listeners: Sequence[Listener] = ()) -> None:
        self.job = job
        self._listeners = [*listeners, self._note]
        self._begun: queue.SimpleQueue[tuple[str, Future[Any]] | None] = queue.SimpleQueue()
        self._stop = threading.Event()
        self._thread = ThreadPoolExecutor(1, "episweep-sweep")
        self._progress: Progress | None = None

    def __enter__(self) -> Self:
        import_module("distributed")  # two large imports at once can see each other half done
        self._whole = self._thread.submit(
            stages.sweep, self.job, self._stage, self._listeners, self._stop
        )
        self._whole.add_done_callback(lambda _: self._begun.put(None))
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.shutdown()

    def wait(self) -> None:
        self._whole.result()

    def follow(self, listener: Listener) -> Iterator[tuple[str, Callable[[], None]]]:
        """Yield each stage as it begins: its name, and a function that waits for its end."""
        while begun := self._begun.get():
            yield begun[0], partial(self._wait, begun[1], listener)
        self._whole.result()

    def _wait(self, stage: Future[Any], listener: Listener) -> None:
        done = False
        while not done:
            done = bool(wait([stage], timeout=1).done)
            if self._progress:
                listener(self._progress)
        if stage.exception():
            self._whole.result()  # the same failure, as the sweep explains it

    def _note(self, progress: Progress) -> None:
        self._progress = progress

    def _stage(self, name: str, work: Callable[[], T]) -> T:
        stage = Future[T]()
        self._begun.put((name, stage))
        try:
            stage.set_result(work())
        except BaseException as error:
            stage.set_exception(error)
        return stage.result()
