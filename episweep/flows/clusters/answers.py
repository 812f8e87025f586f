"""What a batch scheduler's words mean: whether a refusal may pass, and a job can still start."""

import re
from typing import NamedTuple

from episweep.errors import InputError

# The scheduler may have acted on a request, though its answer was lost.
_LOST_ANSWER = r"timed out|zero bytes|connection reset|end of file|no job id"
_PASSING = re.compile(
    r"(Max|Grp)Submit|would exceed|pending job threshold|jobs are allowed per|rate limit"
    r"|maximum number of jobs|temporarily|standby mode|unable to contact|cannot connect"
    rf"|not responding|\((down|inactive)|{_LOST_ANSWER}",
    re.IGNORECASE,
)
# Only what is final in every version. SLURM 23.11 shows InvalidAccount for good jobs if it keeps no
# accounts, and PartitionNodeLimit may only mean that nodes are down.
_HOPELESS = re.compile(
    r"Partition(Config|TimeLimit)|NotAllowed|NeverSatisfied|Max\w*Per(Job|Node)|MaxMemPerLimit"
    r"|QOSMin|Can Never Run"
)
_STUCK = re.compile(r"error reason|requeued.held|too many failed attempts", re.IGNORECASE)
# A job's script uses this too, with `grep -E`.
UNKNOWN_JOB = "Invalid job id|Unknown Job|has finished|do not exist|is not found|No .*job found"
_ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY"),
    *("PREEMPTED", "TIMEOUT", "DONE", "EXIT", "C", "F", "gone"),
}


class Refused(InputError):
    """The scheduler did not take a job, or did not say that it had."""

    def __init__(self, command: str, what: str, answer: str) -> None:
        self.answer = " ".join(answer.split()).rstrip(".") or "it gave no reason"
        self.may_pass = bool(_PASSING.search(answer))  # as a limit on queued jobs does
        self.may_have_queued = bool(re.search(_LOST_ANSWER, answer, re.IGNORECASE))
        remedy = "Try again later" if self.may_pass else "Correct the cluster file"
        super().__init__(f"`{command}` refused {what}: {self.answer}. {remedy}.")


class State(NamedTuple):
    name: str  # in the scheduler's own words, but for Grid Engine's letters
    reason: str = ""

    @property
    def ended(self) -> bool:
        return self.name in _ENDED

    @property
    def running(self) -> bool:
        return self.name in ("RUNNING", "RUN", "R", "running")

    @property
    def hopeless(self) -> bool:
        return not self.ended and not self.running and bool(_HOPELESS.search(self.reason))

    @property
    def stuck(self) -> bool:
        """Held after a node's fault. Another job may do well."""
        return not self.running and bool(_STUCK.search(self.reason))

    def impossible(self, job: str) -> InputError:
        return InputError(
            f"{job} can never start ({self}), and is cancelled. Ask for less in the cluster file, "
            "or for another `queue`."
        )

    def __str__(self) -> str:
        return self.name if self.reason in ("", "None", "-") else f"{self.name}: {self.reason}"


def grid_engine_state(letters: str) -> str:
    """From such as `hqw`, in which the first letter that is listed here matters most."""
    words = {"E": "in error", "d": "ending", "sST": "suspended", "rt": "running", "h": "held"}
    return next((word for marks, word in words.items() if set(marks) & set(letters)), "queued")


def is_inconclusive(verification: str) -> bool:
    """Grid Engine verifies a job against idle nodes, without their load values such as `mem_free`.

    A cluster that grows on demand may have no node, and a queue may take only parallel jobs.
    """
    if "no suitable queues" not in verification:
        return False
    unknown = re.search(
        r"requests unknown resource \(|not parallel|not of type batch", verification
    )
    return bool(unknown) or "cannot run" not in verification
