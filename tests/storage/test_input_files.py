"""No output replaces a file that its command or its study reads."""

import hashlib
import os
from pathlib import Path

import pytest

import episweep
from tests.studies.likelihoods import likelihood
from tests.support import cli, counting_study, march, write

REFUSAL = "is one of the files that this command or its study reads"


@pytest.fixture
def study():
    """It reads data, populations and an input."""
    Path("project").mkdir()
    march(deaths=range(10, 310, 10)).to_csv("project/deaths.csv", index=False)
    march(factor=[1.0] * 45).to_csv("project/factor.csv", index=False)
    Path("project/people.csv").write_text("region,population\nA,100000\n")
    study = counting_study(
        "rate * factor",
        data="deaths.csv",
        populations="people.csv",
        inputs={"factor": "factor.csv"},
        regions=[{"code": "A"}],
        loss=likelihood(deaths={"distribution": "poisson", "values": "new"}),
    )
    study["model"]["inputs"] = {"factor": ["t"]}
    return write(study, "project/study.yaml")


def refuses(path, *command):
    before = Path(path).read_bytes()
    assert REFUSAL in cli(*command, path, expect=2).stderr
    assert Path(path).read_bytes() == before


@pytest.mark.parametrize("name", ["deaths", "people", "factor"])
def test_every_command_spares_every_file_of_the_study(study, name):
    path = f"project/{name}.csv"
    refuses(path, "forecast", study, "--output")
    refuses(path, "backtest", study, "--from", "2021-03-20", "--to", "2021-03-21", "--output")
    refuses(path, "run", study, "--forecast")
    episweep.run(study, "project/store")
    refuses(path, "points", "project/store", "--epsilon", "5%", "--output")

    os.rename("project", "moved")
    refuses(f"moved/{name}.csv", "points", "moved/store", "--epsilon", "5%", "--output")
    os.rename("moved", "project")
    Path(path).write_text("next week's edition")
    refuses(path, "points", "project/store", "--epsilon", "5%", "--output")


def test_files_that_flags_name_are_spared(study):
    for name in ("other.csv", "other.html", "other.nc"):
        march(deaths=range(20, 320, 10)).to_csv(name, index=False)
    Path("models").mkdir()
    Path("models/theirs.csv").touch()
    backtest = ["backtest", study, "--from", "2021-03-20", "--to", "2021-03-21"]
    refuses("other.csv", "forecast", study, "--data", "other.csv", "--output")
    refuses("other.html", "run", study, "--data", "other.html", "--report")
    refuses("other.csv", *backtest, "--truth", "other.csv", "--output")
    refuses("models/theirs.csv", *backtest, "--compare", "models", "--output")
    episweep.run(study, "store", data="other.nc")
    refuses("other.nc", "posterior", "store", "--output")
    refuses("other.nc", "scenarios", "store", "--multiply", "rate=2", "--output")
    refuses("other.html", "report", "store", "--data", "other.html", "--output")


def test_a_file_is_known_under_any_name(study, monkeypatch):
    os.rename("project/deaths.csv", "real.csv")
    os.symlink("../real.csv", "project/deaths.csv")
    refuses("real.csv", "forecast", study, "--output")

    monkeypatch.setenv("EPISWEEP_DATA_DIR", ".")
    pinned = {"sha256": hashlib.sha256(Path("real.csv").read_bytes()).hexdigest()}
    refuses("real.csv", "forecast", write(counting_study(data=pinned)), "--output")


def test_an_earlier_output_is_replaced(study):
    episweep.run(study, "store")
    Path("project/points.csv").write_text("earlier")
    cli("points", "store", "--epsilon", "5%", "--output", "project/points.csv")
    assert Path("project/points.csv").read_text().startswith("region")
