import html
import inspect
import re
import shlex
import subprocess
import sys
from itertools import takewhile
from pathlib import Path

import pytest
import typer
import yaml

import episweep
from episweep.cli import app
from episweep.flows.clusters.cluster_file import read_cluster_file
from episweep.study.loading import load_model
from tests.support import ROOT, cli

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


@pytest.mark.slow
def test_the_analysts_code_runs():
    names = {}
    exec("\n".join(blocks("docs/analysis.md", "python")), names)
    assert names["mean"] == pytest.approx(names["results"].query(0.2, regions="MD")["mean"][0])
    assert Path("madrid.png").exists()


@pytest.mark.slow
def test_the_page_on_intervals_runs(data):
    study = yaml.safe_load((ROOT / "examples/boarding-school/study.yaml").read_text())
    shown = yaml.safe_load(blocks("docs/intervals.md", "yaml")[0])
    assert shown == {key: study[key] for key in shown}
    episweep.run(ROOT / "examples/boarding-school")
    exec("\n".join(blocks("docs/intervals.md", "python")), {})
    assert Path("draws.nc").exists()


@pytest.mark.slow
def test_the_tutorial_prints_and_draws_what_it_shows():
    subprocess.run([sys.executable, ROOT / "docs/tools/tutorial.py", "."], check=True)
    drawn, kept = (
        sorted(p.name for p in x.glob("*.png")) for x in (Path(), ROOT / "docs/tutorial")
    )
    assert drawn == kept


@pytest.mark.slow
def test_the_cluster_examples_work():
    names = {}
    exec(blocks("docs/hpc.md", "python")[0], names)
    assert list(names["results"]) == ["MD"]
    Path("slurm.yaml").write_text(blocks("docs/hpc.md", "yaml")[0])
    assert read_cluster_file("slurm.yaml").max_jobs == 10


def test_the_citation_names_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == episweep.__version__


def test_the_example_study_and_model_are_valid():
    assert len(episweep.load_study(blocks("docs/study.md", "yaml")[0]).regions) == 3
    Path("model.yaml").write_text(blocks("docs/models.md", "yaml")[0])
    assert load_model("model.yaml").name == "sir-control"


@pytest.mark.slow
def test_the_page_on_strata_runs(data):
    table = episweep.simulate(blocks("docs/strata.md", "yaml")[0])
    assert table.Rt[120] < 1 < table.R0[0]
    assert table["R[old,full]"][120] > 0
    results = episweep.run(ROOT / "examples/germany-ages")
    observed = results["DE"].observed_deaths.isel(date=-1)
    assert float(observed.sum()) == pytest.approx(8_883, abs=20)  # some have no age
    assert results.best().projected[0] == pytest.approx(8_883, rel=0.15)
    later = results.scenarios(start="2020-03-09", values={"t_close": "2020-03-23"})
    assert later.change[1] > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for path, heading in re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (path or page.name)
        titles = (
            re.findall(r"(?m)^#+ (.*)", target.read_text()) if target.is_file() and heading else []
        )
        if not target.exists() or heading not in [
            "",
            *(t.lower().replace(" ", "-") for t in titles),
        ]:
            broken.append((path, heading))
    assert not broken


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_command_in_the_manual_is_understood(page):
    commands = typer.main.get_command(app).commands
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    for words in (shlex.split(line, comments=True) for line in lines):
        if words[:1] == ["episweep"] and not words[1].startswith("-"):
            arguments = takewhile(lambda word: word not in (">", "&"), words[2:])
            commands[words[1]].make_context(words[1], list(arguments))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("mkdocs", reason="needs the extra `docs`: run make docs")
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    subprocess.run(command, cwd=ROOT, check=True)
    return folder


def sections(page):
    """A built page's text under each heading, by the heading's id."""
    _, *parts = re.split(r'<h\d id="([^"]+)"', page.read_text(encoding="utf-8"))
    texts = (html.unescape(re.sub(r"<[^>]*>", "", part)) for part in parts[1::2])
    return dict(zip(parts[::2], texts, strict=True))


@pytest.mark.slow
def test_the_reference_describes_every_public_argument(site):
    shown = sections(site / "api.html")
    assert {f"episweep.{name}" for name in episweep.__all__} <= set(shown)
    assert not any("{options}" in text for text in shown.values())
    for prefix, owner, names in [
        ("episweep", episweep, episweep.__all__),
        ("episweep.plots", episweep.plots, episweep.plots.__all__),
        ("episweep.Results", episweep.Results, dir(episweep.Results)),
    ]:
        for name in names:
            function = getattr(owner, name)
            if inspect.isfunction(function) and not name.startswith("_"):
                arguments = list(inspect.signature(function).parameters)
                if owner is episweep.Results:
                    del arguments[0]
                text = shown[f"{prefix}.{name}"]
                described = re.findall(r"(?m)^\s*\**(\w+)\s+–$", text)
                assert sorted(described) == sorted(arguments), f"{prefix}.{name}"


@pytest.mark.slow
def test_the_reference_shows_every_flag(site):
    shown = sections(site / "commands.html")
    for name, command in typer.main.get_command(app).commands.items():
        offered = (p for p in command.params if not p.hidden)
        flags = {flag for p in offered for flag in p.opts if flag.startswith("--")}
        assert flags <= set(re.findall(r"--[\w-]+", shown[name])), name


@pytest.mark.slow
def test_the_site_loads_nothing_from_other_hosts(site):
    loaded = r"""(?:src=|<link[^>]*href=|url\()["']?(?:https?:)?//[^"')]*"""
    for file in [*site.rglob("*.html"), *site.rglob("*.css")]:
        assert not re.findall(loaded, file.read_text(encoding="utf-8")), file.name


@pytest.mark.slow
def test_the_page_on_planning_prints_what_it_shows():
    page, example = "docs/planning.md", ROOT / "examples/vaccination"
    assert blocks(page, "yaml")[0] in (example / "study.yaml").read_text()
    printed = []
    for line in "".join(blocks(page, "sh")).splitlines():
        words = [ROOT / x if x.startswith("examples/") else x for x in shlex.split(line)]
        printed.append(cli(*words[1:]).stdout)
    assert printed[1:] == blocks(page, "text")
    exec(blocks(page, "python")[0], {})
    assert Path("matters.png").exists()


def test_the_page_on_chance_prints_what_it_shows():
    page = "docs/chance.md"
    assert blocks(page, "yaml")[0] in (ROOT / "examples/outbreak.yaml").read_text()
    for line in blocks(page, "sh")[0].splitlines():
        words = [ROOT / x if x.startswith("examples/") else x for x in shlex.split(line)]
        printed = cli(*words[1:]).stdout
    assert [printed] == blocks(page, "text")
