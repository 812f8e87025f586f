import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import episweep
from episweep.storage import files, layout
from tests.support import (
    background,
    cli,
    cli_process,
    free_port,
    listening,
    small_study,
    until,
    write,
)

pytestmark = pytest.mark.slow


@pytest.fixture
def bucket(monkeypatch):
    s3fs = pytest.importorskip("s3fs")
    port = free_port()
    settings = {"ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": "test", "DEFAULT_REGION": "us-east-1"}
    for name, value in (settings | {"ENDPOINT_URL": f"http://127.0.0.1:{port}"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    with background(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port):
        until(lambda: listening(port), "moto")
        s3fs.S3FileSystem.clear_instance_cache()
        system = s3fs.S3FileSystem(use_listings_cache=False)
        system.mkdir("bucket")
        yield system


def test_run_resume_and_query(bucket):
    study, store = write(small_study(shard_points=240)), "s3://bucket/runs/s.zarr"
    cli_process("run", study, "--store", store, "--processes")
    local = episweep.run(study)
    pd.testing.assert_frame_equal(episweep.query(store), local.query())
    xr.testing.assert_equal(episweep.open(store)["A"], local["A"])
    assert not bucket.find("bucket/runs/s.zarr/_running")

    bucket.rm_file("bucket/runs/s.zarr/regions/B/error/c/1/0/0/0/0")
    assert "is missing" in cli("best", store, expect=3).stderr
    assert "Computed 1 shard (1 repaired) and kept 8" in cli("run", study, "--store", store).stderr
    cli("status", store, "--verify")

    assert episweep.run(
        small_study(horizon=70, shard_points=720), store, regions="A", overwrite=True
    ).regions == ["A"]
    assert not bucket.find("bucket/runs/s.zarr/regions/B")
    assert (
        "not an episweep store"
        in cli("run", study, "--store", "s3://bucket/runs", "--overwrite", expect=2).stderr
    )
    assert "bucket exists" in cli("run", study, "--store", "s3://absent/s.zarr", expect=1).stderr


def test_shared_files_are_read_in_part(bucket, monkeypatch):
    monkeypatch.setattr(layout, "_LEAST_BUNDLES", 5)
    study, store = small_study(shard_points=6, keep="3x"), "s3://bucket/cut.zarr"
    remote, local = (episweep.run(study, x, regions="A") for x in (store, "local"))
    pd.testing.assert_frame_equal(remote.query("3x"), local.query("3x"))
    file = bucket.find("bucket/cut.zarr/regions/A/error/c")[0]
    bucket.pipe_file(file, bucket.cat_file(file)[:400])
    assert remote.status(verify=True).state.tolist() == ["damaged"]


def test_outputs_go_to_the_bucket(bucket):
    study = write(small_study())
    cli("run", study, "--regions", "A", "--report", "s3://bucket/out/r.html")
    episweep.forecast(study, regions="A", days=2, output="s3://bucket/out/f.parquet")
    assert b"<html" in bucket.cat_file("bucket/out/r.html")
    assert bucket.find("bucket/out") == ["bucket/out/f.parquet", "bucket/out/r.html"]
    refused = cli("run", study, "--store", "new", "--report", "s3://absent/r.html", expect=1)
    assert "bucket exists" in refused.stderr
    cli("init", "s3://bucket/study", expect=2)
    assert {path.name for path in Path().iterdir()} == {"study.yaml", "small.zarr"}


def test_a_folder_is_deleted_in_few_requests(bucket, monkeypatch):
    store = files.open_files("s3://bucket/s[1]*")
    for key in ["kept", *(f"regions/{i}" for i in range(25))]:
        store.write(key, b"x")
    monkeypatch.setattr(files, "_S3_BATCH", 10)
    requests = []
    bucket.s3.meta.events.register("before-call.s3", lambda model, **_: requests.append(model.name))
    store.remove("regions")
    assert [x for x in requests if x.startswith("Delete")] == ["DeleteObjects"] * 3
    assert store.entries() == ["kept"]
