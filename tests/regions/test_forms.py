"""One table, written in every layout and form, must read back the same."""

import bz2
import csv
import datetime as dt
import gzip
import io
import random
import unicodedata
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from episweep import InputError, read_data
from episweep.core.text import fold

REGIONS = ["Andalucía", "NA", "NO", "Korea, South", "A/B", "Valle d'Aosta"]
DATES = [dt.date(2020, 2, 20) + dt.timedelta(days=i) for i in range(20)]
SPELLINGS = [
    "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%y-%m-%d", "%Y/%m/%d", "%Y%m%d",
    "%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%a, %d %b %Y", "%Y-%m-%dT18:00:00Z", "%d/%m/%Y 0:00",
    "%m/%d/%Y 12:00:00 AM",
]  # fmt: skip
NUMBERS = [
    lambda x: f"{x}",
    lambda x: f"{x:.1f}",
    lambda x: f"{x:,}",
    lambda x: f"{x:,}".replace(",", "."),
    lambda x: f"{x:,}".replace(",", "\u00a0"),
    lambda x: f"{x:,.2f}".translate(str.maketrans(",.", ".,")),
]
HEADERS = [
    ("region", "date", "deaths"),
    ("CCAA", "Fecha", "Fallecidos"),
    ("Regione", "Data", "Deceduti"),
    ("País", "Día", "Muertes"),
]


def make_table(rng):
    values = np.cumsum(rng.integers(1, 400, (len(REGIONS), len(DATES))), axis=1).astype(object)
    values[:, 2:][rng.random((len(REGIONS), len(DATES) - 2)) < 0.1] = None
    return values


def lay_out(layout, values, header, date, number, rng):
    def cell(i, j):
        return "" if values[i, j] is None else number(values[i, j])

    regions, days = range(len(REGIONS)), range(len(DATES))
    if layout == "long":
        head, rows = (
            header,
            [[REGIONS[i], date(DATES[j]), cell(i, j)] for i in regions for j in days],
        )
    elif layout == "dates across":
        head, rows = (
            [header[0], *map(date, DATES)],
            [[REGIONS[i], *(cell(i, j) for j in days)] for i in regions],
        )
    elif layout == "regions across":
        head, rows = (
            [header[1], *REGIONS],
            [[date(DATES[j]), *(cell(i, j) for i in regions)] for j in days],
        )
    else:
        head, rows = header[1:], [[date(DATES[j]), cell(0, j)] for j in days]
    return [list(head), *(rows[i] for i in rng.permutation(len(rows)))]


def assert_reads_back(source, layout, values):
    names = ["all"] if layout == "single" else REGIONS
    expected = {
        (fold(r), d): x
        for r, row in zip(names, values, strict=False)
        for d, x in zip(DATES, row, strict=True)
        if x is not None
    }
    found = read_data(source)
    assert {(fold(r), d.date()): x for r, d, _, x in found.itertuples(index=False)} == expected
    assert set(found.series) == {"deaths"}


LAYOUTS = ["long", "dates across", "regions across", "single"]


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=150)
@given(
    seed=st.integers(0, 999),
    header=st.sampled_from(HEADERS),
    spelling=st.sampled_from(SPELLINGS),
    number=st.sampled_from(NUMBERS),
    separator=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "latin-1", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    case=st.sampled_from([str, str.upper, str.lower, lambda text: f" {text}  "]),
    clutter=st.booleans(),
)
def test_text_files(
    layout, seed, header, spelling, number, separator, encoding, newline, case, clutter
):
    rng = np.random.default_rng(seed)
    values = make_table(rng)
    rows = lay_out(layout, values, header, lambda day: day.strftime(spelling), number, rng)
    rows = [[case(cell) for cell in row] for row in rows]
    if clutter:
        blank = [""] * len(rows[0])
        rows = [
            ["Informe diario"],
            ["Updated", "2020-04-01"],
            [],
            *rows[:5],
            blank,
            *rows[5:],
            [],
            ["* Provisional, see notes"],
        ]
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=newline).writerows(rows)
    Path("table.csv").write_bytes(text.getvalue().encode(encoding))
    assert_reads_back("table.csv", layout, values)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", ["xlsx", "parquet", "frame"])
def test_typed_files(layout, kind):
    rng = np.random.default_rng(1)
    values = make_table(rng)
    date = str if (kind, layout) == ("parquet", "dates across") else pd.Timestamp
    head, *rows = lay_out(layout, values, HEADERS[0], date, float, rng)
    frame = pd.DataFrame(
        [[None if cell == "" else cell for cell in row] for row in rows], columns=head
    )
    if kind == "xlsx":
        frame.to_excel("table.xlsx", index=False, startrow=2)
    elif kind == "parquet":
        frame.to_parquet("table.parquet")
    assert_reads_back(
        frame.set_index(head[0]) if kind == "frame" else f"table.{kind}", layout, values
    )


def test_a_name_spelt_several_ways_is_one_region():
    names = ["Andalucía", "ANDALUCIA", unicodedata.normalize("NFD", " andalucía ")]
    Path("t.csv").write_text(
        "region,date,deaths\n" + "".join(f"{n},2020-03-0{i},{i}\n" for i, n in enumerate(names, 1))
    )
    assert read_data("t.csv").region.tolist() == ["Andalucía"] * 3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet"])
def test_random_bytes_give_a_clear_error_or_a_table(kind):
    rng, refused = random.Random(0), 0
    head, *rows = lay_out(
        "long", make_table(np.random.default_rng(0)), HEADERS[0], str, str, np.random.default_rng(0)
    )
    frame = pd.DataFrame(rows[:30], columns=head)
    getattr(frame, f"to_{'excel' if kind == 'xlsx' else kind}")(f"whole.{kind}", index=False)
    for trial in range(400):
        content = bytearray(
            rng.randbytes(300) if trial % 10 == 0 else Path(f"whole.{kind}").read_bytes()
        )
        for _ in range(rng.randint(1, 4)):
            content[rng.randrange(len(content))] = rng.choice([*b',;"\n-./9e ', rng.randrange(256)])
        Path("damaged").write_bytes(
            content[: rng.choice([len(content), rng.randrange(len(content))])]
        )
        refused += 1
        with suppress(InputError):
            read_data("damaged")
            refused -= 1
    assert refused > 100


@pytest.mark.parametrize(
    ("name", "encoding"), [("Москва", "cp1251"), ("湖北省", "gbk"), ("Αττική", "cp1253")]
)
def test_another_scripts_code_page_is_asked_for_and_not_garbled(name, encoding):
    Path("t.csv").write_bytes(f"region,date,deaths\n{name},2020-03-01,1\n".encode(encoding))
    with pytest.raises(InputError, match=r"line 2.*set `encoding`"):
        read_data("t.csv")
    assert read_data("t.csv", encoding=encoding).region[0] == name


def test_a_latin_1_footnote_does_not_spoil_a_utf_8_file():
    Path("t.csv").write_bytes(
        "region,date,deaths\nLeón,2020-03-01,1\n".encode() + b"Seg\xfan el BOE"
    )
    assert read_data("t.csv").region[0] == "León"


@pytest.mark.parametrize("level", [1, 5, 9])
@pytest.mark.parametrize("pack", [bz2.compress, gzip.compress])
def test_an_archive_is_read_however_hard_it_was_packed(pack, level):
    Path("t.packed").write_bytes(pack(b"date,deaths\n2020-03-01,1\n2020-03-02,4\n", level))
    assert read_data("t.packed", counts="cumulative").value.tolist() == [1, 4]
