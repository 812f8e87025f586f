"""`episweep serve`: the flows in the Prefect UI, with one command."""

import os
import threading
from contextlib import ExitStack
from pathlib import Path

from episweep.core.messages import log
from episweep.flows.prefect import outputs
from episweep.flows.prefect.server import api_url, is_configured, local_server, require_reachable


def serve(port: int = 4200, *, reports: str | None = None, flows: bool = True) -> None:
    """Offer the flows in the Prefect UI, and serve their reports and tables, until interrupted.

    Without a configured server, one starts on 127.0.0.1 at `port`. Relative paths in the run form
    start in the current folder, or in `EPISWEEP_HOME` if that is set. What is set in the UI, such
    as a schedule, outlasts a restart.

    Args:
        port: The port of the server, if one has to be started.
        reports: Where to serve the reports, as `PORT` or `HOST:PORT`. Default: on 127.0.0.1, at the
            next port. `EPISWEEP_PUBLIC_URL` gives the address that browsers use, if it differs.
        flows: False serves only the reports, as beside a work pool's worker.
    """
    usual = "." if flows else "~/episweep"
    folder = Path(os.environ.get("EPISWEEP_HOME") or usual).expanduser().absolute()
    with outputs.serving(folder, reports, port + 1) as address:
        log.info("Reports in %s are served at %s.", folder, address)
        if not flows:
            threading.Event().wait()
        os.environ["EPISWEEP_HOME"] = str(folder)
        os.environ[outputs.PUBLIC_URL] = os.environ.get(outputs.PUBLIC_URL) or address
        _offer_flows(port)


def _offer_flows(port: int) -> None:
    import prefect
    from prefect.settings import PREFECT_API_URL, temporary_settings

    from episweep.flows.prefect.deployments import to_serve

    with ExitStack() as stack:
        if not is_configured():
            log.info("Starting a Prefect server.")
            stack.enter_context(
                temporary_settings({PREFECT_API_URL: stack.enter_context(local_server(port))})
            )
        require_reachable()
        deployments = to_serve()
        ui = str(api_url()).removesuffix("/").removesuffix("/api")
        log.info("Open %s/deployments to start a run. Ctrl-C stops.", ui)
        prefect.serve(
            *deployments, pause_on_shutdown=False, print_starting_message=False, query_seconds=2
        )
