from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import episweep
from episweep import InputError
from episweep.kernels import calls
from episweep.kernels.kernel import Kernel
from tests.studies.strata import AGES, CONTACTS, aged_study
from tests.support import cli, cli_rows, write

pytestmark = pytest.mark.slow
TRUTH = {"beta": 0.06, "t_seed": 3.3, "seen": 0.8}
HALVED = (np.array(CONTACTS) / 2).tolist()
REGIONS = [
    {"code": "A", "population": 100_000},
    {"code": "B", "population": 100_000, "inputs": {"contacts": np.transpose(CONTACTS).tolist()}},
]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    store = tmp_path_factory.mktemp("aged") / "store"
    return episweep.run(aged_study(regions=REGIONS, shard_points=20), store=store, workers=1)


@pytest.fixture(scope="module")
def truth():
    return episweep.simulate(aged_study(), TRUTH)


def test_the_truth_is_found_with_each_regions_own_matrix(results, truth):
    best = results.best(outcomes=True)
    assert best[list(TRUTH)].to_dict("records") == [TRUTH, TRUTH]
    assert best.error.max() < 1e-12
    assert best.projected[0] == pytest.approx(truth.deaths[70])
    assert best.projected[1] != pytest.approx(best.projected[0], 0.01)
    assert best.R0[0] == pytest.approx(truth.R0[0])


def test_regions_share_one_kernel(results):
    study, before = results.study, len(calls._PROGRAMS)
    for region in study.regions:
        Kernel(study.only(region), region).trace(TRUTH | {"t_I": 4, "uptake": 0}, 5)
    assert len(calls._PROGRAMS) <= before + 1


def test_strata_are_labelled_dimensions_in_plain_xarray(results, truth):
    cube = xr.open_zarr(results.location, group="regions/A")
    assert cube.state_R.dims == ("beta", "t_seed", "age", "vaccine")
    found = cube.state_R.sel(beta=0.06, t_seed=3.3, age="60+", vaccine="full")
    assert float(found) == pytest.approx(truth["R[60+,full]"][70])
    observed = cube.observed_deaths_by_age.sel(age="30-59")
    np.testing.assert_allclose(observed, truth["deaths_by_age[30-59]"][:51], 1e-9)
    assert float(results["A"].projected.sel(TRUTH)) == pytest.approx(truth.deaths[70])
    results["A"].to_netcdf("cube.nc")
    assert xr.load_dataset("cube.nc").age.values.tolist() == AGES
    cli("status", results.location, "--verify")


def test_questions_name_strata(results, truth):
    for outcome in ("R[60+,full]", 'R["60+", full]'):
        row = results.query("1x", regions="A", outcome=outcome).iloc[0]
        assert row["mean"] == pytest.approx(truth["R[60+,full]"][70])
    few = results.query(
        1e12, regions="A", where=f"R0 < {0.75 * truth.R0[0]} and sum(S[none]) > 0"
    ).iloc[0]
    assert few["count"] == 4 * 3  # only the least beta
    band = results.bands("1x", regions="A", name="Rt")
    np.testing.assert_allclose(band.best, truth.Rt, 1e-6)
    with pytest.raises(InputError, match=r"a value for each age.*sum\(I, age, vaccine\)"):
        results.bands(name="I")
    added = results.aggregate("1x", outcome="sum(R)")
    assert added["mean"].iloc[2] == pytest.approx(added["mean"].iloc[:2].sum())


def test_a_scenario_scales_or_swaps_an_input(results):
    Path("halved.csv").write_text("\n".join(",".join(map(str, row)) for row in HALVED))
    series = {"2021-02-01": 1, "2021-03-20": 0.5, "2021-03-25": 0.35}
    expected = episweep.simulate(aged_study(inputs={"mobility": series}), TRUTH).deaths[70]
    for change in (
        {"multiply": {"contacts": 0.5}},
        {"multiply": {"mobility": 0.5}},
        {"multiply": {"beta": 0.5}},
        {"values": {"contacts": "contacts - contacts / 2"}},
        {"values": {"contacts": "halved.csv"}},
    ):
        table = results.scenarios(start="2021-03-20", regions="A", **change)
        assert table.iloc[1, 3] == pytest.approx(expected, 1e-9), change
    rows = cli_rows("scenarios", results.location, "--set", "contacts=halved.csv")
    assert rows[1]["scenario"] == "contacts = halved.csv"


def test_a_scenario_moves_only_an_event_that_is_to_come(results):
    expected = episweep.simulate(aged_study(), TRUTH | {"t_seed": 9}).deaths[70]
    early, late = (
        results.scenarios(start=start, values={"t_seed": 9}, regions="A").iloc[1]
        for start in ("2021-03-02", "2021-03-06")
    )
    assert (early.iloc[3], late.change) == (pytest.approx(expected), 0)


def test_inputs_are_kept_and_count_in_the_identity():
    Path("m.csv").write_text("9,3,1\n2,6,1\n1,2,3\n")
    study = write(aged_study(inputs={"contacts": {"path": "m.csv"}}))
    episweep.run(study, store="store", workers=1)
    Path("m.csv").write_text("9,3,1\n2,6,1\n1,2,4\n")
    with pytest.raises(InputError, match=r"inputs.contacts.values\[2\]\[2\] \('3.0' in the store"):
        episweep.run(study, store="store", workers=1)
    Path("m.csv").unlink()
    assert episweep.open("store").refine().error[0] < 1e-12


def test_a_start_date_is_refined_and_has_a_posterior():
    loss = {
        "name": "likelihood",
        "observables": {"deaths_by_age": {"distribution": "poisson", "values": "new"}},
    }
    study = aged_study(loss=loss, parameters={"t_seed": [0, 2, 5, 8], "seen": 0.8})
    results = episweep.run(study, store="store", workers=1)
    table = results.posterior().set_index("name")
    assert table.converged.all()
    truth = TRUTH | {"R0": episweep.simulate(study, TRUTH).R0[0]}
    for name in ("beta", "t_seed", "R0"):
        assert abs(table["mean"][name] - truth[name]) < 3 * table.sd[name] < 0.5 * truth[name]
    assert results.refine().t_seed[0] == pytest.approx(table["mean"].t_seed, abs=0.2)
    ends = results.intervals().set_index("name")
    assert pytest.approx(table["q0.025"].R0, 0.01) == ends.low.R0
    episweep.write_report(results, "report.html")
    page = Path("report.html").read_text()
    assert all(text in page for text in ("I by age", "reproduction number", "deaths_by_age[60+]"))


def test_plan_reads_the_inputs_of_a_model_with_events():
    Path("m.csv").write_text("9,3,1\n2,6,1\n1,2,3\n")
    assert episweep.plan(aged_study(inputs={"contacts": {"path": "m.csv"}})).points[0] == 48
