"""Timing and printing, shared by the benchmarks."""

import os
import platform
import re
import statistics
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

ROUNDS = 5


def hardware():
    cpu = platform.processor()
    if (info := Path("/proc/cpuinfo")).exists():
        text = info.read_text()
        named = re.search(r"model name\s*: (.*)", text)
        cpu = (named[1] if named else cpu) + ", AVX-512" * ("avx512f" in text)
    return f"{cpu}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}"


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def in_turn(contenders, rounds=ROUNDS):
    """The median of what each returns. They take turns, so that all meet the same noise."""
    results = [{name: measure() for name, measure in contenders.items()} for _ in range(rounds)]
    return {name: statistics.median(each[name] for each in results) for name in contenders}


def line(label, value, unit="s", ratio=None, aim=""):
    times = f"{ratio:10.2f} ×" if ratio is not None else ""
    print(f"  {label:<58}{value:10.4g} {unit:<3}{times}  {aim}".rstrip(), flush=True)


# A child's peak memory starts from its parent's, so a small process in between does the measuring.
_LAUNCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
code = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - began, used.ru_maxrss, used.ru_utime + used.ru_stime)
sys.exit(code)
"""


def run(*command, **environment):
    """Seconds and peak megabytes of a new process, from its start to its exit."""
    return usage(*command, **environment)[:2]


def usage(*command, **environment):
    """The same, and its CPU-seconds."""
    done = subprocess.run(
        [sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)],
        capture_output=True,
        text=True,
        env=os.environ | {"PREFECT_API_URL": ""} | environment,
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    elapsed, peak, cpu = map(float, done.stdout.split())
    return elapsed, peak / (2**20 if sys.platform == "darwin" else 2**10), cpu


def episweep(*arguments, **environment):
    return run(sys.executable, "-m", "episweep", *arguments, **environment)


@contextmanager
def one_core():
    """Threads started inside the block, such as JAX's, stay on that core."""
    if not hasattr(os, "sched_getaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)
