import re
from pathlib import Path

import pytest

import episweep
from episweep.study.loading import load_model
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


def test_the_analysts_code_runs():
    names = {}
    exec("\n".join(blocks("docs/analysis.md", "python")), names)
    assert names["mean"] == pytest.approx(names["results"].query(0.2, regions="MD")["mean"][0])
    assert Path("madrid.png").exists()


def test_the_example_study_and_model_are_valid():
    assert len(episweep.load_study(blocks("docs/study.md", "yaml")[0]).regions) == 3
    Path("model.yaml").write_text(blocks("docs/models.md", "yaml")[0])
    assert load_model("model.yaml").name == "sir-control"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for path, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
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
