"""A user's `jobqueue.yaml`, in Dask's configuration."""

import os
from pathlib import Path

import dask
import pytest

import episweep
from tests.support import cli_process, small_study, write


def script(scheduler, settings, **keys):
    spec = write({"scheduler": scheduler} | keys, "cluster.yaml")
    with dask.config.set({f"jobqueue.{scheduler}.{name}": x for name, x in settings.items()}):
        return episweep.submit(write(small_study()), spec, single_job=True, dry_run=True).script


def test_its_settings_are_the_cluster_files_defaults(caplog):
    settings = {"queue": "theirs", "account": "lab", "cores": 4, "job-directives-skip": ["--mem"]}
    settings |= {"job_extra_directives": ["--qos=low"], "env-extra": ["module load python"]}
    keys = {"account": "lab", "cores": 4, "omit": "memory", "directives": "--qos=low"}
    lines = [
        [
            line
            for line in text.splitlines()[:-1]
            if not line.startswith(("#SBATCH -J", "#SBATCH -o"))
        ]
        for text in (
            script("slurm", settings, queue="mine"),
            script("slurm", {}, queue="mine", prologue="module load python", **keys),
        )
    ]
    assert lines[0] == lines[1]
    assert {"#SBATCH -p mine", "#SBATCH -A lab", "module load python"} <= set(lines[0])
    assert "ignored" not in caplog.text


def test_lsfs_walltime_has_no_seconds():
    assert {"#BSUB -W 2:30", "#BSUB -P lab"} <= set(
        script("lsf", {"walltime": "02:30", "project": "lab"}).splitlines()
    )


def test_the_defaults_of_dask_jobqueue_are_no_settings(caplog):
    pytest.importorskip("dask_jobqueue")
    assert "#SBATCH -t 01:00:00" in script("slurm", {})
    assert "ignored" not in caplog.text


@pytest.mark.slow
def test_the_rest_of_the_file_is_named_and_refuses_nothing():
    Path("dask").mkdir()
    own = {"queue": "lab", "processes": 8, "walltime": "soon", "local-directory": None}
    write({"jobqueue": {"slurm": own, "pbs": {"resource-spec": "select=1"}}}, "dask/jobqueue.yaml")
    spec = write({"scheduler": "slurm"}, "cluster.yaml")
    env = os.environ | {"DASK_CONFIG": "dask"}
    done = cli_process("submit", write(small_study()), "--cluster", spec, "--dry-run", env=env)
    assert "#SBATCH -p lab" in done.stdout
    assert "are ignored: processes, walltime." in done.stderr
