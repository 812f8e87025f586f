"""Each scheduler's scripts, and the reading of the answers that its manual describes."""

import json
import os
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest

import episweep
from episweep.flows.clusters import schedulers, systems, worker_jobs
from episweep.flows.clusters.cluster_file import read_cluster_file, seconds
from episweep.flows.clusters.logbook import Logbook
from episweep.flows.clusters.scripts import worker_script
from tests.support import ROOT, cli_process, small_study, write

SCHEDULERS = {
    "slurm": ("#SBATCH -t 12:00:00", "#SBATCH -t 01:00:00", "#SBATCH -c 16"),
    "pbs": (
        "#PBS -l walltime=12:00:00",
        "#PBS -l walltime=01:00:00",
        "ncpus=16",
        "#PBS -V",
        "#PBS -S /bin/bash",
    ),
    "torque": ("#PBS -l walltime=12:00:00", "#PBS -l nodes=1:ppn=16", "#PBS -l mem=7630mb"),
    "sge": (
        "#$ -l h_rt=12:00:00",
        "#$ -l h_rt=01:00:00",
        "#$ -pe smp 16",
        "#$ -V",
        "#$ -S /bin/bash",
    ),
    "lsf": ("#BSUB -W 12:00", "#BSUB -W 1:00", "#BSUB -n 16", '-R "rusage[mem=7630MB]"', "exec >>"),
}


@pytest.mark.parametrize("name", SCHEDULERS)
def test_users_text_reaches_the_command_unchanged(name, monkeypatch):
    fake = Path("fake python").absolute()
    fake.write_text(f"#!{sys.executable}\nimport json, sys\nprint(json.dumps(sys.argv[1:]))")
    fake.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(fake))
    text = "-x'\"; touch owned `touch owned` $(touch owned)\n#$ -q evil\n"
    regions = [{"code": text, "population": 10**6, "truth": {"I0": 200}}]
    study = write(small_study(name=text, regions=regions), text.splitlines()[0] + ".yaml")
    job = episweep.submit(
        study, ROOT / f"examples/clusters/{name}.yaml", text, regions=[text], dry_run=True
    )
    assert SCHEDULERS[name][0] in job.script.splitlines()
    assert not any(line.startswith("#$ -q") for line in job.script.splitlines())
    Path("job.sh").write_text(job.script)
    output = subprocess.run(["bash", "job.sh"], capture_output=True, text=True).stdout
    words = json.loads(output or job.log.read_text())
    assert {f"--store={Path(text).absolute()}", f"--regions={text.strip()}", study} <= set(words)
    assert not Path("owned").exists()
    assert not Path(text).exists()


@pytest.mark.parametrize("name", SCHEDULERS)
def test_worker_scripts(name, tmp_path):
    spec = read_cluster_file(ROOT / f"examples/clusters/{name}.yaml")
    script = worker_script(spec.model_copy(update={"shared_folder": str(tmp_path)}), ["A"], "w")
    for expected in (
        *SCHEDULERS[name][1:],
        "--nthreads 16",
        "--lifetime=3276s --lifetime-stagger=144s",
    ):
        assert expected in script


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"queue": "a\nrm -rf x"}, "letters, digits"),
        ({"walltime": "90"}, "hours:minutes:seconds"),
        ({"memory": "lots"}, "such as 4GB"),
        ({"core": 2}, "Did you mean 'cores'"),
        ({"scheduler": "htcondor"}, "dask-jobqueue"),
        ({"scheduler": "slrum"}, "'pbs', 'sge' or 'lsf'"),
        ({"memory_resource": "h_vmem"}, "only SGE"),
        ({"scheduler": "sge", "memory_resource": "h_vmem=4G"}, "such as h_vmem"),
        ({"driver": {"queue": "a b"}}, "letters, digits"),
        ({"memory": "100MB"}, "needs at least 150 MB"),
        ({"driver": {"memory": "50MB"}}, "`driver.memory` is 50MB"),
        ({"omit": "--memory"}, "Did you mean 'memory'"),
        ({"nodes": 2, "max_jobs": 3}, "not both"),
        ({"nodes": 2, "scheduler": "pbs"}, "only SLURM"),
        ({"python": "it's"}, "as a list"),
        ({"shared_folder": "/a b"}, "plain path"),
    ],
)
def test_mistakes_in_a_cluster_file(changes, message):
    with pytest.raises(episweep.InputError, match=message):
        episweep.submit(
            write(small_study()), write({"scheduler": "slurm"} | changes, "c.yaml"), dry_run=True
        )


@pytest.mark.parametrize(
    ("name", "omit", "gone"),
    [
        ("slurm", "--mem", "--mem"),
        ("pbs", "memory", "mem="),
        ("sge", "-l h_rss", "h_rss"),
        ("lsf", "-M", "-M "),
        ("lsf", "memory", "MB"),
    ],
)
def test_a_directive_can_be_left_out(name, omit, gone):
    assert all(gone in each for each in directives_of_both(scheduler=name))
    assert not any(gone in each for each in directives_of_both(scheduler=name, omit=omit))


def directives_of_both(**keys):
    spec = write(keys, "c.yaml")
    driver = episweep.submit(write(small_study()), spec, dry_run=True).script
    scripts = driver, worker_script(read_cluster_file(spec), ["A"], "w")
    return [" ".join(x for x in each.splitlines() if x.startswith("#")) for each in scripts]


def test_the_driver_has_its_own_queue_account_and_directives(caplog):
    keys = {"scheduler": "slurm", "queue": "big", "account": "lab", "directives": "--exclusive"}
    own = {"queue": "serial", "directives": "--qos=long"}
    driver, worker = directives_of_both(**keys, driver=own)
    assert "-p serial #SBATCH -A lab #SBATCH --qos=long #SBATCH -J" in driver
    assert "-p big #SBATCH -A lab #SBATCH --exclusive #SBATCH -J" in worker
    driver, _ = directives_of_both(**keys, driver={"account": "own", "directives": []})
    assert "-p big #SBATCH -A own #SBATCH -J" in driver
    assert "whole node" not in caplog.text
    assert "-p big #SBATCH -A lab #SBATCH --exclusive" in directives_of_both(**keys)[0]
    assert "whole node" in caplog.text


def test_sge_reserves_the_sites_resources_for_each_core():
    keys = {"scheduler": "sge", "cores": 4, "memory": "8GiB", "driver": {"memory": "3GiB"}}
    driver, worker = directives_of_both(**keys, memory_resource=["h_vmem", "mem_free"])
    assert "-l h_vmem=3072M,mem_free=3072M" in driver
    assert "-l h_vmem=2048M,mem_free=2048M" in worker


@pytest.mark.slow
def test_a_compiler_that_cannot_be_loaded_is_put_down_to_memory():
    Path("llvmlite").mkdir()
    Path("llvmlite/__init__.py").touch()
    Path("llvmlite/binding.py").write_text("raise OSError('Could not find/load libllvmlite.so')")
    said = cli_process("run", write(small_study()), expect=1).stderr
    assert "libllvmlite.so. The likely cause is a limit on memory" in said


@pytest.fixture
def answering(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path.cwd()}:{os.environ['PATH']}")

    def command(name, text, status=0):
        Path(f"{name}.txt").write_text(text)
        Path(name).write_text(f"#!/bin/bash\ncat > {name}.in; cat {name}.txt; exit {status}\n")
        Path(name).chmod(0o755)

    return command


def test_lsfs_refusal_is_passed_on(answering):
    answering("bsub", "Bad queue name. Job not submitted.", 255)
    with pytest.raises(episweep.InputError, match="Bad queue name"):
        episweep.submit(write(small_study()), write({"scheduler": "lsf"}, "c.yaml"))


@pytest.mark.parametrize(
    ("name", "answer", "job"),
    [
        ("lsf", "Memory is 2000 MB\nJob <77> is submitted to queue <q1>.", "77"),
        ("pbs", "77.head-1\n", "77.head-1"),
        ("slurm", "Budget: 100 hours\n77;cluster\n", "77;cluster"),
    ],
)
def test_job_ids(answering, name, answer, job):
    answering(systems.SCHEDULERS[name].submit[0], answer)
    assert schedulers.send(name, "", "the job") == job


@pytest.mark.parametrize(
    ("name", "answer", "status", "expected"),
    [
        ("pbs", "  job_state = Q\n  comment = Can Never Run: Insuff\n\ticient", 0, (False, True)),
        ("pbs", "qstat: 7.head Job has finished, use -x or -H", 35, (True, False)),
        ("sge", "job_number: 7\nerror reason    1: can't chdir", 0, (False, False)),
        ("sge", "Following jobs do not exist:\n7", 1, (True, False)),
        ("lsf", "PEND Job slot limit reached;", 0, (False, False)),
        ("lsf", "EXIT -", 0, (True, False)),
        ("lsf", "LSF is down. Please wait", 255, None),
    ],
)
def test_job_states(answering, name, answer, status, expected):
    answering("bjobs" if name == "lsf" else "qstat", answer, status)
    state = schedulers.states(name, ["7"]).get("7")
    assert (state and (state.ended, state.hopeless)) == expected


@pytest.mark.parametrize(
    ("letters", "details", "expected"),
    [
        ("qw", 'scheduling info:  cannot run in PE "smp"', 'queued: cannot run in PE "smp"'),
        ("qw", "scheduling info:  (Collecting is turned off)", "queued: cannot run at host"),
        ("qw", "scheduling info:  a clean up has finished", "queued: a clean up has finished"),
        ("hqw", "scheduling info:  Job is in hold state", "held: Job is in hold state"),
        ("r", "scheduling info:  queue instance dropped because it is full", "running"),
        ("Eqw", "error reason    1:   can't chdir", "in error: error reason 1: can't chdir"),
        ("", "job_state      1:    r", "running"),
    ],
)
def test_grid_engines_states_are_told_apart(answering, letters, details, expected):
    table = f"  17 0.5 other me r 01/02/2026\n   7 0.5 episweep-w me {letters} 01/02/2026"
    answering("qstat", f"job_number: 7\n{details}\n{table}")
    answering("qalter", "Job 7 cannot run at host\nverification: no suitable queues", 1)
    assert str(schedulers.states("sge", ["7"])["7"]) == expected


@pytest.mark.parametrize(
    ("reason", "is_final"),
    [
        ('cannot run in PE "smp" because it only offers 0 slots', True),
        ('cannot run in queue "a" because job requests unknown resource (mem_free)', False),
        ("", False),
    ],
)
def test_grid_engine_verifies_a_worker_job_first(answering, reason, is_final):
    answering("qsub", f"Unable to run job: {reason}\nverification: no suitable queues", 1)
    spec = read_cluster_file(write({"scheduler": "sge"}, "c.yaml"))
    with pytest.raises(episweep.InputError, match="0 slots") if is_final else nullcontext():
        worker_jobs.WorkerJobs(spec, ["A"], Logbook())
    assert "#$ -l h_rt" in Path("qsub.in").read_text()


@pytest.mark.parametrize("name", ["pbs", "sge", "lsf"])
def test_the_script_submits_itself_only_when_the_run_asks(answering, name):
    submit = systems.SCHEDULERS[name].submit[0]
    answering(submit, "78")
    for status in (1, 75):
        spec = {
            "scheduler": name,
            "resubmit": 2,
            "prologue": "set -e",
            "python": ["bash", "-c", f"exit {status}"],
        }
        script = episweep.submit(write(small_study()), write(spec, "c.yaml"), dry_run=True).script
        Path("job.sh").write_text(script)
        assert subprocess.run(["bash", "job.sh"]).returncode == (status == 1)
        assert Path(f"{submit}.in").exists() == (status == 75)
    assert Path(f"{submit}.in").read_text() == script


@pytest.mark.slow
def test_plan_gives_core_hours():
    spec = write({"scheduler": "slurm", "cores": 4, "nodes": 2}, "c.yaml")
    total = episweep.plan(small_study(), cluster=spec).iloc[-1]
    assert total.core_hours == pytest.approx(8 * total.seconds / 3600)


def test_a_job_on_another_cluster_is_followed_there(answering):
    Path("squeue").write_text('#!/bin/bash\n[ "$1 $2" = "-M other" ] && echo "7|PENDING|Priority"')
    Path("squeue").chmod(0o755)
    assert str(schedulers.states("slurm", ["7;other"])["7;other"]) == "PENDING: Priority"


@pytest.mark.parametrize(
    ("reason", "tasks", "left"), [("Priority", 0, 1), ("launch failed requeued held", 9, 0)]
)
def test_jobs_that_are_held_or_not_needed_leave_the_queue(
    answering, monkeypatch, reason, tasks, left
):
    for name in ("_PAUSE", "_LONGEST_PAUSE", "_SURPLUS_SECONDS"):
        monkeypatch.setattr(worker_jobs, name, 0)
    spec = read_cluster_file(write({"scheduler": "slurm", "max_jobs": 2}, "c.yaml"))
    Path("scancel").write_text('#!/bin/bash\necho "$@" >> cancelled')
    Path("scancel").chmod(0o755)
    answering("squeue", "1|PENDING|Priority\n2|PENDING|Priority")
    answering("sbatch", "")
    jobs = worker_jobs.WorkerJobs(spec, ["A"], Logbook())
    for job in "12":
        answering("sbatch", job)
        jobs.tend(9)
    answering("squeue", f"1|PENDING|{reason}\n2|PENDING|{reason}")
    jobs.tend(tasks)
    assert len(Path("cancelled").read_text().split()) == 2 - left


@pytest.mark.parametrize(
    ("walltime", "hours"),
    [("00:30:00", 0.5), ("36:00:00", 36), ("1-00:00:00", 24), ("2-12:00:00", 60)],
)
def test_a_day_of_walltime_has_24_hours(walltime, hours):
    assert seconds(walltime) == hours * 3600
