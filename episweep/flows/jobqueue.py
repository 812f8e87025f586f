"""Workers as batch jobs, through dask-jobqueue."""

import re
import shlex
import shutil
import sys
from typing import Any

from episweep.errors import InputError
from episweep.flows.cluster_file import ClusterFile, seconds

SUBMIT = {"slurm": "sbatch", "pbs": "qsub", "sge": "qsub", "lsf": "bsub"}


def require_scheduler(spec: ClusterFile) -> None:
    if not shutil.which(command := SUBMIT[spec.scheduler]):
        raise InputError(
            f"`{command}` is not on the PATH, so no {spec.scheduler} job can be submitted. Run "
            "this on the cluster's login node."
        )


def job_options(spec: ClusterFile) -> dict[str, Any]:
    """The arguments of one worker job."""
    if not re.fullmatch(r"[\w@.+/-]+", str(spec.folder)):  # dask-jobqueue quotes nothing
        raise InputError(
            f"The folder {spec.folder} has characters that a job script cannot hold. Set "
            "`shared_folder` in the cluster file to a plain path that every node can see."
        )
    # A worker leaves by itself, at a staggered time, before the scheduler would kill it.
    walltime = seconds(spec.walltime)
    stagger = max(2, walltime // 25)
    lifetime = walltime - stagger - max(25, walltime // 20)
    options: dict[str, Any] = {
        "job_name": "episweep-worker",
        "queue": spec.queue,
        "account" if spec.scheduler in ("slurm", "pbs") else "project": spec.account,
        "cores": spec.cores,
        "processes": 1,  # the kernels release the GIL
        "memory": f"{spec.megabytes}MiB",
        "walltime": spec.clock(spec.walltime),
        "python": shlex.quote(sys.executable),
        "log_directory": str(spec.folder / "logs"),
        "job_script_prologue": spec.prologue,
        "job_extra_directives": spec.directives,
        "worker_extra_args": [
            f"--lifetime={lifetime}s",
            f"--lifetime-stagger={stagger}s",
            "--no-dashboard",
        ],
    }
    if spec.host and spec.host.startswith("127."):
        options["worker_extra_args"] += [
            f"--host={spec.host}",
            f"--dashboard-address={spec.host}:0",
        ]
    if spec.scheduler == "sge":  # dask-jobqueue asks SGE for neither cores nor memory
        options["job_extra_directives"] = [
            *sge_resources(spec, spec.cores, spec.megabytes),
            *spec.directives,
        ]
    return options


def sge_resources(spec: ClusterFile, cores: int, megabytes: int) -> list[str]:
    slots = [f"-pe {spec.parallel_environment} {cores}"] * (cores > 1)
    return [*slots, f"-l h_rss={-(-megabytes // cores)}M"]


def start_cluster(spec: ClusterFile) -> Any:
    import dask_jobqueue

    require_scheduler(spec)
    options = job_options(spec)
    (keys := spec.folder / "tls").mkdir(parents=True, exist_ok=True)
    keys.chmod(0o700)
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    cluster = getattr(dask_jobqueue, f"{spec.scheduler.upper()}Cluster")(
        interface=spec.interface,
        security=spec.tls or None,  # False is not accepted
        shared_temp_directory=str(keys),
        scheduler_options=scheduler | ({"host": spec.host} if spec.host else {}),
        **options,
    )
    # Only an adaptive cluster replaces workers. The scheduler sees just a window of the shards,
    # so any backlog at all must count as a reason to grow.
    cluster.adapt(
        minimum_jobs=spec.min_jobs, maximum_jobs=spec.max_jobs, target_duration="1ms", wait_count=10
    )
    return cluster
