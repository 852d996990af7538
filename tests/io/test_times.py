import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fmflcm import FMFLCMWarning, InputError, Panel, read_table
from tests.helpers import quick

pytestmark = pytest.mark.filterwarnings("error::fmflcm.FMFLCMWarning")

MONTHS = ["2018-11-01", "2018-12-01", "2019-01-01"]
QUARTERS = ["2018-07-01", "2018-10-01", "2019-01-01"]
WEEKS = ["2018-12-17", "2018-12-24", "2018-12-31"]
DAYS = ["2018-12-30", "2018-12-31", "2019-01-01"]


@pytest.fixture
def times(tmp_path):
    def times(cells, **options):
        rows = "".join(f"1,{cell},{i}\n" for i, cell in enumerate(cells.split(",")))
        (tmp_path / "t.csv").write_text("id,t,y\n" + rows, "utf-8")
        table = read_table(tmp_path / "t.csv")
        panel = Panel.from_frame(table, subject="id", time="t", response="y", **options)
        found = panel.to_frame().sort_values("y")["t"]
        return found.astype(str).tolist() if panel.dated else found.tolist()

    return times


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("2018Q3,2018Q4,2019Q1", QUARTERS),
        ("Q3 2018,Q4 2018,Q1 2019", QUARTERS),
        ("2018-q3,2018-q4,2019-q1", QUARTERS),
        ("2018m11,2018m12,2019m1", MONTHS),
        ("2018 Nov,2018 Dec,2019 Jan", MONTHS),
        ("11-2018,12-2018,01-2019", MONTHS),
        ("2018-11,2018-12,2019-01", MONTHS),
        ("2018-W51,2018-W52,2019-W01", WEEKS),
        ("2018H2,2019H1", ["2018-07-01", "2019-01-01"]),
        ("2007-08,2007-09,2008-09", ["2007-08-01", "2007-09-01", "2008-09-01"]),
        ("31/12/69,01/01/70,01/01/05", ["1969-12-31", "1970-01-01", "2005-01-01"]),
        ("2019-01-01T00:00+01:00,2019-07-01T00:00+02:00", ["2019-01-01", "2019-07-01"]),
        ("2010,2010.25,2011.5", [2010, 2010.25, 2011.5]),
        ("0,20000,200000", [0, 20000, 200000]),
        ("2010.1,2010.2,2010.3", [2010.1, 2010.2, 2010.3]),
    ],
)
def test_times_that_leave_no_doubt(times, cells, expected):
    assert times(cells) == expected


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("201811,201812,201901", MONTHS),
        ("2018.11,2018.12,2019.01", MONTHS),
        ("20181230,20181231,20190101", DAYS),
        ("2018364,2018365,2019001", DAYS),
        ("201812302300,201812310100", ["2018-12-30 23:00:00", "2018-12-31 01:00:00"]),
        ("20183,20184,20191", QUARTERS),
        ("2018.3,2018.4,2019.1", QUARTERS),
        ("201851,201852,201901", WEEKS),
        ("Nov-18,Dec-18,Jan-19", MONTHS),
        ("Dec-68,Jan-69,Jan-00", ["1968-12-01", "1969-01-01", "2000-01-01"]),
        ("3Q18,4Q18,1Q19", QUARTERS),
        ("2007-08,2008-09", [2007, 2008]),
        ("1998/99,1999/00,2000/01", [1998, 1999, 2000]),
        ("2005-06,2015-16,2019-21", [2005, 2015, 2019]),
        ("2006-08,2007-09,2008-10", [2006, 2007, 2008]),
        ("2008-2010,2011–2013", [2008, 2011]),
        ("SY 2007-08,SY 2008-09", [2007, 2008]),
        ("200708,200809,200910", [200708, 200809, 200910]),
        ("Visit 1,Visit 2,visit 10", [1, 2, 10]),
        ("V-1,V-2", [1, 2]),
        ("Day -7,Day 0,Day 14", [-7, 0, 14]),
        ("Baseline,1 month,6 months", [0, 1, 6]),
        ("43464,43465,43466", [43464, 43465, 43466]),
    ],
)
def test_a_guess_at_coded_times_is_announced(times, cells, expected):
    with pytest.warns(FMFLCMWarning, match="The times in 't' were"):
        assert times(cells) == expected


@pytest.mark.parametrize(
    ("cells", "dated", "expected"),
    [
        ("43464,43465,43466", True, DAYS),
        ("201811,201812,201901", True, MONTHS),
        ("201811,201812,201901", False, [201811, 201812, 201901]),
        ("2007-08,2008-09", True, ["2007-08-01", "2008-09-01"]),
        ("2007-08,2008-09", False, [2007, 2008]),
    ],
)
def test_an_option_settles_it(times, cells, dated, expected):
    assert times(cells, dated=dated) == expected


@pytest.mark.parametrize(
    "cells",
    [
        "Week 2,Month 3",
        "Baseline,Visit 0,Visit 1",
        "FY99,FY00,FY01",
        "2010Q1,2010Q5",
        "2010Q1,2011",
        "pre,post",
        "30122018,31122018,1012019",
        "112018,122018,12019",
        "181101,181201,190101",
        "181230,181231,190101",
        "M201811,M201812,M201901",
    ],
)
def test_times_in_doubt_are_refused(times, cells):
    with pytest.raises(InputError, match="The times in 't'"):
        times(cells)


def test_times_with_a_zone_keep_their_dates_and_stay_distinct():
    def hours(moments):
        table = pd.DataFrame({"id": 1, "t": moments, "y": range(len(moments))})
        return 24 * Panel.from_frame(table, subject="id", time="t", response="y").time

    assert_allclose(hours(pd.date_range("1970-01-02", periods=2, tz="Asia/Tokyo")), [24, 48])
    clocks_go_back = pd.date_range("2020-10-25", periods=5, freq="h", tz="Europe/Paris")
    assert_allclose(np.diff(hours(clocks_go_back)), 1, atol=1e-6)


@pytest.mark.parametrize(
    ("codes", "dated"),
    [
        ([201811, 201812, 201901, 201902], True),
        ([201811, 201812, 201901, 201902], False),
        ([43464, 43465, 43466, 43467], True),
        (["2006-08", "2007-09", "2008-10", "2009-11"], False),
    ],
)
def test_new_rows_are_read_as_the_fitted_ones_were(codes, dated):
    table = pd.DataFrame({"id": np.arange(40) // 4, "t": codes * 10})
    table["y"] = np.random.default_rng(0).normal(size=40)
    panel = Panel.from_frame(table, subject="id", time="t", response="y", dated=dated)
    result = quick(1, lam=0).fit(panel)
    assert_allclose(result.predict(table[1:2]).fitted, result.predict(panel).fitted.iloc[1])
