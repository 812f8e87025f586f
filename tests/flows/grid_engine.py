"""Debian's Grid Engine, which `make test-all` unpacks and does not install.

Its daemons listen on every interface, so they get a network of their own that has only loopback.
"""

import os
import re
import socket
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.support import ROOT, background, until

PACKAGES = ROOT / "build" / "gridengine"
_PROGRAMS, _SHARE = PACKAGES / "usr/lib/gridengine", PACKAGES / "usr/share/gridengine"
# The daemons look for their plug-ins in /usr/lib. Only this namespace sees them there.
_NAMESPACE = """
ip link set lo up && mount -t overlay overlay -o "lowerdir=$0/usr/lib:/usr/lib" /usr/lib || exit
echo ready; exec sleep infinity
"""
_PARALLEL_ENVIRONMENT = {
    "pe_name": "smp",
    "slots": 8,
    "allocation_rule": "$pe_slots",
    "urgency_slots": "min",
    "job_is_first_task": "TRUE",
    **dict.fromkeys(("control_slaves", "accounting_summary"), "FALSE"),
    **dict.fromkeys(("user_lists", "xuser_lists", "qsort_args"), "NONE"),
    **dict.fromkeys(("start_proc_args", "stop_proc_args"), "NONE"),
}


def with_settings(text, **settings):
    """Grid Engine's files have a name and a value on each line."""
    for name, value in settings.items():
        text, found = re.subn(rf"(?m)^{name}\s.*", f"{name} {value}", text)
        assert found, name
    return text


class GridEngine:
    def __init__(self, folder, namespace):
        self.folder = folder
        libraries = [_PROGRAMS, *PACKAGES.glob("usr/lib/*-linux-gnu")]
        self.inside = ["nsenter", "--net", "--mount", f"--target={namespace}", "--wd=.", "env"]
        self.inside += [f"SGE_ROOT={folder}", "SGE_CELL=default", "SGE_ND=1"]
        self.inside += ["SGE_QMASTER_PORT=6444", "SGE_EXECD_PORT=6445"]
        self.inside += [f"PATH={_PROGRAMS}:{os.environ['PATH']}"]
        self.inside += [f"LD_LIBRARY_PATH={':'.join(map(str, libraries))}"]

    def __call__(self, *command, check=True):
        words = [*self.inside, *map(str, command)]
        done = subprocess.run(words, capture_output=True, text=True, timeout=240)
        assert not (check and done.returncode), done.stdout + done.stderr
        return done

    def configure(self, flag, text):
        (self.folder / "change").write_text(text)
        self("qconf", flag, self.folder / "change")

    def lay_out(self):
        common, spool = self.folder / "default/common", self.folder / "spool"
        for folder in (common, spool / "db", spool / "qmaster", spool / "execd"):
            folder.mkdir(parents=True)
        (common / "act_qmaster").write_text("localhost\n")
        (common / "host_aliases").write_text(f"localhost {socket.gethostname()}\n")
        (common / "bootstrap").write_text(
            with_settings(
                (_SHARE / "default-bootstrap").read_text(),
                admin_user="none",
                spooling_params=spool / "db",
                qmaster_spool_dir=spool / "qmaster",
                binary_path=_PROGRAMS,
            )
        )
        (self.folder / "global").write_text(
            with_settings(
                (_SHARE / "default-configuration").read_text(),
                execd_spool_dir=spool / "execd",
                mailer="/bin/true",
                login_shells="none",  # their profile would take its programs off the PATH
                load_report_time="00:00:02",
                min_uid=0,
                min_gid=0,
            )
        )
        self("spoolinit", "berkeleydb", "libspoolb", spool / "db", "init")
        self("spooldefaults.bin", "configuration", self.folder / "global")
        self("spooldefaults.bin", "complexes", _SHARE / "util/resources/centry")
        self("spooldefaults.bin", "usersets", _SHARE / "util/resources/usersets")
        self("spooldefaults.bin", "managers", "root")

    def add_queue(self):
        self.configure("-Ap", "".join(f"{k} {v}\n" for k, v in _PARALLEL_ENVIRONMENT.items()))
        queue = {"qname": "all.q", "hostlist": "localhost", "slots": 4, "pe_list": "smp"}
        queue |= {"load_thresholds": "NONE", "shell": "/bin/sh", "h_rt": "24:00:00"}
        self.configure("-Aq", with_settings(self("qconf", "-sq").stdout, **queue))
        scheduler = self("qconf", "-ssconf").stdout
        self.configure("-Msconf", with_settings(scheduler, schedule_interval="0:0:1"))

    def jobs(self):
        """Each one's state, by its id."""
        rows = (line.split() for line in self("qstat").stdout.splitlines()[2:])
        return {row[0]: row[4] for row in rows}


@contextmanager
def running(folder: Path):
    command = ("unshare", "--net", "--mount", "bash", "-c", _NAMESPACE, PACKAGES)
    with ExitStack() as stack:
        namespace = stack.enter_context(background(*command, stdout=subprocess.PIPE))
        assert namespace.stdout.readline() == "ready\n"
        engine, quiet = GridEngine(folder, namespace.pid), {"stdout": subprocess.DEVNULL}
        engine.lay_out()
        stack.enter_context(background(*engine.inside, "sge_qmaster", **quiet))
        until(lambda: not engine("qconf", "-sh", check=False).returncode, "Grid Engine", 60, 0.3)
        engine("qconf", "-as", "localhost")
        stack.enter_context(background(*engine.inside, "sge_execd", **quiet))
        engine.add_queue()
        until(lambda: "lx-" in engine("qhost").stdout, "its node", 60, 0.3)
        yield engine
