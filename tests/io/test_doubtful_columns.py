"""Wide tables that could be misread: each is read rightly, or gets advice that works."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fmflcm import FMFLCMWarning, InputError, Panel, read_table
from fmflcm.io import headings, wide
from tests.helpers import quick

pytestmark = pytest.mark.filterwarnings("error::fmflcm.FMFLCMWarning", "ignore:Successive resid")

CASES = Path(__file__).parent / "cases"
EXAMPLES = [line for line in headings.__doc__.splitlines() if line.startswith("    ")][3:-1]


def table(*names):
    """The response in the j-th of these columns is near j."""
    noise = np.random.default_rng(0).uniform(-0.1, 0.1, (6, len(names)))
    return pd.DataFrame(np.arange(len(names)) + noise, columns=names).assign(id=range(6))


def build(frame, **options):
    roles = {"subject": "id", "time": "t", "response": "y", "wide": True}
    return Panel.from_frame(frame, **roles | options)


def as_advised(frame, **roles):
    """The panel that comes of running the error's line of pandas."""
    with pytest.raises(InputError, match="Make the table long with pandas") as caught:
        build(frame, **roles)
    line = str(caught.value).rpartition("run it: ")[2]
    return eval(line, {"pd": pd, "wide": frame})


@pytest.mark.parametrize("line", EXAMPLES)
def test_the_table_of_examples_is_true(line):
    name, *parts = (line[a:b].strip() for a, b in ((27, 44), (44, 52), (52, 64), (64, 80)))
    assert list(headings.split_name(name)[1:4]) == parts


@pytest.mark.parametrize(
    "form", ["y_{}", "y.{}", "y {}", "y({})", "y[{}]", "y_t_{}", "y_{}d", "{}_y", "t_{}_y", "{}"]
)
@pytest.mark.parametrize(
    "times", [["-3", "-2", "-1", "0"], ["-100", "-1", "0", "1"], ["−2", "−1", "+1", "+2"]]
)
def test_signs_survive(form, times):
    panel = build(table(*map(form.format, times)))
    assert panel.time[:4].tolist() == [float(time.replace("−", "-")) for time in times]
    assert panel.y[:4].round().tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "names",
    [
        "y-3 y-2 y-1",
        "y-2 y-1 y0",
        "y_t-1 y_t0 y_t+1",
        "y_.2 y_.1 y_0",
        "y_m2 y_m1 y_0",
        "t-1_y t0_y",
    ],
)
def test_a_mark_that_may_be_a_sign_is_refused(names):
    with pytest.raises(InputError, match=r"may be a minus sign.* 'y_-\d' if it is"):
        build(table(*names.split()))


def test_a_hyphen_that_only_parts_the_name_is_no_sign():
    assert build(table("y-1", "y-2", "y-3")).time[:3].tolist() == [1, 2, 3]
    with pytest.warns(FMFLCMWarning, match="No time could be read in 'y_-1'"):
        assert build(table("y_-1", "y_0", "y_1"), time_order=[0, 1]).y[1].round() == 2


@pytest.mark.parametrize(
    "names",
    [
        *("pre_y w1_y w2_y", "yfinal y1 y2", "yPost y1 y2", "prey y1 y2", "y3b y1 y2"),
        *("s1y r1y r2y", "final 2010 2011", "y0.5 y1 y2", "base_y_obs y_1 y_2"),
        *("Baseline Week1 Week2", "Day3 Week1 Week2", "y_end X2010 X2011"),
    ],
)
def test_a_stray_column_of_the_response_is_named(names):
    stray, *others = names.split()
    with pytest.warns(FMFLCMWarning, match=f"No time could be read in '{re.escape(stray)}'"):
        assert build(table(stray, *others), covariates=[]).n_observations == 12


def test_ordinary_neighbours_of_the_response_are_not_doubted():
    others = ["year", "city", "yield", "il6", "pm25", "height_w1", "premium", "postcode"]
    assert build(table("y1", "y2", *others)).covariates == tuple(others)


@pytest.mark.parametrize(
    "names",
    ["inc2008 inc2010", "inc_pre inc_post", "incBase incEnd", "a1inc a2inc", "inc_6m inc_2wk"],
)
def test_a_variable_at_other_times_is_not_made_constant_unremarked(names):
    with pytest.warns(FMFLCMWarning, match="one variable at several times") as caught:
        build(table("y_w1", "y_w2", "y_w3", *names.split()))
    assert all(f"'{name}'" in str(caught[0].message) for name in names.split())


def test_a_households_waves_are_one_covariate_once_renamed():
    frame = read_table(CASES / "household_waves.csv")
    with pytest.warns(FMFLCMWarning, match=r"'h8income'.*'h11income'.*pattern of 'r8cog'"):
        build(frame, response="cog")
    panel = build(frame.rename(columns=lambda name: re.sub("^h", "r", name)), response="cog")
    assert_allclose(quick(1, lam=0).fit(panel).averages["estimate"].iloc[0], 0.695, atol=5e-4)


def test_own_ages_are_the_times_once_the_table_is_long():
    roles = {"time": "age", "response": "memory"}
    panel = build(as_advised(read_table(CASES / "own_ages.csv"), **roles), wide=False, **roles)
    assert (panel.time.min(), panel.time.max(), panel.covariates) == (61.4, 84.2, ())


def test_numbered_fields_are_read_once_the_table_is_long():
    with pytest.raises(InputError, match="--header"):
        read_table(CASES / "field_numbers.csv")
    frame = read_table(CASES / "field_numbers.csv", header=1)
    roles = {"subject": "eid", "response": "21001"}
    panel = build(as_advised(frame, **roles), wide=False, **roles)
    assert_array_equal(panel.y, frame.iloc[:, 1:5].to_numpy().ravel())
    assert_array_equal(panel.x[:, 0], frame.iloc[:, 5:].to_numpy().ravel())
    assert panel.covariates == ("4080",) and panel.time[:4].tolist() == [0, 1, 2, 3]


def test_another_variable_is_not_taken_for_a_response_that_cannot_be_read():
    long = as_advised(table("y_a", "y_b", "x_1", "x_2").drop(columns=["x_1", "x_2"]))
    assert build(long, wide=False, time_order=["y_a", "y_b"]).y[:2].round().tolist() == [0, 1]
    with pytest.raises(InputError, match="No time could be read in 'y_a', 'y_b'"):
        build(table("y_a", "y_b", "x_1", "x_2"))


@pytest.mark.parametrize(
    ("names", "options", "advice", "remedy"),
    [
        ("y_6m y_1y", {}, "--time-order", {"time_order": {"6m": 6, "1y": 12}}),
        ("y_pre y_post", {}, "--time-order", {"time_order": ["pre", "post"]}),
        ("y_1 y_2", {"wide": False}, "add wide=True", {"wide": True}),
        ("y_1 y_2 age", {"time": "age"}, "Choose another name in time", {"time": "t"}),
        ("y_112018 y_122018 y_12019", {}, "dated=False", {"dated": False}),
    ],
)
def test_an_option_that_is_advised_works(names, options, advice, remedy):
    frame = table(*names.split())
    with pytest.raises(InputError, match=advice):
        build(frame, **options)
    assert {0, 1} <= set(build(frame, **options | remedy).y.round())


def test_a_table_too_large_to_make_long_says_how_to_shrink_it(monkeypatch):
    frame = table(*(f"y_{t}" for t in range(10))).assign(half=[0, 1] * 3)
    monkeypatch.setattr(wide, "free_memory", lambda: 13_000)
    with pytest.raises(InputError, match=r"60 rows of 3 columns.*Remove the columns.*--where"):
        build(frame)
    assert build(frame, where={"half": 0}).n_observations == 30
    assert build(frame.iloc[:, 6:]).n_observations == 24


@pytest.mark.parametrize(
    "names",
    [
        ["y_1w", "y_2w", "y_1m", "y_3m", "y_6m", "y_1y"],
        [f"y_m{month}" for month in range(-2, 9)],
    ],
)
def test_the_line_of_pandas_loses_no_visit_of_the_response(names):
    values = np.random.default_rng(0).normal(size=(12, len(names)))
    long = as_advised(pd.DataFrame(values, columns=names).assign(id=range(12)))
    np.testing.assert_array_equal(np.sort(long["y"]), np.sort(values, axis=None))
    panel = build(long, wide=False, time_order=names)
    np.testing.assert_array_equal(panel.y, values.ravel())
