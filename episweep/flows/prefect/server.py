"""Finding a Prefect server, or starting one on loopback. Prefect is imported only when needed."""

import os
import random
import re
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import getproxies

from episweep.core.errors import EpisweepError, InputError

_START_SECONDS = 180
# These services would act on the schedules and the runs in the user's own database.
_UPKEEP = (
    *("SCHEDULER", "LATE_RUNS", "FOREMAN", "CANCELLATION_CLEANUP", "PAUSE_EXPIRATIONS"),
    *("REPOSSESSOR", "CLEANUP_RECONCILER"),
)
WITHOUT_UPKEEP = {
    **{f"PREFECT_SERVER_SERVICES_{name}_ENABLED": "false" for name in _UPKEEP},
    "PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED": "",  # a list of what it deletes
}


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
    import httpx
    from prefect.client.orchestration import get_client

    url = api_url()
    if not url:
        return
    with get_client(sync_client=True) as client:
        problem = client.api_healthcheck()
        if not problem:
            try:
                client.hello()  # unlike the health check, this needs the login
            except httpx.HTTPStatusError as error:
                problem = error if error.response.status_code in (401, 403) else None
    if isinstance(problem, httpx.HTTPStatusError) and problem.response.status_code in (401, 403):
        raise InputError(
            f"The Prefect server at {url} wants a login. Set PREFECT_API_AUTH_STRING to "
            "USER:PASSWORD, or PREFECT_API_KEY for Prefect Cloud. `run` also takes --no-prefect."
        )
    if problem:
        raise _unreachable(url, problem)


def is_prefects_fault(error: Exception) -> bool:
    """Whether the server or its client failed, and not the work that they were recording."""
    return type(error).__module__.partition(".")[0] in ("prefect", "httpx", "httpcore")


def _unreachable(url: str, problem: Exception) -> InputError:
    return InputError(
        f"The configured Prefect server at {url} does not answer ({problem}). Start it, correct "
        "PREFECT_API_URL, or pass --no-prefect."
    )


@contextmanager
def local_server(port: int, temporary_log: Path | None = None) -> Iterator[str]:
    """Run a server on 127.0.0.1 until the block ends, and yield its API's address.

    With `temporary_log`, it only keeps a run's history: it has no UI, acts on no schedule, and
    writes its errors to that file.
    """
    port = _free(port)
    url = f"http://127.0.0.1:{port}/api"
    command = [sys.executable, "-m", "episweep.flows.prefect.server_process", "server", "start"]
    command += ["--host", "127.0.0.1", "--port", str(port)]
    settings = {"PREFECT_API_URL": url, "PREFECT_SERVER_UI_API_URL": url}
    remedy = "Its messages are above."
    if temporary_log:
        command.append("--no-ui")
        settings |= WITHOUT_UPKEEP
        temporary_log.parent.mkdir(parents=True, exist_ok=True)
        remedy = f"Its messages are in {temporary_log}. Pass --no-prefect to run without it."
    with (
        temporary_log.open("a") if temporary_log else nullcontext() as errors,
        subprocess.Popen(
            command,
            env=os.environ | settings,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=errors,
            start_new_session=True,  # on Ctrl-C it must outlive the runs that still report to it
        ) as server,
    ):
        try:
            if not _comes_up(server, url):
                raise EpisweepError(f"The Prefect server did not start. {remedy}")
            yield url
        finally:
            server.terminate()
            try:
                server.wait(20)
            except subprocess.TimeoutExpired:
                server.kill()


def _free(port: int) -> int:
    """Return the port if nothing listens on it; for 0, any such port."""
    # Not one of the system's choosing: Dask could be given the same before the server listens.
    for candidate in [port] if port else random.SystemRandom().sample(range(20_000, 32_000), 50):
        with socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind(("127.0.0.1", candidate))
                return candidate
            except (OSError, OverflowError) as error:
                problem = error
    raise InputError(
        f"Cannot listen on port {candidate} ({problem}). Choose another --port, or set "
        "PREFECT_API_URL if a Prefect server is already there."
    )


def _comes_up(server: "subprocess.Popen[bytes]", url: str) -> bool:
    import httpx

    deadline = time.monotonic() + _START_SECONDS
    with httpx.Client(trust_env=False) as client:
        while server.poll() is None and time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                if client.get(f"{url}/health").is_success:
                    return True
            time.sleep(0.1)
    return False
