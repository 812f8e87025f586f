"""Every scheduler's commands, for a queue in which no job starts. It is called by their names.

`queue.json` holds the jobs, and the faults to come. A fault is the answer of one submission, and
whether the job is queued all the same. A job that is "late" shows only with the next submission.
While `deaf` is above 0, questions get no answer.
"""

import json
import re
import sys
from pathlib import Path

FILE = Path("queue.json")
SUBMITTING, CANCELLING = ("sbatch", "qsub", "bsub"), ("scancel", "qdel", "bkill")
COMMANDS = (*SUBMITTING, *CANCELLING, "squeue", "qstat", "qselect", "qalter", "bjobs")


def submit(queue, command, words):
    script = sys.stdin.read()
    if "--test-only" in words or "-w" in words:
        return "", 0
    name = re.findall(r"(?m)^#.* -[JN] (\S+)", f"{script}# {' '.join(words)}")[-1]
    fault, is_queued = queue["faults"].pop(0) if queue["faults"] else (None, True)
    queue["submissions"] += 1
    job = str(queue["submissions"])
    queue["jobs"] |= queue.pop("late", {})
    if is_queued == "late":
        queue["late"] = {job: name}
    elif is_queued:
        queue["jobs"][job] = name
    if fault:
        return fault, 1
    return f"Job <{job}> is submitted to queue <normal>." if command == "bsub" else job, 0


def named_by(queue, words):
    meant = {x for word in words for x in re.sub("^-j|^--name=", "", word).split(",")}
    return [job for job, name in queue["jobs"].items() if {job, name} & meant]


def ask(queue, command, words):
    if queue["deaf"]:
        queue["deaf"] -= 1
        return "Unable to contact the server", 1
    jobs = named_by(queue, words)
    if command == "squeue":
        state = "" if "-n" in words else f"|PENDING|{queue['reason']}"
        return "\n".join(job + state for job in jobs), 0
    if command == "qselect":
        return "\n".join(jobs), 0
    if not jobs:
        return "Job <x> is not found" if command == "bjobs" else "Following jobs do not exist", 1
    if command == "bjobs":
        return "\n".join(jobs) if "-J" in words else "PEND -", 0
    if "-f" in words:
        return f"job_state = Q\ncomment = {queue['reason']}", 0
    return "\n".join(f"job_number:      {job}" for job in jobs), 0


def main(command, *words):
    queue = json.loads(FILE.read_text())
    if command in CANCELLING:
        for job in named_by(queue, words):
            del queue["jobs"][job]
        text, status = "", 0
    else:
        text, status = (submit if command in SUBMITTING else ask)(queue, command, words)
    FILE.write_text(json.dumps(queue))
    print(text, file=sys.stderr if status else sys.stdout)
    sys.exit(status)


if __name__ == "__main__":
    main(*sys.argv[1:])
