import numpy as np
import pytest

import episweep
from episweep.regions.observations import observe
from episweep.storage.reader import Reader
from tests.support import cli

ARGENTINA = {"region_column": "osm_admin_level_4", "columns": {"deaths": "nue_fallecidos_diff"}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "options", "region", "date", "value"),
    [
        ("isciii-2020-04-04", {}, "MD", "2020-04-03", 4723),
        ("isciii-2020-04-04", {}, None, "2020-04-03", 11744),
        ("isciii-2020-04-10", {}, None, "2020-04-09", 15843),
        ("isciii-2020-05-08", {}, "MD", "2020-04-10", 6084),
        ("isciii-2020-05-08", {}, None, "2020-05-07", 26299),
        ("isciii-2020-04-11-semicolon", {}, "MD", "2020-04-10", 6084),
        ("datadista-deaths-2020-03-23", {}, "Madrid", "2020-03-23", 1263),
        ("italy-regions-2020-06-30", {}, "Lombardia", "2020-06-30", 16644),
        ("italy-national-2020-06-30", {}, None, "2020-06-30", 34767),
        ("argentina-2021-01-04", ARGENTINA, "CABA", "2020-06-24", 422),
        ("argentina-2021-01-04", ARGENTINA, "Buenos Aires", "2020-06-24", 489),
        ("jhu-deaths-2020-07-28", {}, "China", "2020-07-27", 4656),
        ("jhu-deaths-2020-07-28", {}, "Korea, South", "2020-07-27", 300),
        ("jhu-deaths-2020-07-28", {}, "Spain", "2020-05-25", 26834),
        ("ecdc-2020-04-24", {}, "Spain", "2020-04-24", 22157),
        ("ecdc-2020-04-24", {"region_column": "geoId"}, "NA", "2020-04-24", 0),
        ("ebola-2014", {}, "Guinea", "2014-08-20", 406),
        (
            "boarding-school-1978",
            {"columns": {"deaths": "in_bed"}, "counts": "level"},
            None,
            "1978-02-04",
            4,
        ),
    ],
)
def test_each_file_gives_its_right_value_under_any_name(
    data, tmp_path, file, options, region, date, value
):
    (tmp_path / "table").symlink_to(data / f"{file}.csv")
    found = episweep.read_data("table", regions=region, **options)
    found = found[(found.series == "deaths") & (found.date == date)]
    assert len(found) >= 1
    assert found.value.sum() == value


FLU = {"columns": {"admissions": "value"}, "region_column": "location"}
ILI = {"columns": {"ili": "ILITOTAL"}, "counts": "new", "weeks": "mmwr"}
COVID_DEATHS = {"filter": {"pathogen": "SARS-CoV-2", "indicator": "deaths"}}
FRANCE = {"columns": {"deaths": "dc"}, "region_column": "dep"}
CONFIRMED = {
    "counts": "rows",
    "date_column": "date_of_onset",
    "region_column": "district",
    "filter": {"status": "confirmed"},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "options", "region", "date", "value"),
    [
        ("flusight-admissions-2025-07", FLU, "US", "2025-07-05", 1_079_458),
        ("flusight-versions-2025-04", {}, "US", "2025-04-19", 516_189),
        ("flusight-revisions", {"as_of": "2024-12-25"}, "US", "2024-12-21", 585_606),
        ("flusight-revisions", {"as_of": "2024-12-25"}, "US", "2024-12-14", 585_606 - 12_497),
        ("rki-deaths-national", {}, None, "2026-08-22", 189_711),
        ("rki-deaths-states", {}, "Thüringen", "2026-08-16", 9173),
        ("rki-deaths-ages", {}, None, "2020-06-28", 8883),
        ("ilinet-2024-25", ILI, None, "2024-10-05", 50_165),
        ("ilinet-2024-25", ILI, None, "2025-03-29", 2_988_736),
        ("ecdc-weekly-severity", COVID_DEATHS, "Czechia", "2024-01-14", 3042),
        ("france-hospitals-2020-03-25", FRANCE, "68", "2020-03-25", 239),
        ("ebola-line-list", CONFIRMED, "Western Urban", "2015-09-06", 2274),
    ],
)
def test_the_files_that_agencies_publish_today(data, file, options, region, date, value):
    found = episweep.read_data(data / f"{file}.csv", regions=region, **options)
    assert found[(found.series == found.series[0]) & (found.date == date)].value.tolist() == [value]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "options", "region", "people"),
    [
        ("boarding-school-1978", {}, "all", 763),
        ("ebola-2014", {"series": "cases"}, "Guinea", 11_000_000),
        ("flusight-admissions-2025-07", FLU, "US", 340_000_000),
    ],
)
def test_the_first_fit_follows_the_curve(data, file, options, region, people):
    path = episweep.init("mine", data=data / f"{file}.csv", **options)
    path.write_text(path.read_text().replace("10000000, placeholder: true", str(people)))
    results = episweep.run(path, regions=region)
    (target,) = Reader(results).cube(region).kernel().targets.values()
    seen, fitted = target.values[target.days], target.compared(results.bands().best.to_numpy())
    assert np.sum((seen - fitted) ** 2) < 0.1 * np.sum((seen - seen.mean()) ** 2)


@pytest.mark.slow
def test_a_blank_catalonia_is_missing_and_so_is_spain(data):
    file = data / "isciii-2020-04-18.csv"
    done = cli("run", "spain-2020", "--data", file, "--regions", "ES,CT,CE,MD", "--store", "s.zarr")
    assert "CT: not fitted, because its series is missing" in done.stderr
    results = episweep.open("s.zarr")
    assert results.regions == ["CE", "MD"]
    assert "because CT is missing" in results.skipped["ES"]
    assert np.isnan(results.aggregate(0.3).set_index("region").loc["sum", "mean"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ("argentina-2021-01-04", {}, "region_column"),
        (
            "argentina-2021-01-04",
            {"region_column": "osm_admin_level_4"},
            "cannot tell which column holds the",
        ),
        ("boarding-school-1978", {}, "--column in_bed=NAME"),
        ("jhu-population", {}, "found no dates"),
    ],
)
def test_doubt_is_refused_with_the_key_that_settles_it(data, file, options, message):
    with pytest.raises(episweep.InputError, match=message):
        episweep.read_data(data / f"{file}.csv", **options)


def test_falls_are_reported_and_can_be_repaired(data, caplog):
    file = data / "jhu-deaths-2020-07-28.csv"
    assert episweep.read_data(file, regions="Spain", summary=True).falls[0] == 1
    assert "from 28,752 to 26,834 on 2020-05-25" in caplog.text
    assert episweep.read_data(file, regions="Spain", falls="repair").value.is_monotonic_increasing


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "fitted", "populations"),
    [
        ("italy-regions.yaml", 21, {"Lombardia": 9_597_086, "P.A. Trento": 545_425}),
        pytest.param(
            "jhu-countries.yaml",
            150,
            {"Australia": 25_459_700, "Korea, South": 51_269_183},
            marks=pytest.mark.repeat,
        ),
    ],
)
def test_examples_take_their_regions_from_the_data(data, request, example, fitted, populations):
    results = episweep.run(request.config.rootpath / "examples" / example)
    assert len(results.regions) >= fitted
    assert np.isfinite(results.best().error).all()
    assert {r.code: r.population for r in results.study.select(list(populations))} == populations
    if "jhu" in example:
        assert "all zero" in results.skipped["Vietnam"]
        assert "no population" in results.skipped["Diamond Princess"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "region", "name"),
    [("boarding-school", "school", "in_bed"), ("ebola-guinea", "Guinea", "deaths")],
)
def test_examples_fit_with_model_files_alone(data, request, example, region, name):
    results = episweep.run(request.config.rootpath / "examples" / example, regions=region)
    assert results.posterior().converged.all()
    reports = results.draws()["observed_data"][name].to_series().dropna()
    band = results.bands(name=name, predictive=True, quantiles=[0.025, 0.975])
    band = band.set_index(band.date.astype("datetime64[ns]")).loc[reports.index]
    assert reports.between(band["q0.025"], band["q0.975"]).mean() > 0.85
    assert band.best.sum() == pytest.approx(reports.sum(), rel=0.3)


@pytest.mark.slow
@pytest.mark.repeat
def test_the_ebola_examples_give_the_published_intervals_and_wider_ones(data, request):
    folder = request.config.rootpath / "examples/ebola-guinea"
    results = episweep.run(folder / "totals.yaml")
    totals, new = (
        each.intervals().query("name == 'R0'")[["estimate", "low", "high"]].to_numpy()
        for each in (results, episweep.run(folder))
    )
    published = np.array([[1.51, 1.50, 1.52], [2.53, 2.41, 2.67], [1.59, 1.57, 1.60]])
    assert totals == pytest.approx(published, abs=0.006)
    # In Sierra Leone, only the earliest date of the first case sets the lower end.
    assert np.isnan(new[:, 1]).tolist() == [False, True, False]
    assert all(
        new[:, 2] - np.fmin(new[:, 1], new[:, 0]) > [6, 3, 6] * (totals[:, 2] - totals[:, 1])
    )
    results.posterior(regions="Guinea")
    deaths = results.bands(name="deaths", regions="Guinea", posterior=True)
    assert deaths.best[261] == pytest.approx(406, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "file", ["isciii-2020-04-10", "datadista-deaths-2020-03-23", "ecdc-2020-04-24", "ebola-2014"]
)
def test_init_writes_a_study_for_the_file(data, file):
    seen = observe(episweep.load_study(episweep.init("mine", data=data / f"{file}.csv")))
    assert len(seen.series) >= 2
    assert all(bool(region.population) == file.startswith("ecdc") for region in seen.regions)
