"""Finding a Prefect server, or starting one on loopback. Prefect is imported only when needed."""

import logging
import os
import re
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import getproxies

from episweep.errors import EpisweepError, InputError
from episweep.messages import log

_START_SECONDS = 180


def is_configured() -> bool:
    if "PREFECT_API_URL" in os.environ:
        return bool(os.environ["PREFECT_API_URL"])
    home = Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()
    profiles = os.environ.get("PREFECT_PROFILES_PATH", home / "profiles.toml")
    for file in (profiles, ".env", "prefect.toml", "pyproject.toml"):
        with suppress(OSError):  # a second of importing is spent only where it may find something
            text = Path(file).read_text(errors="replace")
            relevant = file != "pyproject.toml" or "[tool.prefect" in text
            if relevant and re.search(r"PREFECT_API_URL|\burl\s*=", text):
                return api_url() is not None
    return False


def api_url() -> str | None:
    from prefect.settings import get_current_settings

    return get_current_settings().api.url or None


def require_listening() -> None:
    """Refuse a server that is plainly down, without the second that importing Prefect takes."""
    url = os.environ.get("PREFECT_API_URL", "")
    try:
        parts = urlsplit(url)
        if url and parts.scheme == "http" and "http" not in getproxies():
            socket.create_connection((parts.hostname, parts.port or 80), timeout=10).close()
        elif is_configured():
            require_reachable()
    except (OSError, ValueError) as error:
        raise _unreachable(url, error) from None


def require_reachable() -> None:
    from prefect.client.orchestration import get_client

    if url := api_url():
        with get_client(sync_client=True) as client:
            if problem := client.api_healthcheck():
                raise _unreachable(url, problem)


def _unreachable(url: str, problem: Exception) -> InputError:
    return InputError(
        f"The configured Prefect server at {url} does not answer ({problem}). Start it, correct "
        "PREFECT_API_URL, or pass --no-prefect."
    )


@contextmanager
def from_the_terminal() -> Iterator[None]:
    """For a flow that a command runs: the command prints, and a temporary server may start."""
    from prefect.logging.handlers import PrefectConsoleHandler
    from prefect.settings import PREFECT_SERVER_ALLOW_EPHEMERAL_MODE, temporary_settings

    if not api_url():
        log.info("Starting a temporary Prefect server.")
        # It stops when Python exits, and would say so after the command's last line.
        logging.getLogger("prefect").addFilter(lambda r: "temporary server" not in r.getMessage())
    names = ["", *(name for name in logging.root.manager.loggerDict if name.startswith("prefect"))]
    handlers = {h for name in names for h in logging.getLogger(name).handlers}
    consoles = {h: h.level for h in handlers if isinstance(h, PrefectConsoleHandler)}
    for handler in consoles:
        handler.setLevel(logging.CRITICAL)
    try:
        with temporary_settings({PREFECT_SERVER_ALLOW_EPHEMERAL_MODE: True}):
            require_reachable()
            yield
    finally:
        for handler, level in consoles.items():
            handler.setLevel(level)


@contextmanager
def local_server(port: int) -> Iterator[str]:
    """A server with the UI on 127.0.0.1, until the block ends. Yields its API's address."""
    import httpx

    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", port))
        except (OSError, OverflowError) as error:
            raise InputError(
                f"Cannot listen on port {port} ({error}). Choose another --port, or set "
                "PREFECT_API_URL if a Prefect server is already there."
            ) from None
        port = probe.getsockname()[1]
    url = f"http://127.0.0.1:{port}/api"
    server = subprocess.Popen(
        [
            sys.executable,
            "-m",
            "prefect",
            "server",
            "start",
            "--host",
            "127.0.0.1",
            "--port",
            str(port),
        ],
        env=os.environ | {"PREFECT_API_URL": url, "PREFECT_SERVER_UI_API_URL": url},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        start_new_session=True,  # on Ctrl-C it must outlive the runs that still report to it
    )
    try:
        deadline = time.monotonic() + _START_SECONDS
        while True:
            if server.poll() is not None or time.monotonic() > deadline:
                raise EpisweepError(
                    "The Prefect server did not start. Try `prefect server start` to see why."
                )
            with suppress(httpx.TransportError):
                if httpx.get(f"{url}/health", trust_env=False).is_success:
                    break
            time.sleep(0.2)
        yield url
    finally:
        server.terminate()
        try:
            server.wait(20)
        except subprocess.TimeoutExpired:
            server.kill()
