"""Under .ci/run, a test may skip only because no folder of real data was named."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

TESTS = """
import pytest

def test_data(data):
    assert data.is_dir()

def test_tool():
    pytest.importorskip("a_package_that_is_missing")
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strict", "folder", "summary"),
    [
        ("", "", "3 skipped"),
        ("1", "", "1 failed, 1 skipped, 1 error"),
        ("1", "whole", "1 failed, 1 passed, 1 error"),
        ("1", "misspelt", "1 failed, 2 errors"),
    ],
)
def test_what_may_skip(strict, folder, summary):
    Path("test_some.py").write_text(TESTS)
    Path("test_module.py").write_text("import pytest\npytest.skip('no', allow_module_level=True)")
    Path("whole").mkdir()
    Path("whole/isciii-2020-04-04.csv").touch()
    options = ["-p", "tests.conftest", "-q", "-rs", "--continue-on-collection-errors"]
    options += ["--basetemp", "scratch"]  # or it would tidy up after earlier test runs, for minutes
    settings = {"EPISWEEP_TEST_ALL": strict, "EPISWEEP_DATA_DIR": folder, "PYTHONPATH": str(ROOT)}
    printed = subprocess.run(
        [sys.executable, "-m", "pytest", *options],
        env=os.environ | settings | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    ).stdout
    assert printed.splitlines()[-1].startswith(f"{summary} in "), printed
    assert ("set EPISWEEP_DATA_DIR" in printed) == (not folder)
