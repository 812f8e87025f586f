"""Prefect's command line, in a process that ends when whoever started it does, even by SIGKILL."""

import asyncio
import os
import random
import runpy
import signal
import threading
from collections.abc import Awaitable, Callable, MutableMapping
from http import HTTPStatus
from typing import Any

Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
App = Callable[[Message, Receive, Send], Awaitable[None]]

_PAUSES = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 12.8)  # seconds between attempts


class RetryingWhenBusy:
    """Repeats a request that has found the database locked.

    Prefect starts a run in a transaction that reads and then writes. If another has written in
    between, SQLite refuses at once, whatever its timeout, and Prefect rolls back and answers 503.
    Its Python client then tries again, but its web page does not.
    """

    def __init__(self, app: App) -> None:
        self._app = app

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["method"] == "GET":
            await self._app(scope, receive, send)
            return
        request: list[Message] = []
        for pause in _PAUSES:
            if await self._answers(scope, _replaying(request, receive), send):
                return
            await asyncio.sleep(pause * random.uniform(0.5, 1))
        await self._app(scope, _replaying(request, receive), send)

    async def _answers(self, scope: Message, receive: Receive, send: Send) -> bool:
        is_busy = False

        async def send_unless_busy(message: Message) -> None:
            nonlocal is_busy
            if message["type"] == "http.response.start":
                is_busy = message["status"] == HTTPStatus.SERVICE_UNAVAILABLE
            if not is_busy:
                await send(message)

        try:
            await self._app(dict(scope), receive, send_unless_busy)
        except Exception:
            if not is_busy:  # the app raises its error again after it has answered
                raise
        return not is_busy


def _replaying(request: list[Message], receive: Receive) -> Receive:
    """Give the parts of the request that have come, and then note each further one."""
    known = list(request)

    async def next_message() -> Message:
        if known:
            return known.pop(0)
        request.append(await receive())
        return request[-1]

    return next_message


def _stop_when_orphaned() -> None:
    os.read(0, 1)  # the parent never writes, so this returns when its end of the pipe closes
    os.kill(os.getpid(), signal.SIGTERM)


def main() -> None:
    from prefect.server.api import server

    threading.Thread(target=_stop_when_orphaned, daemon=True).start()
    create_app = server.create_app
    # Prefect has no setting for middleware. Its command looks this name up when it starts.
    vars(server)["create_app"] = lambda *x, **keys: RetryingWhenBusy(create_app(*x, **keys))
    runpy.run_module("prefect", run_name="__main__")


if __name__ == "__main__":
    main()
