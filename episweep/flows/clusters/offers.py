"""Queueing a job once, although a submission that seems to fail may have worked.

Each job has a name of its own, by which it is looked for before it is offered again. `Offer` does
that in Python, and `successor_lines` in a job's script.
"""

import time
from dataclasses import dataclass

from episweep.flows.clusters import schedulers
from episweep.flows.clusters.answers import UNKNOWN_JOB, Refused
from episweep.flows.clusters.cluster_file import ClusterFile
from episweep.flows.clusters.schedulers import COMMANDS
from episweep.flows.clusters.scripts import TOKEN_DIGITS, shell_words

_PAUSES = (2, 5, 10)  # seconds after each attempt, in which a late job may show


@dataclass
class Offer:
    spec: ClusterFile
    name: str
    script: str
    what: str
    refusal: Refused | None = None  # the last
    in_doubt: bool = False  # a job of this name may be queued, or come to be, under an unknown id

    def attempt(self) -> str:
        """The job's id. If this raises `Refused`, it may be called again."""
        if job := self._queued():
            return job
        doubted, self.in_doubt = self.in_doubt, True  # until the command has answered
        try:
            job = schedulers.send(self.spec.scheduler, self.script, self.what)
        except Refused as refusal:
            self.refusal, self.in_doubt = refusal, doubted or refusal.may_have_queued
            raise
        self.in_doubt = doubted
        return job

    def _queued(self) -> str | None:
        if self.refusal is None:
            return None
        jobs = schedulers.find(self.spec, self.name)
        if jobs is None and self.in_doubt:
            raise self.refusal
        if not jobs:
            return None
        schedulers.cancel(self.spec.scheduler, jobs[1:])
        return jobs[0]

    def insist(self) -> str:
        """The job's id, after a few attempts if answers get lost. Otherwise no job is left."""
        try:
            for pause in _PAUSES:
                try:
                    return self.attempt()
                except Refused:
                    if not self.in_doubt:
                        raise
                    time.sleep(pause)
            return self.attempt()
        except BaseException:
            self.withdraw()
            raise

    def withdraw(self) -> None:
        if self.in_doubt or self.refusal:
            schedulers.cancel_named(self.spec, self.name)


def successor_lines(spec: ClusterFile, name: str) -> list[str]:
    """Shell lines that queue the script in `$script` again, under a new name like `name`.

    The script does this itself, since a container may not see the scheduler's commands.
    """
    commands, clusters = COMMANDS[spec.scheduler], ",".join(spec.slurm_clusters)
    elsewhere = ["-M", clusters] if clusters else []
    find = f'{shell_words([commands.find[0], *elsewhere, *commands.find[1:]])} "$name"'
    if commands.cancel_named is None:
        cancel = f"{commands.cancel} $({find})"
    else:
        words = (word.format('"$name"') for word in commands.cancel_named)
        cancel = " ".join([shell_words([commands.cancel, *elsewhere]), *words])
    token = f"$(printf %0{TOKEN_DIGITS}x $(((RANDOM * 32768 + RANDOM) % 16 ** {TOKEN_DIGITS})))"
    submit = f'{shell_words(commands.submit)} {commands.naming} "$name" <<<"$script"'
    return [
        f"name={shell_words([name[:-TOKEN_DIGITS]])}{token}; absent=true",
        'queued() { echo "The successor is job $job"; exit 0; }',
        f"for pause in {' '.join(map(str, _PAUSES))}; do",
        f"    if $absent && job=$({submit}); then queued; fi",
        "    sleep $pause",
        "    absent=false  # until the scheduler says so",
        f"    said=$({find} 2>&1) || grep -qE '{UNKNOWN_JOB}' <<<\"$said\" || continue",
        f"    if job=$(grep -m 1 -oE '{commands.found}' <<<\"$said\"); then",
        "        job=${job##* }; queued",
        "    fi",
        "    absent=true",
        "done",
        f"{cancel} 2>/dev/null || true",
        'echo "The successor was refused. To resume, submit the run again without --overwrite."',
        "exit 1",
    ]
