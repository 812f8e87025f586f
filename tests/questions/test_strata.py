"""Files and models as modellers bring them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import episweep
from episweep import InputError, load_study
from episweep.regions.inputs import with_inputs
from episweep.regions.observations import observe

AGES = ["0-4", "5-14", "älter"]
MATRIX = [[1, 2, 3], [4, 5, 6], [7, 8, 9]]
ROWS = "0-4,1,2,3\n5-14,4,5,6\nälter,7,8,9\n"


def study_of(labels, inputs=None, model=None, **changes):
    parts = {
        "strata": {"group": labels},
        "compartments": {name: ["group"] for name in "SIR"},
        "parameters": ["beta"],
        "initial": {"S": 1000, "I": 10, "R": 0},
        "transitions": [
            {"from": "S", "to": "I", "rate": "beta * S * I / 1010"},
            {"from": "I", "to": "R", "rate": "I / 4"},
        ],
        "observe": {"ended": "R"},
    }
    return {
        "model": parts | (model or {}),
        "inputs": inputs or {},
        "start": "2021-01-01",
        "horizon": 20,
        "parameters": {"beta": 0.5},
        "regions": [{"code": "A", "population": 3030}],
    } | changes


def saved(text):
    Path("file.csv").write_text(text, encoding="utf-8")
    return "file.csv"


def values(given, strata=("group",), labels=AGES, **changes):
    """What each region gets for one input."""
    study = study_of(labels, {"x": given}, {"inputs": {"x": list(strata)}}, **changes)
    study = with_inputs(load_study(study))
    if "t" in strata:
        return [(study.inputs | r.inputs)["x"].values for r in study.regions]
    return [study.given(r)["x"].tolist() for r in study.regions]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (",0\nälter,3\n0-4,1\n5-14,2\n", [1, 2, 3]),
        ("age,2020\na\u0308lter,3\n0-4,1\n5-14,2\n", [1, 2, 3]),
        ("People by age\n\nage,n\n0-4,1\n5-14,2\nälter,3\nSource: a census\n", [1, 2, 3]),
        ("1e-120\n2e+000\n3\n", [1e-120, 2, 3]),
        ("# contacts\n1 2 3\n4 5 6\n7 8 9\n", MATRIX),
        ("100 200 300\n400 500 600\n700 800 900\n", np.multiply(MATRIX, 100).tolist()),
        ("0,1,2\n1,2,3\n4,5,6\n7,8,9\n", MATRIX),
        (",X0.4,X5.14,älter\n" + ROWS, MATRIX),
        ("sep=,\nContacts,,,\n,0-4,5-14,älter\n" + ROWS, MATRIX),
    ],
)
def test_files_as_tools_write_them(text, expected):
    assert values(saved(text), ["group"] * np.ndim(expected)) == [expected]


def test_a_matrix_of_one_label():
    assert values(saved(",all\nall,5\n"), ["group", "group"], ["all"]) == [[[5]]]


def test_a_bad_cell_is_named():
    with pytest.raises(InputError, match="line 2: 'inf' is not a number"):
        values(saved(",0-4,5-14,älter\n" + ROWS.replace(",1,", ",inf,")), ["group", "group"])


def test_labels_that_are_numbers_are_never_taken_in_order():
    def read(text):
        return values({"path": saved(text), "column": "n"}, labels=[0, 1, 2])

    assert read("n,dose\n30,2\n10,0\n20,1\n") == [[10, 20, 30]]
    assert read(",dose,n\n0,2,30\n1,0,10\n2,1,20\n") == [[10, 20, 30]]
    with pytest.raises(InputError, match="no label '3'"):
        read("dose,n\n1,10\n2,20\n3,30\n")


@pytest.mark.parametrize(
    ("text", "strata"),
    [("1\n1.125\n2.375\n", ["group"]), ("date,x\n2021-01-01,1\n2021-01-02,1.125\n", ["t"])],
)
def test_three_decimals_are_not_taken_for_thousands(text, strata):
    with pytest.raises(InputError, match="Set `decimal"):
        values(saved(text), strata)
    assert "1.125" in str(values({"path": saved(text), "decimal": "."}, strata))


def test_nothing_is_ignored_in_silence():
    with pytest.raises(InputError, match="`scale` is for data"):
        values({"path": saved("1\n2\n3\n"), "scale": {"x": 1000}})
    with pytest.raises(InputError, match="a code such as -99"):
        values(saved("date,x\n2021-01-01,1\n2021-01-02,-999\n"), ["t"])


@pytest.mark.slow
def test_python_objects():
    assert values(Path(saved("1\n2\n3\n"))) == [[1, 2, 3]]
    assert values(xr.DataArray([3, 2, 1], {"group": AGES[::-1]})) == [[1, 2, 3]]
    assert values(pd.DataFrame(MATRIX), ["group", "group"]) == [MATRIX]
    with pytest.raises(InputError, match="appears twice"):
        values(pd.Series([1, 2, 3, 4], [*AGES, "0-4"]))


def test_an_input_may_hold_dates():
    assert values(["2021-01-02", "2021-01-12", 3]) == [[0, 10, 3]]
    with pytest.raises(InputError, match="has no dates"):
        values("2021-01-02", start=0)


def test_one_file_gives_each_region_its_vector():
    path = saved("country,group,n\nB,y,4\nA,x,1\nA,y,2\nB,x,3\n")
    regions = [{"code": code, "population": 10} for code in "ABC"]
    assert values(path, labels=["x", "y"], regions=regions[:2]) == [[1, 2], [3, 4]]
    with pytest.raises(InputError, match="no region 'C'"):
        values(path, labels=["x", "y"], regions=regions)


@pytest.mark.parametrize(
    ("text", "days"),
    [
        ("week,x\n2020-W53,1\n2021-W01,2\n", ["2020-12-28", "2021-01-04"]),
        ("week_start,x\n2020-12-28,1\n2021-01-04,2\n", ["2020-12-28", "2021-01-04"]),
        ("month,x\n2021-01,1\n2021-02,2\n", ["2021-01-01", "2021-02-01"]),
        ("Date,Mobility\n2021-01-01,1\n2021-01-05,2\n", ["2021-01-01", "2021-01-05"]),
        ("date,mobility,notes\n2021-01-01,1,\n2021-01-05,2,\n", ["2021-01-01", "2021-01-05"]),
    ],
)
def test_a_dated_value_holds_from_the_start_of_its_period(text, days):
    assert values(saved(text), ["t"]) == [dict(zip(days, [1, 2], strict=True))]


@pytest.mark.parametrize(
    "text",
    [
        "day,03,01,02\n1,3,1,2\n2,6,4,5\n",
        "day,group,ended\n1,2,2\n1,1,1\n1,3,3\n2,1,4\n2,2,5\n2,3,6\n",
        "day,group,ended\n2,3,6\n1,2,2\n1,1,1\n1,3,3\n2,1,4\n2,2,5\n",
    ],
)
def test_strata_in_rows_or_in_columns(text):
    found = values(saved(text), ["t", "group"], [1, 2, 3], start=0)
    assert found == [{"1": [1, 2, 3], "2": [4, 5, 6]}]
    data = {"path": "file.csv", "counts": "cumulative"}
    series = observe(load_study(study_of([1, 2, 3], data=data, start=0))).series["A"]
    assert [series[f"ended[{i}]"][1:].tolist() for i in (1, 2, 3)] == [[1, 4], [2, 5], [3, 6]]


@pytest.mark.slow
def test_travellers_are_no_new_infections():
    moving = np.array([[0, 0.2], [0.05, 0]])
    study = study_of(["a", "b"], {"moving": moving, "leaving": moving.sum(0), "risk": [1, 2]})
    model = study["model"]
    model["inputs"] = {"moving": ["group", "group"], "leaving": "group", "risk": "group"}
    model |= {"infected": "I", "let": {"arriving": "moving @ I"}}
    model["transitions"][0]["rate"] += " * risk"
    model["transitions"] += [{"to": "I", "rate": "arriving"}, {"from": "I", "rate": "leaving * I"}]
    stay = np.linalg.inv(np.diag(0.25 + moving.sum(0)) - moving)
    expected = np.linalg.eigvals(np.diag([0.5, 1]) @ stay).max()
    assert episweep.simulate(study, days=1)["R0"][0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_draws_keep_any_label():
    labels = ["n/a <b>", 'São Paulo, "SP"']
    study = study_of(
        labels,
        data={"simulate": {"truth": {"beta": 0.5}}},
        fit_until="2021-01-15",
        parameters={"beta": [0.4, 0.5, 0.6]},
        loss={
            "name": "likelihood",
            "observables": {"ended": {"distribution": "poisson", "values": "new"}},
        },
    )
    episweep.run(study, store="labels.zarr").draws().to_netcdf("draws.nc", engine="h5netcdf")
    with xr.open_datatree("draws.nc", engine="h5netcdf") as tree:
        assert tree["observed_data"]["ended"]["group"].values.tolist() == labels


@pytest.mark.parametrize(("size", "warned"), [(1000, False), (1, True)])
def test_sizes_that_miss_the_population(size, warned):
    model = {"inputs": {"size": "group"}, "initial": {"S": "size", "I": 1, "R": 0}}
    data = {"path": saved("day,a,b,c\n1,3,1,2\n2,6,4,5\n"), "counts": "cumulative"}
    study = study_of(list("abc"), {"size": size}, model, data=data, start=0)
    assert ("start with 6 people" in str(observe(load_study(study)).notes)) == warned


@pytest.mark.slow
def test_a_scenario_takes_a_table():
    study = study_of(
        ["a", "b"],
        {"M": np.eye(2)},
        {"inputs": {"M": ["group", "group"]}},
        data={"simulate": {"truth": {"beta": 0.5}}},
        fit_until="2021-01-15",
        parameters={"beta": [0.4, 0.5]},
    )
    study["model"]["transitions"][0]["rate"] = "beta * S * (M @ I) / 1010"
    results, half = episweep.run(study, store="table.zarr"), np.eye(2) / 2
    found = [
        results.scenarios(start="2021-01-05", values={"M": x})["sum(ended)"].tolist()
        for x in ("M / 2", half, [half], pd.DataFrame(half, ["a", "b"], ["a", "b"]))
    ]
    np.testing.assert_allclose(found[1:], found[:1] * 3)
