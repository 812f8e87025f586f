"""A batch scheduler's commands: submitting, cancelling, and asking after jobs by id or by name."""

import re
import shutil
from collections.abc import Sequence

from episweep.core.errors import InputError
from episweep.flows.clusters.answers import JobState
from episweep.flows.clusters.cluster_file import ClusterFile, seconds
from episweep.flows.clusters.systems import SCHEDULERS
from episweep.flows.clusters.systems.definition import by_cluster, filled_in


def require(scheduler: str) -> None:
    command = SCHEDULERS[scheduler].submit[0]
    if not shutil.which(command):
        raise InputError(
            f"`{command}` is not on the PATH, so no {scheduler} job can be submitted. Run this on "
            "the cluster's login node. In a job or a container that lacks it, use --single-job."
        )


def send(scheduler: str, script: str, what: str) -> str:
    """Submit a job, and return its id. On one of several SLURM clusters, that is `ID;CLUSTER`."""
    system = SCHEDULERS[scheduler]
    reply = system.call(system.submit, script)
    if not reply.worked:
        raise system.refusal(what, reply.text)
    if ids := re.findall(system.submitted_id, reply.output):
        return str(ids[-1])
    if number := re.search(r"\d+", reply.output):
        return number[0]
    raise system.refusal(what, f"it gave no job id. {reply.text}")


def try_out(spec: ClusterFile, script: str, what: str) -> None:
    """Refuse a job that could never start, without submitting it, if the scheduler can tell."""
    system = spec.system
    if system.try_out is None:
        return
    refusal = system.try_out(system, script, what)
    if refusal and not refusal.may_pass:
        raise refusal


def cancel(scheduler: str, jobs: Sequence[str]) -> None:
    system = SCHEDULERS[scheduler]
    for cluster, ids in by_cluster(jobs).items():
        system.call([system.cancel, *system.flags_for(cluster), *ids])


def cancel_named(spec: ClusterFile, name: str) -> None:
    for cluster in spec.clusters:
        if command := spec.system.cancel_command(name, cluster):
            spec.system.call(command)
        else:
            cancel(spec.scheduler, find(spec, name) or [])


def find(spec: ClusterFile, name: str) -> list[str] | None:
    """Return the ids of the jobs of this name, or None if the scheduler gives no answer."""
    system = spec.system
    jobs = []
    for cluster in spec.clusters:
        reply = system.call(system.find_command(name, cluster))
        if not reply.worked and not system.knows_no_such_job(reply):
            return None
        numbers = re.findall(system.listed_id, reply.output, re.MULTILINE)
        jobs += [f"{number};{cluster}" if cluster else number for number in numbers]
    return jobs


def states(scheduler: str, jobs: Sequence[str]) -> dict[str, JobState]:
    """Ask how these jobs stand. One is left out if the scheduler gives no answer about it."""
    system = SCHEDULERS[scheduler]
    return system.read_states(system, jobs)


def can_never_start(spec: ClusterFile, state: JobState) -> bool:
    """A job that waits in several queues shows the reason of only one, so that is never final."""
    queues = [spec.queue or "", *spec.values_of(spec.system.queue_flags)]
    has_several_queues = any("," in queue for queue in queues)
    return state.hopeless and not has_several_queues


def seconds_left(scheduler: str, job: str) -> int | None:
    """Return the time until a running job's limit, if the scheduler says."""
    system = SCHEDULERS[scheduler]
    if system.time_left is None:
        return None
    left = system.call(filled_in(system.time_left, job)).output.strip()
    if not re.fullmatch(r"(\d+-)?(\d+:)?\d+:\d+", left):
        return None
    return seconds(left if left.count(":") == 2 else f"0:{left}")
