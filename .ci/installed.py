"""Run the README's commands and the manual's Python with the installed wheel, on simulated data.

`.ci/run` calls this with the Python of a new environment that has the wheel and no extras.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import episweep

ROOT = Path(__file__).resolve().parent.parent


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)


def readme_commands():
    """The study of real data gives way to its simulated twin, so that nothing is downloaded."""
    for line in "".join(blocks("README.md", "sh")).splitlines():
        if line.startswith("episweep "):
            yield shlex.split(line.replace("spain-2020", "demo"), comments=True)[1:]


def write_inputs():
    Path("study.yaml").write_text(blocks("README.md", "yaml")[0], "utf-8")
    study = episweep.load_study("study.yaml").to_dict()
    curve = episweep.simulate(study, {"R0": 1.8, "I0": 30, "reported": 0.2}, days=60).iloc[1:]
    counts = curve.cases.round().astype(int)
    curve.assign(total_cases=counts)[["date", "total_cases"]].to_csv("cases.csv", index=False)


def main():
    if Path(episweep.__file__).resolve().parent == ROOT / "episweep":
        sys.exit("This is the source tree's episweep, and not the wheel's.")
    os.environ["PREFECT_SERVER_ANALYTICS_ENABLED"] = "false"
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        write_inputs()
        for arguments in readme_commands():
            print("episweep", *arguments, flush=True)
            command = [sys.executable, "-m", "episweep", *arguments]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        os.chdir(tempfile.mkdtemp(dir=folder))
        exec("\n".join(blocks("docs/analysis.md", "python")), {})
        exec(blocks("docs/hpc.md", "python")[0], {})
        os.chdir(ROOT)


if __name__ == "__main__":
    main()
