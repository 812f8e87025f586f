"""What was written for a released version keeps working. See fixtures/README.md."""

import json

import pytest
import typer
from pydantic import create_model

from episweep.study.base import Schema
from tests import interface
from tests.interface import breaks

# Each has its upgrade step in CHANGELOG.md.
ON_PURPOSE = {
    "study.model.solver: the default of step was 1.0, not None",
    "study.solver: the default of step was 1.0, not None",
}


@pytest.mark.slow
@pytest.mark.parametrize("section", ["python", "commands", "files", "flows"])
def test_the_released_interface_is_kept(section):
    snapshots = sorted(interface.FIXTURES.glob("interface-*.json"))
    assert snapshots
    for path in snapshots:
        released = json.loads(path.read_text())[section]
        current = interface.flows(released) if section == "flows" else getattr(interface, section)()
        found = [each for each in breaks(released, current) if each not in ON_PURPOSE]
        assert not found, "\n".join([f"Against {path.name}:", *found])


@pytest.mark.parametrize(
    ("function", "complaint"),
    [
        (lambda a, b=1, c=2, d=3, *, new=0, e=4: None, None),
        (lambda a=0, b=1, c=2, *, e=4: None, None),
        (lambda a, b=1, *, e=4: None, "positional c is gone"),
        (lambda a, b=1, c=2, *, renamed=4: None, "keyword e is gone"),
        (lambda a, c=2, b=1, *, e=4: None, "the order was"),
        (lambda a, new=0, b=1, c=2, *, e=4: None, "the order was"),
        (lambda a, b=1, *, c=2, e=4: None, "positional c is gone"),
        (lambda a, /, b=1, c=2, *, e=4: None, "positional a is gone"),
        (lambda a, b=9, c=2, *, e=4: None, "the default of b was 1"),
        (lambda a, b, c=2, *, e=4: None, "the default of b was 1"),
        (lambda a, b=1, c=2, *, e=4, new: None, "new is new and required"),
    ],
)
def test_only_an_optional_addition_to_a_function_passes(function, complaint):
    released = {"f": interface.signature(lambda a, b=1, c=2, *, e=4: None)}
    found = breaks(released, {"f": interface.signature(function), "g": {}})
    assert complaint in found[0] if complaint else not found


def test_a_lost_function_and_swapped_keywords_are_noticed():
    released = {"f": interface.signature(lambda *, a=1, b=2: None)}
    assert breaks(released, {}) == ["f is gone"]
    assert "the order was" in breaks(released, {"f": interface.signature(lambda *, b=2, a=1: 0)})[0]


def test_a_renamed_flag_is_noticed_and_a_second_spelling_is_not():
    def described(*flags):
        app = typer.Typer(add_completion=False)

        @app.command()
        def best(top: int = typer.Option(1, *flags)): ...

        return {"best": interface.command_line(typer.main.get_command(app))}

    assert not breaks(described("--top"), described("--first", "--top"))
    assert breaks(described("--top"), described("--first")) == ["best: named --top VALUE is gone"]


def test_a_renamed_key_deep_in_a_file_is_noticed():
    def described(**fields):
        inner = create_model("Inner", __base__=Schema, **fields)
        outer = create_model("Outer", __base__=Schema, items=(list[inner] | None, None))
        return interface.file_keys("file", outer)

    released = described(step=(int, 1))
    assert not breaks(released, described(new=(int, 0), step=(int, 1)))
    assert breaks(released, described(stride=(int, 1))) == ["file.items: named step is gone"]
