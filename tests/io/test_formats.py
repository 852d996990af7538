"""What a binary format stores apart from its cells: dates, durations and the encoding."""

from datetime import time, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from fmflcm import FMFLCMWarning, InputError, read_table

pytestmark = pytest.mark.filterwarnings("error::fmflcm.FMFLCMWarning")

CASES = Path(__file__).parent / "cases"
DAYS = pd.Series(pd.to_datetime(["1959-10-01", "2015-01-01", None]))
SPSS_SECONDS = [(day.toordinal() - 577_735) * 86_400.0 for day in DAYS[:2]] + [np.nan]
SAS_DAYS = (DAYS - pd.Timestamp("1960-01-01")).dt.days


def through(tmp_path, suffix, values, shown_as):
    write = pyreadstat.write_sav if suffix == "sav" else pyreadstat.write_xport
    path = tmp_path / f"t.{suffix}"
    write(pd.DataFrame({"id": 1.0, "t": values}), path, variable_format={"t": shown_as})
    return read_table(path)["t"]


@pytest.mark.parametrize(
    ("suffix", "values", "shown_as"),
    [
        *(("sav", SPSS_SECONDS, f) for f in ("MOYR8", "QYR8", "WKYR10", "EDATE10", "DATETIME20")),
        *(("xpt", SAS_DAYS, f) for f in ("MONYY7.", "YYQ6.", "YYMMN6.", "YEAR4.", "DDMMYYP10.")),
        *(("xpt", SAS_DAYS * 86_400, f) for f in ("DTMONYY7.", "DATETIME20.", "E8601DT19.")),
    ],
)
def test_months_quarters_and_days_are_dates(tmp_path, suffix, values, shown_as):
    assert through(tmp_path, suffix, values, shown_as).tolist() == DAYS.tolist()


def test_a_month_of_the_year_is_no_date_in_spss(tmp_path):
    assert through(tmp_path, "sav", [1.0, 12.0], "MONTH3").tolist() == [1, 12]
    assert read_table(CASES / "months.sav")["year"].min() == pd.Timestamp("2020-01-01")


@pytest.mark.parametrize(
    ("suffix", "shown_as"),
    [("sav", "TIME8"), ("sav", "DTIME11"), ("xpt", "TIME8."), ("xpt", "HHMM5.")],
)
def test_durations_do_not_wrap_at_a_day(tmp_path, suffix, shown_as):
    seconds = [3600.0 * hours for hours in (1, 12, 25, 36)]
    with pytest.warns(FMFLCMWarning, match="'t' were read as numbers of seconds"):
        assert through(tmp_path, suffix, seconds, shown_as).tolist() == seconds


def test_a_sheets_durations_are_seconds_too(tmp_path):
    book = openpyxl.Workbook()
    for row in (["id", "y", "stay"], [1, 2, time(1, 30)], [2, 3, timedelta(hours=25)], [3, 4]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    with pytest.warns(FMFLCMWarning, match="seconds"):
        np.testing.assert_array_equal(
            read_table(tmp_path / "t.xlsx")["stay"], [5400, 90000, np.nan]
        )


@pytest.mark.parametrize("version", [114, 117])
def test_an_old_stata_file_takes_an_encoding(tmp_path, version):
    town = "Łódź".encode("cp1250").decode("latin-1")
    table = pd.DataFrame({"text": [town, "Gdynia"], "label": pd.Categorical([town, "Gdynia"])})
    table.to_stata(tmp_path / "t.dta", version=version, write_index=False)
    found = read_table(tmp_path / "t.dta", encoding="cp1250")
    assert found["text"].tolist() == found["label"].tolist() == ["Łódź", "Gdynia"]
    with pytest.raises(InputError, match="not utf-8"):
        read_table(tmp_path / "t.dta", encoding="utf-8")


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        *((suffix, {"encoding": "cp1250"}) for suffix in ("dta", "parquet", "xlsx")),
        *((suffix, {"separator": ";"}) for suffix in ("dta", "parquet", "xlsx")),
        *((suffix, {"header": 2}) for suffix in ("dta", "parquet")),
    ],
)
def test_an_option_that_a_format_cannot_use_is_warned_of(tmp_path, suffix, options):
    table, path = pd.DataFrame({"id": [1, 2], "t": [1, 1], "y": [3, 4]}), tmp_path / f"t.{suffix}"
    if suffix == "dta":
        table.to_stata(path, version=118)
    else:
        (table.to_excel if suffix == "xlsx" else table.to_parquet)(path, index=False)
    with pytest.warns(FMFLCMWarning, match=f"{min(options)}=.* was not used"):
        assert read_table(path, **options)["y"].tolist() == [3, 4]
    assert read_table(path, encoding="UTF8")["y"].tolist() == [3, 4]


def test_accountants_negatives(tmp_path):
    typed = pd.read_csv(CASES / "negatives.csv")["x"]
    expected = typed.str.replace("(", "-").str.rstrip(")").astype(float)
    with pytest.warns(FMFLCMWarning, match="41 cells .* read as negative"):
        assert read_table(CASES / "negatives.csv")["x"].tolist() == expected.tolist()
    (tmp_path / "t.csv").write_text("id;x\n1;0,4-\n2;(1.234,5)\n3;€(5)\n4;(12%)\n5;-2\n", "utf-8")
    with pytest.warns(FMFLCMWarning, match="% sign|read as negative"):
        assert read_table(tmp_path / "t.csv")["x"].tolist() == [-0.4, -1234.5, -5, -12, -2]
