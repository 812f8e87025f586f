"""Job scripts, for the driver and the workers alike, in each scheduler's dialect."""

import math
import re
import shlex
from collections.abc import Iterable, Sequence

from episweep.errors import InputError, suggest
from episweep.flows.clusters.cluster_file import ClusterFile, Resources, seconds
from episweep.flows.clusters.schedulers import COMMANDS

TOKEN_DIGITS = 6  # at the end of a job's name, which make it unique
_MARKS = {"slurm": "#SBATCH", "pbs": "#PBS", "torque": "#PBS", "sge": "#$", "lsf": "#BSUB"}


def shell_words(words: Iterable[str]) -> str:
    """All on one line: some schedulers read a directive on any line of the script."""
    return shlex.join(words).replace("\n", "'$'\\n''").replace("\r", "'$'\\r''")


def job_name(spec: ClusterFile, stem: str, token: str) -> str:
    """A name in the user's own directives takes the place of `stem`."""
    for line in spec.directives:
        stem = _name_in(spec, line) or stem
    stem = re.sub(r"[^A-Za-z0-9._-]", "_", stem)
    if spec.scheduler in ("pbs", "torque"):  # older versions allow 15 characters
        stem = stem[: 15 - TOKEN_DIGITS - 1]
    return f"{stem}-{token[-TOKEN_DIGITS:]}"


def _name_in(spec: ClusterFile, directive: str) -> str | None:
    flags = f"{COMMANDS[spec.scheduler].naming}|--job-name"
    found = re.fullmatch(rf"""(?:{flags})[ =]*['"]?([^\s'"]+)['"]?""", directive.strip())
    return found[1] if found else None


def job_script(spec: ClusterFile, size: Resources, name: str, log: str, body: Sequence[str]) -> str:
    first = ['cd "${PBS_O_WORKDIR:-.}"'] if _MARKS[spec.scheduler] == "#PBS" else []
    if spec.scheduler in ("pbs", "torque", "lsf"):  # they deliver their own log only at the end
        first.append(f"exec >>{shell_words([log])} 2>&1")
        log = f"{log}.{spec.scheduler}"
    own = _kept(spec, directives_of(spec, size, name, log))
    naming = [own.pop("name")] if "name" in own else []  # last, so that nothing overrides it
    theirs = [line for line in spec.directives if not (naming and _name_in(spec, line))]
    marked = [f"{_MARKS[spec.scheduler]} {line}" for line in (*own.values(), *theirs, *naming)]
    return "\n".join(["#!/bin/bash", *marked, *first, *spec.prologue, *body, ""])


def directives_of(spec: ClusterFile, size: Resources, name: str, log: str) -> dict[str, str]:
    """Each under the name by which `omit` knows it. An empty one is not needed."""
    clock, memory, cores = spec.clock(size.walltime), size.megabytes, size.cores
    match spec.scheduler:
        case "slurm":
            own = {
                "name": f"-J {name}",
                "append": "--open-mode=append",
                "walltime": f"-t {clock}",
                "nodes": f"-N {spec.nodes}" if spec.nodes else "",
                "tasks": "--ntasks-per-node=1" if spec.nodes else "-n 1",
                "cores": f"-c {cores}",
                "memory": f"--mem={memory}M",
            }
            queue, account = "-p", "-A"
        case "pbs" | "torque":
            own = {
                "name": f"-N {name}",
                "join": "-j oe",
                "environment": "-V",
                "shell": "-S /bin/bash",
                "walltime": f"-l walltime={clock}",
            }
            if spec.scheduler == "torque":
                own |= {"cores": f"-l nodes=1:ppn={cores}", "memory": f"-l mem={memory}mb"}
            else:
                chunk = {"cores": f":ncpus={cores}", "memory": f":mem={memory}mb"}
                wanted = "".join(text for part, text in chunk.items() if part not in spec.omit)
                own |= {"select": f"-l select=1{wanted}", **dict.fromkeys(chunk, "")}
            queue, account = "-q", "-A"
        case "sge":
            per_core = math.ceil(memory / cores)
            own = {
                "name": f"-N {name}",
                "join": "-j y",
                "folder": "-cwd",
                "environment": "-V",
                "shell": "-S /bin/bash",
                "walltime": f"-l h_rt={clock}",
                "cores": f"-pe {spec.parallel_environment} {cores}" if cores > 1 else "",
                "memory": "-l " + ",".join(f"{x}={per_core}M" for x in spec.memory_resource),
            }
            queue, account = "-q", "-P"
        case "lsf":
            reserves = "memory" not in spec.omit and "rusage[mem" not in " ".join(spec.directives)
            own = {
                "name": f"-J {name}",
                "walltime": f"-W {clock}",
                "cores": f"-n {cores}",
                "memory": f"-M {memory}MB",  # only a limit
                "reservation": f'-R "rusage[mem={memory}MB]"' if reserves else "",
                "nodes": '-R "span[hosts=1]"',
            }
            queue, account = "-q", "-P"
    return own | {
        "log": f"-o {log}",
        "queue": f"{queue} {spec.queue}" if spec.queue else "",
        "account": f"{account} {spec.account}" if spec.account else "",
    }


def _kept(spec: ClusterFile, directives: dict[str, str]) -> dict[str, str]:
    """Without those that `omit` names, by their name or by their flag."""
    omitted = set()
    for word in spec.omit:
        flag = re.compile(rf"{re.escape(word)}($|[ =])")
        found = {name for name, text in directives.items() if name == word or flag.match(text)}
        if not found:
            raise InputError(
                f"`omit` in the cluster file names '{word}', which is no directive that episweep "
                f"writes for {spec.scheduler}. {suggest(word, directives)}"
            )
        omitted |= found
    return {name: text for name, text in directives.items() if text and name not in omitted}


def worker_command(spec: ClusterFile, contact: Sequence[str]) -> list[str]:
    """`contact` is the Dask scheduler's address, and the flags for its keys."""
    words = [*spec.interpreter(spec), "-m", "distributed.cli.dask_worker", *contact]
    # One process is enough, as the kernels release the GIL. Dask's own watch on memory would pause
    # or restart a worker in silence, whereas a job that dies is seen, with its cause.
    words += ["--nthreads", str(spec.cores), "--no-nanny", "--memory-limit=0"]
    words += ["--death-timeout=60", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    if spec.interface:
        words.append(f"--interface={spec.interface}")
    if spec.host and spec.host.startswith("127."):
        words.append(f"--host={spec.host}")
    return words


def worker_script(spec: ClusterFile, contact: Sequence[str], name: str) -> str:
    if not re.fullmatch(r"[\w@.+/-]+", str(spec.folder)):  # a directive has no quoting
        raise InputError(
            f"The folder {spec.folder} has characters that a job script cannot hold. Set "
            "`shared_folder` in the cluster file to a plain path that every node can see."
        )
    # A worker leaves by itself, at a staggered time, before the scheduler would kill it.
    walltime = seconds(spec.walltime)
    stagger = max(2, walltime // 25)
    lifetime = walltime - stagger - max(25, walltime // 20)
    own = [f"--name={name}", f"--lifetime={lifetime}s", f"--lifetime-stagger={stagger}s"]
    command = f"exec {shell_words([*worker_command(spec, contact), *own])}"
    return job_script(spec, spec, worker_job_name(spec, name), str(spec.log_of(name)), [command])


def worker_job_name(spec: ClusterFile, worker: str) -> str:
    return job_name(spec, "episweep-worker", worker)
