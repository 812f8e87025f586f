"""The figures of the five papers."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import episweep
from episweep.kernels.kernel import Kernel
from episweep.regions.observations import observe
from episweep.study.loading import revise
from tests.support import cli_process, cli_rows, repeats

REFERENCE = Path(__file__).parent / "reference"
WAYS = {
    "directly": ([], {}),
    "prefect": (["--prefect"], {}),
    "without AVX-512": ([], {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}),
}


def table(*arguments):
    return (
        pd.DataFrame(cli_rows(*arguments))
        .replace("", np.nan)
        .set_index("region")
        .apply(numeric)
        .reset_index()
    )


def numeric(column):
    return column if column.name in ("on_edge", "t_alpha", "fallback") else pd.to_numeric(column)


@pytest.fixture(scope="module", params=repeats(WAYS, always=["directly"]))
def spain(request, data, tmp_path_factory):
    store = tmp_path_factory.mktemp("spain") / "spain.zarr"
    flags, environment = WAYS[request.param]
    file = data / "isciii-2020-04-04.csv"
    cli_process(
        "run", "spain-2020", "--data", file, "--store", store, *flags, env=os.environ | environment
    )
    yield store
    shutil.rmtree(store)


@pytest.mark.slow
def test_the_20_best_fits(spain):
    found, published = table("best", spain), pd.read_csv(REFERENCE / "spain-best.csv")
    found["t_E"] = found.t_total - found.t_I
    names = ["region", "t_I", "t_E", "R0", "I0", "alpha", "tau"]
    assert found[names].to_numpy().tolist() == published[names].to_numpy().tolist()
    assert (np.floor(found.error * 100) / 100).tolist() == published.error_truncated.tolist()
    assert found.on_edge.notna().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "name", "rows"), [("query", "thresholds", 56), ("aggregate", "aggregate", 84)]
)
def test_the_threshold_and_aggregate_tables(spain, command, name, rows):
    published = pd.read_csv(REFERENCE / f"spain-{name}.csv").set_index(["region", "epsilon"])
    found = table(command, spain, "--epsilon", 0.3, 0.25, 0.2, 0.15, 0.1).set_index(
        ["region", "epsilon"]
    )
    assert len(published) == rows
    if command == "query":
        assert found["count"][published.index].tolist() == published["count"].tolist()
    values = ["min", "max", "mean"]
    np.testing.assert_allclose(found.loc[published.index, values], published[values], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_plain_xarray_counts_the_same_at_any_epsilon(spain):
    madrid = xr.open_zarr(spain, group="regions/MD")
    assert madrid.error.sel(alpha=0.3, tau=0.01).shape == (7, 7, 15, 100)
    counts = episweep.query(spain, [0.3, 0.1234], regions="MD")["count"]
    assert counts.tolist() == [int((madrid.error < epsilon).sum()) for epsilon in (0.3, 0.1234)]


def test_a_projection_needs_no_data():
    values = {"t_I": 6, "t_total": 9, "R0": 8.5, "I0": 4, "alpha": 0.4, "tau": 0.02}
    assert episweep.simulate("spain-2020", values, regions="MC").deaths.iloc[-1] == pytest.approx(
        28827.820037
    )


BENAVIDES = [
    ("2020-01-25", 13_760_000, 0.501, 2.70, 0.00342, 13.64e6, 13203),
    ("2020-01-31", 1_004_000, 0.502, 2.76, 0.0469, 0.9962e6, 13246),
    ("2020-02-05", 129_400, 0.538, 3.32, 0.369, 0.1284e6, 13418),
    ("2020-02-03", 283_300, 0.550, 2.95, 0.167, 0.2811e6, 13280),
]


def cir(row, study="spain-cir"):
    values = dict(zip(["first_infection", "P", "alpha", "omega", "phi_2"], row, strict=False))
    return episweep.simulate(study, values, days=300).set_index("date")


@pytest.mark.parametrize("row", BENAVIDES, ids=lambda row: row[0])
def test_benavides_table(row):
    assert cir(row)[["recovered", "deaths"]].iloc[-1].tolist() == pytest.approx(row[5:], rel=0.01)


@pytest.mark.slow
def test_the_default_scheme_for_cir_is_converged():
    def deaths(**solver):
        study = revise(episweep.load_study("spain-cir"), solver=solver or None)
        return cir(BENAVIDES[3], study).deaths["2020-03-28"]  # as 29 March begins

    assert deaths(method="euler", step=0.05) == pytest.approx(6280, rel=0.01)
    limit = 2 * deaths(method="euler", step=0.01) - deaths(method="euler", step=0.02)
    assert deaths() == pytest.approx(limit, rel=0.01)


SANTOS_NAMES = ["alpha", "beta_1", "beta_2", "beta_3", "t_E", "t_I", "E0"]
SANTOS = [
    ([0.00285, 0.5048, 0.1434, 0.2400, 11.06, 6.74, 162], 179_343, (440_745, 287)),
    ([0.00323, 0.5799, 0.3100, 0.3800, 4.29, 3.31, 44], 57_862, (134_042, 242)),
    ([0.00322, 0.5899, 0.2500, 0.3630, 4.44, 3.58, 10], 69_553, None),
    ([0.00150, 0.5000, 0.3640, 0.3800, 3.45, 3.13, 490], 20_523, None),
    ([0.0023, 0.4400, 0.3200, 0.3450, 4.65, 3.65, 500], 46_078, None),
    ([0.00285, 0.5048, 0.1434, 0.1434, 11.06, 6.74, 162], 1877, None),
    ([0.00323, 0.5799, 0.3100, 0.3100, 4.29, 3.31, 44], 6496, (2223, 387)),
]


@pytest.mark.parametrize(("values", "deaths", "peak"), SANTOS, ids=range(7))
def test_santos_table(values, deaths, peak):
    path = episweep.simulate(
        "buenos-aires-2020", dict(zip(SANTOS_NAMES, values, strict=True)), days=3000
    )
    assert path.deaths.iloc[-1] == pytest.approx(deaths, rel=0.002)
    if peak:
        assert (path.I.max(), path.I.argmax()) == pytest.approx(peak, rel=0.002)


@pytest.mark.slow
@pytest.mark.repeat
@pytest.mark.parametrize("method", ["trf", "l-bfgs-b"])
def test_buenos_aires_is_fitted_at_least_as_well_as_in_the_paper(data, method):
    seen = observe(episweep.load_study("buenos-aires-2020"))
    kernel = Kernel(seen.study, seen.regions[0], seen.series["RMBA"])
    cases = dict(zip(SANTOS_NAMES, np.transpose([row[0] for row in SANTOS[:4]]), strict=True))
    paper = kernel.at({**kernel.lattice.fixed, **cases})
    assert [paper.finals[f"R0_{i}"][0] for i in (1, 2, 3)] == pytest.approx(
        [3.34, 0.95, 1.59], abs=0.005
    )
    assert paper.finals["fatality_rate"][0] == pytest.approx(100 * 0.00285 / (0.00285 + 1 / 6.74))
    results = episweep.run("buenos-aires-2020")
    assert results.refine(method=method).error[0] <= paper.error.min()
    held = results.scenarios(start="2020-04-28", values={"beta_3": "beta_2"}, refined=True)
    assert held.deaths[1] < held.deaths[0] / 10


@pytest.mark.slow
@pytest.mark.repeat
@pytest.mark.parametrize(
    ("study", "regions"), [("spain-confinement", "ES"), ("italy-confinement", None)]
)
def test_lopez_and_rodos_error_is_reached(data, study, regions):
    results = episweep.run(study, regions=regions)
    assert (results.refine().error <= 3e-3).all()
    protection = results.scenarios(
        start="2020-03-24",
        multiply={"alpha": range(1, 11)},
        refined=True,
        regions=regions or "after",
    )
    assert protection.deaths[1] == pytest.approx(protection.deaths[0], rel=1e-9)
    assert (np.diff(protection.deaths[1:]) < 0).all()


@pytest.mark.slow
def test_the_rescaled_predictor(data):
    file = data / "isciii-2020-04-10.csv"
    found = episweep.forecast(
        "spain-forecast", method="rescaled", constants="paper", data=file, regions="ES"
    )
    published = [16290, 16733, 16981, 17248, 17377, 17586, 17616]
    assert found[found.target == "cum deaths"].value.tolist() == pytest.approx(published, rel=0.005)
    raw = episweep.forecast("spain-forecast", method="raw", days=1, data=file, regions="ES")
    assert raw[raw.target == "inc deaths"].value.item() == pytest.approx(1564, abs=1)
