"""A job's secrets stay off its command line, out of its log, and in private files."""

import io
import json
import os
import stat
import subprocess
import sys
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import unquote

import pytest

import episweep
from episweep.flows import driver, private_options
from episweep.flows.clusters import batch
from episweep.flows.clusters.cluster_file import ClusterFile
from tests.support import cli, small_study, write


@pytest.fixture
def source():
    """A server of counts, with the paths that it was asked for."""
    rows = [f"2020-03-{day:02d},A,{day * day}" for day in range(1, 32)]
    counts = "\n".join(["date,region,total_deaths", *rows]).encode()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.paths.append(self.path)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(counts)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.paths = []
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def run_script(job):
    """Return the job's log."""
    Path("job.sh").write_text(job.script)
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.run(["bash", "job.sh"], text=True, **streams).stdout


@pytest.mark.parametrize("resubmit", [0, 1])
def test_an_address_reaches_the_run_unseen(source, resubmit, monkeypatch):
    query = "/counts.csv?token=hush'$(date>owned)"
    address = f"http://127.0.0.1:{source.server_port}{query}"
    recorder = ["bash", "-c", 'printf "%s\\n" "$@" > words; env > variables; cat > input', "-"]
    spec = {"scheduler": "slurm", "python": recorder, "resubmit": resubmit, "prologue": "set -xv"}
    study = write(small_study(data=None, regions=[{"code": "A", "population": 10**6}]))
    job = episweep.submit(study, write(spec, "c.yaml"), data=address, single_job=True, dry_run=True)

    log = run_script(job)

    words = Path("words").read_text().splitlines()
    assert "hush" not in " ".join([log, *words, Path("variables").read_text(), repr(job)])
    assert not Path("owned").exists()
    source.paths.clear()
    monkeypatch.setattr(sys, "stdin", io.StringIO(Path("input").read_text()))
    cli(*words[2:])
    assert set(map(unquote, source.paths)) == {query}


@pytest.mark.parametrize("address", ["http://name:hush@host/a.csv", "HTTPS://host/a.csv?key=hush"])
def test_any_option_with_a_secret_is_private(address):
    options = {"data": [Path("first.csv"), address], "hub": address, "store": "what?.zarr"}
    public, private_text = private_options.split(options)
    assert public == {"store": "what?.zarr"}
    assert json.loads(private_text) == {"data": ["first.csv", address], "hub": address}


def test_a_job_whose_input_is_lost_says_so(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.StringIO())
    with pytest.raises(episweep.InputError, match="docker run -i"):
        driver.run_submitted("demo", {}, "token:slurm:60:0:stdin")


def test_a_traced_script_does_not_show_its_prologue():
    prologue = ["export TOKEN=hush", "set -x"]
    spec = {"scheduler": "slurm", "python": ["echo", "ran"], "resubmit": 1, "prologue": prologue}
    log = run_script(episweep.submit(write(small_study()), write(spec, "c.yaml"), dry_run=True))
    assert "ran -m episweep" in log
    assert "hush" not in log


def test_the_keys_are_private_under_any_umask(tmp_path):
    spec = ClusterFile(scheduler="slurm", shared_folder=str(tmp_path))
    with ExitStack() as stack:
        stack.callback(os.umask, os.umask(0))
        batch._keys(spec, stack)
        (folder,) = tmp_path.glob("tls-*")
        modes = [stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())]
    assert modes == [0o700, 0o600, 0o600]
