"""Stores, logs and pages are made to be shared, so they hold no secret and no home folder."""

import base64
import hashlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

import episweep
from episweep.core.privacy import without_home, without_secrets
from tests.support import cli, counting_study, free_port, march, write

DEATHS = march(deaths=[int(5 * 1.15**day) for day in range(30)]).to_csv(index=False).encode()
FILES = {"/deaths.csv": DEATHS, "/people.csv": b"region,population\nA,100000\nall,100000\n"}
SECRETS = ("alice", "hunter2", "t0k3n")


class Guarded(BaseHTTPRequestHandler):
    def do_GET(self):
        name, _, query = self.path.partition("?")
        user = self.headers.get("Authorization", "").removeprefix("Basic ")
        allowed = base64.b64decode(user) == b"alice:hunter2" and query == "token=t0k3n"
        if not allowed or name not in FILES:
            self.send_error(403)
            return
        self.send_response(200)
        self.end_headers()
        self.wfile.write(FILES[name])

    def log_message(self, *_):
        pass


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return str(tmp_path)


@pytest.fixture
def address(home):
    with ThreadingHTTPServer(("127.0.0.1", 0), Guarded) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://alice:hunter2@127.0.0.1:{server.server_port}/{{}}?token=t0k3n".format
        server.shutdown()


def all_text(*places):
    files = [file for place in map(Path, places) for file in (place, *place.rglob("*"))]
    return "".join(file.read_text(errors="replace") for file in files if file.is_file())


def leaked(text, home):
    return [secret for secret in (*SECRETS, home) if secret in text]


def test_a_pinned_address_leaves_no_secret(address, home):
    def pinned(name):
        return {"url": address(name), "sha256": hashlib.sha256(FILES[f"/{name}"]).hexdigest()}

    files = {"data": pinned("deaths.csv"), "populations": pinned("people.csv")}
    study = write(counting_study(regions=[{"code": "A"}], **files))
    log = cli("run", study, "--report", "report.html").stderr
    assert "Downloading http://127.0.0.1" in log
    assert not leaked(log + all_text("counting.zarr", "report.html"), home)
    assert "and kept" in cli("run", study).stderr
    # The store's own study still finds its files, by their checksums.
    again = episweep.run(episweep.open("counting.zarr").study, "again")
    assert again.best().equals(episweep.best("counting.zarr"))


def test_files_at_home_leave_no_trace_of_it(home):
    Path("deaths.csv").write_bytes(DEATHS)
    march(factor=[1.0] * 45).to_csv("factor.csv", index=False)
    study = counting_study("rate * factor", data="deaths.csv", inputs={"factor": "factor.csv"})
    study["model"]["inputs"] = {"factor": ["t"]}
    log = cli("run", write(study)).stderr
    log += cli("scenarios", "counting.zarr", "--set", f"factor={home}/factor.csv").stderr
    log += cli("report", "counting.zarr", "--output", "report.html").stderr
    assert "~/counting.zarr" in log
    assert not leaked(log + all_text("counting.zarr", "report.html"), home)
    again = episweep.run(episweep.open("counting.zarr").study, "again")
    assert again.best().equals(episweep.best("counting.zarr"))


def test_a_failed_download_names_no_secret(address, home):
    unreachable = f"http://alice:hunter2@127.0.0.1:{free_port()}/deaths.csv?token=t0k3n"
    for url, cause in ((address("absent.csv"), "403"), (unreachable, "Connection refused")):
        message = cli("run", write(counting_study()), "--data", url, expect=2).stderr
        assert cause in message
        assert not leaked(message, home)


def test_init_takes_addresses(address):
    cli("init", "new", "--data", address("deaths.csv"), "--populations", address("people.csv"))
    study = episweep.load_study("new")
    assert study.data[0].sha256 == hashlib.sha256(DEATHS).hexdigest()
    assert study.populations.url == address("people.csv")
    assert episweep.plan(study).points.sum() > 0

    path = episweep.init("copy", study=write(counting_study()), data=address("deaths.csv"))
    assert episweep.run(path).regions == ["A"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("See https://u:p@host/a.csv?key=1&b=2.", "See https://host/a.csv."),
        ("http://u:p@ss@host:80/a?k=a.b: it failed", "http://host:80/a: it failed"),
        ("'http://u:p/a#ss@host/a#key'", "'http://host/a'"),
        ("https://token@host/a", "https://host/a"),
        ("https://host:8080/repo@main/a.csv", "https://host:8080/repo@main/a.csv"),
        (
            "Is it s3://bucket/a.zarr? Write to a@b.org",
            "Is it s3://bucket/a.zarr? Write to a@b.org",
        ),
    ],
)
def test_addresses(text, expected):
    assert without_secrets(text) == expected


def test_only_the_home_folder_itself_is_shortened(monkeypatch):
    monkeypatch.setenv("HOME", "/home/al")
    assert without_home("/home/al/a.csv is in /home/al.") == "~/a.csv is in ~."
    others = "/home/alan /home/al.b /old/home/al"
    assert without_home(others) == others
