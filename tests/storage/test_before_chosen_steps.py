"""Stores of format 3 keep their own step, their own chain and their own reading of time."""

import shutil

import numpy as np
import pytest
import yaml

import episweep
from episweep.storage.reader import Reader
from tests.support import ROOT, chunks

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _old_stores(_in_a_scratch_folder):
    shutil.unpack_archive(ROOT / "tests/fixtures/before-chosen-steps.zip")


def state_arrays(store):
    return {key: content for key, content in chunks(store).items() if "/state_" in key}


@pytest.mark.parametrize("name", ["chance", "smooth", "late", "rescaled"])
def test_its_points_run_again_as_they_ran(name):
    results = episweep.open(f"{name}.zarr")
    kernel = Reader(results).cube("A").kernel()
    path = kernel.trace(kernel.lattice.points(np.arange(kernel.lattice.size)), 20)
    np.testing.assert_allclose(
        path["S"][-1], results["A"].state_S.values.ravel(), rtol=1e-7
    )  # stored as float32


@pytest.mark.parametrize(("name", "section"), [("chance", "stochastic"), ("late", "solver")])
def test_discrete_gives_the_old_numbers_and_only_that_resumes(name, section):
    with pytest.raises(episweep.InputError, match=f"{section}.discrete"):
        episweep.run(f"{name}.yaml")
    with open(f"{name}.yaml") as file:
        study = yaml.safe_load(file)
    study[section]["discrete"] = True
    fresh = episweep.run(study, "fresh")["A"].state_S.values
    assert np.array_equal(fresh, episweep.open(f"{name}.zarr")["A"].state_S.values)
    episweep.run(study | {"name": name})


def test_a_step_that_was_good_enough_is_kept_and_one_that_was_not_is_refused():
    before = state_arrays("smooth.zarr")
    for _ in range(2):
        assert episweep.run("smooth.yaml").study.solver.step == 0.5
    assert state_arrays("smooth.zarr") == before != {}
    with pytest.raises(episweep.InputError, match=r"solver.step \('0.5' in the store"):
        episweep.run("stiff.yaml")


def test_a_rescaled_past_is_pointed_out_and_not_resumed(caplog):
    episweep.query("rescaled.zarr")
    assert "rescaled the past of a running total" in caplog.text
    with pytest.raises(episweep.InputError, match="different study"):
        episweep.run("rescaled.yaml")
