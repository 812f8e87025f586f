"""Talking to a batch scheduler: submitting, cancelling, and asking after jobs by their ids."""

import os
import re
import shutil
import subprocess
from collections.abc import Sequence
from typing import NamedTuple

from episweep.errors import EpisweepError, InputError
from episweep.flows.clusters.cluster_file import seconds

# Each reads its script from standard input.
SUBMIT = {
    "slurm": ["sbatch", "--parsable"],
    "pbs": ["qsub"],
    "sge": ["qsub", "-terse"],
    "lsf": ["bsub"],
}
_CANCEL = {"slurm": "scancel", "pbs": "qdel", "sge": "qdel", "lsf": "bkill"}

_PASSING = re.compile(
    r"(Max|Grp)Submit|would exceed|pending job threshold|jobs are allowed per|temporarily"
    r"|timed out|unable to contact|cannot connect|not responding|\((down|inactive)",
    re.IGNORECASE,
)
_HOPELESS = re.compile(
    r"Partition(Config|TimeLimit|NodeLimit)|BadConstraints|Invalid(Account|QOS)|NotAllowed"
    r"|NeverSatisfied|Max\w*Per(Job|Node)|MaxMemPerLimit|QOSMin|Can Never Run"
)
_STUCK = re.compile(r"error reason|requeued.held", re.IGNORECASE)
_UNKNOWN_JOB = re.compile(r"Invalid job id|Unknown Job|has finished|do not exist|is not found")
_ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY"),
    *("PREEMPTED", "TIMEOUT", "DONE", "EXIT", "C", "F", "gone"),
}


class Refused(InputError):
    """The scheduler did not take a job."""

    def __init__(self, scheduler: str, what: str, answer: str) -> None:
        self.answer = " ".join(answer.split()).rstrip(".") or "it gave no reason"
        self.may_pass = bool(_PASSING.search(answer))  # as a limit on queued jobs does
        remedy = "Try again later" if self.may_pass else "Correct the cluster file"
        super().__init__(f"`{SUBMIT[scheduler][0]}` refused {what}: {self.answer}. {remedy}.")


class State(NamedTuple):
    name: str  # in the scheduler's own words
    reason: str = ""

    @property
    def ended(self) -> bool:
        return self.name in _ENDED

    @property
    def hopeless(self) -> bool:
        return not self.ended and bool(_HOPELESS.search(self.reason))

    @property
    def stuck(self) -> bool:
        """Held after a node's fault. Another job may do well."""
        return bool(_STUCK.search(self.reason))

    def impossible(self, job: str) -> InputError:
        return InputError(
            f"{job} can never start ({self}), and is cancelled. Ask for less in the cluster file, "
            "or for another `queue`."
        )

    def __str__(self) -> str:
        return self.name if self.reason in ("", "None", "-") else f"{self.name}: {self.reason}"


def require(scheduler: str) -> None:
    command = SUBMIT[scheduler][0]
    if not shutil.which(command):
        raise InputError(
            f"`{command}` is not on the PATH, so no {scheduler} job can be submitted. Run this on "
            "the cluster's login node. In a job or a container that lacks it, use --single-job."
        )


def _call(command: Sequence[str], text: str = "") -> tuple[bool, str, str]:
    """Whether it worked, its output, and all that it said: LSF puts refusals on either stream."""
    # A user's defaults for these commands would hide jobs.
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        done = subprocess.run(
            command, input=text, env=plain, capture_output=True, errors="replace", timeout=120
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, "", str(error)
    return not done.returncode, done.stdout, f"{done.stderr}\n{done.stdout}"


def send(scheduler: str, script: str, what: str) -> str:
    """Submit a job, and return its id. On one of several SLURM clusters, that is `ID;CLUSTER`."""
    worked, output, said = _call(SUBMIT[scheduler], script)
    if not worked:
        raise Refused(scheduler, what, said)
    pattern = r"Job <(\d+)>" if scheduler == "lsf" else r"(?m)^(\d+(?:[.;][\w.-]+)?)\s*$"
    found = re.findall(pattern, output) or re.findall(r"\d+", output)[:1]
    if not found:
        raise EpisweepError(
            f"`{SUBMIT[scheduler][0]}` gave no job id: {said.strip()!r}. Look at the queue."
        )
    return str(found[-1])


def try_out(scheduler: str, script: str, what: str) -> None:
    """Refuse a job that could never start, without submitting it. Only SLURM can tell."""
    if scheduler == "slurm":
        worked, _, said = _call(["sbatch", "--test-only"], script)
        if not worked and not _PASSING.search(said):
            raise Refused(scheduler, what, said)


def cancel(scheduler: str, jobs: Sequence[str]) -> None:
    for flags, ids in _by_cluster(jobs).items():
        _call([_CANCEL[scheduler], *flags, *ids])


def _by_cluster(jobs: Sequence[str]) -> dict[tuple[str, ...], dict[str, str]]:
    """The flags that name each cluster, and its jobs by their number there."""
    found: dict[tuple[str, ...], dict[str, str]] = {}
    for job in jobs:
        number, _, cluster = job.partition(";")
        found.setdefault(("-M", cluster) if cluster else (), {})[number] = job
    return found


def states(scheduler: str, jobs: Sequence[str]) -> dict[str, State]:
    """A job is left out if the scheduler gives no answer about it."""
    if scheduler != "slurm":
        return {job: state for job in jobs if (state := _state(scheduler, job))}
    known: dict[str, State] = {}
    for flags, ids in _by_cluster(jobs).items():
        question = ["squeue", *flags, "-ha", "-tall", "-o%i|%T|%r", f"-j{','.join(ids)}"]
        worked, output, said = _call(question)
        if worked or _UNKNOWN_JOB.search(said):
            found = {n: State(*rest) for n, *rest in re.findall(r"(?m)^(\d+)\|(\w+)\|(.*)", output)}
            known |= {job: found.get(number, State("gone")) for number, job in ids.items()}
    return known


def _state(scheduler: str, job: str) -> State | None:
    command, name, reason = {
        "pbs": (["qstat", "-f"], r"job_state = (\w+)", r"comment = (.*(?:\n\t.*)*)"),
        "sge": (["qstat", "-j"], r"job_state[\s\d]*:\s*(\w+)", r"(error reason.*)"),
        "lsf": (["bjobs", "-noheader", "-o", "stat pend_reason"], r"^(\w+)", r"^\w+ +(.*)"),
    }[scheduler]
    worked, output, said = _call([*command, job])
    if _UNKNOWN_JOB.search(said):
        return State("gone")
    if not worked:
        return None
    names, reasons = re.findall(name, output), re.findall(reason, output)
    return State(names[0] if names else "listed", "".join(reasons[:1]).replace("\n\t", "").strip())


def seconds_left(scheduler: str, job: str) -> int | None:
    """Until a running job's time limit, if the scheduler says."""
    if scheduler != "slurm":
        return None
    left = _call(["squeue", "-ha", "-o%L", f"-j{job}"])[1].strip()
    if not re.fullmatch(r"(\d+-)?(\d+:)?\d+:\d+", left):
        return None
    return seconds(left if left.count(":") == 2 else f"0:{left}")
