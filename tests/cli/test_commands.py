import inspect
import json
import os
import pty
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

import episweep
from episweep.cli.options import Format
from episweep.cli.output import show
from tests.support import (
    COMMAND,
    PACED,
    ROOT,
    cli,
    cli_process,
    cli_rows,
    slow_study,
    small_study,
    write,
)

FITS = "region,error,t_I,t_total,R0,I0,alpha,tau,t_alpha,projected,on_edge"


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return episweep.run(small_study(), tmp_path_factory.mktemp("store") / "s.zarr").location


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "header"),
    [
        ("best --regions A,B", FITS),
        ("refine --starts 1 --regions A", FITS),
        ("query --epsilon 0.3 0.2", "region,epsilon,count,min,max,mean"),
        (
            "query --epsilon 1% --quantiles 0.5 --where R0<5",
            "region,epsilon,count,min,max,mean,q0.5,threshold",
        ),
        ("aggregate --epsilon 0.3", "region,epsilon,min,max,mean,fallback"),
        ("curve --steps 3", "region,epsilon,count,min,max,mean"),
        ("points --epsilon 0.1", FITS.removesuffix(",on_edge")),
        ("profile --parameters R0,tau", "region,R0,tau,error,count,share"),
        ("identify", "region,parameter,best,low,high,verdict,edge,trades_off_with"),
        ("bands --name I", "region,day,date,best,min,q0.05,q0.5,q0.95,max,mean,sample,accepted"),
        ("joint --shared R0,t_I", f"{FITS},joint_error,own_error"),
        ("drift", FITS.replace("region", "region,fit_until")),
        ("status --verify", "region,state,points,shards,done,damaged,invalid,detail"),
    ],
)
def test_columns(store, command, header):
    name, *rest = command.split()
    assert ",".join(cli_rows(name, store, *rest)[0]) == header


def test_ranges_and_lists_in_scenarios(store):
    rows = cli_rows(
        "scenarios",
        store,
        "--multiply",
        "alpha=1..3",
        "--set",
        "R0=min(R0,3),1",
        "--delays",
        "0,7",
        "--regions",
        "A",
    )
    assert len(rows) == 1 + 3 * 2 * 2
    assert rows[2]["scenario"] == "R0 = min(R0,3), alpha × 1, +7 d"


def test_json_is_strict_and_warnings_stay_off_it(store):
    done = cli("query", store, "--epsilon", "1e-9,inf", "--format", "json")
    rows = json.loads(done.stdout, parse_constant=pytest.fail)
    assert (rows[0]["count"], rows[0]["mean"], rows[1]["count"]) == (0, None, 720)
    assert "simulated" in done.stderr


@pytest.mark.slow
def test_from_init_to_a_result():
    Path("deaths.csv").write_text(
        "fecha;fallecidos\n" + "".join(f"{d}/03/2020;{round(1.25**d)}\n" for d in range(1, 31))
    )
    assert cli_rows("data", "deaths.csv")[-1] == {
        "region": "all",
        "date": "2020-03-30",
        "series": "deaths",
        "value": "808",
    }
    cli("init", "mine", "--data", "deaths.csv")
    assert "exists already" in cli("init", "mine", expect=2).stderr
    planned = cli_rows("plan", "mine/study.yaml")[-1]
    done = cli("run", "mine/study.yaml")
    assert "pool" in done.stdout
    assert "episweep query mine.zarr" in done.stderr
    stored = sum(path.stat().st_size for path in Path("mine.zarr").rglob("*") if path.is_file())
    assert int(planned["disk_bytes"]) == pytest.approx(stored, rel=0.05)


def test_init_copies_a_study_with_its_comments():
    cli("init", "mine", "--from", "spain-2020")
    assert "# day 0" in Path("mine/study.yaml").read_text()
    assert episweep.load_study("mine") == episweep.load_study("spain-2020")


def test_simulate():
    rows = cli_rows(
        "simulate",
        "demo",
        "--regions",
        "MD",
        "--days",
        2,
        "--set",
        "t_I=5",
        "t_total=11",
        "R0=4",
        "I0=10",
        "alpha=1",
        "tau=0.5",
    )
    assert ",".join(rows[0]) == "region,day,date,S,E,I,R,deaths"
    assert (rows[1]["date"], float(rows[1]["deaths"])) == ("2020-03-08", 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run spian-2020", "Did you mean 'spain-2020'"),
        ("run demo --regions XX", "no region 'XX'"),
        ("run demo --data absent.csv", "Cannot read the data file"),
        ("run demo --workers 0", "Use 1 or more"),
        ("run demo --store /dev/null/y.zarr", "Choose another --store"),
        ("run demo --report study.yaml", "End the name in .html"),
        ("simulate demo", "--set R0=5.5"),
        ("best absent.zarr", "does not exist"),
        ("query STORE --epsilon -1", "not a threshold"),
        ("query STORE --where R9<1", "Did you mean 'R'"),
        ("query STORE --where R0.real", "not allowed"),
        ("query STORE --quantiles 95", "Write 0.95"),
        ("query STORE --outcome peek", "no outcome 'peek'"),
        ("joint STORE --shared t_total", "not swept"),
        ("forecast demo --method best", "Unknown method"),
    ],
)
def test_a_mistake_exits_2_with_a_remedy_and_writes_nothing(store, command, message):
    done = cli(*(store if word == "STORE" else word for word in command.split()), expect=2)
    assert message in done.stderr
    assert not done.stdout
    assert not os.listdir()


def test_text_stays_text_in_a_spreadsheet():
    codes = ["=1+1", "+a", "-b", "@c"]
    Path("t.csv").write_text(
        "region,date,deaths\n"
        + "".join(f"{code},2020-03-0{d},{d}\n" for code in codes for d in (1, 2))
    )
    assert {row["region"] for row in cli_rows("data", "t.csv")} == {f"'{code}" for code in codes}


@pytest.mark.slow
def test_a_terminal_gets_a_bar_with_the_time_left():
    ours, theirs = pty.openpty()
    environment = os.environ | PACED | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(
        [*COMMAND, "run", write(slow_study(pause=0.01))], stderr=theirs, env=environment
    ) as run:
        os.close(theirs)
        screen = b""
        with suppress(OSError):
            while piece := os.read(ours, 4096):
                screen += piece
    assert run.returncode == 0
    assert all(word in screen for word in (b"Sweeping", b"%", b"0:00:0", b"left"))


def test_help_imports_nothing_heavy():
    code = "import sys, episweep.cli; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"numpy", "pandas", "llvmlite", "dask", "prefect"} & set(loaded)


@pytest.mark.slow
def test_small_jobs_import_only_what_they_need():
    study = write(small_study(shard_points=None))
    code = "import atexit, sys, episweep.cli\n"
    code += "atexit.register(lambda: print(*sys.modules)); episweep.cli.main()"
    for command in (["run", study], ["best", "small.zarr"], ["query", "small.zarr"]):
        done = subprocess.run(
            [sys.executable, "-c", code, *command], capture_output=True, text=True, check=True
        )
        assert "ALL" in done.stdout
        assert not {"pandas", "dask", "xarray", "prefect"} & set(done.stdout.split()), command


def test_the_public_api_is_there_and_documented():
    for name in set(episweep.__all__) - {"__version__"}:
        assert inspect.getdoc(getattr(episweep, name))
    assert set(episweep._HOMES) <= set(episweep.__all__)


@pytest.mark.slow
def test_the_wheel_holds_all_that_a_run_needs(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), "site", "zip")
    files = [
        p.relative_to(ROOT)
        for p in (ROOT / "episweep").rglob("*")
        if p.is_file() and p.suffix != ".pyc"
    ]
    assert [path for path in files if not ("site" / path).exists()] == []
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = cli_process("run", "demo", "--regions", "MD", "--report", "demo.html", env=environment)
    assert "Known / recovered" in done.stdout
    assert done.stderr.endswith("demo.html\n")


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_redirected_output_is_utf8_in_any_locale(encoding):
    Path("t.csv").write_text("region,date,deaths\n東京,2020-03-01,1\n東京,2020-03-02,4", "utf-8")
    options = {"env": os.environ | {"PYTHONIOENCODING": encoding}, "encoding": "utf-8"}
    assert (
        "東京,2020-03-02,deaths,4"
        in cli_process("data", "t.csv", "--format", "csv", **options).stdout
    )


def test_a_wide_table_is_split_to_fit_a_terminal_only(store, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "50")
    best = episweep.best(store)
    show(best, Format.table)
    whole = capsys.readouterr().out
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    show(best, Format.table)
    lines = capsys.readouterr().out.splitlines()
    assert max(map(len, lines)) <= 50 < len(whole.splitlines()[0])
    assert set(" ".join(lines).split()) == set(whole.split())
    assert sum(line.startswith("region") for line in lines) > 1
