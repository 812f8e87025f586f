from pathlib import Path

import numpy as np
import pytest

from episweep import InputError, init, load_study, read_data
from episweep.core import limits
from episweep.regions.observations import observe
from tests.support import small_study


def read(text, **options):
    """Values by region and day of March, from rows separated by spaces."""
    Path("t.csv").write_text(text.replace(" ", "\n").replace("@", "2020-03-"))
    return {
        f"{r}{d.day}": x for r, d, _, x in read_data("t.csv", **options).itertuples(index=False)
    }


LONG = "region,date,deaths "
PARTS = "country,province,date,deaths "


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (LONG + "A,@01, A,@02,3 A,@03, A,@04,5", {}, {"A1": 0, "A2": 3, "A4": 5}),
        (LONG + "A,@01,1 A,@08,9 B,@01, B,@08,n/a", {}, {"A1": 1, "A8": 9}),
        (LONG + "A,@01,2 A,@01,2 A,@02,3", {}, {"A1": 2, "A2": 3}),
        (LONG + "A,@01,2 A,@02,-999 A,@03,3", {"counts": "cumulative"}, {"A1": 2, "A3": 3}),
        (
            LONG + "A,@01,5 A,@02,9 A,@03,7",
            {"counts": "cumulative", "falls": "repair"},
            {"A1": 5, "A2": 7, "A3": 7},
        ),
        (LONG + "A,@01,5 A,@02,1 A,@04,2", {"counts": "level"}, {"A1": 5, "A2": 1, "A4": 2}),
        (LONG + "A,@01,5 A,@01,1 A,@02, A,@04,2", {"counts": "daily"}, {"A1": 6, "A4": 8}),
        (LONG + "A,@01,5 A,@01,5", {"counts": "daily", "repeats": "drop"}, {"A1": 5}),
        (LONG + "A,@01,5 A,@01,5", {"counts": "daily", "repeats": "sum"}, {"A1": 10}),
        (LONG + "A,@01,5 A,@02,6", {"scale": {"deaths": 2}}, {"A1": 10, "A2": 12}),
        ("region,date,new_deaths A,@01,1 A,@02,2", {}, {"A1": 1, "A2": 3}),
        (
            PARTS + "A,x,@01,1 A,y,@01,2 A,x,@02,2 A,y,@02, A,x,@03,3 A,y,@03,4",
            {},
            {"A1": 3, "A3": 7},
        ),
        (PARTS + "A,x,@01,1 A,y,@01,2 A,Total,@01,4", {}, {"A1": 4}),
        (PARTS + "A,x,@01,1 A,y,@01,2 A,,@01,3", {}, {"A1": 3}),
        (PARTS + "A,x,@01,1 A,y,@01,2 A,,@01,30", {}, {"A1": 33}),
        ("region,sex,date,deaths A,F,@01,1 A,M,@01,2 A,T,@01,3", {}, {"A1": 3}),
        (LONG + "A,@01,0 A,@02,1 B,@02,180", {}, {"A1": 0, "A2": 1, "B2": 180}),
        (LONG + "A,@01,0 A,@02,1 B,@02,2", {}, {"A1": 0, "A2": 1, "B1": 0, "B2": 2}),
        ("region,sex,date,deaths A,f,@01,1 A,m,@01,2", {}, {"A1": 3}),
        ("region,date,deaths A,43891,1 A,43892,2", {}, {"A1": 1, "A2": 2}),
        (
            "region,date,deaths A,01/03/2020,1 A,02/03/2020,2",
            {"date_order": "dmy"},
            {"A1": 1, "A2": 2},
        ),
        ("region;date;deaths A;@01;1.234 A;@02;1.500", {"decimal": ","}, {"A1": 1234, "A2": 1500}),
    ],
)
def test_what_the_cells_mean(text, options, expected):
    assert read(text, **options) == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LONG + "A,@01,2 A,@01,3", {}, "lines 2, 3: conflicting duplicates"),
        # Two running totals that nothing tells apart must not pass for daily counts.
        (LONG + " ".join(f"A,@{d},{d} A,@{d},{9 * d}" for d in range(10, 20)), {}, "conflicting"),
        ("region,age,date,deaths A,0-59,@01,1 A,60+,@01,9 A,80+,@01,5", {}, "overlap"),
        ("report_date,date_of_death,deaths @09,@01,1 @09,@02,2", {}, "date_column"),
        ("region,source,date,deaths A,x,@01,2 A,y,@01,3", {}, "part_columns"),
        (LONG + "A,@01,5 A,@01,5", {"counts": "daily"}, "repeats: sum"),
        (LONG + "A,01/03/2020,1 A,02/03/2020,2", {}, "ambiguous.*date_order"),
        (LONG + "A,13/03/2020,1 A,03/14/2020,2", {}, "line 3.*order of the other dates"),
        (LONG + "A,@01,1 A,@32,2 A,@03,3", {}, "line 3.*not a date"),
        (LONG + "A,@01,1 A,@02,few", {}, "line 3: 'few' is not a number"),
        (LONG + "A,@01,1.234 A,@02,1.500", {}, "ambiguous.*decimal"),
        (LONG + "A,@01,1 A,@02,1,234", {}, "line 3: 4 cells under 3 headers"),
        (LONG + 'A,@01,1 "A,@02,2 A,@03,3 A,@04,4', {}, "quote is never closed"),
        (LONG + "A,@01,1 ,@02,2 ,@03,3", {}, "without a region"),
        ("region,date,deaths,muertes A,@01,1,2 A,@02,2,3", {}, "columns: {deaths: NAME}"),
        ("region,date,x,y A,@01,1,3 A,@02,2,5", {}, "columns: {x: NAME}"),
        (LONG + "A,@01,1", {"region_column": "regoin"}, "Did you mean 'region'"),
        ("region,@01,@02,2020-13-03 A,1,2,3", {}, "among the dates"),
    ],
)
def test_what_cannot_be_known_is_refused(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_a_missing_part_is_named(caplog):
    read(PARTS + "A,x,@01,1 A,y,@01,2 A,x,@02,2")
    assert "A: deaths is missing on 1 day because y is missing" in caplog.text


def test_an_oversized_file_is_refused_unread():
    with Path("big.csv").open("wb") as file:
        file.truncate(limits.DATA_BYTES + 1)
    with pytest.raises(InputError, match="limit of 256 MiB"):
        read_data("big.csv")


def write_series(path, header, series):
    rows = (
        f"{code},2020-03-{day:02},{x}"
        for code, values in series.items()
        for day, x in enumerate(values, 7)
    )
    Path(path).write_text("\n".join([header, *rows]))
    return path


def study_on(data, **changes):
    return load_study(small_study(**{"data": data, "fit_until": "2020-03-09"} | changes))


def test_files_are_joined_and_a_series_derived():
    files = [
        write_series("d.csv", "region,date,deaths", {"A": [0, 1, 2], "B": [1, 1, ""]}),
        write_series("c.csv", "regione,data,casi", {"a": [5, 9, 20], "b": [3, 4, 5]}),
    ]
    found = read_data(files, derived={"alive": "cases - deaths"})
    assert found[found.series == "alive"].value.tolist() == [5, 8, 18, 2, 3]


def test_a_sum_with_a_missing_member_is_missing_and_an_empty_region_sinks_no_other():
    file = write_series(
        "d.csv", "region,date,deaths", {"A": [0, 1, 2], "B": [1, "", 4], "C": [0, 0, 0]}
    )
    regions = [*small_study()["regions"], {"code": "C", "population": 5}]
    seen = observe(study_on(file, regions=regions))
    np.testing.assert_array_equal(seen.series["ALL"]["deaths"], [1, np.nan, 6])
    assert "because B is missing" in seen.notes["ALL"][0]
    assert list(seen.skipped) == ["C"]


def test_a_region_that_changes_its_code_is_one_series():
    Path("d.csv").write_text(
        "region,date,new deaths\nME,2020-03-07,1\nME,2020-03-08,2\nML,2020-03-09,4\n"
    )
    seen = observe(study_on("d.csv", regions=[{"code": "ME", "aliases": ["ML"], "population": 99}]))
    assert seen.series["ME"]["deaths"].tolist() == [1, 3, 7]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fit_until": "2020-04-01"}, "the data runs from 2020-03-07 to 2020-03-09"),
        (
            {"regions": [{"code": "Madird", "population": 5}]},
            "no region 'Madird'. Did you mean 'Madrid'",
        ),
        ({"regions": [{"code": "Madrid"}]}, "no population"),
        (
            {
                "regions": [
                    {"code": "X", "sum_of": ["Y"], "population": 1},
                    {"code": "Y", "sum_of": ["X"], "population": 1},
                ]
            },
            "circle",
        ),
    ],
)
def test_a_study_that_does_not_match_its_data(changes, message):
    file = write_series("d.csv", "region,date,deaths", {"Madrid": [0, 1, 2], "B": [1, 2, 3]})
    with pytest.raises(InputError, match=message):
        observe(study_on(file, **changes))


def test_init_joins_files_and_takes_each_ones_populations():
    for name, size in (("North", 5000), ("South", 7000)):
        rows = "".join(f"{name},2020-03-{day},{day},{size}\n" for day in range(10, 30))
        Path(f"{name}.csv").write_text(f"region,date,deaths,population\n{rows}")
    seen = observe(load_study(init("mine", data=["North.csv", "South.csv"])))
    assert [(region.code, region.population) for region in seen.regions] == [
        ("North", 5000),
        ("South", 7000),
    ]
