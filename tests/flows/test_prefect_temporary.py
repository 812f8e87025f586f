"""`run --prefect` without a configured server, which starts and stops one."""

import os
import runpy
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress

import psutil
import pytest

from episweep.flows.prefect.server import WITHOUT_UPKEEP
from tests.support import (
    COMMAND,
    background,
    cli_process,
    repeats,
    slow_study,
    small_study,
    until,
    write,
)

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("paced")]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("prefect")


@pytest.fixture(autouse=True)
def _own_history(home, monkeypatch):
    monkeypatch.setenv("PREFECT_HOME", str(home))


def server_of(run):
    """Libraries start short processes of their own too."""
    for child in psutil.Process(run.pid).children():
        with suppress(psutil.Error):
            if "episweep.flows.prefect.server_process" in child.cmdline():
                return child
    return None


def history(home, store):
    """The state of the run that wrote a store, and of each of its tasks."""
    runs = "select id, state_type from flow_run where parameters like ?"
    tasks = "select name, state_type from task_run where flow_run_id = ?"
    with closing(sqlite3.connect(home / "prefect.db")) as database:
        ((run, state),) = database.execute(runs, [f"%/{store}%"])
        return state, dict(database.execute(tasks, [run]))


def gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_the_server_records_every_task_before_it_stops(home):
    # So many short tasks that the server is still behind when the flow ends.
    regions = [{"code": f"R{n}", "population": 10**6, "truth": {"I0": 200}} for n in range(80)]
    study = write(small_study(regions=regions, shard_points=1000))
    done = cli_process("run", study, "--store", "many.zarr", "--prefect")
    assert done.stderr.splitlines()[-1].lstrip().startswith("episweep report")
    state, tasks = history(home, "many.zarr")
    assert {f"sweep {region['code']}" for region in regions} | {"summarise"} <= set(tasks)
    assert {state, *tasks.values()} == {"COMPLETED"}


@pytest.mark.parametrize(
    "number",
    repeats([signal.SIGINT, signal.SIGKILL], always=[signal.SIGKILL]),
    ids=lambda each: each.name,
)
def test_the_server_ends_with_the_command(home, number):
    study = write(slow_study(pause=1))
    store = f"{number.name}.zarr"
    command = [*COMMAND, "run", study, "--store", store, "--prefect"]

    def sweeping():
        try:
            return "RUNNING" in [s for n, s in history(home, store)[1].items() if "sweep" in n]
        except (sqlite3.OperationalError, ValueError):
            return False

    with background(*command, stderr=subprocess.PIPE, start_new_session=True) as run:
        until(sweeping, "the flow to follow the sweep", pause=0.3)
        server = until(lambda: server_of(run), "the server's process")
        os.killpg(run.pid, number)  # as a terminal does
        said = run.communicate(timeout=120)[1]
    until(lambda: gone(server), "the server to stop", seconds=60)
    if number == signal.SIGINT:
        assert (run.returncode, "Traceback" in said) == (130, False), said
        state, tasks = history(home, store)
        assert state == "CRASHED"
        assert set(tasks.values()) <= {"COMPLETED", "CRASHED"}


def test_a_server_that_cannot_start_leaves_its_reasons(home, monkeypatch):
    monkeypatch.setenv("PREFECT_SERVER_DATABASE_CONNECTION_URL", "sqlite+aiosqlite:////no/such.db")
    said = cli_process("run", write(small_study()), "--prefect", expect=1).stderr
    (log,) = (path for path in home.glob("*.log") if str(path) in said)
    assert "unable to open database file" in log.read_text()
    assert "--no-prefect" in said


def test_the_temporary_server_leaves_schedules_and_old_runs_alone(monkeypatch):
    from prefect.settings import Settings

    for name, value in WITHOUT_UPKEEP.items():
        monkeypatch.setenv(name, value)
    services = Settings().server.services
    running = {name for name, service in services if service.enabled}
    assert running == {"event_persister", "task_run_recorder", "triggers"}


def test_a_flow_goes_on_without_prefects_private_names(monkeypatch):
    from episweep.flows.prefect import terminal

    monkeypatch.setitem(sys.modules, "prefect.events.worker", None)
    monkeypatch.delattr("prefect.logging.handlers.APILogWorker")
    monkeypatch.delattr("prefect.logging.handlers.PrefectConsoleHandler")
    module = runpy.run_path(terminal.__file__)
    with module["_quiet_console"]():
        assert module["_drain_queues"]() is None
