import gzip
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
from pandas.testing import assert_frame_equal

from fmflcm import FMFLCMWarning, InputError, Panel, read_table

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = """\
fips,year,rate,area
01001,2010,1234.5,rural
01001,2011,,rural
35013,2010,0.25,Doña Ana
35013,2011,-7.125,Doña Ana
"""
TABLE = pd.DataFrame(
    {
        "fips": ["01001", "01001", "35013", "35013"],
        "year": [2010, 2011, 2010, 2011],
        "rate": [1234.5, np.nan, 0.25, -7.125],
        "area": ["rural", "rural", "Doña Ana", "Doña Ana"],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / name, **options)

    return read


def numbered(header):
    lines = CLEAN.splitlines()
    return "\n".join([header + lines[0], *(f"{i},{row}" for i, row in enumerate(lines[1:], 1))])


SAME = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "decomposed accent": CLEAN.replace("ñ", "n\u0303"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal comma": EUROPEAN,
    "thousands point": EUROPEAN.replace("1234", "1.234"),
    "thousands space": EUROPEAN.replace("1234", "1\u00a0234"),
    "thousands comma": CLEAN.replace("1234.5", '"1,234.5"'),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " , "),
    "title": "Stroke, by county, year, and area, US\nExported:,2024-01-05\n\n" + CLEAN,
    "padded title": "Stroke mortality,,,\n,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("rural\n", "rural\n\n,,,\n  \n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "wonder notes": CLEAN + '"---"\n"Dataset: Deaths, 1999, 2020, all"\n"See "Help" online"\n',
    **{
        word: CLEAN.replace(",,", f",{word},")
        for word in ("NA", ".", "–", "Suppressed", "Unreliable")
    },
}


@pytest.mark.parametrize("form", SAME)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, form):
    assert_frame_equal(read(SAME[form]), TABLE)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252.*Doña.*--encoding"),
        (CLEAN + "\nSource: CDC, 2020\nProvisional,,,\n", r"line 7 \('Source: CDC'\), line 8"),
        (CLEAN + "Total,,1227.625,\n", r"line 6 \('Total'\)"),
        (numbered(","), "row names"),
        (numbered(""), "row names"),
    ],
)
def test_a_guess_is_announced(read, content, warning):
    with pytest.warns(FMFLCMWarning, match=warning):
        assert_frame_equal(read(content), TABLE)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b,c\n", "no data under"),
        ("1,2,3\n4,5,6\n", "no row of column names"),
        (CLEAN + "48201,2010", "Line 6 has 2 cells"),
        (CLEAN.replace("0.25", "0,25"), "Line 4 has 5 cells"),
        (CLEAN.replace(",rural", ',"rural', 1), "Line 2 cannot be split"),
        (CLEAN + "---\n48201,2010,3,urban\n", "Line 7 looks like data"),
        ("a,b,t\n1,2,13/01/2010\n1,2,01/14/2010\n", "'01/14/2010'.*--day-first"),
        (gzip.compress(bytes(range(256)), mtime=0), "not a CSV"),
        (b"PK\x03\x04 cut short", "Cannot read 'table.csv' as compressed"),
    ],
)
def test_a_broken_file_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "flag", "options", "expected"),
    [
        ("a;b;c\n1;2;1.234\n", "--decimal", {"decimal": "."}, 1.234),
        ("a;b;c\n1;2;1.234\n", "--decimal", {"decimal": ","}, 1234),
        ("a\tb\tc\n1\t2\t1,234\n", "--decimal", {"decimal": ","}, 1.234),
        ("a,b,c\n1,2,01/02/2010\n", "--day-first", {"day_first": True}, pd.Timestamp(2010, 2, 1)),
        ("a,b,c\n1,2,01/02/2010\n", "--day-first", {"day_first": False}, pd.Timestamp(2010, 1, 2)),
        ("a,b,c\n1,2,Москва\n".encode("cp1251"), "--encoding", {"encoding": "cp1251"}, "Москва"),
        ("a:b:c\n1:2:3\n", "--separator", {"separator": ":"}, 3),
        ("u,v,w,x\n1,2,3,4\na,b,c\n1,2,3\n", "--header", {"header": 3}, 3),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, content, flag, options, expected):
    with pytest.raises(InputError, match=flag):
        read(content)
    assert read(content, **options)["c"].tolist() == [expected]


def test_other_columns_settle_the_decimal_mark(read):
    assert read("a;b;c\n1;0,5;1.234\n")["c"][0] == 1234
    assert read("a;b;c\n1;0.5;1.234\n")["c"][0] == 1.234
    assert read('a,b,c\n1,2,"1,234"\n')["c"][0] == 1234


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y"])
def test_dates(read, form):
    dates = [pd.Timestamp(2010, 1, 2), pd.Timestamp(2010, 3, 25)]
    table = read("a,b,t\n" + "".join(f"1,2,{date:{form}}\n" for date in dates))
    assert table["t"].tolist() == dates


def test_percentages(read):
    assert read("a,b,c\n1,2,12%\n1,3,0.5 %\n")["c"].tolist() == [12, 0.5]
    with pytest.warns(FMFLCMWarning, match="Only some numbers in 'c'"):
        read("a,b,c\n1,2,12%\n1,3,0.13\n")


def test_declared_codes_are_missing(read):
    table = read("a,b,c\n-999.0,refused,x\n1,2,refused\n", missing=[-999, "refused"])
    assert table.isna().to_numpy().tolist() == [[True, True, False], [False, False, True]]


def test_codes_come_back_as_typed(read):
    content = "id,long,country\n1.10,12345678901234567891,NA\n1.1,12345678901234567892,ZA\n"
    assert read(content, text=["ID"]).to_dict("list") == {
        "id": ["1.10", "1.1"],
        "long": ["12345678901234567891", "12345678901234567892"],
        "country": ["NA", "ZA"],
    }


def test_a_stray_word_among_decimal_commas_is_the_one_named(read):
    table = read("id;t;y\n1;1;0,5\n1;2;1,234\n1;3;lost\n")
    names = {"subject": "id", "time": "t", "response": "y"}
    with pytest.raises(InputError, match=r"but has 'lost'\."):
        Panel.from_frame(table, **names)
    assert Panel.from_frame(table, **names, missing="lost").y.tolist() == [0.5, 1.234]


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("t.XLSX", lambda table, path: table.to_excel(path, index=False, engine="openpyxl")),
        ("t.parquet", lambda table, path: table.set_index("fips").to_parquet(path)),
        ("t.dta", lambda table, path: table.to_stata(path, write_index=False, version=118)),
        ("t.rds", lambda table, path: rdata.write_rds(path, table)),
        ("t.RData", lambda table, path: rdata.write_rda(path, {"note": "x", "table": table})),
    ],
)
def test_other_formats(tmp_path, name, write):
    write(TABLE.astype({"fips": object, "area": object}), tmp_path / name)
    assert_frame_equal(read_table(tmp_path / name), TABLE, check_dtype=False)


def test_a_workbook_with_a_title_notes_and_formatted_codes(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    page = book.create_sheet("Data")
    for row in (["Title"], [], [None, "fips", "year", "rate"], [None, 1001, 2010, 1.234]):
        page.append(row)
    page.append([None, 35013, 2011, "0,5"])
    page["B4"].number_format = "00000"
    book.save(tmp_path / "t.xlsx")
    expected = {"fips": ["01001", "35013"], "year": [2010, 2011], "rate": [1.234, 0.5]}
    assert read_table(tmp_path / "t.xlsx").to_dict("list") == expected

    book.copy_worksheet(page)["D4"] = 9
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match=r"'Data', 'Data Copy'.*--sheet"):
        read_table(tmp_path / "t.xlsx")
    assert read_table(tmp_path / "t.xlsx", sheet="data copy")["rate"][0] == 9


def test_an_r_file_with_two_frames_needs_a_choice(tmp_path):
    frames = {"one": pd.DataFrame({"a": [1.5]}), "two": pd.DataFrame({"a": [2.5]})}
    rdata.write_rda(tmp_path / "t.rda", frames)
    with pytest.raises(InputError, match=r"'one', 'two'.*--sheet"):
        read_table(tmp_path / "t.rda")
    assert read_table(tmp_path / "t.rda", sheet="two")["a"].tolist() == [2.5]


def test_a_label_on_one_stata_value_does_not_make_categories(tmp_path):
    labels = {"age": {-9: "Refused"}, "sex": {1: "male", 2: "female"}}
    frame = pd.DataFrame({"age": [30, -9, 50], "sex": [1, 2, 1]})
    frame.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels)
    table = read_table(tmp_path / "t.dta", missing=["Refused"])
    np.testing.assert_array_equal(table["age"], [30, np.nan, 50])
    assert table["sex"].cat.categories.tolist() == ["male", "female"]


def test_a_missing_or_oversized_file_is_refused(read, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="Cannot open"):
        read_table(tmp_path / "absent.csv")
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=100))
    with pytest.raises(InputError, match="GiB is free"):
        read(CLEAN)
