"""Tables with a column for each time, in the shapes that agencies and surveys publish."""

import gzip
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

CASES = Path(__file__).parent / "cases"
WIDE, LONG = (pd.read_csv(CASES / f"{name}.csv") for name in ("stubs", "stubs_long"))
YEARS = [2010, 2011, 2012, 2013]
QUARTERS = list(pd.date_range("2010-01-01", periods=4, freq="QS"))
DAYS = list(pd.to_datetime(["2020-01-22", "2020-01-23", "2020-02-01", "2020-02-02"]))


def build(table, **options):
    return Panel.from_frame(table, **{"subject": "id", "time": "wave", "response": "bmi"} | options)


def renamed(form, times):
    return WIDE.rename(
        columns={
            f"{stem}_w{i}": form.format(stem, time)
            for stem in ("bmi", "steps")
            for i, time in enumerate(times, 1)
        }
    )


def assert_long(panel, times=(1, 2, 3, 4), columns=("bmi", "age", "steps")):
    expected = LONG.assign(wave=LONG["wave"].map(dict(enumerate(times, 1))))
    columns = ["id", "wave", *columns]
    assert_frame_equal(panel.to_frame(), expected[columns], check_dtype=False, check_like=True)


@pytest.mark.parametrize(
    ("form", "written", "times"),
    [
        *((form, range(1, 5), None) for form in ("{}_w{}", "{}{}", "{}.t{}", "{}T{}", "w{1}_{0}")),
        *((form, YEARS, None) for form in ("{}.{}", "{}{}", "{} ({})", "{1} {0}", "{}_y{}")),
        ("r{1}{0}", range(1, 5), None),
        ("{} week {}", [0, 4, 12, 100], None),
        ("{}_day_{}", [-7, 0, 0.5, 14], None),
        ("{}_{}", ["2010Q1", "2010Q2", "2010Q3", "2010Q4"], QUARTERS),
        ("{} {}", ["2010-01-01", "2010-04-01", "2010-07-01", "2010-10-01"], QUARTERS),
    ],
)
def test_each_way_of_naming_columns_gives_the_long_table(form, written, times):
    table = renamed(form, written)
    shuffled = table.sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=0)
    assert_long(build(shuffled, wide=True), times or written)
    with pytest.raises(InputError, match=r"looks wide.*--wide"):
        build(table)


@pytest.mark.parametrize(
    ("form", "written", "times"),
    [
        *((form, YEARS, None) for form in ("{1}", "X{1}", "{1} [YR{1}]", "{1}.0", "POP{1}")),
        ("{1}", [0, 0.5, 1, 12], None),
        ("X{1}", ["1.22.20", "1.23.20", "2.1.20", "2.2.20"], DAYS),
        ("{1}m", [0, 3, 6, 12], None),
        ("Week {1}", [1, 2, 3, 4], None),
        ("{1}", ["2010-Q1", "2010-Q2", "2010-Q3", "2010-Q4"], QUARTERS),
        ("{1}", ["Jan 2010", "Apr 2010", "Jul 2010", "Oct 2010"], QUARTERS),
        ("{1}", QUARTERS, None),
    ],
)
def test_the_response_names_a_lone_variable(form, written, times):
    table = renamed(form, written).iloc[:, [0, 1, 2, 4, 6, 8]]
    assert_long(build(table, wide=True), times or written, ["bmi", "age"])


def test_numbered_covariates_and_single_measurements_are_not_taken_for_times():
    extra = {name: np.sqrt(WIDE["age"] + j) for j, name in enumerate(["pc1", "pc2", "height_w1"])}
    for table in (renamed("{}_{}", range(1, 5)), WIDE):
        with pytest.warns(FMFLCMWarning, match=r"same at every time: 'pc1', 'pc2'\."):
            panel = build(table.assign(**extra), wide=True)
        assert set(panel.covariates) == {"age", "steps", *extra}
    assert build(WIDE.assign(**extra), wide=True, covariates=panel.covariates).notes == ()
    assert "steps from 4 columns, 'steps_w1' to 'steps_w4'" in panel.describe()
    assert "The same at every time: age, pc1, pc2, height_w1" in panel.describe()


def test_a_variable_that_skips_a_time_is_missing_there():
    table = WIDE.drop(columns="steps_w2")
    with pytest.raises(InputError, match=f"'steps' .{len(WIDE)} rows.*--drop-incomplete"):
        build(table, wide=True)
    with pytest.warns(FMFLCMWarning, match="lacking a covariate"):
        panel = build(table, wide=True, drop_incomplete=True)
    assert_frame_equal(panel.to_frame(), build(LONG[LONG["wave"] != 2]).to_frame())


@pytest.mark.parametrize("stem", ["y", "hr", "time", "married", "x1", "pm25", "blood pressure"])
@pytest.mark.parametrize(
    "form", ["{}_w{}", "{}_201{}", "{}.201{}", "201{1} {0}", "{} Jan 201{}", "w{1}_{0}"]
)
def test_a_variables_name_is_not_taken_for_part_of_a_time(stem, form):
    table = renamed(form, range(1, 5)).rename(columns=lambda name: name.replace("steps", stem))
    found = build(table, wide=True).to_frame()
    assert_array_equal(found[["bmi", stem]], LONG[["bmi", "steps"]])


@pytest.mark.parametrize("stem", ["pm2.5", "pm.10", "q1", "gdp_m2", "co2", "sleep_hr", "bmi2"])
@pytest.mark.parametrize("form", ["{}.201{}", "{}_201{}", "{}201{}", "{}_{}", "{}.{}", "t{1}_{0}"])
def test_a_name_that_ends_like_a_time_is_whole_as_covariate_and_as_response(stem, form):
    table = renamed(form, range(1, 5)).rename(columns=lambda name: name.replace("steps", stem))
    for response in ("bmi", stem):
        found = build(table, wide=True, response=response).to_frame()
        assert_array_equal(
            found[["bmi", stem, "wave"]] % 2010, LONG[["bmi", "steps", "wave"]] % 2010
        )


def test_a_number_in_a_name_is_told_from_the_number_of_the_wave():
    table = renamed("{}{}", range(1, 5)).rename(columns=lambda name: name.replace("steps", "il6"))
    assert_array_equal(build(table, wide=True).to_frame()["il6"], LONG["steps"])
    table = WIDE.rename(columns=lambda name: name.replace("steps", "x1").replace("age", "x10"))
    assert build(table, wide=True).covariates == ("x10", "x1")
    padded = WIDE.rename(columns=lambda name: name.replace("bmi_w", "bmi_w0"))
    assert_long(build(padded, wide=True))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (renamed("{}_{}", [1, 2, 3, "final"]), "read in 'bmi_final'|every time: 'steps_final'"),
        (renamed("{1}", [2010, 2011, 2012, "2013*"]).iloc[:, [0, 2, 4, 6, 8]], r"in '2013\*'"),
        (renamed("{}{}", ["96", "98", "00", "02"]), "00 comes after 99"),
    ],
)
def test_a_time_that_may_be_lost_or_misplaced_is_warned_of(table, message):
    with pytest.warns(FMFLCMWarning, match=message):
        build(table, wide=True)


def test_a_pivot_is_undone():
    table = LONG.pivot(index="id", columns="wave", values=["bmi", "age", "steps"])
    assert_long(build(table, wide=True))
    assert build(table, wide=True, response=None).covariates == ("bmi", "age", "steps")


def test_a_baseline_is_time_zero():
    with pytest.warns(FMFLCMWarning, match="'baseline' as 0"):
        panel = build(renamed("{}_{}", ["baseline", "3m", "6m", "12m"]), wide=True)
    assert_long(panel, [0, 3, 6, 12])


def test_named_visits_in_the_columns():
    visits = ["pre", "post", "follow_up", "end"]
    assert_long(build(renamed("{}_{}", visits), wide=True, time_order=visits))
    with pytest.raises(InputError, match="--time-order"):
        build(renamed("{}_{}", visits), wide=True)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (renamed("{}_{}", ["m1", "m6", "y1", "y2"]), {}, "different units"),
        (WIDE.assign(BMI_w2=1.0), {}, "'bmi_w2', 'BMI_w2' have the same time"),
        (WIDE, {"response": "bmj"}, "no variable 'bmj'.*'bmi'"),
        (WIDE, {"time": "age"}, "would add a column 'age'"),
        (WIDE, {"series": "age"}, "several variables"),
        (pd.concat([WIDE, WIDE[2:3]]), {}, f"data row 3 .*data row {len(WIDE) + 1} "),
    ],
)
def test_wide_tables_in_doubt_are_refused(table, options, message):
    with pytest.raises(InputError, match=message):
        build(table, wide=True, **options)


def test_labels_survive_being_made_long(tmp_path):
    smokes = {f"smokes_w{i}": 1.0 + (WIDE["id"] % i > 0) for i in range(1, 5)}
    labels = {name: {1.0: "never", 2.0: "daily"} for name in smokes}
    pyreadstat.write_sav(WIDE.assign(**smokes), tmp_path / "t.sav", variable_value_labels=labels)
    found = build(read_table(tmp_path / "t.sav"), wide=True).to_frame()
    assert_array_equal(found["smokes[daily]"], found["id"] % found["wave"] > 0)
    labels["smokes_w3"] = {1.0: "daily", 2.0: "never"}
    pyreadstat.write_sav(WIDE.assign(**smokes), tmp_path / "t.sav", variable_value_labels=labels)
    with pytest.raises(InputError, match="Code every time alike"):
        build(read_table(tmp_path / "t.sav"), wide=True)


def by_series():
    """A row for each subject and variable, as the World Bank writes it."""
    values = LONG.melt(["id", "wave"], ["bmi", "steps"], "code").assign(
        wave=lambda t: t.wave + 2009
    )
    table = values.pivot(index=["id", "code"], columns="wave", values="value")
    table = table.rename(columns=lambda year: f"{year} [YR{year}]").reset_index()
    return table.assign(name="Country " + table["id"].astype(str), about=table["code"].str.upper())


def test_each_series_becomes_a_variable():
    panel = build(by_series().sample(frac=1, random_state=0), wide=True, series="code")
    assert_long(panel, YEARS, ["bmi", "steps"])
    assert "naming the subject: name" in panel.describe()
    with pytest.raises(InputError, match=r"differ in 'code' \('bmi', 'steps'\).*--where.*--series"):
        build(by_series(), wide=True)
    one = build(by_series(), wide=True, where={"code": "bmi"}, covariates=[])
    assert_long(one, YEARS, ["bmi"])
    with pytest.raises(InputError, match=r"'steps' \(4 rows\)"):
        build(by_series().drop(1), series="code")
    respelt = by_series().assign(code=lambda table: table["code"].mask(table.index == 0, "BMI"))
    with pytest.warns(FMFLCMWarning, match="different variables: 'BMI' and 'bmi'"):
        build(respelt, series="code", covariates=["steps"])


def test_a_further_key_among_series_is_named_and_can_be_chosen():
    other = by_series()
    other.iloc[:, 2:6] += 1
    table = pd.concat([other.assign(sex="M"), by_series().assign(sex="F")])
    with pytest.raises(InputError, match=r"differ in 'sex' \('M', 'F'\)"):
        build(table, series="code")
    assert_long(build(table, series="code", where={"sex": "F"}), YEARS, ["bmi", "steps"])


def test_eurostats_keys_gaps_and_flags(tmp_path):
    text = (
        "freq,unit,sex,geo\\TIME_PERIOD\t2021 \t2020 \n"
        "A,EUR,T,AL\t5400 p\t: \nA,EUR,T,BE\t-0.5 ep\t12.5 b\nA,EUR,T,CZ\t7 e\t: c\n"
        "A,PPS,T,AL\t1 p\t2 \nA,PPS,T,BE\t3 p\t4 \nA,PPS,T,CZ\t5 p\t6 \n"
    )
    (tmp_path / "t.tsv.gz").write_bytes(gzip.compress(text.encode()))
    with pytest.warns(FMFLCMWarning, match="8 cells such as '5400 p' were taken for flags"):
        table = read_table(tmp_path / "t.tsv.gz")
    assert list(table) == ["freq", "unit", "sex", "geo", "2021", "2020"]
    options = {"subject": "geo", "wide": True, "covariates": []}
    assert build(table, where={"unit": "EUR"}, **options).y.tolist() == [5400, 12.5, -0.5, 7]
    with pytest.raises(InputError, match=r"differ in 'unit'.*'unit=EUR'"):
        build(table, **options)


def test_an_agencys_cells_are_read_in_a_long_frame_too():
    years = [f"{year} [YR{year}]" for year in YEARS]
    table = pd.DataFrame({"id": 1, "wave": years, "bmi": ["1.2 p", ":", "(3)", "4-"]})
    with pytest.warns(FMFLCMWarning, match="1 cell such as '1.2 p'|2 cells .* negative"):
        panel = build(table)
    assert panel.time.tolist() == [2010, 2012, 2013] and panel.y.tolist() == [1.2, -3, -4]
    grades = LONG.assign(grade=np.where(LONG["age"] > 50, "2 b", "2 c"))
    assert "grade[2 c]" in build(grades).covariates


@pytest.mark.parametrize("from_file", [False, True])
def test_brackets_and_dashes_are_never_signs_in_silence(tmp_path, from_file):
    def covariate(cells, **options):
        table = LONG[["id", "wave", "bmi"]].assign(x=np.resize(cells, len(LONG)))
        if from_file:
            table.to_csv(tmp_path / "t.csv", index=False)
            table = read_table(tmp_path / "t.csv", missing=options.get("missing", ()))
        return build(table, **options)

    with pytest.warns(FMFLCMWarning, match="such as '.2010.' were read as negative"):
        assert covariate(["(2010)", "65-", "3", "4"]).x[:4, 0].tolist() == [-2010, -65, 3, 4]
    assert covariate(["0-", "5-", "10-", "15-"]).levels == {"x": ("0-", "10-", "15-", "5-")}
    with pytest.warns(FMFLCMWarning, match="lacking a covariate"):
        footnoted = covariate(["(1)", "-1", "2", "3"], missing=["(1)"], drop_incomplete=True)
    assert footnoted.x[:3, 0].tolist() == [-1, 2, 3]


def test_a_download_with_one_series():
    source = pd.read_csv(CASES / "wdi_like.csv")
    panel = build(read_table(CASES / "wdi_like.csv"), response="S.ONE", series="Series")
    assert_array_equal(panel.y, source.iloc[:, 1:5].to_numpy().ravel())


def test_predict_reads_either_shape_whichever_was_fitted():
    from_wide, from_long = (quick(1, lam=0).fit(p) for p in (build(WIDE, wide=True), build(LONG)))
    for prediction in (
        from_wide.predict(WIDE),
        from_wide.predict(LONG),
        from_long.predict(WIDE, wide=True),
    ):
        assert_allclose(prediction.fitted, from_long.fitted)
    one_time = from_wide.predict(WIDE[["id", "age", "steps_w3"]])
    assert_allclose(one_time.fitted, from_long.fitted.xs(3, level="time"))
    with pytest.raises(InputError, match="--wide"):
        from_long.predict(WIDE)


def test_the_command_line_fits_and_predicts_series(tmp_path, capsys):
    file, out = tmp_path / "t.csv", tmp_path / "fit"
    pd.concat([by_series().assign(sex=sex) for sex in "FM"]).to_csv(file, index=False)
    flags = "--subject id --time year --response bmi --wide --series code --where sex=F"
    assert main(["fit", str(file), *flags.split(), "--clusters=1", "--lam=0", f"--out={out}"]) == 0
    assert main(["predict", str(out), str(file), f"--out={tmp_path}"]) == 0
    assert capsys.readouterr().out.count("Variables from code: bmi, steps") == 2
    fitted = Result.load(out / "result.fmflcm").fitted
    assert_allclose(fitted, quick(1, lam=0).fit(build(LONG, covariates=["steps"])).fitted)
    assert_allclose(pd.read_csv(tmp_path / "predictions.csv")["fitted"], fitted)
