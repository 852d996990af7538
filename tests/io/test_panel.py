import datetime
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fmflcm import FMFLCMWarning, InputError, Panel
from fmflcm.io.times import encode_times
from fmflcm.panel import decode_times

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def frame():
    return pd.DataFrame(
        {
            "id": ["01001", "01001", "01001", "01003", "01003", "48201"],
            "year": [2010, 2011, 2012, 2010, 2012, 2011],
            "y": [1.0, 2.0, 4.0, 8.0, 16.0, 32.0],
            "income": [5.0, 3.0, 6.0, 9.0, 7.0, 4.0],
        }
    )


def build(frame, **options):
    return Panel.from_frame(frame, **{"subject": "id", "time": "year", "response": "y"} | options)


def test_shuffled_ragged_rows_are_sorted_and_the_frame_is_untouched(frame):
    shuffled = frame.iloc[[5, 2, 3, 0, 4, 1]]
    before = shuffled.copy()
    panel = build(shuffled)
    assert panel.subjects.tolist() == ["01001", "01003", "48201"]
    assert_array_equal(panel.subject_index, [0, 0, 0, 1, 1, 2])
    assert_array_equal(panel.weights, [1, 1, 1])
    pd.testing.assert_frame_equal(panel.to_frame(), frame, check_dtype=False)
    pd.testing.assert_frame_equal(shuffled, before)


@pytest.mark.parametrize(
    ("codes", "expected"),
    [
        (["a10", "a2", " a1 "], ["a1", "a2", "a10"]),
        (["10", "9", "NA"], ["9", "10", "NA"]),
        ([10.0, 9.0, 100.0], [9, 10, 100]),
        ([10, "9b", 9], ["9", "9b", "10"]),
        (pd.Categorical([10, 9, 100], categories=[100, 10, 9, 5]), [9, 10, 100]),
    ],
)
def test_subjects_are_in_natural_order(codes, expected):
    panel = build(pd.DataFrame({"id": codes, "year": 1, "y": [1, 2, 3]}))
    assert list(map(repr, panel.subjects.tolist())) == list(map(repr, expected))


def test_codes_that_look_alike_are_kept_apart_with_a_warning(frame):
    frame.loc[2, "id"] = "1001"
    with pytest.warns(FMFLCMWarning, match="'01001' and '1001'"):
        assert build(frame).n_subjects == 4


def test_subject_and_time_may_be_the_index(frame):
    assert_array_equal(build(frame.set_index(["id", "year"])).time, frame["year"])


@pytest.mark.parametrize(
    "convert",
    [
        pd.to_datetime,
        lambda text: text,
        lambda text: text.map(datetime.date.fromisoformat),
        lambda text: pd.to_datetime(text).dt.to_period("Y"),
        lambda text: pd.to_datetime(text, utc=True),
    ],
)
def test_dates_are_days_since_1970(frame, convert):
    panel = build(frame.assign(year=convert(frame["year"].astype(str) + "-01-01")))
    assert panel.dated
    assert_array_equal(panel.time[:3], [14610, 14975, 15340])
    assert panel.to_frame()["year"][1] == pd.Timestamp("2011-01-01")


def test_times_are_encoded_and_decoded():
    assert_array_equal(encode_times(["1970-01-02", "1969-12-31 12:00"], True), [1, -0.5])
    assert decode_times([1.5], True)[0] == np.datetime64("1970-01-02T12:00")
    assert_array_equal(encode_times(range(2010, 2012), False), [2010, 2011])
    assert_array_equal(encode_times(2.5, False), [2.5])
    with pytest.raises(InputError, match="times are dates"):
        encode_times([2010], True)
    with pytest.raises(InputError, match="times are numbers"):
        encode_times(["2010-01-01"], False)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("year", 2010, r"data row 1 \(subject 01001, time 2010\), data row 2 "),
        ("year", None, "'year' is missing or infinite in data row 2"),
        ("year", np.inf, "'year' is missing or infinite in data row 2"),
        ("year", "baseline", "'baseline'"),
        ("id", None, "'id' is missing or infinite in data row 2"),
        ("y", np.inf, r"'y' is infinite in data row 2 \(subject 01001, time 2011\)"),
        ("y", "high", "'y' should hold numbers but has 'high'"),
        ("income", -np.inf, "'income' is infinite in data row 2 "),
        ("income", None, r"'income' \(1 row\).*impute=True \(--impute\)"),
        ("income", "Suppressed", r"'income' \(1 row\).*impute=True"),
        ("income", "n/k", r"'income' should hold numbers but has 'n/k'.*--missing.*--categorical"),
        ("income", "1,5", "--decimal"),
    ],
)
def test_a_bad_cell_is_named(frame, column, value, message):
    frame = frame.astype(object)
    frame.loc[1, column] = value
    with pytest.raises(InputError, match=message):
        build(frame)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"y": 3.0}, {}, "'y' is constant"),
        ({"y": np.nan}, {}, "Every value of the response"),
        ({"y": range(6)}, {"log_response": True}, "no logarithm in 1 row.*--log-response"),
        ({}, {"covariates": ["incme"]}, r"'incme'.*--covariates.*Did you mean 'income'\?"),
        ({}, {"time": "wave"}, "The columns are 'id', 'year', 'y', 'income'"),
        ({}, {"covariates": ["y"]}, "'y' is the response"),
        ({}, {"response": "year"}, "different columns"),
        ({"Income": 1}, {"covariates": ["INCOME"]}, "any of 'income', 'Income'"),
        ({"income ": 1}, {}, "More than one column is named 'income'"),
        ({"seen": pd.Timestamp("2020-01-01")}, {}, "'seen' is of type datetime"),
        ({"w": [1, 1, 2, 1, 1, 1]}, {"weights": "w"}, "changes within a subject in data row 3 "),
        ({"w": [1, 1, 1, 1, 1, 0]}, {"weights": "w"}, "positive.*data row 6 "),
    ],
)
def test_a_bad_column_or_option_is_named(frame, change, options, message):
    with pytest.raises(InputError, match=message):
        build(frame.assign(**change), **options)


def test_names_match_in_another_case_and_with_stray_spaces(frame):
    panel = build(frame.rename(columns=lambda name: f" {name.upper()} "), covariates=["Income"])
    assert (panel.subject_name, panel.covariates) == ("ID", ("INCOME",))


def test_rows_without_a_response_are_left_out_and_counted(frame):
    frame.loc[[1, 5], ["y", "income"]] = np.nan
    panel = build(frame)
    assert_array_equal(panel.y, [1, 4, 8, 16])
    assert panel.n_left_out == 2
    assert panel.describe().splitlines() == [
        "Subjects: 2 (id)",
        "Times: 2, from 2010 to 2012 (year)",
        "Observations: 4 (2 per subject)",
        "Response: y",
        "Covariates: 1 (income)",
        "Rows left out for having no response: 2",
        "Subjects left out wholly: 1 (48201)",
    ]


def test_typed_numbers_and_missing_words(frame):
    frame["y"] = ["1,234", "12%", "−2.5", "Unreliable", "–", "."]
    assert_array_equal(build(frame).y, [1234, 12, -2.5])


def test_log_weights_and_subset(frame):
    panel = build(frame.assign(w=[2, 2, 2, 3, 3, 5]), weights="w", log_response=True)
    assert panel.covariates == ("income",)
    for chosen in ([2, 1], [False, True, True]):
        part = panel.subset(chosen)
        assert part.subjects.tolist() == ["01003", "48201"]
        assert_array_equal(part.subject_index, [0, 0, 1])
        assert_array_equal(part.weights, [3, 5])
        assert_array_equal(part.x, [[9], [7], [4]])
        assert_allclose(part.y, np.log([8, 16, 32]))
    for chosen in ([], [0, 0], [3], [True]):
        with pytest.raises(InputError, match="each once"):
            panel.subset(chosen)


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        (7.0, "constant"),
        ("same", "constant"),
        ([7, 7, None, 7, 7, 7], "constant"),
        (np.nan, "missing"),
        (None, "missing"),
        (lambda frame: frame["income"], "same as 'income'"),
    ],
)
def test_a_useless_covariate_is_left_out_with_a_warning(frame, values, reason):
    with pytest.warns(FMFLCMWarning, match=reason) as caught:
        panel = build(frame.assign(extra=values, last=range(6)))
    assert panel.covariates == ("income", "last")
    assert_array_equal(panel.x, np.c_[frame["income"], range(6)])
    assert panel.notes == (str(caught[0].message),)
    assert "'extra'" in panel.notes[0]


def test_missing_codes_are_warned_of_until_declared(frame):
    frame.loc[0, ["y", "income"]] = -999
    with pytest.warns(FMFLCMWarning, match="-999 in '(y|income)'.*--missing") as caught:
        assert build(frame).x[0, 0] == -999
    assert len(caught) == 2
    assert_array_equal(build(frame, missing=["-999"]).y, [2, 4, 8, 16, 32])


def test_an_ordinary_999_is_not_taken_for_a_code(frame):
    assert build(frame.assign(income=[100, 999, 400, 950, 700, 30])).notes == ()


def test_text_becomes_indicators(frame):
    frame["area"] = ["urban", "rural", "town ", "town", "rural", "urban"]
    frame["size"] = pd.Categorical(list("SLLSSS"), categories=["S", "M", "L"])
    frame["wave"] = [1, 1, 1, 2, 2, 1]
    frame["coast"] = [True, False, False, False, False, False]
    panel = build(frame, categorical="wave")
    assert panel.levels == {
        "area": ("rural", "town", "urban"),
        "size": ("S", "L"),
        "wave": ("1", "2"),
    }
    assert panel.covariates[1:] == ("area[town]", "area[urban]", "size[L]", "wave[2]", "coast")
    assert_array_equal(panel.x[[0, 2, 4], 1:], [[0, 1, 0, 0, 1], [1, 0, 1, 0, 0], [0, 0, 0, 1, 0]])


def test_prediction_reuses_the_coding_and_leaves_nothing_out(frame):
    frame["area"] = ["urban", "rural", "town", "town", "rural", "urban"]
    fitted = build(frame)
    like = {"covariates": fitted.covariates, "levels": fitted.levels}
    new = frame.iloc[[5], ::-1].rename(columns={"area": "AREA"})
    panel = build(new.drop(columns="y"), response=None, **like)
    assert panel.y is None
    assert panel.covariates == fitted.covariates
    assert_array_equal(panel.x, [[4, 0, 1]])
    assert_array_equal(build(new, **like).y, [32])
    with pytest.raises(InputError, match="'suburb', which the fit never saw"):
        build(new.assign(AREA="suburb"), **like)
    with pytest.raises(InputError, match="'income' should hold numbers"):
        build(new.assign(income="high"), **like)
    with pytest.raises(InputError, match="The fit needs 'income'"):
        build(new.assign(income=np.nan), **like)


def test_imputation_uses_the_nearest_rows_and_ignores_the_response():
    near = np.r_[0:6, 100:106].astype(float)
    frame = pd.DataFrame({"id": range(12), "year": 1, "y": np.r_[1e6, 0:5, [1e6] * 6]})
    frame["near"] = near
    frame["income"] = np.r_[np.nan, 10 * near[1:]]
    frame["area"] = [*"abbbbb", *"cccaa", None]
    with pytest.warns(FMFLCMWarning, match=r"'income' \(1 cell, 1 whole subject\)"):
        panel = build(frame, impute=True)
    assert panel.covariates == ("near", "income", "area[b]", "area[c]")
    assert_array_equal(panel.x[[0, 11]], [[0, 30, 0, 0], [105, 1050, 0, 1]])


def wide_frame(n, p):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(10 * n, p))).add_prefix("x")
    keys = {"id": np.arange(10 * n) // 10, "year": np.arange(10 * n) % 10, "y": np.arange(10 * n)}
    return pd.concat([frame, pd.DataFrame(keys)], axis=1)


def test_an_identifier_is_refused():
    frame = wide_frame(30, 1)
    frame["name"] = "county " + frame["id"].astype(str)
    with pytest.raises(InputError, match=r"'name' is text with 30 different.*identifier"):
        build(frame)
    assert build(frame, categorical=["name"]).n_covariates == 30


def test_a_matrix_too_large_for_memory_is_refused(frame, monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=40))
    with pytest.raises(InputError, match=r"6 rows .* GiB is free"):
        build(frame)


def test_a_clean_frame_is_copied_once():
    frame = wide_frame(500, 200)
    tracemalloc.start()
    panel = build(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.25 * panel.x.nbytes
