"""Every question on a study with walks and pools is answered, or refused by name."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import Client

import episweep
from episweep import InputError, plots
from episweep.core.progress import listening
from episweep.inference.samplers import sampling
from tests.studies.varying import POOL, TOWNS, WALK, by_age, epidemic
from tests.support import cli_rows

pytestmark = pytest.mark.slow

LAST = "R[2024-12-08]"
TOGETHER = {"R": POOL, "I0": 100, "seen": {"shared": "beta(3, 7)"}}


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    """With a pool of ages too."""
    study = by_age({"pooled": "age", "centre": 0.2, "sd": 0.7})
    return episweep.run(study, tmp_path_factory.mktemp("walk"), posterior=True)


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    study = epidemic(TOGETHER, regions=TOWNS)
    return episweep.run(study, tmp_path_factory.mktemp("pool"), posterior=True)


def test_the_posterior_finds_the_truth_and_widens_after_the_data(walk):
    table = walk.posterior().set_index("name")
    assert table.converged.all()
    for name, truth in {"R[2024-10-20]": 1.4, "risk[65+]": 0.3, "risk[0-17]": 0.1}.items():
        assert table["q0.025"][name] < truth < table["q0.975"][name]
    assert table.sd["R[2024-11-24]"] < table.sd["R[2024-12-01]"] < table.sd[LAST]
    assert not {"R_first", "risk_sd", "risk_centre"} & set(table.index)


def test_draws_have_labelled_dimensions(walk):
    table, tree = walk.posterior(output="draws.nc").set_index("name"), xr.open_datatree("draws.nc")
    for name, value in {
        LAST: tree["posterior"].R.sel(R_date="2024-12-08"),
        "risk[65+]": tree["posterior"].risk.sel(age="65+"),
    }.items():
        assert float(value.mean()) == pytest.approx(table["mean"][name])
    assert tree["prior"].R.dims == ("chain", "draw", "R_date")
    assert float(np.log(tree["prior"].risk).std()) == pytest.approx(0.7, rel=0.05)
    tree.close()


def test_the_store_and_the_queries_know_each_value(walk):
    dataset = walk["A"]
    assert dataset.R.dims == ("sample", "R_date")
    sample = {name: float(dataset.R[5].sel(R_date=name[2:-1])) for name in walk.study.cells["R"]}
    sample |= {f"risk[{age}]": float(dataset.risk[5].sel(age=age)) for age in dataset.age.values}
    sample |= {
        x: float(dataset[x][5])
        for x in walk.study.model.parameters
        if x in dataset.coords and x not in ("R", "risk")
    }
    simulated = episweep.simulate(walk.study, sample).iloc[-1].filter(like="cases").sum()
    assert float(dataset.projected[5]) == pytest.approx(simulated, rel=1e-3)

    points = walk.points()
    draws = walk.draws()["posterior"]
    np.testing.assert_array_equal(points[LAST], draws.R.sel(R_date="2024-12-08").T.values.ravel())
    chosen = points[(points["R[2024-10-13]"] > 1.4) & (points.R_sd < 0.2)]
    for outcome, column in {
        LAST: LAST,
        "R": LAST,
        "R_sd": "R_sd",
        "risk[65+]": "risk[65+]",
    }.items():
        found = walk.query(where="R[2024-10-13] > 1.4 and R_sd < 0.2", outcome=outcome)
        assert found["mean"][0] == pytest.approx(chosen[column].mean())
    with pytest.raises(InputError, match=r"named by the first day.*R\[2024-10-13\]"):
        walk.query(where="R[2024-10-14] > 1")


def test_bands_follow_the_walk(walk, caplog):
    table = walk.posterior().set_index("name")
    band = walk.bands(posterior=True, name="R", sample=8000).set_index("date")
    for date in ("2024-12-08", "2024-12-14"):
        assert band["q0.5"][date] == pytest.approx(table["q0.5"][LAST])
    assert band["q0.5"]["2024-12-07"] == pytest.approx(table["q0.5"]["R[2024-12-01]"])
    assert (walk.bands(posterior=True, name="Rt", sample=8000)["q0.5"].values <= band["q0.5"]).all()
    assert len(walk.bands(predictive=True, name="cases[65+]")) == 70
    assert "prior" not in caplog.text


@pytest.mark.parametrize(
    ("change", "later"),
    [({"multiply": {"R": 0.5}}, lambda r: r / 2), ({"values": {"R": 0.9}}, lambda _: 0.9)],
)
def test_a_scenario_changes_the_walk_from_its_start(walk, change, later):
    best = walk.best().iloc[0]
    point = {name: best[name] for name in walk.study.all_cells}
    point |= {name: later(point[name]) for name in ("R[2024-12-01]", LAST)}
    simulated = episweep.simulate(walk.study, point).iloc[-1].filter(like="cases").sum()
    assert walk.scenarios(best=True, **change)["sum(cases)"][1] == pytest.approx(
        simulated, rel=1e-9
    )
    assert walk.scenarios(posterior=True, sample=100, **change)["change_q0.975"][1] < 0


def test_a_scenario_changes_every_stratum(walk):
    table = walk.scenarios(multiply={"risk": 2}, start="2024-10-06", posterior=True, sample=50)
    assert table["sum(cases)"][1] == pytest.approx(2 * table["sum(cases)"][0])


def test_forecasts_from_the_lattice_are_refused():
    with pytest.raises(InputError, match=r"--method raw.*such as R"):
        episweep.forecast(epidemic({"R": WALK}), method="raw")


def test_the_report_shows_walks_and_pools(walk, pool):
    page = episweep.write_report(walk, "walk.html").read_text()
    assert "R through time" in page
    assert "risk side by side" in page
    page = episweep.write_report(pool, "pool.html").read_text()
    assert "R side by side" in page
    assert 'id="lattice"' not in page  # its points are only the sampler's starts
    assert plots.fit(pool, "A").axes
    assert plots.trajectory(walk).axes


def test_a_study_without_data_shows_what_the_priors_imply():
    study = {
        k: x for k, x in epidemic({"R": WALK}).items() if k not in ("data", "fit_until", "loss")
    }
    results = episweep.run(study | {"samples": 1024}, report="r.html")
    assert "walk: 7" in Path("r.html").read_text()
    points = results.points()
    steps = np.log(points[LAST] / points["R[2024-12-01]"]) / points.R_sd
    assert (steps.mean(), steps.std()) == pytest.approx((0, 1), abs=0.02)


def test_one_region_of_a_pool_comes_from_the_posterior_of_all(pool):
    rows = cli_rows("posterior", pool.location, "--regions", "B")
    assert [(x["region"], x["name"]) for x in rows if x["region"] != "B"] == [
        ("all", name) for name in ("R_centre", "R_sd", "seen")
    ]
    alone = episweep.run(pool.study).posterior(regions="B")
    assert list(alone["mean"]) == [float(x["mean"]) for x in rows]


def test_a_cluster_gives_the_same_draws(pool):
    local = {"host": "127.0.0.1", "dashboard_address": None, "set_as_default": False}
    with Client(processes=False, protocol="tcp://", n_workers=3, **local) as client:
        other = episweep.run(pool.study, cluster=client, posterior=True)
    xr.testing.assert_identical(other.draws(), pool.draws())


def test_a_new_region_outdates_the_posterior_of_all(pool):
    episweep.run(pool.study, "s", regions=["A", "B"], posterior=True)
    whole = episweep.run(pool.study, "s", posterior=False)
    with pytest.raises(InputError, match="no posterior of A"):
        whole.bands(posterior=True, regions="A")
    assert whole.posterior().equals(pool.posterior())


def test_regions_that_walk_alone_resume_and_show_progress(monkeypatch):
    results = episweep.run(epidemic({"R": WALK | {"walk": 28}}, regions=TOWNS[:2]), posterior=False)
    first, sampled, shares = results.posterior(regions="A"), [], []
    sample = sampling.hamiltonian.sample
    monkeypatch.setattr(
        sampling.hamiltonian, "sample", lambda *x: sampled.append(x[0]) or sample(*x)
    )
    with listening(lambda progress: shares.append(progress.done / progress.points)):
        both = results.posterior()
    assert [x.kernels[0].region.code for x in sampled] == ["B"]
    assert both.query("region == 'A'").equals(first)
    assert len(shares) > 5
    assert max(shares[:-1]) < shares[-1] == 1


def test_a_region_with_a_value_of_its_own_stays_out():
    regions = [TOWNS[0] | {"parameters": {"seen": 0.3}}, *TOWNS[1:]]
    parameters = {"R": 1.4, "I0": 100, "seen": {"shared": "beta(3, 7)"}}
    results = episweep.run(epidemic(parameters, regions=regions))
    row = results.posterior().query("name == 'seen'")
    assert list(row.region) == ["all"]
    assert row["mean"].item() == pytest.approx(0.3, abs=0.01)
    assert float(results.draws()["sample_stats"].lp.std()) < 2


def test_one_stratum_of_a_parameter_can_be_shared_or_chosen():
    study = by_age("uniform(0, 1)", regions=TOWNS[:2])
    results = episweep.run(study | {"parameters": study["parameters"] | {"R": [1.3, 1.4]}})
    assert results.joint("risk[65+]")["risk[65+]"].nunique() == 1
    assert results.query("inf", where="risk[65+] < 0.5")["count"].tolist() == [64, 64]
