"""What a batch scheduler answers: that it refuses a job, or how a job stands."""

from typing import NamedTuple

from episweep.core.errors import InputError


class Refused(InputError):
    """The scheduler did not take a job, or did not say that it had."""

    def __init__(
        self, command: str, what: str, answer: str, *, may_pass: bool, may_have_queued: bool
    ) -> None:
        self.answer = " ".join(answer.split()).rstrip(".") or "it gave no reason"
        self.may_pass = may_pass  # as a limit on queued jobs does
        self.may_have_queued = may_have_queued
        remedy = "Try again later" if may_pass else "Correct the cluster file"
        super().__init__(f"`{command}` refused {what}: {self.answer}. {remedy}.")


class JobState(NamedTuple):
    name: str  # in the scheduler's own words, but for Grid Engine's letters
    reason: str = ""
    ended: bool = False
    running: bool = False
    hopeless: bool = False  # the reason for which it waits is final
    stuck: bool = False  # held after a node's fault, so another job may do well

    def impossible(self, job: str) -> InputError:
        return InputError(
            f"{job} can never start ({self}), and is cancelled. Ask for less in the cluster file, "
            "or for another `queue`."
        )

    def __str__(self) -> str:
        return self.name if self.reason in ("", "None", "-") else f"{self.name}: {self.reason}"


GONE = JobState("gone", ended=True)
