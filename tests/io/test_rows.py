"""Choosing, ordering, merging and leaving out rows, in a fit and again in a prediction."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from fmflcm import FMFLCMWarning, InputError, Panel, Result, read_table
from fmflcm._cli import main
from tests.helpers import quick

pytestmark = pytest.mark.filterwarnings("error::fmflcm.FMFLCMWarning", "ignore:Successive resid")

CASES = Path(__file__).parents[1] / "io" / "cases"
LONG, NAMED = (pd.read_csv(CASES / f"{name}.csv") for name in ("stubs_long", "named_visits"))
VISITS = ["screening", "first_dose", "midpoint", "final"]
ROLES = ["--subject=id", "--time=wave", "--response=bmi", "--clusters=1", "--lam=0"]


def build(table, **options):
    return Panel.from_frame(table, **{"subject": "id", "time": "wave", "response": "bmi"} | options)


def assert_same(panel, table):
    assert_frame_equal(panel.to_frame(), build(table).to_frame())


def saved(panel, folder):
    quick(1, lam=0).fit(panel).save(folder / "fit")
    return Result.load(folder / "fit")


def test_named_visits_take_their_order(tmp_path):
    with pytest.raises(InputError, match="--time-order"):
        build(NAMED)
    panel = build(NAMED[::-1], time_order=[visit.upper() for visit in VISITS])
    assert_same(panel, LONG)
    assert f"FINAL = 4 ({len(LONG) // 4} rows)" in panel.describe()
    weeks = dict(zip(VISITS, [-2, 0, 6, 26], strict=True))
    assert_array_equal(build(NAMED, time_order=weeks).time, NAMED["wave"].map(weeks))
    result = saved(panel, tmp_path)
    last = result.fitted.xs(4, level="time")
    assert_allclose(result.predict(NAMED[NAMED["wave"] == "final"]).fitted, last)
    assert_allclose(result.predict(LONG).fitted, result.fitted)
    with pytest.raises(InputError, match="moves 'final'"):
        result.predict(NAMED, time_order=VISITS[::-1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_order": VISITS[:3]}, "'final', which time_order"),
        ({"time_order": [*VISITS, "Final"]}, "each visit once"),
        ({"time_order": dict.fromkeys(VISITS, 1)}, "a different number"),
        ({"where": {"wave": "finale"}}, "no value 'finale'.*'final'"),
        ({"where": "wave=final"}, "columns and their values"),
        ({"impute": True, "drop_incomplete": True}, "not both"),
    ],
)
def test_options_that_cannot_be_followed_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        build(NAMED, **options)


def test_repeats_are_averaged_without_their_missing_values(tmp_path):
    table = LONG.assign(sex=np.where(LONG["id"] % 2, "F", "M"))
    low, high = (table[:6].assign(bmi=table["bmi"] + d, steps=table["steps"] - d) for d in (-1, 1))
    blank = table[:1].assign(bmi=-9, steps=np.nan, sex=None)
    repeated = pd.concat([blank, low, table[6:], high], ignore_index=True)
    with pytest.raises(InputError, match=r"data row 1 .*data row 2 .*--average-repeats"):
        build(repeated)
    with pytest.warns(FMFLCMWarning, match="13 rows shared .* into 6"):
        panel = build(repeated, average_repeats=True, missing=[-9])
    assert_same(panel, table)
    result = saved(panel, tmp_path)
    with pytest.warns(FMFLCMWarning, match="13 rows shared"):
        assert_allclose(result.predict(repeated).forecast, result.predict(table).forecast)


@pytest.mark.parametrize("options", [{"categorical": ["kind"]}, {"weights": "kind"}])
def test_what_has_no_average_must_agree(options):
    repeated = pd.concat([LONG.assign(kind=1), LONG[:1].assign(kind=3)])
    with pytest.raises(InputError, match=r"'kind' has no average.*subject 1, time 1"):
        build(repeated, average_repeats=True, **options)


def test_incomplete_rows_are_left_out_and_counted(tmp_path):
    table = LONG.assign(steps=LONG["steps"].mask(LONG.index < 5, -9), empty=np.nan)
    table.loc[9, "age"] = np.nan
    with pytest.warns(FMFLCMWarning) as caught:
        panel = build(table, drop_incomplete=True, missing=[-9.0])
    assert f"6 of {len(LONG)}. The gaps were in 'age' (1), 'steps' (5)" in str(caught[0].message)
    assert_same(panel, LONG.drop([0, 1, 2, 3, 4, 9]))
    assert "Subjects left out wholly: 1 (1)" in panel.describe()
    result = saved(panel, tmp_path)
    with pytest.warns(FMFLCMWarning, match="lacking a covariate: 6 of"):
        assert_allclose(result.predict(table).fitted, result.fitted)
    with pytest.warns(FMFLCMWarning):
        assert len(result.predict(table, impute=True).fitted) == len(LONG)


def test_imputing_says_how_many_cells_and_subjects_it_filled():
    table = pd.read_csv(CASES / "never_measured.csv")
    with pytest.warns(FMFLCMWarning, match=f"'x' .{table['x'].isna().sum()} cells, 20 whole sub"):
        build(table, time="year", response="y", impute=True)


@pytest.mark.parametrize(
    ("role", "column"), [("blocks", "age"), ("weights", "age"), ("time", "wave"), ("subject", "id")]
)
def test_a_code_for_missing_is_seen_in_a_column_of_any_role(role, column):
    coded = (LONG.index < 4) if column == "age" else (LONG.index == 0)
    table = LONG.assign(**{column: LONG[column].mask(coded, 9999)})
    with pytest.warns(FMFLCMWarning, match=f"9999 in '{column}'"):
        build(table, **{role: column})
    with pytest.raises(InputError, match=f"'{column}'.* data row 1"):
        build(table, missing=[9999], **{role: column})


def test_a_word_for_missing_among_blocks_is_pointed_out():
    table = LONG.assign(site=np.where(LONG["id"] < 3, "n/a", "north"))
    with pytest.warns(FMFLCMWarning, match="'n/a' in 'site' was taken for the name of a block"):
        build(table, blocks="site")
    with pytest.raises(InputError, match="'site' is missing"):
        build(table, blocks="site", missing=["n/a"])


def test_a_declared_code_may_also_be_an_ordinary_subject_or_time():
    assert_same(build(LONG, missing=[2]), LONG)


def test_a_code_in_a_column_of_the_membership_alone(tmp_path, capsys):
    file = CASES / "membership_code.csv"
    flags = "--subject id --time year --response y --covariates x --membership age --clusters 2"
    command = ["fit", str(file), *flags.split(), "--lam=0", "--starts=1", f"--out={tmp_path}"]
    assert main(command) == 0 and "-999 in 'age'" in capsys.readouterr().err
    assert main([*command, "--missing=-999"]) == 1
    assert "--drop-incomplete" in capsys.readouterr().err
    assert main([*command, "--missing=-999", "--drop-incomplete"]) == 0
    result = Result.load(tmp_path / "result.fmflcm")
    assert len(result.labels) == pd.read_csv(file).query("age > 0")["id"].nunique()
    assert abs(result.membership.set_index("covariate").loc["age", "estimate"]) > 0.1


def test_the_command_line_orders_merges_and_drops(tmp_path):
    table = pd.concat([NAMED, NAMED[:2], NAMED[:1].assign(id=999, steps=np.nan)])
    table.to_csv(file := tmp_path / "t.csv", index=False)
    flags = ["--time-order", ",".join(VISITS), "--average-repeats", "--drop-incomplete"]
    assert main(["fit", str(file), *ROLES, *flags, f"--out={tmp_path}"]) == 0
    assert main(["predict", str(tmp_path), str(file), f"--out={tmp_path}"]) == 0
    expected = quick(1, lam=0).fit(build(LONG)).fitted
    assert_allclose(pd.read_csv(tmp_path / "predictions.csv")["fitted"], expected)


def test_the_order_of_day_and_month_carries_over(tmp_path):
    days = LONG["wave"].map({1: "13/01/2010", 2: "01/02/2010", 3: "01/03/2010", 4: "20/04/2010"})
    table = LONG.assign(wave=days)
    table.to_csv(tmp_path / "all.csv", index=False)
    table[days == "01/02/2010"].to_csv(tmp_path / "new.csv", index=False)
    for source in (table, read_table(tmp_path / "all.csv")):
        result = saved(build(source), tmp_path)
        times = result.predict(table[days == "01/02/2010"]).fitted.index.unique("time")
        assert list(times) == [pd.Timestamp("2010-02-01")]
    paths = [str(tmp_path / name) for name in ("fit", "new.csv")]
    assert main(["predict", *paths, f"--out={tmp_path}"]) == 0
    assert set(pd.read_csv(tmp_path / "predictions.csv")["time"]) == {"2010-02-01"}


def test_labels_are_matched_by_their_stored_values(tmp_path):
    table = LONG.assign(arm=1.0 + LONG["id"] % 3)

    def labelled(rows, labels):
        pyreadstat.write_sav(rows, tmp_path / "t.sav", variable_value_labels={"arm": labels})
        return read_table(tmp_path / "t.sav")

    labels = {1.0: "Other", 2.0: "Drug", 3.0: "Other"}
    result = saved(build(labelled(table, labels)), tmp_path)
    some = table[table["arm"] > 1]
    expected = result.fitted[(table["arm"] > 1).to_numpy()]
    recoded = labelled(some.assign(arm=some["arm"].replace(2, 7)), labels | {7.0: "Drug"})
    for new in (labelled(some, labels), some, recoded):
        assert_allclose(result.predict(new).fitted, expected)
    with pytest.raises(InputError, match="'Placebo', which the fit never saw"):
        result.predict(labelled(some, labels | {2.0: "Placebo"}))


def test_a_covariate_may_not_take_the_intercepts_name():
    with pytest.raises(InputError, match=r"'\(Intercept\)', so rename"):
        build(LONG.rename(columns={"age": "(Intercept)"}))
    with pytest.warns(FMFLCMWarning, match="constant"):
        assert_same(build(LONG.assign(**{"(Intercept)": 1})), LONG)


def test_dates_under_a_millisecond_apart_are_refused():
    start = pd.Timestamp("2020-01-01")
    with pytest.raises(InputError, match="to the millisecond"):
        build(LONG.assign(wave=start + pd.to_timedelta(250 * LONG["wave"], "us")))
    # Different subjects may be as close as they like.
    table = LONG.assign(wave=start + pd.to_timedelta(10**6 * LONG["wave"] + 5 * LONG["id"], "us"))
    result = quick(1, lam=0).fit(build(table))
    assert_allclose(result.predict(table).fitted, result.fitted)


def test_a_declared_code_may_also_be_a_time_in_step_with_the_others():
    from_event = LONG.assign(wave=LONG["wave"] - 2)
    assert_same(build(from_event, missing=[-1]), from_event)
    with pytest.raises(InputError, match="'wave' is missing"):
        build(LONG.replace({"wave": {4: -1}}), missing=[-1])


@pytest.mark.parametrize("codes", [(-9, -8), (-999, -998), (999, 998), (-99.99, 22), (-88, 22)])
def test_codes_are_warned_of_alone_or_in_runs(codes):
    with pytest.warns(FMFLCMWarning, match=f"missing value.* {codes[0]} in 'age'"):
        build(LONG.assign(age=[*codes, *LONG["age"][2:]]))


@pytest.mark.parametrize(
    "times",
    [
        [201951, 201952, 202001, 202002],
        [2019.09, 2019.10, 2019.11, 2020.01],
        ["Baseline", "Week 2", "Week 4", "Week 8"],
    ],
)
def test_one_new_time_is_read_as_the_fits_times_were(tmp_path, times):
    table = LONG.assign(wave=LONG["wave"].map(dict(enumerate(times, 1))))
    with pytest.warns(FMFLCMWarning, match="The times in 'wave' were read"):
        panel = build(table)
    quick(1, lam=0).fit(panel).save(tmp_path / "fit.fmflcm")
    result = Result.load(tmp_path / "fit.fmflcm")
    for i, time in enumerate(times):
        found = result.predict(table[table["wave"] == time]).fitted
        pd.testing.assert_series_equal(found, result.fitted[i::4], check_index_type=False)
    assert_allclose(result.predict(panel.to_frame()).fitted, result.fitted)


def test_a_new_file_that_does_not_show_the_fits_decimal_comma_is_doubted(tmp_path):
    table = LONG[["id", "wave", "bmi"]].assign(cost=[f"1.{i:03}" for i in range(len(LONG))])
    table.to_csv(tmp_path / "old.tsv", sep="\t", decimal=",", index=False)
    table.drop(columns="bmi").to_csv(tmp_path / "new.tsv", sep="\t", index=False)
    result = quick(1, lam=0).fit(build(read_table(tmp_path / "old.tsv")))
    with pytest.warns(FMFLCMWarning, match="'cost' was taken to be a point"):
        result.predict(read_table(tmp_path / "new.tsv"))
    found = result.predict(read_table(tmp_path / "new.tsv", decimal=","))
    assert_allclose(found.fitted, result.fitted)
