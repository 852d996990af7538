"""Any table reads back the same from any format, and damage gives only an InputError."""

import bz2
import gzip
import lzma
import tempfile
import warnings
import zipfile
from contextlib import suppress
from datetime import date
from functools import cache
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from fmflcm import InputError, read_table

CASES = Path(__file__).parent / "cases"
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=10)


def csv(packer=None, **options):
    def write(table, path):
        table.to_csv(path, index=False, **options)
        if packer:
            path.write_bytes(packer.compress(path.read_bytes()))

    return write


def write_zip(table, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("t.csv"), table.to_csv(index=False))


def for_r(table):
    """rdata writes no dates, so they go as text."""
    return table.assign(day=table["day"].astype(str)).astype({"day": object, "word": object})


WRITERS = {
    "t.csv": csv(),
    "european.csv": csv(sep=";", decimal=",", encoding="utf-8-sig", lineterminator="\r\n"),
    "t.tsv": csv(sep="\t", encoding="utf-16", na_rep="NA"),
    "t.csv.gz": csv(gzip, compression=None),
    "t.csv.bz2": csv(bz2, compression=None),
    "t.csv.xz": csv(lzma, compression=None),
    "t.zip": write_zip,
    "t.xlsx": lambda table, path: table.to_excel(path, index=False, engine="openpyxl"),
    "t.parquet": lambda table, path: table.to_parquet(path),
    "t.dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "t.sav": pyreadstat.write_sav,
    "t.zsav": lambda table, path: pyreadstat.write_sav(table, path, compress=True),
    "t.xpt": pyreadstat.write_xport,
    "t.rds": lambda table, path: rdata.write_rds(path, for_r(table), compression=None),
    "t.rda": lambda table, path: rdata.write_rda(path, {"t": for_r(table)}),
}
ROW = st.fixed_dictionaries(
    {
        "id": st.integers(-(10**9), 10**9),
        "day": st.dates(date(1905, 1, 1), date(2100, 1, 1)).map(pd.Timestamp),
        "y": st.none() | st.floats(-1e9, 1e9).map(lambda value: round(value, 7)),
        "word": st.text("aB ,;'\"|ñ量7", max_size=8).map(lambda text: f"x{text}x"),
    }
)


def frame_of(rows):
    # The last row settles the decimal mark, which 1.234 alone would leave in doubt.
    last = {"id": 1, "day": pd.Timestamp("2020-03-31"), "y": 0.5, "word": "end"}
    return pd.DataFrame([*rows, last]).astype({"day": "datetime64[ns]", "y": float})


@pytest.mark.filterwarnings("error::fmflcm.FMFLCMWarning")
@pytest.mark.parametrize("name", WRITERS)
@seeded
@given(rows=st.lists(ROW, min_size=1, max_size=6), order=st.permutations(range(4)))
def test_a_table_reads_back_the_same(name, rows, order):
    table = frame_of(rows).iloc[:, order]
    with tempfile.TemporaryDirectory() as folder:
        WRITERS[name](table, Path(folder, name))
        found = read_table(Path(folder, name)).astype({"day": "datetime64[ns]"})
    assert_frame_equal(found, table, check_dtype=False, rtol=1e-14, atol=0)


@cache
def intact(name):
    if name not in WRITERS:
        data = (CASES / name).read_bytes()
        return gzip.decompress(data) if name.endswith(".rds") else data
    row = {"id": 7, "day": pd.Timestamp("2010-01-02"), "y": None, "word": "Doña, Ana"}
    with tempfile.TemporaryDirectory() as folder:
        WRITERS[name](frame_of([row] * 3), Path(folder, name))
        return Path(folder, name).read_bytes()


@pytest.mark.parametrize(
    "name", [*WRITERS, "clean.sas7bdat", "labelled.sav", "labelled_time.dta", "classes.rds"]
)
@settings(seeded, max_examples=15)
@given(random=st.randoms(use_true_random=True))
def test_damaged_bytes_give_a_table_or_an_input_error(name, random):
    data = bytearray(intact(name))
    for _ in range(random.randint(1, 3)):
        start, size = random.randrange(len(data)), random.choice([1, 1, 4, 40, len(data)])
        data[start : start + size] = random.randbytes(random.choice([0, size])) or b"\0"
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        Path(folder, name).write_bytes(data)
        with suppress(InputError):
            assert isinstance(read_table(Path(folder, name)), pd.DataFrame)
