"""Made-up files of kinds that are easily misread. cases/make_files.R wrote those that need R."""

import bz2
import gzip
import json
import lzma
import os
import re
import subprocess
import sys
import zipfile
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from fmflcm import FMFLCMWarning, InputError, Panel, impute, read_table
from fmflcm._cli import main
from fmflcm.io import packed
from tests.helpers import quick

pytestmark = pytest.mark.filterwarnings("error::fmflcm.FMFLCMWarning")

CASES = Path(__file__).parent / "cases"
CLEAN = pd.read_csv(CASES / "clean.csv")
QUICK = ["--clusters", "1", "--lam", "0", "--starts", "1"]


def build(table, **options):
    table = read_table(CASES / table) if isinstance(table, str | Path) else table
    return Panel.from_frame(table, **{"subject": "id", "time": "time", "response": "y"} | options)


def assert_same(panel, other):
    assert_frame_equal(panel.to_frame(), other.to_frame(), check_dtype=False)


@pytest.mark.parametrize("blank_response", [False, True])
def test_a_subject_keeps_their_own_sex_and_age(blank_response):
    only, filled = (read_table(CASES / f"baseline_{name}.csv") for name in ("only", "filled"))
    if blank_response:
        for table in (only, filled):
            table.loc[table["time"] == 2010, "y"] = np.nan
    with pytest.warns(FMFLCMWarning, match="own rows.*'sex', 'age'"):
        assert_same(build(only.sample(frac=1, random_state=0), impute=True), build(filled))
    assert_frame_equal(impute(only, exclude="y", subject="id"), filled, check_dtype=False)


def test_a_slip_or_an_unrecorded_subject_does_not_spoil_a_fixed_covariate():
    only, filled = (read_table(CASES / f"baseline_{name}.csv") for name in ("only", "filled"))
    only.loc[1, "age"] = 56
    only.loc[only["id"] == 2, "age"] = np.nan
    only.loc[20, "x1"] = np.nan
    with pytest.warns(FMFLCMWarning, match="subjects: 'sex', 'age'."):
        table = build(only, impute=True).to_frame()
    assert_array_equal(table["age"][table["id"] > 2], filled["age"][filled["id"] > 2])
    assert table["age"][table["id"] == 2].nunique() == 1


def test_r_long_integers_and_a_workspace():
    assert read_table(CASES / "integer64.rds")["id"].tolist() == (CLEAN["id"] + 5 * 10**9).tolist()
    scaled = CLEAN.assign(x1=(CLEAN["x1"] - CLEAN["x1"].mean()) / CLEAN["x1"].std())
    assert_frame_equal(read_table(CASES / "workspace.RData"), scaled, check_dtype=False)


@pytest.mark.parametrize("name", ["classes.rds", "classes_ascii.rds", "classes.RData"])
def test_each_r_class(name):
    with pytest.warns(FMFLCMWarning) as caught:
        table = read_table(CASES / name, text="digits")
    assert [re.findall("'(.*?)'", str(w.message)) for w in caught] == [
        ["money", "cents"],
        ["nested"],
    ]
    found = table.astype(object).where(table.notna(), None).to_dict("list")
    # R's own text format loses negative 64-bit integers.
    assert found.pop("long")[: 2 if "ascii" in name else 3] in (
        [2**53 + 1, None],
        [2**53 + 1, None, -2],
    )
    assert found == {
        "n": [1, 2, 3],
        "whole": [1, None, 3],
        "yes": [True, None, False],
        "text": ["Doña", None, "b"],
        "digits": ["7", None, "9"],
        "latin": ["é", "a", "b"],
        "series": [1.5, 2.5, 3.5],
        "day": [pd.Timestamp("2020-01-15"), None, pd.Timestamp("1960-02-29")],
        "tokyo": [pd.Timestamp("2020-01-15"), None, pd.Timestamp("2020-07-01 08:30")],
        "wait": [1, 2, 3],
        "size": ["L", None, "S"],
        "both.1": [1, 2, 3],
        "both.2": [4, 5, 6],
        "named": [1, 2, 3],
        "range": [5, None, None],
        "tagged": ["No", "Yes", None],
        "letter": ["Man", "Woman", "Man"],
        "money": [100, 200, 300],
    }


@pytest.mark.parametrize("name", ["labelled.rds", "labelled.sav"])
def test_declared_missing_values_and_labelled_categories(name):
    table = read_table(CASES / name)
    assert_array_equal(table["x2"], CLEAN["x2"].mask(CLEAN.index % 20 == 0))
    assert table["region"].tolist() == [["North", "South", "West"][i % 3] for i in CLEAN["id"]]
    panel = build(table, covariates=["x1", "region"])
    assert panel.covariates == ("x1", "region[South]", "region[West]")


def test_sas_files(tmp_path):
    assert_frame_equal(read_table(CASES / "clean.xpt"), CLEAN, check_dtype=False)
    assert_frame_equal(read_table(CASES / "clean.sas7bdat"), CLEAN[:20], check_dtype=False)
    (tmp_path / "cut.xpt").write_bytes((CASES / "clean.xpt").read_bytes()[:-500])
    with pytest.raises(InputError, match="cut short"):
        read_table(tmp_path / "cut.xpt")


@pytest.mark.parametrize(("role", "column"), [("time", "time"), ("response", "y")])
def test_a_labelled_time_or_response_is_its_stored_numbers(role, column):
    path = CASES / f"labelled_{role}.dta"
    with pytest.warns(FMFLCMWarning, match=f"numbers stored in '{column}'"):
        assert_same(build(path), build(pd.read_stata(path, convert_categoricals=False)))


@pytest.mark.parametrize("missing", [["-8", "-9"], [-8, -9], ["refused", "Don't know"]])
def test_codes_work_as_well_as_their_labels(missing):
    path = CASES / "labelled_missing.dta"
    stored = pd.read_stata(path, convert_categoricals=False)
    expected = stored["edu"].mask(stored["edu"] < 0)
    assert_array_equal(read_table(path, missing=missing)["edu"], expected)
    with pytest.raises(InputError, match=r"'Refused' \(-9\).*--missing"):
        build(path)
    panel = build(path, missing=missing, response="edu")
    assert_array_equal(panel.y, expected.dropna())


def labelled(tmp_path, suffix, values, labels):
    table = CLEAN[:60].assign(z=np.resize(values, 60))
    path = tmp_path / f"t.{suffix}"
    if suffix == "dta":
        table.to_stata(path, write_index=False, value_labels={"z": labels})
    else:
        pyreadstat.write_sav(table, path, variable_value_labels={"z": labels})
    return path


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_labels_that_repeat_stay_apart(tmp_path, suffix):
    path = labelled(tmp_path, suffix, [1, 2, 3], {1: "Other", 2: "Town", 3: "Other"})
    assert build(path, covariates="x1").covariates == ("x1",)
    assert build(path).levels == {"z": ("Other (1)", "Town", "Other (3)")}


def test_labels_on_some_values(tmp_path):
    scale = [1, 2, 3, 4, 5, 6, 7]
    path = labelled(tmp_path, "dta", scale, {1: "Not at all", 7: "Very"})
    assert build(path).x[:7, 2].tolist() == scale
    path = labelled(tmp_path, "dta", [*scale, 97], {97: "Proxy"})
    with pytest.raises(InputError, match=r"'Proxy' \(97\)"):
        build(path)
    path = labelled(tmp_path, "dta", [1, 2, 3], {1: "North", 2: "South"})
    with pytest.raises(InputError, match="--categorical"):
        build(path)
    assert build(path, categorical="z").levels == {"z": ("3", "North", "South")}
    path = labelled(tmp_path, "dta", [1, 2, 3, 4], {1: "Bad", 2: "Fair", 3: "Good", 4: "Refused"})
    with pytest.raises(InputError, match=r"has 'Refused' \(4\)\."):
        build(path, response="z")


def test_a_code_in_single_precision_is_found(tmp_path):
    pd.DataFrame({"a": np.float32([1.5, -99.9])}).to_stata(tmp_path / "t.dta", write_index=False)
    assert_array_equal(read_table(tmp_path / "t.dta", missing=[-99.9])["a"], [1.5, np.nan])


def test_coded_times():
    with pytest.warns(FMFLCMWarning, match="201807 as 2018-07-01.*--no-dated"):
        assert_same(build("months_yyyymm.csv"), build("months_iso.csv"))
    with pytest.warns(FMFLCMWarning, match="'2007-08' as 2007.*--dated"):
        assert build("school_years.csv").time[:5].tolist() == [2007, 2008, 2009, 2010, 2011]
    quarters = pd.date_range("2010-01-01", periods=5, freq="QS")
    assert build("quarters.csv").to_frame()["time"][:5].tolist() == quarters.tolist()


def test_only_a_column_in_use_must_be_unique():
    expected = pd.read_csv(CASES / "dup_unused.csv").iloc[:, :5]
    assert_same(build("dup_unused.csv", covariates=["x1", "x2"]), build(expected))
    with pytest.raises(InputError, match="More than one column is named '90% CI Lower Bound'"):
        build("dup_unused.csv")


def test_a_wide_table_names_the_option_that_reads_it():
    with pytest.raises(InputError, match=r"looks wide.*--wide"):
        build("wide.csv")
    assert_same(build("wide.csv", wide=True), build("dup_unused.csv", covariates="x1"))


@pytest.mark.parametrize(
    "names", ["2010,2011,2012", "y1,y2,y3", "y.t1,y.t2,y.t3", "bp 2010,bp 2011,bp 2012"]
)
def test_other_wide_tables(tmp_path, names):
    (tmp_path / "t.csv").write_text(f"id,{names}\n1,5,6,7\n2,6,8,7\n")
    with pytest.raises(InputError, match="looks wide"):
        build(tmp_path / "t.csv")


def test_a_misspelt_time_is_not_a_wide_table():
    with pytest.raises(InputError, match="Did you mean 'time'"):
        build(CLEAN, time="tme")


def test_a_mistyped_response_is_named():
    assert build("clean.csv").notes == ()
    with pytest.warns(FMFLCMWarning, match=r"\(subject 2, time 2012\): it is 122.86,"):
        build("outlier.csv")
    # Among subjects of very different levels, the slip lies within the range of the others.
    table = CLEAN.assign(y=CLEAN["y"] + 5 * CLEAN["id"])
    table.loc[7, "y"] *= 10
    with pytest.warns(FMFLCMWarning, match=r"in data row 8 \(subject 2, time 2012\):"):
        build(table)
    with pytest.warns(FMFLCMWarning, match=r"\(subject 3, time 2010\).* and 1 more:"):
        build(CLEAN.assign(y=CLEAN["y"] * np.where(CLEAN["id"] == 3, 10, 1)))


def test_ordinary_responses_raise_no_alarm():
    random = np.random.default_rng(0)
    for _ in range(10):
        for y in (random.normal(size=300), random.exponential(size=300), random.poisson(1, 300)):
            assert build(CLEAN.assign(y=y)).notes == ()


def test_a_binary_response_is_warned_of():
    with pytest.warns(FMFLCMWarning, match="two values, 0 and 1"):
        build("binary.csv")


def test_weights_are_relative_and_repeat_subjects_in_the_likelihood():
    table = read_table(CASES / "weights.csv")

    def curves(panel, **options):
        return quick(1, **options).fit(panel).coefficients()["estimate"]

    weighted, scaled = (build(table.assign(w=table["w"] * k), weights="w") for k in (1, 1000))
    assert_allclose(curves(weighted, lam=0), curves(build("repeated.csv"), lam=0), atol=1e-6)
    assert_allclose(curves(weighted), curves(scaled), atol=1e-6)


def test_connecticuts_planning_regions_leave_a_map(tmp_path):
    roles = ["--subject", "fips", "--time", "time", "--response", "y"]
    assert not main(["fit", str(CASES / "connecticut.csv"), *roles, *QUICK, f"--out={tmp_path}"])
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "A map of US counties" in page
    assert "09110" in page


@pytest.mark.parametrize(
    ("locale", "printed"),
    [
        ({"PYTHONIOENCODING": "cp1252"}, "Roë Tâlé-Baçnémâ".encode("cp1252")),
        ({"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}, b"Roe Tale-Bacnema"),
    ],
)
def test_the_fit_is_printed_on_any_console(tmp_path, locale, printed):
    table = pd.read_csv(CASES / "accents.csv").rename(columns={"score": "scoré", "dose": "量 λ"})
    table["clinic"] = table["clinic"].where(table["id"] == "P001", "Z")
    table.to_csv(tmp_path / "t.csv", index=False)
    roles = ["--subject", "id", "--time", "date", "--response", "scoré"]
    command = [sys.executable, "-m", "fmflcm", "fit", "t.csv", *roles, *QUICK, "--out", "out"]
    shown = subprocess.check_output(command, cwd=tmp_path, env=os.environ | locale)
    assert printed in shown
    assert rb"\u91cf" in shown
    assert b"lambda" in shown
    assert "量 λ" in json.loads((tmp_path / "out/summary.json").read_bytes())["selected"]


def zipped(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return path


def test_a_zip_of_several_files(tmp_path):
    data = (CASES / "clean.csv").read_bytes()
    files = {"d/a.csv": data, "d/README.txt": "Hello", "__MACOSX/d/._a.csv": "x"}
    assert_frame_equal(read_table(zipped(tmp_path / "t.zip", files)), CLEAN)
    path = zipped(tmp_path / "t.zip", files | {"b.rds": (CASES / "integer64.rds").read_bytes()})
    with pytest.raises(InputError, match=r"'d/a.csv', 'b.rds'.*--sheet"):
        read_table(path)
    assert read_table(path, sheet="b.rds")["id"][0] == 5 * 10**9 + 1


@pytest.mark.parametrize("packer", [gzip, bz2, lzma, None])
def test_unpacking_has_a_limit(tmp_path, monkeypatch, packer):
    data, path = (CASES / "clean.csv").read_bytes(), tmp_path / "t"
    path.write_bytes(packer.compress(data)) if packer else zipped(path, {"t.csv": data})
    monkeypatch.setattr(packed, "MAX_UNPACKED", len(data))
    assert_frame_equal(read_table(path), CLEAN)
    monkeypatch.setattr(packed, "MAX_UNPACKED", len(data) - 1)
    with pytest.raises(InputError, match="unpacks to more than"):
        read_table(path)


def test_a_polars_frame_is_accepted_and_a_series_is_no_name():
    table = pl.read_csv(CASES / "clean.csv")
    assert_same(build(table), build(CLEAN))
    assert_same(build(table.lazy()), build(CLEAN))
    result = quick(1, lam=0).fit(build(CLEAN))
    assert_array_equal(result.predict(table).fitted, result.predict(CLEAN).fitted)
    for role in ("subject", "time", "response", "weights"):
        with pytest.raises(InputError, match=f"{role}=.* the name of a column, not a Series"):
            build(CLEAN, **{role: CLEAN["id"]})


@pytest.mark.parametrize(("stored", "lost"), [("<v></v>", True), ("<v>0</v>", True), ("", False)])
def test_formulas_with_no_stored_value(tmp_path, stored, lost):
    book = openpyxl.Workbook()
    for row in (["id", "time", "y"], *([i, 2010, f"=A{i + 2}*2"] for i in range(6))):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    with zipfile.ZipFile(tmp_path / "t.xlsx") as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    empty = r"</f><v\s*(/>|></v>)"
    parts = {n: re.sub(empty, f"</f>{stored or '<v>4</v>'}", xml) for n, xml in parts.items()}
    zipped(tmp_path / "t.xlsx", parts)
    if lost:
        with pytest.warns(FMFLCMWarning, match="formula has no stored value in 6 cells.* C2 "):
            assert read_table(tmp_path / "t.xlsx")["y"].isna().all()
    else:
        assert read_table(tmp_path / "t.xlsx")["y"].tolist() == [4] * 6


@pytest.mark.parametrize(
    ("top", "header"),
    [
        ("id,time,y,x1,x2\n,year,kg,mg,mg", 1),
        ("id,time,y,x1,x2\nWho?,When?,How much?,Dose?,Age?", 1),
        ("Subject,Visit,Outcome,Dose,Age\nid,time,y,x1,x2", 2),
    ],
)
def test_two_header_rows(tmp_path, top, header):
    (tmp_path / "t.csv").write_text(top + "\n" + CLEAN.to_csv(index=False, header=False))
    with pytest.raises(InputError, match=r"Lines 1 and 2 both look like.*--header"):
        read_table(tmp_path / "t.csv")
    with pytest.warns(FMFLCMWarning, match="Line 2") if header == 1 else nullcontext():
        assert_frame_equal(read_table(tmp_path / "t.csv", header=header), CLEAN)


def test_names_in_merged_cells(tmp_path):
    (tmp_path / "t.csv").write_text("id,time,Outcome,,\n,,y,x1,x2\n1,2010,3,4,5\n1,2011,4,5,7\n")
    with pytest.raises(InputError, match=r"Lines 1 and 2 both look like.*--header"):
        read_table(tmp_path / "t.csv")


def test_a_sheet_of_metadata_is_passed_over(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx", engine="openpyxl") as book:
        CLEAN[:5].to_excel(book, sheet_name="Series - Metadata", index=False)
        CLEAN.to_excel(book, sheet_name="Data", index=False)
    assert_same(build(tmp_path / "t.xlsx"), build(CLEAN))
