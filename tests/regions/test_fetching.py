import hashlib
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from episweep import InputError, read_data
from episweep.regions.files.fetching import fetch
from episweep.study.sources import File

CONTENT = b"date,deaths\n2020-03-08,1\n2020-03-09,2\n"
SHA256 = hashlib.sha256(CONTENT).hexdigest()


@pytest.fixture
def url(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("EPISWEEP_DATA_DIR", raising=False)
    Path("served.csv").write_bytes(CONTENT)
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/served.csv"
        server.shutdown()


def test_a_pinned_file_is_downloaded_once(url):
    first = fetch(File(url=url, sha256=SHA256))
    Path("served.csv").unlink()
    assert fetch(File(url=url, sha256=SHA256)).head() == first.head()


def test_a_changed_or_absent_download_is_refused(url):
    with pytest.raises(InputError, match="checksum is not"):
        fetch(File(url=url, sha256="0" * 64))
    with pytest.raises(InputError, match=r"404.*--data"):
        fetch(File(url=url + "x", sha256=SHA256))


def test_the_data_folder_is_searched_by_checksum(url, monkeypatch):
    Path("served.csv").rename("any name")
    monkeypatch.setenv("EPISWEEP_DATA_DIR", ".")
    assert fetch(File(url=url, sha256=SHA256)).name == "any name"


def test_an_unpinned_address_is_read_afresh(url):
    assert len(read_data(url)) == 2
    Path("served.csv").write_bytes(CONTENT + b"2020-03-10,5\n")
    assert len(read_data(url)) == 3
