"""PBS Professional and OpenPBS, and Torque, which asks for resources in other words."""

from dataclasses import replace
from typing import TYPE_CHECKING

from episweep.flows.clusters.answers import GONE, State
from episweep.flows.clusters.systems.definition import Scheduler, first_group, one_by_one

if TYPE_CHECKING:
    from episweep.flows.clusters.cluster_file import ClusterFile, Resources


def _shared_directives(spec: "ClusterFile", size: "Resources") -> dict[str, str]:
    return {
        "join": "-j oe",
        "environment": "-V",
        "shell": "-S /bin/bash",
        "walltime": f"-l walltime={spec.clock(size.walltime)}",
    }


def _pbs_directives(spec: "ClusterFile", size: "Resources") -> dict[str, str]:
    select = "-l select=1"
    if "cores" not in spec.omit:
        select += f":ncpus={size.cores}"
    if "memory" not in spec.omit:
        select += f":mem={size.megabytes}mb"
    return _shared_directives(spec, size) | {"select": select, "cores": "", "memory": ""}


def _torque_directives(spec: "ClusterFile", size: "Resources") -> dict[str, str]:
    return _shared_directives(spec, size) | {
        "cores": f"-l nodes=1:ppn={size.cores}",
        "memory": f"-l mem={size.megabytes}mb",
    }


def _read_state(pbs: Scheduler, job: str) -> State | None:
    reply = pbs.call(["qstat", "-f", job])
    if not reply.worked:
        return GONE if pbs.knows_no_such_job(reply) else None
    name = first_group(r"job_state = (\w+)", reply.output) or "listed"
    wrapped_comment = first_group(r"comment = (.*(?:\n\t.*)*)", reply.output)
    comment = wrapped_comment.replace("\n\t", "")
    if name in ("C", "F"):
        return State(name, comment, ended=True)
    if name == "R":
        return State(name, comment, running=True)
    is_stuck = "too many failed attempts" in comment.lower()
    return State(name, comment, hopeless="Can Never Run" in comment, stuck=is_stuck)


PBS = Scheduler(
    mark="#PBS",
    directives=_pbs_directives,
    name_flags=("-N",),
    account_flag="-A",
    whole_node=r"-l .*\bexcl(usive|host)?\b",
    longest_name=15,  # in older versions
    first_lines=('cd "${PBS_O_WORKDIR:-.}"',),
    delivers_log_late=True,
    jobqueue_section="pbs",
    submit=("qsub",),
    find=("qselect", "-N", "{}"),
    cancel="qdel",
    read_states=one_by_one(_read_state),
    lost_answer=("premature end of message", "communication failure", "unable to communicate"),
    passing=(
        "would exceed",
        "maximum number of jobs",
        "no free connections",
        "connection table full",
        "shutting down",
        "too busy",
    ),
)
TORQUE = replace(PBS, directives=_torque_directives)
