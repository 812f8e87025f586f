"""Large files take a faster way to the same table, and swollen ones do not fill the memory."""

import gzip
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import episweep
from episweep.core.errors import InputError
from episweep.regions.files.formats import delimited
from episweep.regions.files.formats.cells import from_batches
from tests.support import cli_process, sir_study

CELLS = ["", "12", "2024-01-06", " a b ", '"x, y"', '"a ""b"""', '"two\nlines"', ' "z"', 'a"b', "ñ"]


@pytest.mark.slow
@settings(max_examples=400)
@given(
    rows=st.lists(st.lists(st.sampled_from(CELLS), min_size=2, max_size=3), min_size=1, max_size=4),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    closed=st.booleans(),
)
def test_pyarrow_reads_what_csv_reads_or_declines(rows, end, closed):
    text = end.join(",".join(["a long first cell", *row]) for row in rows) + end * closed
    fast = delimited._read_rectangle(text, ",", "x.csv")
    if fast is not None:
        plain = from_batches("x.csv", delimited._batches(text, ",", "x.csv"), str.strip)
        assert fast.head() == plain.head()


def test_pyarrow_takes_a_plain_file_of_several_blocks():
    text = "date,region,cases\r\n" + "".join(f'2024-01-06,"R{i}",{i}\r\n' for i in range(90_000))
    table = delimited._read_rectangle(text, ",", "x.csv")
    assert table.row(90_000) == (90_001, ["2024-01-06", "R89999", "89999"])


def capped(*arguments, **options):
    resource = pytest.importorskip("resource")

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (1500 * 2**20,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

    return cli_process(*arguments, preexec_fn=cap, **options)


@pytest.mark.slow
def test_one_long_text_in_every_row_of_a_parquet_file():
    note = pa.DictionaryArray.from_arrays([0] * 20_000, ["x" * 100_000])
    dates = pd.date_range("2000-01-01", periods=20_000)
    table = pa.table({"date": dates, "new_cases": [1] * 20_000, "note": note})
    pq.write_table(table, "x.parquet", store_schema=False)
    assert "20,000" in capped("data", "x.parquet").stdout


@pytest.mark.slow
def test_a_packed_file_of_blank_lines():
    Path("x.csv.gz").write_bytes(gzip.compress(b"\n" * 240 * 2**20, 1))
    assert "over the limit" in capped("data", "x.csv.gz", expect=2).stderr


def test_a_product_of_three_long_strata():
    study = sir_study(observe={"cases": "sum(u * v * w)"})
    study["model"]["strata"] = {x: [f"{x}{i}" for i in range(1000)] for x in "abc"}
    study["model"]["inputs"] = {"u": ["a"], "v": ["b"], "w": ["c"]}
    with pytest.raises(InputError, match="over 1,000,000 values"):
        episweep.load_study(study | {"inputs": {"u": 1, "v": 1, "w": 1}})


def test_a_long_chain_of_names():
    study = sir_study(observe={"cases": "a479"}, parameters={"R0": 2, "t_I": 4})
    study["model"]["let"] = {"a0": "R"} | {f"a{i}": f"a{i - 1} + 1" for i in range(1, 480)}
    last = episweep.simulate(study).iloc[-1]
    assert last.cases == pytest.approx(last.R + 479)
