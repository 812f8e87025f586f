"""The files that flows publish, and the web server that hands them to a browser."""

import os
import re
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from http import HTTPStatus
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from episweep.core.errors import InputError

PUBLIC_URL = "EPISWEEP_PUBLIC_URL"
_FOLDER = "published"
_KEY = re.compile(r"/([0-9a-f]{32}/\w[\w.-]*\.(?:html|csv|parquet))", re.ASCII)


def new_path(home: Path, name: str) -> Path:
    """Return a path that cannot be guessed, and that no later run replaces."""
    plain = re.sub(r"^\W|[^\w.-]", "_", name, flags=re.ASCII)
    return home / _FOLDER / secrets.token_hex(16) / plain


def address_of(path: Path) -> str:
    public = os.environ.get(PUBLIC_URL, "").rstrip("/")
    return f"{public}/{path.parent.name}/{path.name}" if public else path.as_uri()


class _Handler(SimpleHTTPRequestHandler):
    extensions_map = {".html": "text/html; charset=utf-8", ".csv": "text/csv; charset=utf-8"}  # noqa: RUF012

    def send_head(self) -> Any:
        key = _KEY.fullmatch(self.path.partition("?")[0])
        path = Path(self.directory).resolve() / key[1] if key else None
        if path and path.resolve() == path and path.is_file():
            return super().send_head()
        self.send_error(HTTPStatus.NOT_FOUND)
        return None

    def end_headers(self) -> None:
        # Behind a proxy, a page may share its origin with Prefect's API.
        self.send_header("Content-Security-Policy", "sandbox allow-scripts allow-modals")
        self.send_header("X-Content-Type-Options", "nosniff")
        super().end_headers()

    def log_message(self, *_: Any) -> None:
        """Log nothing, since the addresses are secrets."""


@contextmanager
def serving(home: Path, address: str | None, usual_port: int) -> Iterator[str]:
    """Serve what is published under `home`, at `[HOST:]PORT`. Yields the server's address."""
    host, _, port = (address or str(usual_port)).rpartition(":")
    host = host or "127.0.0.1"
    handler = partial(_Handler, directory=str(home / _FOLDER))
    try:
        server = ThreadingHTTPServer((host, int(port)), handler)
    except (OSError, OverflowError, ValueError) as error:
        if address:
            raise InputError(
                f"Cannot serve reports at {address} ({error}). Give --reports a free port, as "
                "PORT or HOST:PORT."
            ) from None
        server = ThreadingHTTPServer((host, 0), handler)
    with server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://{host}:{server.server_port}"
        finally:
            server.shutdown()
