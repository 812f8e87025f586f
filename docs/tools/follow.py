"""Follow a page of the manual as a reader would, and check that it prints what it shows.

    python docs/tools/follow.py     # follows the tutorial, and redraws its pictures

A block that starts with a comment such as `# study.yaml` is saved under that name. Python blocks
and `episweep` commands run in order, unless their block starts with `# Needs`. A `text` block
right after one holds what it prints.
"""

import contextlib
import io
import math
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
# Another processor rounds otherwise, and so takes a sampler to other draws.
SAMPLING_ERROR = 0.15


def in_new_process(*arguments):
    command = [sys.executable, "-m", "episweep", *arguments]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True)


def follow(page, run_command=in_new_process):
    """Run the page in the current folder, and return the names that its Python has defined."""
    shutil.copytree(ROOT / "examples", "examples")
    blocks = re.findall(r"(?ms)^```(\w+)\n(.*?)^```$", (ROOT / page).read_text(encoding="utf-8"))
    names = {}
    printed = None
    for language, text in blocks:
        if language == "text" and printed is not None:
            assert is_shown(text, printed), f"{page} shows\n{text}\nbut it prints\n{printed}"
        printed = None
        if text.startswith("# Needs"):
            continue
        if file := re.match(r"# (\S+\.yaml)\n", text):
            Path(file[1]).write_text(text, encoding="utf-8")
        elif language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(text, names)
            printed = output.getvalue()
        elif language == "sh":
            for arguments in commands_in(text):
                printed = run_command(*arguments).stdout
    return names


def commands_in(script):
    """Return the arguments of each `episweep` command."""
    lines = script.replace("\\\n", " ").splitlines()
    commands = [shlex.split(line.removesuffix("&"), comments=True) for line in lines]
    return [words[1:] for words in commands if words[:1] == ["episweep"]]


def is_shown(shown, printed):
    """A posterior's table is shown with some of its rows and columns, and any other whole."""
    if "q0.025" not in shown:
        return shown.split() == printed.split()
    rows = [line.split() for line in printed.splitlines()]
    return all(any(is_part_of(line.split(), row) for row in rows) for line in shown.splitlines())


def is_part_of(words, row):
    remaining = iter(row)
    return all(any(is_alike(word, other) for other in remaining) for word in words)


def is_alike(first, second):
    try:
        numbers = [float(word.replace(",", "")) for word in (first, second)]
    except ValueError:
        return first == second
    return math.isclose(*numbers, rel_tol=SAMPLING_ERROR)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        follow("docs/tutorial.md")
        for picture in Path().glob("*.png"):
            shutil.copy(picture, ROOT / "docs/tutorial")
