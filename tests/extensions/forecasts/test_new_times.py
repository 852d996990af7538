"""New rows are read as the fitted ones were, or refused."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

from fmflcm import FMFLCMWarning, InputError, Panel, Result, read_table
from fmflcm._cli import main
from tests.extensions.forecasts.format_3.make_fits import FITS, HERE, SIGNED
from tests.helpers import quick

pytestmark = pytest.mark.filterwarnings("ignore::fmflcm.FMFLCMWarning")

VISIT = np.tile(np.arange(4), 16)
LONG = pd.DataFrame({"id": np.arange(64) // 4, "x": np.random.default_rng(0).normal(size=64)})
LONG["y"] = 5 * VISIT + np.where(LONG["id"] % 2, 3, -3) * LONG["x"] + np.sin(np.arange(64))
MONTHS = ["Month 6", "Month 12", "Month 18", "Month 24"]
# Each is four times in order, and the options that they need.
SPELLINGS = [
    ([-3, -1, 0, 2], {}),
    ([-1, 0, 1, 2], {"missing": [-1, 15]}),
    ([0.5, 1, 1.5, 12], {}),
    ([2010, 2011, 2012, 2014], {}),
    (MONTHS, {}),
    (["Day -7", "Day -1", "Day 0", "Day 14"], {"missing": [-1]}),
    (["baseline", "3m", "6m", "12m"], {}),
    (["BL", "1", "2", "3"], {"time_order": ["BL", "1", "2", "3"]}),
    (["4", "3", "2", "1"], {"time_order": ["4", "3", "2", "1"]}),
    (["1.1", "1.2", "1.10", "2.1"], {"time_order": ["1.1", "1.2", "1.10", "2.1"]}),
    (["pre", "mid", "post", "end"], {"time_order": {"pre": -2, "mid": 0, "post": 6, "end": 26}}),
    (["2010Q3", "2010Q4", "2011Q1", "2011Q2"], {}),
    (["Nov-18", "Dec-18", "Jan-19", "Feb-19"], {}),
    (["2007-08", "2007-09", "2008-09", "2008-10"], {}),
    (["2006-08", "2007-09", "2008-10", "2009-11"], {}),
    (["13/01/2010", "01/02/2010", "01/03/2010", "20/04/2010"], {}),
    ([201811, 201812, 201901, 201902], {}),
    ([201811, 201812, 201901, 201902], {"dated": False}),
    ([201951, 201952, 202001, 202002], {}),
    ([20183, 20184, 20191, 20192], {}),
    (["2019.09", "2019.10", "2019.11", "2020.01"], {}),
    ([2018364, 2018365, 2019001, 2019002], {}),
    ([43464, 43465, 43466, 43467], {"dated": True}),
]


def written(times, form=None):
    """The long table with these times, or the wide one whose columns have this form."""
    if form is None:
        return LONG.assign(t=[times[visit] for visit in VISIT])
    columns = {
        form.format(name, time): LONG[name].to_numpy()[visit::4]
        for name in "yx"
        for visit, time in enumerate(times)
    }
    return pd.DataFrame({"id": np.arange(16), **columns})


def build(table, **options):
    options.setdefault("wide", "t" not in table)
    return Panel.from_frame(table, subject="id", time="t", response="y", **options)


def fit(table, **options):
    return quick(1, lam=0).fit(build(table, **options))


@pytest.mark.parametrize("form", [None, "{}_{}"])
@pytest.mark.parametrize(("times", "options"), SPELLINGS, ids=str)
def test_any_subset_of_the_fitted_rows_gets_the_fits_own_means(tmp_path, times, options, form):
    if form and " " in str(times[0]):
        form = "{} {}"
    table, random = written(times, form), np.random.default_rng(0)
    fitted = quick(2, lam=0).fit(build(table, **options), init=np.arange(16) % 2 + 1)
    fitted.save(tmp_path / "result.fmflcm")
    result, means = Result.load(tmp_path / "result.fmflcm"), fitted._record.means.reshape(16, 4, 2)
    assert (np.diff(result._record.panel.y.reshape(16, 4).mean(axis=0)) > 0).all()
    # Each time alone is the hardest case, since no other shows how it is meant.
    for visits in [*np.arange(4)[:, None], np.sort(random.choice(4, 2, replace=False))]:
        subjects = np.sort(random.choice(16, random.integers(1, 6), replace=False))
        if form is None:
            new = table[LONG["id"].isin(subjects) & np.isin(VISIT, visits)]
        else:
            new = table.iloc[subjects, np.r_[0, 1 + visits, 5 + visits]]
        new, expected = (
            new.sample(frac=1, random_state=0),
            means[subjects][:, visits].reshape(-1, 2),
        )
        assert_allclose(result.predict(new).by_cluster, expected, atol=1e-8)
        if list(visits) in ([0], [2]):
            new.to_csv(tmp_path / "new.csv", index=False)
            assert not main(["predict", str(tmp_path), f"{tmp_path}/new.csv", f"--out={tmp_path}"])
            found = pd.read_csv(tmp_path / "predictions.csv")[["cluster_1", "cluster_2"]]
            assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("fitted", "refused", "accepted"),
    [
        (written(MONTHS), "Week 24", "24 months"),
        (written(MONTHS), "Month-24", 24),
        (written(MONTHS), "Baseline", "month_24"),
        (written(MONTHS), pd.Timedelta(days=24), "24 mo"),
        (written(MONTHS), "2010-03-31", "Month 24"),
        (written([6, 12, 18, 24]), "Week 24", 24),
        (written([2007, 2008, 2009, 2010]), "2010-11", 2010),
        (written([6, 12, 18, 24], "{}_{}m"), "Week 24", "24m"),
        (written(pd.date_range("2019-10-01", periods=4, freq="MS")), 202001, 20200101),
        (written(pd.date_range("2019-10-01", periods=4, freq="MS")), "Jan-20", "2020Q1"),
        (written([201910, 201911, 201912, 202001]), 20201, "2020-01-01"),
    ],
)
def test_a_time_on_another_scale_is_refused(fitted, refused, accepted):
    result, row = fit(fitted), LONG[-1:]
    with pytest.raises(InputError, match="may be on another scale"):
        result.predict(row.assign(t=refused))
    with pytest.raises(InputError, match="may be on another scale"):
        result.coefficients([refused])
    assert_allclose(result.predict(row.assign(t=accepted)).fitted, result.fitted.iloc[-1])


@pytest.mark.parametrize(("form", "other"), [("{}_{}m", "{}_wk{}"), ("{}_{}", "{}-{}")])
def test_wide_columns_in_another_unit_are_refused(form, other):
    with pytest.raises(InputError, match="may be on another scale"):
        fit(written([1, 2, 3, 4], form)).predict(written([1, 2, 3, 4], other))


def test_a_fit_to_bare_numbers_doubts_the_unit_of_wide_columns():
    with pytest.warns(FMFLCMWarning, match="'y_wk1' was taken to be in the unit"):
        fit(written([1, 2, 3, 4])).predict(written([1, 2, 3, 4], "{}_wk{}"), wide=True)


def test_numbers_are_refused_where_they_could_mean_two_visits(tmp_path):
    visits = ["BL", "V1", "V2", "V3"]
    labels = {"t": dict(enumerate(["start", "early", "late", "end"]))}
    pyreadstat.write_sav(written(range(4)), tmp_path / "t.sav", variable_value_labels=labels)
    for result in (
        fit(written(visits), time_order=visits),
        fit(read_table(tmp_path / "t.sav"), time_order=list(labels["t"].values())),
    ):
        with pytest.raises(InputError, match=r"'1', which time_order.* does not list"):
            result.predict(LONG[:1].assign(t=1))


def test_a_later_visit_can_be_added():
    visits = ["BL", "1", "2", "3"]
    result = fit(written(visits), time_order=visits)
    with pytest.raises(InputError, match=r"it has 'BL', '1', '2', '3'. List every visit"):
        result.predict(LONG[:1].assign(t=4))
    assert result.predict(LONG[:1].assign(t=4), time_order=[*visits, 4]).rows["time"].item() == 5


def test_a_panel_must_have_been_read_as_the_fit_was():
    with pytest.raises(InputError, match="may be on another scale"):
        fit(written(MONTHS)).predict(build(written([f"Week {t}" for t in range(4)])))
    visits = ["BL", "1", "2", "3"]
    result, later = fit(written(visits), time_order=visits), written(visits)[VISIT > 0]
    with pytest.raises(InputError, match="moves '1', '2', '3'"):
        result.predict(build(later, time_order=visits[1:]))
    with pytest.raises(InputError, match="Build the panel with time_order"):
        result.predict(build(later))
    found = result.predict(build(later, time_order=visits)).fitted
    assert_allclose(found, result.fitted[VISIT > 0])


@pytest.mark.parametrize("name", FITS)
def test_results_of_format_3_read_times_as_they_did(name):
    result, table = Result.load(HERE / f"{name}.fmflcm"), FITS[name][0]
    new = table.iloc[:, [0, 3]] if name == "wide" else table[2::4].infer_objects()
    assert_allclose(result.predict(new).fitted, result.fitted[2::4])
    other = pd.DataFrame({"id": [1], **({"y_wk24": 1} if name == "wide" else {"t": "Week 24"})})
    with pytest.raises(InputError, match=r"another scale|does not list"):
        result.predict(other)


def test_a_result_of_format_3_that_lost_its_signs_refuses_them():
    with pytest.raises(InputError, match="without their minus signs"):
        Result.load(HERE / "signed.fmflcm").predict(SIGNED)


def test_columns_that_are_named_by_a_unit_keep_it():
    result = fit(written(MONTHS, "{}{}").iloc[:, :5].rename(columns=lambda n: n.removeprefix("y")))
    assert_allclose(result.predict(written(MONTHS)).fitted, result.fitted)
    with pytest.raises(InputError, match="may be on another scale"):
        result.predict(LONG[:1].assign(t="Week 6"))


def test_a_prediction_advises_only_the_options_that_it_has():
    result, new = fit(written(range(4))), written(range(4))
    for cell in (None, "high"):
        with pytest.raises(InputError) as caught:
            result.predict(new.assign(x=[cell, *new["x"][1:]]))
        assert not re.search("--covariates|--categorical", str(caught.value))
    new = new.assign(x=["high", *new["x"][1:]])
    assert len(result.predict(new, missing=["high"], drop_incomplete=True).fitted) == 63
    assert len(result.predict(new, missing=["high"], impute=True).fitted) == 64


def test_older_results_refuse_codes():
    folder = Path(__file__).parents[2] / "release"
    for name, code in (("v1_dated", 202001), ("v2_adaptive", "Week 1")):
        result, new = Result.load(folder / f"{name}.fmflcm"), read_table(folder / f"{name}_new.csv")
        with pytest.raises(InputError, match="may be on another scale"):
            result.predict(new[:1].assign(**{result.columns["time"]: code}))


def test_new_rows_need_only_one_value_of_an_inherited_choice():
    table = written(range(4)).assign(region=np.array(["N", "S", "W"])[LONG["id"] % 3])
    result = fit(table, covariates=["x"], where={"region": ["N", "S"]})
    assert_allclose(result.predict(table[:4]).fitted, result.fitted[:4])
    with pytest.raises(InputError, match=r"no new row is such a one.*'region=W'"):
        result.predict(table[8:12])
    assert len(result.predict(table[8:12], where={"region": "W"}).fitted) == 4


def test_only_the_covariates_in_use_must_be_complete_and_agree():
    table = written(range(4)).assign(z=np.where(np.arange(64) % 3, "a", "b"))
    panel = build(table, drop_incomplete=True, average_repeats=True)
    result = quick(1, lam=1e3, keep="x").fit(panel)
    assert list(result.selected) == ["x"]
    for new in (table.assign(z=None), pd.concat([table, table.assign(z="c")])):
        assert_allclose(result.predict(new).fitted, result.fitted)
    assert len(result.predict(table.assign(x=table["x"].mask(VISIT == 3))).fitted) == 48
