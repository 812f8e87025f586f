"""Posteriors and backtests that are stopped go on from where they were, to the same bytes."""

import os
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import episweep
from episweep.core import checkpoints, parallel, progress
from episweep.core.checkpoints import Journal, Paused, iterate, run_slice
from tests.studies.likelihoods import LINE, line
from tests.studies.varying import POOL, TOWNS, WALK, epidemic, level
from tests.studies.weekly import date, walking_study, weekly_versions
from tests.support import COMMAND, background, cli, small_study, until, write

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture
def slices(monkeypatch):
    """What each slice of work in this process has given."""
    given, write_down = [], Journal.write

    def noting(journal, key, value):
        given.append(value)
        write_down(journal, key, value)

    monkeypatch.setattr(Journal, "write", noting)
    return given


def finished(slices):
    return sum(not isinstance(given, Paused) for given in slices)


def journal_entries(pattern="*.*"):
    return list(Path("cache/episweep/unfinished").glob(f"*/{pattern}"))


def saved_posteriors(store):
    files = (path for path in Path(store, "analyses/posterior").rglob("*") if path.is_file())
    return {path.relative_to(store): path.read_bytes() for path in files}


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def loky_workers(run):
    children = psutil.Process(run.pid).children()
    return [child for child in children if "LokyProcess" in " ".join(child.cmdline())]


def nested_loops():
    rng = np.random.default_rng(0)

    def inner(total, turn):
        return total + rng.random()

    def outer(totals, turn):
        first = iterate(inner, rng.random(), 3, rng=rng)
        return [*totals, iterate(inner, first, 9, until=lambda total: total > 4, rng=rng)]

    totals = iterate(outer, [], 4, rng=rng)
    totals.append(rng.random())
    return iterate(outer, totals, 2, rng=rng)


def test_loops_that_pause_after_every_turn_give_the_same_result():
    result, pauses = Paused(), 0
    while isinstance(result := run_slice(nested_loops, result, seconds=0), Paused):
        pauses += 1
    assert pauses > 30
    assert result == nested_loops()


@pytest.mark.repeat
def test_a_pooled_posterior_that_is_killed_resumes_to_the_same_bytes(slices, monkeypatch):
    study = write(epidemic({"R": POOL}, regions=TOWNS[:2], fit_until="2024-10-26"))
    episweep.run(study, "whole", posterior=True)
    calls = finished(slices)
    assert not journal_entries()

    with background(*COMMAND, "run", study, "--posterior", stderr=subprocess.PIPE) as run:
        until(lambda: len(journal_entries()) >= calls // 2, "half the calls", pause=0.005)
        run.kill()
        run.wait()
    assert not Path("epidemic.zarr/analyses/posterior").exists()

    slices.clear()
    assert "Resuming the posterior of A, B" in cli("run", study, "--posterior").stderr
    assert 0 < finished(slices) <= calls - calls // 2 + 2  # two may have been half done
    assert saved_posteriors("epidemic.zarr") == saved_posteriors("whole") != {}

    slices.clear()
    monkeypatch.setattr(checkpoints, "SLICE_SECONDS", 0.005)
    episweep.run(study, "sliced", posterior=True)
    assert sum(isinstance(given, Paused) for given in slices) > 3
    assert saved_posteriors("sliced") == saved_posteriors("whole")


def test_smc_in_slices_gives_the_same_bytes(slices, monkeypatch):
    study = line("a", {"a": {"from": 1, "to": 8, "step": 0.5}})
    episweep.run(study, "whole", data=LINE, posterior=True)
    monkeypatch.setattr(checkpoints, "SLICE_SECONDS", 0)
    episweep.run(study, "sliced", data=LINE, posterior=True)
    assert sum(isinstance(given, Paused) for given in slices) > 20
    assert saved_posteriors("sliced") == saved_posteriors("whole") != {}


def test_a_backtest_that_is_killed_leaves_no_process_and_resumes(slices, monkeypatch):
    weekly_versions(weeks=19, peak=14).to_csv("versions.csv", index=False)
    period = ["--from", date(7 * 8 + 4), "--to", date(7 * 16 + 4)]
    command = ["backtest", write(walking_study(behind=21)), "--data", "versions.csv", *period]
    command += ["--method", "posterior", "--output"]
    cli(*command, "whole.csv")
    calls = finished(slices)

    with background(*COMMAND, *command, "resumed.csv", stderr=subprocess.PIPE) as run:
        until(lambda: len(journal_entries()) >= calls // 2, "half the fits", pause=0.005)
        family = psutil.Process(run.pid).children(recursive=True)
        assert loky_workers(run) or parallel.cpu_count() == 1
        run.kill()
        run.communicate(timeout=60)  # nothing holds its output open
        until(lambda: all(map(has_ended, family)), "the workers' end", seconds=60)

    slices.clear()
    monkeypatch.setattr(checkpoints, "SLICE_SECONDS", 0.05)
    assert "Resuming the backtest" in cli(*command, "resumed.csv").stderr
    assert 0 < finished(slices) <= calls - calls // 2 + 2  # two may have been half done
    assert Path("resumed.csv").read_bytes() == Path("whole.csv").read_bytes()
    assert not journal_entries()


def test_a_backtest_by_day_resumes_but_not_for_other_data(monkeypatch, caplog):
    def backtest(study):
        return episweep.backtest(study, "2020-03-20", "2020-03-24", methods="raw", days=3)

    class Stopped(BaseException):
        pass

    def write_and_stop(journal, key, value):
        write_down(journal, key, value)
        raise Stopped

    study = small_study()
    other = small_study(data={"simulate": study["data"]["simulate"] | {"seed": 2}})
    whole, whole_of_other = backtest(study), backtest(other)
    write_down = Journal.write
    monkeypatch.setattr(checkpoints, "SLICE_SECONDS", 0)
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "write", write_and_stop)
        with pytest.raises(Stopped):
            backtest(study)

    caplog.set_level("INFO", "episweep")
    pd.testing.assert_frame_equal(backtest(other), whole_of_other, check_exact=True)
    assert "Resuming" not in caplog.text
    pd.testing.assert_frame_equal(backtest(study), whole, check_exact=True)
    assert "Resuming" in caplog.text


def test_a_damaged_entry_is_computed_again():
    journal = Journal.open("a test", [])
    journal.write("a.b", [1, 2, 3])
    assert journal.read("a.b") == [1, 2, 3]
    (entry,) = journal_entries()
    entry.write_bytes(entry.read_bytes()[:-1])
    assert journal.read("a.b") == Paused()


def test_half_a_call_counts_as_progress(monkeypatch):
    """A submitted job queues a successor only if it has computed something."""
    store = episweep.run(line("a", {"a": {"from": 1, "to": 8, "step": 0.5}}), data=LINE)
    computed = []
    monkeypatch.setattr(checkpoints, "SLICE_SECONDS", 0)
    with progress.listening(lambda told: computed.append((told.done, told.computed))):
        store.posterior()
    assert computed[0] == (0, 1)


@pytest.mark.repeat
def test_the_run_goes_on_when_a_worker_is_killed():
    if parallel.cpu_count() == 1:
        pytest.skip("needs two cores")
    walk = {"walk": 1, "first": "normal(20, 2)", "sd": 1}
    table = pd.DataFrame(
        {"region": [*"AAABBB"], "day": [1, 2, 3] * 2, "y": [19, 21, 22, 20, 18, 17]}
    )
    table.to_csv("levels.csv", index=False)
    study = write(level(walk, "AB", horizon=3))
    episweep.run(study, "whole", data="levels.csv", posterior=True)
    flags = ["--data", "levels.csv", "--posterior"]
    with background(*COMMAND, "run", study, *flags, stderr=subprocess.PIPE) as run:
        until(journal_entries, "some work", pause=0.005)
        loky_workers(run)[0].kill()
        message = run.communicate(timeout=200)[1]
    assert run.returncode == 0, message
    assert "A worker has died" in message
    assert "Traceback" not in message
    assert saved_posteriors("level.zarr") == saved_posteriors("whole")


def test_a_call_that_ends_every_worker_is_given_up():
    if parallel.cpu_count() == 1:
        pytest.skip("needs two cores")
    with pytest.raises(episweep.EpisweepError, match="ended every worker"):
        list(parallel.map_in_order(os._exit, [(1,)], processes=True))


def test_too_many_unknowns_are_refused_before_the_sweep():
    daily_walk = WALK | {"walk": 1}
    towns = [{"code": f"T{number}", "population": 10**6} for number in range(60)]
    shared = {"distribution": "lognormal(log(100), 0.5)", "shared": True}
    study = epidemic({"R": daily_walk, "I0": shared}, regions=towns)
    with pytest.raises(episweep.InputError, match="the limit is 3,000"):
        episweep.run(study, posterior=True)
    assert not Path("epidemic.zarr").exists()
