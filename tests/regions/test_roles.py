"""Every column is accounted for, and time comes in many forms."""

import datetime as dt
import gzip
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import episweep
from episweep import InputError, read_data
from episweep.core import limits
from tests.support import ROOT, cli, cli_rows, counting_study, march, write


def save(text):
    """Rows are separated by spaces, @ stands for 2021-03-, and ~ for a space."""
    Path("t.csv").write_text(text.replace(" ", "\n").replace("@", "2021-03-").replace("~", " "))
    return "t.csv"


def ends(text, **options):
    """The last date and value of each region and series."""
    last = read_data(save(text), **options).groupby(["region", "series"]).last()
    return {" ".join(key): (str(date)[:10], x) for key, (date, x) in last.iterrows()}


@pytest.mark.parametrize(
    ("header", "times", "options", "last"),
    [
        ("week", "2020-W52 2020-W53 2021-W01", {}, "2021-01-10"),
        ("week", "2020W52 2020W53 2021W01", {"weeks": "mmwr"}, "2021-01-09"),
        ("epiweek", "202452 202501 202502", {"weeks": "mmwr"}, "2025-01-11"),
        ("year_week", "2020-52 2020-53 2021-01", {"weeks": "iso"}, "2021-01-10"),
        ("Jahr,KW", "2020,52 2020,53 2021,1", {"weeks": "iso"}, "2021-01-10"),
        ("MMWR~Year,MMWR~Week", "2014,52 2014,53 2015,1", {}, "2015-01-10"),
        ("week_start", "@01 @08 @15", {}, "2021-03-21"),
        ("week_ending", "@06 @13 @20", {}, "2021-03-20"),
        ("year,month,day", "2020,12,31 2021,1,1 2021,1,2", {}, "2021-01-02"),
        ("année,mois", "2023,décembre 2024,janvier 2024,février", {}, "2024-02-29"),
        ("month", "2020-12 2021-01 2021-02", {}, "2021-02-28"),
        ("Monat", "Jan~2021 Feb~2021 März~2021", {}, "2021-03-31"),
        ("month", "2021-01-01 2021-02-01 2021-03-01", {}, "2021-03-31"),
        ("date", "1666-07-01 1666-07-02 1666-07-03", {}, "1666-07-03"),
        ("day", "0 1 2", {}, "2"),
        ("Current~MMWR~Year,MMWR~WEEK", "2024,1 2024,2 2024,3", {}, "2024-01-20"),
        (
            "season,MMWR~Year,MMWR~Week",
            "2024-25,2024,52 2024-25,2025,1 2024-25,2025,2",
            {},
            "2025-01-11",
        ),
        ("step", "5 6 7", {"date_column": "step"}, "7"),
    ],
)
def test_times(header, times, options, last):
    rows = " ".join(f"{time},{x}" for time, x in zip(times.split(), (5, 2, 7), strict=True))
    assert ends(f"{header},new_deaths {rows}", **options)["all deaths"] in [
        (last, 14),
        (f"{last}.0", 14),
    ]
    assert read_data("t.csv", summary=True, **options).gaps[0] == 0


NEW = "date,region,new_deaths "
VERSIONS = "issue,date,new_deaths @02,@01,5 @03,@01,6 @03,@02,1 @09,@02,4 @09,@03,2"
RATE = {"columns": {"r": "rate"}, "counts": "level"}
BEDS = "date,indicator,value " + "".join(
    f"@0{day},Daily~hospital~occupancy,{x} " for day, x in enumerate([12, 30, 21, 44, 18, 35, 9], 1)
)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (BEDS, {"counts": "level"}, {"all value": 9}),
        (NEW + "@01,A,9 @02,A,-9.9E+01 @03,A,-9 @04,A,1", {}, {"A deaths": 1}),
        ("DATA,CASOSNOVOS,totaldeaths @01,1,1 @02,2,2", {}, {"all cases": 3, "all deaths": 2}),
        ("data,regiao,estado,obitos @01,S,A,1 @01,S,B,2", {}, {"A deaths": 1, "B deaths": 2}),
        ("jour,cl_age90,dc @01,09,1 @01,19,2 @01,0,3", {}, {"all deaths": 3}),
        ("date,AGE~65,deaths @01,7,1 @02,8,2", {}, {"all deaths": 2}),
        ("as_of,date,deaths 44257,44256,5 44258,44256,6", {}, {"all deaths": 6}),
        (
            "issue,epiweek,deaths 202452,202450,5 202501,202450,6",
            {"weeks": "mmwr"},
            {"all deaths": 6},
        ),
        ("date,age,rate @01,00+,3 @01,0-59,2 @01,60+,5", RATE, {"all r": 3}),
        ("date,age,rate @01,0-59,2 @01,60+,5", RATE | {"part_columns": "age"}, {"all r": 7}),
        ("date,age,rate @01,0-59,2 @01,60+,5", RATE | {"filter": {"age": "60+"}}, {"all r": 5}),
        ("date,virus,new_deaths @01,a,1 @01,b,2", {"filter": {"virus": "B"}}, {"all deaths": 2}),
        ("date,virus,new_deaths @01,a,1 @01,b,2", {"part_columns": "virus"}, {"all deaths": 3}),
        ("date,region,note,new_deaths @01,A,am,1 @01,A,pm,2", {}, {"A deaths": 3}),
        (VERSIONS, {}, {"all deaths": 12}),
        (VERSIONS, {"as_of": "2021-03-08"}, {"all deaths": 7}),
        (
            "date,type,value @01,deaths,1 @01,cases,9 @01,tests,99",
            {},
            {"all deaths": 1, "all cases": 9},
        ),
        ("date,what,value @01,a,1 @01,b,9", {"columns": {"icu": "b"}}, {"all icu": 9}),
        ("region,type,@01,@02 A,deaths,1,2 A,cases,5,9", {}, {"A deaths": 2, "A cases": 9}),
        ("id,date,age 1,@01,5 2,@01,70 3,@04,70", {"counts": "rows"}, {"all cases": 3}),
        ("date,new_deaths,total_deaths @01,5,25 @02,2,27 @03,1,28", {}, {"all deaths": 28}),
        ("Datum,Bundesland,Todesfälle~gesamt @01,A,1 @02,A,2", {}, {"A deaths": 2}),
        ("jour,région,nouveaux~décès @01,A,1 @02,A,2", {}, {"A deaths": 3}),
        ("data,estado,obitosNovos @01,A,1 @02,A,2", {}, {"A deaths": 3}),
        ("date,deaths_weekly @06,1 @13,2 @20,4", {}, {"all deaths": 7}),
        (
            "date,New~York_Deaths,Ohio_Deaths @01,1,1 @02,2,3",
            {},
            {"New York deaths": 2, "Ohio deaths": 3},
        ),
        (NEW + "@01,A,9 @02,A,-99 @03,A,<5 @04,A,* @05,A,-2 @06,A,1", {}, {"A deaths": 8}),
        ("date,age,new_deaths @01,00+,9 @01,00-59,2 @01,60+,5", {}, {"all deaths": 9}),
        ("date,sex,new_deaths @01,both,9 @01,f,2 @01,m,5", {}, {"all deaths": 9}),
        (
            "date,region,sex,deaths @01,A,0,90 @01,A,1,50 @01,A,2,40 @01,B,0,3 @01,B,1,1 @01,B,2,1",
            {},
            {"A deaths": 90, "B deaths": 3},
        ),
        ("date,state,county,deaths @01,E,E,3 @01,E,x,1 @01,E,y,2", {}, {"E deaths": 3}),
        ("date,state,county,deaths @01,E,E,9 @01,E,x,1 @01,E,y,2", {}, {"E deaths": 12}),
        ("date,age,deaths @01,Total,3 @01,a,1 @01,b,2 @02,a,2 @02,b,4", {}, {"all deaths": 6}),
        ("date,age,new_deaths @01,Total,3 @01,a,1 @01,b,2 @02,a,2 @02,b,4", {}, {"all deaths": 9}),
        ("date,age,deaths @01,Unknown,1 @01,a,1 @02,a,2 @03,a,4", {}, {"all deaths": 4}),
    ],
)
def test_rows_and_columns(text, options, expected):
    assert {key: value for key, (_, value) in ends(text, **options).items()} == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            "date,region,kind,new_deaths @01,A,a,1 @01,A,b,2",
            {},
            r"'kind' \('a', 'b'\).*--filter kind=a.*part_columns",
        ),
        ("date,region,kind,new_deaths @01,A,1,4 @01,A,2,4", {}, "differ in the column 'kind'"),
        ("date,disease,new_deaths @01,flu,1 @02,rsv,2", {}, "differ in the column 'disease'"),
        (
            "date,virus,new_deaths @01,a,1 @01,b,2",
            {"filter": {"virus": ["a", "b"]}},
            "part_columns",
        ),
        (
            "date,virus,new_deaths @01,rsv,1",
            {"filter": {"virus": "rvs"}},
            "no row.*Choose from: rsv",
        ),
        (
            "date,year,epiweek,metric_value @01,2021,9,5 @02,2021,9,6",
            {},
            "holds the counts: 'metric_value'",
        ),
        ("date,age,rate @01,0-59,2 @01,60+,5", RATE, "'rate' is a rate.*not added up over 'age'"),
        ("date,race,new_deaths @01,a,1 @01,b,2", {}, "differ in the column 'race'"),
        ("season,week,new_deaths 2023-24,40,1 2024-25,40,2", {}, "--filter season=2023-24"),
        ("date,Tests,ICU @01,5,1 @02,6,2", {}, "holds the counts"),
        ("id,date,status 1,@01,confirmed 2,@01,confirmed", {}, "counts: rows"),
        ("date,new_deaths,total_deaths @01,5,5 @02,2,90 @03,1,99", {}, "holds the deaths"),
        ("year,week,new_deaths 2024,1,5 2024,2,6", {}, "weeks: mmwr"),
        ("week,new_deaths 2021-W52,5 2021-W53,6", {}, "line 3: '2021-W53' is no ISO week"),
        ("week,new_deaths 51,5 52,6 1,4", {}, "run into a new year"),
        ("region,@01,@02,@02 A,1,2,3", {}, r"columns 3 \('2021-03-02'\), 4"),
        (VERSIONS, {"as_of": "2021-03-01"}, "first version is of 2021-03-02"),
    ],
)
def test_the_reader_asks(text, options, message):
    with pytest.raises(InputError, match=message):
        read_data(save(text), **options)


def days(values, region="A", first=1):
    return "".join(f"@{day:02},{region},{x} " for day, x in enumerate(values, first))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "date,region,total_deaths " + days([*range(10, 100, 10), *[90] * 8]),
            "stands still at 90 for 8 days",
        ),
        (NEW + days([1, 2, 3, 4]) + "2012-03-05,A,1", "line 6: 2012-03-05 is far"),
        (NEW + days([1, 2]) + days([3, 4], "B", 3), "A ends just as B begins.*aliases"),
        (
            "date,state,county,deaths @01,E,,9 @01,E,x,1 @01,E,y,2",
            "an unnamed part that is as large as all the others",
        ),
        (NEW + days([1, -99]), "'-99' stands for a suppressed value"),
        (
            "date,deaths @06,3 @13,4 @20,8 @27,11",
            "total is 11 if it is one, and 26 if.*per week.*counts",
        ),
    ],
)
def test_what_an_analyst_would_notice(text, message, caplog):
    read_data(save(text))
    assert pd.Series([caplog.text]).str.contains(message).all()


@pytest.mark.parametrize(
    ("title", "warned"),
    [("new_7day", True), ("new_last7", True), ("new_7day_avg", False), ("within_28_days", False)],
)
def test_a_moving_sum_is_not_added_up_in_silence(title, warned, caplog):
    read_data(save(f"date,region,{title} " + days([7, 9, 8])), columns={"x": title}, counts="new")
    assert ("cover several days" in caplog.text) == warned


def test_a_doubtful_total_stops_init_and_reaches_the_report():
    save("date,deaths @06,3 @13,4 @20,8 @27,11")
    with pytest.raises(InputError, match="counts: new"):
        episweep.init("mine", data="t.csv")
    results = episweep.run(counting_study(), data="t.csv")
    assert (
        "and 26 if these are counts per week"
        in episweep.write_report(results, "r.html").read_text()
    )


def test_archives(monkeypatch):
    text = Path(save(NEW + days(range(1, 9)))).read_bytes()
    Path("t.gz").write_bytes(gzip.compress(text))
    with zipfile.ZipFile("t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "About the data")
        archive.writestr("in/t.csv", text + b"\n" * 9000)
    assert [read_data(name).value.iloc[-1] for name in ("t.gz", "t.zip")] == [36, 36]
    Path("cut.gz").write_bytes(Path("t.gz").read_bytes()[:-12])
    with pytest.raises(InputError, match="damaged or locked archive"):
        read_data("cut.gz")
    with zipfile.ZipFile("t.zip", "a") as archive:
        archive.writestr("other.csv", text)
    with pytest.raises(InputError, match="Set `member`"):
        read_data("t.zip")
    monkeypatch.setattr(limits, "DATA_BYTES", 5000)
    with pytest.raises(InputError, match="once unpacked"):
        read_data("t.zip", member="t.csv")


def test_roles_are_explained():
    save("as_of,date,state,sex,virus,new_deaths,rate @02,@01,A,f,x,1,0.5 @02,@01,A,m,x,2,0.7")
    rows = cli_rows("data", "t.csv", "--explain", "--filter", "virus=x")
    roles = ["version", "time", "region", "part", "filter", "value", "not read"]
    assert [row["role"] for row in rows] == roles


def test_the_manuals_example_is_read_as_it_says():
    page = (ROOT / "docs/data.md").read_text()
    file, explained = (re.findall(rf"```{x}\n(.*?)```", page, re.S)[0] for x in ("csv", "text"))
    Path("weekly.csv").write_text(file)
    shown = cli("data", "weekly.csv", "--filter", "pathogen=RSV", "--explain").stdout
    assert shown.split() == explained.split()
    assert read_data("weekly.csv", filter={"pathogen": "RSV"}).value.tolist() == [13]


def test_forecasts_see_the_data_as_it_stood():
    first = march(new_deaths=[10] * 30).assign(as_of=lambda table: table.date)
    revised = pd.concat([first, march(new_deaths=[20] * 30).assign(as_of="2021-04-15")])
    options = {"method": "naive", "days": 1, "data": revised}
    table = episweep.forecast(counting_study(), as_of="2021-03-20", **options)
    assert set(table.query("target == 'cum deaths'").value) == {210}
    options["methods"] = options.pop("method")
    scores = episweep.backtest(counting_study(), "2021-03-20", "2021-03-21", **options)
    assert scores.mae[0] == (210 + 220) / 2


@pytest.mark.slow
@pytest.mark.parametrize("start", [0, 1900, "1666-06-30"])
def test_a_study_without_dates_or_before_1678(start):
    times = np.arange(1, 13) + (start if isinstance(start, int) else np.datetime64(start))
    save("time,total_deaths " + " ".join(f"{time},{7 * i}" for i, time in enumerate(times, 1)))
    results = episweep.run(counting_study(start=start, data="t.csv"))
    assert results.best().rate[0] == 7
    for shown in (results.bands().date.to_numpy(), results["A"].date.to_numpy()):
        assert shown[12] == times[-1]
    assert cli_rows("drift", "counting.zarr")[-1]["fit_until"] == str(times[-1])
    assert cli_rows("simulate", "--set", "rate=1", write(counting_study(start=start)))[0][
        "date"
    ] == str(start)
    last = f"day\xa0{times[-1]}" if isinstance(start, int) else "12\xa0July 1666"
    assert f", to {last}<" in episweep.write_report(results, "r.html").read_text()
    other = dt.date(2020, 1, 1) if isinstance(start, int) else 0
    with pytest.raises(InputError, match="does not go with `start"):
        episweep.run(counting_study(start=other, data="t.csv"), "other")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cases", "admissions"])
def test_init_fits_and_reports_what_the_file_counts(name):
    march(**{f"total_{name}": np.round(20 * 1.12 ** np.arange(40))}).to_csv("t.csv", index=False)
    cli("init", "mine", "--data", "t.csv")
    assert f"with {name} projected" in cli("run", "mine").stderr
    assert "deaths" not in Path("mine/study.yaml").read_text()
    fitted = episweep.open("mine.zarr").bands().set_index("date").best["2021-04-09"]
    assert fitted == pytest.approx(20 * 1.12**39, rel=0.05)
