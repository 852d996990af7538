"""Nearest-neighbour imputation, against VIM and against its definition."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fmflcm import FMFLCMWarning, InputError, drop_mostly_missing, impute

REFERENCE = Path(__file__).parents[1] / "reference"


def with_gaps(rows, columns, share=0.15, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.lognormal(size=(rows, columns)) * rng.uniform(1, 1000, columns)
    return pd.DataFrame(values).mask(rng.random(values.shape) < share).add_prefix("x")


def by_definition(frame, k=5):
    values = frame.to_numpy()
    scaled = ((frame - frame.min()) / (frame.max() - frame.min())).to_numpy()
    filled = values.copy()
    for row, column in np.argwhere(np.isnan(values)):
        distance = np.ma.masked_invalid(np.abs(scaled - scaled[row])).mean(axis=1).filled(np.inf)
        donors = np.flatnonzero(~np.isnan(values[:, column]))
        nearest = donors[np.argsort(distance[donors].round(12), kind="stable")[:k]]
        filled[row, column] = np.median(values[nearest, column])
    return filled


@pytest.mark.parametrize(("case", "k"), [("numbers", 5), ("even", 4), ("mixed", 5), ("ties", 5)])
def test_agrees_with_vim(case, k):
    table = pd.read_csv(REFERENCE / f"vim_{case}.csv")
    expected = table.pop("vim")
    assert table["target"].isna().sum() == 20
    np.testing.assert_allclose(impute(table, k=k)["target"], expected, rtol=1e-12)


@pytest.mark.parametrize("columns", [7, 12])
def test_many_incomplete_columns_follow_the_definition(columns):
    frame = with_gaps(700, columns)
    np.testing.assert_allclose(impute(frame), by_definition(frame))


def test_differences_below_single_precision_still_count():
    frame = with_gaps(300, 3, share=0)
    frame.iloc[0] = -1e10
    frame.loc[5::7, "x2"] = np.nan
    frame[["x0", "x1"]] = frame[["x0", "x1"]].rank().where(frame.index.to_series() > 0, -1e9)
    np.testing.assert_allclose(impute(frame, k=1), by_definition(frame, k=1))


def test_the_earliest_row_wins_a_tie_whatever_the_rounding():
    frame = pd.DataFrame({"x": [0.1, 0.5, 0.3, 0.0, 1.0], "y": [1, 2, None, 3, 4]})
    assert impute(frame, k=1)["y"][2] == 1
    assert impute(frame.iloc[[1, 0, 2, 3, 4]], k=1)["y"][2] == 2


def test_column_order_and_units_do_not_matter():
    frame = with_gaps(200, 6).round(-2)
    changed = frame.iloc[:, ::-1] * 3 + 7
    pd.testing.assert_frame_equal(impute(changed)[frame.columns], impute(frame) * 3 + 7)


def test_excluded_columns_are_neither_filled_nor_used():
    frame = with_gaps(100, 5)
    filled = impute(frame, exclude="x0")
    pd.testing.assert_series_equal(filled["x0"], frame["x0"])
    pd.testing.assert_frame_equal(filled.drop(columns="x0"), impute(frame.drop(columns="x0")))


def test_unchosen_columns_keep_their_gaps_but_give_distances():
    frame = with_gaps(100, 5)
    pd.testing.assert_frame_equal(impute(frame, ["x1"]), frame.assign(x1=impute(frame)["x1"]))


def test_the_input_and_its_index_are_left_alone():
    frame = with_gaps(60, 6).set_axis(["a", "b"] * 30)
    before = frame.copy()
    filled = impute(frame)
    pd.testing.assert_frame_equal(frame, before)
    assert filled.index.equals(frame.index)
    np.testing.assert_allclose(filled, by_definition(frame))


@pytest.mark.parametrize(
    ("values", "dtype", "expected"),
    [
        (["b", None, "a", "a", "b"], "str", "a"),
        (["b", None, "a", "c", "c"], "category", "b"),
        ([True, None, False, False, True], "boolean", False),
        ([1, None, 5, 3, 9], "Int64", 3),
        ([1, None, 5, 3, 9], "float32", 3),
        (["2020-01-01", None, "2021-01-01", "2022-01-01", None], "M8[s]", pd.Timestamp("2020")),
    ],
)
def test_each_type_is_filled_and_kept(values, dtype, expected):
    frame = pd.DataFrame({"x": [0, 1, 3, 4, 50], "y": pd.Series(values, dtype=dtype)})
    filled = impute(frame, k=3)["y"]
    assert filled[1] == expected
    assert filled.dtype == frame["y"].dtype


def test_a_median_between_integers_is_not_rounded():
    frame = pd.DataFrame({"x": [0, 1, 2], "y": pd.array([1, None, 2], "Int64")})
    assert impute(frame)["y"].tolist() == [1, 1.5, 2]


def test_a_row_with_nothing_observed_gets_the_median_and_a_warning():
    frame = pd.DataFrame({"x": [1, 2, 9, None], "y": ["a", "b", "b", None]})
    with pytest.warns(FMFLCMWarning, match="rows 3 have no observed column"):
        assert impute(frame, k=1).iloc[3].tolist() == [2, "b"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"k": 0}, "number of donors"),
        ({}, {"k": 2.5}, "number of donors"),
        ({}, {"columns": ["z"]}, "no column 'z'"),
        ({}, {"exclude": ["z"]}, "no column 'z'"),
        ({}, {"columns": ["x"], "exclude": ["x"]}, "both"),
        ({"z": np.nan}, {}, "'z' has no values"),
        ({"z": [1, np.inf]}, {}, "'z' has infinite"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(InputError, match=message):
        impute(pd.DataFrame({"x": [1, None], "y": [1, 2]} | change), **options)


def test_the_filter_drops_only_columns_beyond_the_limit():
    frame = pd.DataFrame({f"{n} gaps": [None] * n + [1.0] * (10 - n) for n in (7, 6, 0, 10)})
    frame["text"], frame["y"] = ["a"] + [None] * 9, np.nan
    before = frame.copy()
    assert drop_mostly_missing(frame, exclude="y").equals(frame[["6 gaps", "0 gaps", "y"]])
    assert list(drop_mostly_missing(frame, limit=0)) == ["0 gaps"]
    assert frame.equals(before)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"limit": 60}, "share"), ({"limit": np.nan}, "share"), ({"exclude": "z"}, "no column 'z'")],
)
def test_the_filter_names_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        drop_mostly_missing(pd.DataFrame({"x": [1, None]}), **options)


def test_memory_does_not_grow_with_the_square_of_the_rows():
    frame = with_gaps(8000, 10, share=0.1)
    impute(frame.head(50))
    tracemalloc.start()
    impute(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(frame) ** 2 / 4
