"""Answers that look plausible and are wrong must not be given in silence."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import episweep
from episweep.storage.reader import Reader
from tests.support import (
    ROOT,
    chunks,
    cli,
    cli_process,
    counting_study,
    march,
    sir_study,
    small_study,
    write,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "loss", [{"name": "poisson"}, {"name": "negative-binomial", "dispersion": 5}]
)
def test_a_falling_observable_is_no_mean(loss, caplog):
    study = sir_study({"cases": "I"}, loss=loss | {"values": "daily"})
    study["regions"][0]["population"] = 1000
    counts = [2, 5, 11, 24, 41, 52, 38, 19, 6, 1, *[0] * 10]
    results = episweep.run(study, data=march(new_cases=counts))
    assert re.search(r"\d+ % of the points are invalid.*cases falls between two", caplog.text)
    for fit in (results.best(), results.refine(starts=2)):
        assert fit.error[0] > 1
        path = episweep.simulate(study, fit[["R0", "t_I"]].iloc[0].to_dict(), days=20)
        assert path.I[1:].diff().min() > -1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"constraints": ["rate < 3"]}, "the constraint `rate < 3` does not hold"),
        ({"rate": "3 - rate"}, "D turns negative or diverges"),
        ({"rate": "max(0, 3 - rate)", "loss": "weighted-relative"}, "deaths is still 0"),
    ],
)
def test_the_failed_check_is_named(changes, reason, caplog):
    episweep.run(counting_study(**changes), data=march(total_deaths=range(1, 9)))
    assert reason in caplog.text


@pytest.mark.slow
def test_a_long_step_is_found_and_the_step_named_does(caplog):
    exact = sir_study({"cases": "R"}, solver={"method": "rk4", "step": 0.02}, loss="logarithmic")
    exact["parameters"]["t_I"] = 2
    table = march(
        total_cases=episweep.simulate(exact, {"R0": 3}, days=10).cases[1:].round().tolist()
    )
    results = episweep.run(exact | {"solver": {"method": "euler", "step": 1}}, data=table)
    found = re.search(
        r"depends on the solver's step.*R0 = 3 for.*`solver: (.*?)` would do", caplog.text
    )
    assert found
    assert found[1] in cli("best", "sir.zarr").stderr
    assert found[1] in episweep.write_report(results, "r.html").read_text()

    caplog.clear()
    assert (
        episweep.run(exact | {"solver": yaml.safe_load(found[1])}, "fine", data=table).best().R0[0]
        == 3
    )
    assert "step" not in caplog.text

    table.to_csv("t.csv", index=False)
    declared = exact | {"solver": {"method": "euler", "discrete": True}, "data": "t.csv"}
    said = cli("run", write(declared), "--store", "declared").stderr
    assert said.count("to be the model") == 1
    assert "Warning" not in said


def nation(total=30, people=350_000):
    rates = {
        "North": (10, 100_000),
        "South": (20, 200_000),
        "Isle": (0, 50_000),
        "Land": (total, people),
    }
    return pd.concat(
        march(total_deaths=np.arange(1, 21) * rate).assign(region=code, population=size)
        for code, (rate, size) in rates.items()
    )


STATES = counting_study(
    parameters={"rate": list(range(5, 41))}, regions="from-data", epsilons=[0.5]
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "regions", "total"),
    [
        (nation(), None, 1200),
        (nation(), "North,Land", 400),
        (nation(total=33), None, 1200),  # it holds deaths that no region has
        (nation(people=900_000), None, 1200),
        (nation(people=40_000), None, 2400),  # too few people to be the total
    ],
)
def test_a_total_is_not_added_to_its_parts(table, regions, total, caplog):
    results = episweep.run(STATES, data=table, regions=regions)
    assert results.aggregate().set_index("region")["mean"]["sum"] == total
    assert ("Land" in set(results.joint("rate").region)) == (total == 2400)
    assert ("Land is the total" in caplog.text) == (total != 2400)


def test_a_study_can_deny_that_a_region_is_the_total():
    study = STATES | {"regions": [{"code": "Land", "whole": False}], "regions_from_data": True}
    assert episweep.run(study, data=nation()).aggregate()["mean"].iloc[-1] == 2400


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    study = sir_study({"cases": "N - S", "share": "I / N"}, fit_until="2021-03-20")
    study["data"] = {"simulate": {"truth": {"R0": 2.2, "t_I": 3}}}
    study["regions"] = [{"code": code, "population": 10**5} for code in "AB"]
    return episweep.run(study, tmp_path_factory.mktemp("two"))


@pytest.mark.parametrize("name", ["top_day", "top", "r", "R0", "error", "share", "projected", "I"])
def test_only_people_on_one_day_are_added(two, name, caplog):
    means = two.aggregate("10%", outcome=name)["mean"]
    if name in ("projected", "I"):
        assert means[2] == means[0] + means[1] > 0
    else:
        assert means.isna().tolist() == [False, False, True]
        assert "cannot be added" in caplog.text


@pytest.mark.parametrize(
    "test", ["{} <= 2.2", "{} >= 2.3", "{} == 2.2", "1.3 < {} < 2.2", "2 * {} > 4.4"]
)
def test_an_outcome_is_compared_in_its_stored_precision(two, test):
    counts = [two.query("100%", where=test.format(name))["count"][0] for name in ("r", "R0")]
    assert counts[0] == counts[1] > 0


@pytest.mark.slow
def test_scenarios_say_when_nothing_is_accepted(caplog):
    results = episweep.run(small_study(), regions="A")
    table = results.scenarios(multiply={"alpha": 0.5}, epsilon=1e-9)
    assert "A: no point is accepted" in caplog.text
    assert table.deaths_min.isna().all()
    assert set(table.accepted) == {0}


@pytest.mark.slow
def test_a_kept_analysis_goes_with_what_it_came_from(caplog):
    results = episweep.run(small_study(), regions="A")
    results.refine(starts=1)
    results.drift()
    before = Reader(results)
    episweep.run(small_study(bounds={"R0": [1, 9]}), regions="A")
    page = episweep.write_report(results, "r.html").read_text()
    assert ("Refined optima" in page, "Drift as" in page) == (False, True)
    with pytest.raises(episweep.InputError, match="no refined fit"):
        results.scenarios(multiply={"alpha": 2}, refined=True)

    episweep.run(small_study(loss="poisson"), regions="A", overwrite=True)
    before.save("drift", {"A": [{"late": 1}]})
    assert "changed or replaced" in caplog.text
    assert not Path("small.zarr/analyses/drift").exists()


def test_an_unusable_scratch_folder():
    Path("file").touch()
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": "file/below"}
    done = cli_process("run", write(small_study()), env=environment, expect=2)
    assert "Set DASK_TEMPORARY_DIRECTORY" in done.stderr


def test_a_resume_removes_every_draft():
    episweep.run(small_study(), regions="A,B")
    drafts = [
        "zarr.json",
        "index/A/c/0/0",
        "regions/B/error/c/0",
        "_running/claims/x.json",
        "_running/done-1/A/3",
    ]
    for name in drafts:
        path = Path(f"small.zarr/{name}.0123456789ab.partial")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    episweep.run(small_study(), regions="A")
    assert not list(Path("small.zarr").rglob("*.partial"))


@pytest.mark.slow
def test_a_huge_delay_is_planned_or_refused():
    study = counting_study(data={"simulate": {"truth": {"rate": 3}}}, fit_until="2021-03-20")
    study["model"]["delays"] = {"late": {"of": "D", "scale": [365] * 10, "shape": 100}}
    assert episweep.plan(study).points[0] == 141
    with pytest.raises(episweep.InputError, match="reaches back"):
        episweep.plan(study | {"solver": {"step": 0.01}})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "why"),
    [
        ("blanks", "blanks"),
        ("switch", "switch inside"),
        ("falling", "negative mean"),
        ("rising", None),
    ],
)
def test_a_store_from_before_a_correction_opens_but_is_not_mixed(name, why, monkeypatch):
    monkeypatch.setenv("EPISWEEP_DATA_DIR", ".")
    shutil.unpack_archive(ROOT / "tests/fixtures/before-corrections.zip", ".")
    before, told = chunks(f"{name}.zarr"), cli("best", f"{name}.zarr").stderr
    assert ("errors may be wrong" in told) == bool(why)
    if why:
        with pytest.raises(episweep.InputError, match=f"before a correction.*{why}.*--overwrite"):
            episweep.run(f"{name}.yaml")
        assert chunks(f"{name}.zarr") == before
    else:
        assert list(episweep.run(f"{name}.yaml")) == ["A", "B"]
