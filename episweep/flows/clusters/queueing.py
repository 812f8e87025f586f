"""Queueing a job once, although a submission that seems to fail may have worked.

Each job has a name of its own, by which it is looked for before it is submitted again.
`PendingJob` does that in Python, and `successor_lines` in a job's script.
"""

import re
import time
from dataclasses import dataclass, field

from episweep.flows.clusters import schedulers
from episweep.flows.clusters.answers import Refused
from episweep.flows.clusters.cluster_file import ClusterFile
from episweep.flows.clusters.scripts import TOKEN_DIGITS, shell_words

_PAUSES = (2, 5, 10)  # seconds after each attempt, in which a late job may show
_NAME = "%NAME%"  # stands for the script's `$name`, while a command is quoted


@dataclass
class PendingJob:
    spec: ClusterFile
    name: str
    script: str = field(repr=False)  # it may hold secrets
    what: str
    refusal: Refused | None = None  # the last
    may_be_queued: bool = (
        False  # a job of this name may be queued, or come to be, under an unknown id
    )

    def attempt(self) -> str:
        """Submit the job, and return its id. If this raises `Refused`, it may be called again."""
        if job := self._queued():
            return job
        was_unsure = self.may_be_queued
        self.may_be_queued = True  # until the command has answered
        try:
            job = schedulers.send(self.spec.scheduler, self.script, self.what)
        except Refused as refusal:
            self.refusal = refusal
            self.may_be_queued = was_unsure or refusal.may_have_queued
            raise
        self.may_be_queued = was_unsure
        if was_unsure:
            self._cancel_all_but(job)
        return job

    def _cancel_all_but(self, job: str) -> None:
        """Cancel the other jobs of this name.

        A busy scheduler may have queued an earlier attempt late.
        """
        namesakes = schedulers.find(self.spec, self.name) or []
        extra_jobs = [other for other in namesakes if _number(other) != _number(job)]
        schedulers.cancel(self.spec.scheduler, extra_jobs)

    def _queued(self) -> str | None:
        if self.refusal is None:
            return None
        jobs = schedulers.find(self.spec, self.name)
        # Words that are not known to be a passing refusal may be those of a lost answer.
        surely_refused = self.refusal.may_pass and not self.may_be_queued
        if jobs is None and not surely_refused:
            raise self.refusal
        if not jobs:
            return None
        schedulers.cancel(self.spec.scheduler, jobs[1:])
        return jobs[0]

    def insist(self) -> str:
        """Submit the job, again if answers get lost, and return its id.

        If that fails, no job is left.
        """
        try:
            for pause in _PAUSES:
                try:
                    return self.attempt()
                except Refused:
                    if not self.may_be_queued:
                        raise
                    time.sleep(pause)
            return self.attempt()
        except BaseException:
            self.withdraw()
            raise

    def withdraw(self) -> None:
        if self.may_be_queued or self.refusal:
            schedulers.cancel_named(self.spec, self.name)


def _number(job: str) -> str:
    """Leave off the server's name, which one command may give in full and another not."""
    return re.split(r"[.;]", job)[0]


def successor_lines(spec: ClusterFile, name: str) -> list[str]:
    """Return shell lines that queue the script in `$script` again, under a new name like `name`.

    The script does this itself, since a container may not see the scheduler's commands.
    """
    system = spec.system
    clusters = ",".join(spec.clusters)
    find = _with_name(system.find_command(_NAME, clusters))
    cancel_command = system.cancel_command(_NAME, clusters)
    cancel = _with_name(cancel_command) if cancel_command else f"{system.cancel} $({find})"
    submit = _with_name([*system.submit, system.name_flags[0], _NAME]) + ' <<<"$script"'
    settings = [f"{variable}={value}" for variable, value in system.environment.items()]
    token = f"$(printf %0{TOKEN_DIGITS}x $(((RANDOM * 32768 + RANDOM) % 16 ** {TOKEN_DIGITS})))"
    return [
        *(shell_words(["export", setting]) for setting in settings),
        f"name={shell_words([name[:-TOKEN_DIGITS]])}{token}; absent=true",
        'queued() { echo "The successor is job $job"; exit 0; }',
        f"for pause in {' '.join(map(str, _PAUSES))}; do",
        f"    if $absent && job=$({submit}); then queued; fi",
        "    sleep $pause",
        "    absent=false  # until the scheduler says so",
        f"    said=$({find} 2>&1) || grep -qE '{system.unknown_job}' <<<\"$said\" || continue",
        f"    if job=$(grep -m 1 -oE '{system.listed_id}' <<<\"$said\"); then",
        "        job=${job##* }; queued",
        "    fi",
        "    absent=true",
        "done",
        f"{cancel} 2>/dev/null || true",
        'echo "The successor was refused. To resume, submit the run again without --overwrite."',
        "exit 1",
    ]


def _with_name(command: list[str]) -> str:
    return shell_words(command).replace(_NAME, '"$name"')
