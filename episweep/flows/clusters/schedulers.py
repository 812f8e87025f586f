"""A batch scheduler's commands: submitting, cancelling, and asking after jobs by id or by name."""

import os
import re
import shutil
import subprocess
from collections.abc import Sequence
from typing import NamedTuple

from episweep.errors import InputError
from episweep.flows.clusters import answers
from episweep.flows.clusters.answers import UNKNOWN_JOB, Refused, State
from episweep.flows.clusters.cluster_file import ClusterFile, seconds


class Commands(NamedTuple):
    submit: list[str]  # it reads the script from standard input
    naming: str  # its flag for the job's name
    find: list[str]  # with a name after it, this lists ids
    cancel: str
    cancel_named: list[str] | None  # `{}` stands for the name
    found: str = "^ *([0-9][-.0-9A-Za-z_]*)"  # an id in what `find` prints; also for `grep -E`


_PBS = Commands(["qsub"], "-N", ["qselect", "-N"], "qdel", None)
COMMANDS = {
    "slurm": Commands(
        ["sbatch", "--parsable"],
        "-J",
        ["squeue", "-h", "-a", "-t", "all", "-o", "%i", "-n"],
        "scancel",
        ["--name={}"],
    ),
    "pbs": _PBS,
    "torque": _PBS,
    "sge": Commands(
        ["qsub", "-terse"], "-N", ["qstat", "-j"], "qdel", ["{}"], "^job_number: *([0-9]+)"
    ),
    "lsf": Commands(
        ["bsub"],
        "-J",
        ["bjobs", "-a", "-noheader", "-o", "jobid", "-J"],
        "bkill",
        ["-J", "{}", "0"],
    ),
}


def require(scheduler: str) -> None:
    command = COMMANDS[scheduler].submit[0]
    if not shutil.which(command):
        raise InputError(
            f"`{command}` is not on the PATH, so no {scheduler} job can be submitted. Run this on "
            "the cluster's login node. In a job or a container that lacks it, use --single-job."
        )


def _call(command: Sequence[str], text: str = "") -> tuple[bool, str, str]:
    """Whether it worked, its output, and all that it said: LSF puts refusals on either stream."""
    # A user's defaults for these commands would hide jobs.
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    plain.pop("SBATCH_JOB_NAME", None)  # it would override the script's
    try:
        done = subprocess.run(
            command, input=text, env=plain, capture_output=True, errors="replace", timeout=120
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, "", str(error)
    return not done.returncode, done.stdout, f"{done.stderr}\n{done.stdout}"


def send(scheduler: str, script: str, what: str) -> str:
    """Submit a job, and return its id. On one of several SLURM clusters, that is `ID;CLUSTER`."""
    command = COMMANDS[scheduler].submit
    worked, output, said = _call(command, script)
    if not worked:
        raise Refused(command[0], what, said)
    pattern = r"Job <(\d+)>" if scheduler == "lsf" else r"(?m)^(\d+(?:[.;][\w.-]+)?)\s*$"
    found = re.findall(pattern, output) or re.findall(r"\d+", output)[:1]
    if not found:
        raise Refused(command[0], what, f"it gave no job id. {said}")
    return str(found[-1])


def try_out(spec: ClusterFile, script: str, what: str) -> None:
    """Refuse a job that could never start, without submitting it. PBS and LSF cannot tell."""
    command = {"slurm": ["sbatch", "--test-only"], "sge": ["qsub", "-w", "v"]}.get(spec.scheduler)
    if command is None or re.search(r"(?m)^#\$ -w n", script):
        return
    worked, _, said = _call(command, script)
    refusal = Refused(command[0], what, said)
    if worked or refusal.may_pass:
        return
    if "cannot run in PE" in said:  # that hides the cause, which a job of one core shows
        said = _call(command, re.sub(r"(?m)^#\$ -pe .*", "", script))[2]
    if not answers.is_inconclusive(said):
        raise refusal


def cancel(scheduler: str, jobs: Sequence[str]) -> None:
    for flags, ids in _by_cluster(jobs).items():
        _call([COMMANDS[scheduler].cancel, *flags, *ids])


def cancel_named(spec: ClusterFile, name: str) -> None:
    commands = COMMANDS[spec.scheduler]
    if commands.cancel_named is None:
        cancel(spec.scheduler, find(spec, name) or [])
        return
    for cluster in spec.slurm_clusters:
        words = (word.format(name) for word in commands.cancel_named)
        _call([commands.cancel, *_naming(cluster), *words])


def find(spec: ClusterFile, name: str) -> list[str] | None:
    """The ids of the jobs of this name. None if the scheduler gives no answer."""
    jobs, commands = [], COMMANDS[spec.scheduler]
    for cluster in spec.slurm_clusters:
        worked, output, said = _call([*commands.find, name, *_naming(cluster)])
        if not worked and not re.search(UNKNOWN_JOB, said):
            return None
        numbers = re.findall(commands.found, output, re.MULTILINE)
        jobs += [f"{number};{cluster}" if cluster else number for number in numbers]
    return jobs


def _naming(cluster: str) -> tuple[str, ...]:
    return ("-M", cluster) if cluster else ()


def _by_cluster(jobs: Sequence[str]) -> dict[tuple[str, ...], dict[str, str]]:
    """The flags that name each cluster, and its jobs by their number there."""
    found: dict[tuple[str, ...], dict[str, str]] = {}
    for job in jobs:
        number, _, cluster = job.partition(";")
        found.setdefault(_naming(cluster), {})[number] = job
    return found


def states(scheduler: str, jobs: Sequence[str]) -> dict[str, State]:
    """A job is left out if the scheduler gives no answer about it."""
    if scheduler != "slurm":
        return {job: state for job in jobs if (state := _state(scheduler, job))}
    known: dict[str, State] = {}
    for flags, ids in _by_cluster(jobs).items():
        question = ["squeue", *flags, "-ha", "-tall", "-o%i|%T|%r", f"-j{','.join(ids)}"]
        worked, output, said = _call(question)
        if worked or re.search(UNKNOWN_JOB, said):
            found = {n: State(*rest) for n, *rest in re.findall(r"(?m)^(\d+)\|(\w+)\|(.*)", output)}
            known |= {job: found.get(number, State("gone")) for number, job in ids.items()}
    return known


def _state(scheduler: str, job: str) -> State | None:
    command = {"sge": ["qstat", "-j"], "lsf": ["bjobs", "-noheader", "-o", "stat pend_reason"]}
    worked, output, said = _call([*command.get(scheduler, ["qstat", "-f"]), job])
    if re.search(UNKNOWN_JOB, said) and (not worked or scheduler == "lsf"):
        return State("gone")
    if not worked:
        return None
    if scheduler == "sge":
        return _grid_engine_state(job, output)
    if scheduler == "lsf":
        return State(_first(r"^(\w+)", output) or "listed", _first(r"^\w+ +(.*)", output))
    comment = _first(r"comment = (.*(?:\n\t.*)*)", output).replace("\n\t", "")
    return State(_first(r"job_state = (\w+)", output) or "listed", comment)


def _grid_engine_state(job: str, details: str) -> State:
    """Only Univa's has the state among a job's details. The others have it in the table of jobs."""
    letters = _first(r"job_state[\s\d]*:\s*(\w+)", details)
    letters = letters or _first(rf"(?m)^ *{job}(?: +\S+){{3}} +(\w+)", _call(["qstat"])[1])
    name = answers.grid_engine_state(letters) if letters else "listed"
    if error := _first(r"(error reason.*)", details):
        return State(name, " ".join(error.split()))
    reason = _first(r"scheduling info: *(.*)", details)
    if name == "queued" and (not reason or "turned off" in reason):  # a site may keep none
        reason = _first(r"((?:cannot run|queue instance).*)", _call(["qalter", "-w", "p", job])[2])
    return State(name, "" if name == "running" else reason)


def _first(pattern: str, text: str) -> str:
    found = re.search(pattern, text)
    return found[1].strip() if found else ""


def seconds_left(scheduler: str, job: str) -> int | None:
    """Until a running job's time limit, if the scheduler says."""
    if scheduler != "slurm":
        return None
    left = _call(["squeue", "-ha", "-o%L", f"-j{job}"])[1].strip()
    if not re.fullmatch(r"(\d+-)?(\d+:)?\d+:\d+", left):
        return None
    return seconds(left if left.count(":") == 2 else f"0:{left}")
