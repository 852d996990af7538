"""The population averages, and what the summary says of them. All data is simulated."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

from fmflcm import AdaptiveFMFLCM, FMFLCMWarning, Result
from fmflcm.diagnostics import lagged_responses
from fmflcm.extensions.averages.averages import average_effects
from fmflcm.extensions.averages.sandwich import regress
from fmflcm.extensions.repeated_fits import estimator_of
from fmflcm.report import average_notes as words
from fmflcm.report import charts
from tests.helpers import panel_of, quick

REFERENCE = Path(__file__).parents[2] / "reference"
KEYS = ["covariate", "comparison"]


def draw(n=150, p=3, seed=0, n_times=5):
    """Covariates x0, x1, … with a part for the subject and one for the row, and pure errors."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(n, 1, p + 1)) + rng.normal(size=(n, n_times, p + 1))
    frame = pd.DataFrame(values.reshape(-1, p + 1), columns=["y", *(f"x{j}" for j in range(p))])
    return frame.assign(subject=frame.index // n_times, time=frame.index % n_times)


def mean_of(frame, name):
    return frame.groupby("subject")[name].transform("mean")


def table_of(frame, **options):
    return average_effects(panel_of(frame, **options)).set_index(KEYS)


@pytest.mark.parametrize("design", ["complete", "dropout", "clinics"])
def test_estimates_and_errors_are_those_of_plm_and_sandwich(design):
    frame = pd.read_csv(REFERENCE / "plm_data.csv").query(f"seen == 1 or {design == 'complete'}")
    theirs = pd.read_csv(REFERENCE / "plm_fit.csv").query("design == @design").set_index(KEYS)
    ours = table_of(frame, covariates=list("abz"), blocks="clinic" if design == "clinics" else None)
    assert set(ours.index) == set(theirs.index)
    ours = ours.loc[theirs.index]
    np.testing.assert_allclose(ours["estimate"], theirs["estimate"], atol=1e-7)
    np.testing.assert_allclose(ours["se"], theirs["error"], atol=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_the_degrees_of_freedom_are_those_of_the_full_matrices(seed):
    rng = np.random.default_rng(seed)
    x, y, unit = rng.lognormal(size=(40, 3)), rng.normal(size=(40, 1)), rng.integers(0, 11, 40)
    residual_maker = np.eye(40) - x @ np.linalg.pinv(x)
    columns = []
    for rows in (unit == g for g in np.unique(unit)):
        root = linalg.inv(linalg.sqrtm(residual_maker[np.ix_(rows, rows)]))
        columns.append(residual_maker[:, rows] @ root @ np.linalg.pinv(x)[0, rows])
    values = np.linalg.eigvalsh(np.inner(columns, columns))
    found = regress(y, x.__getitem__, np.eye(3), unit, np.ones(40))
    assert found.df[0] == pytest.approx(values.sum() ** 2 / (values**2).sum())
    assert found.error[0, 0] == pytest.approx(np.linalg.norm(np.array(columns) @ y))


def test_two_equal_arms_give_the_t_test_of_the_subjects_means():
    frame = draw(12, 0).assign(arm=lambda f: f["subject"] % 2)
    means = frame.groupby("subject")["y"].mean()
    expected = stats.ttest_ind(means[1::2], means[::2]).confidence_interval()
    np.testing.assert_allclose(table_of(frame)[["lower", "upper"]], [expected])


def test_a_weight_of_two_counts_a_subject_twice():
    frame = draw(30).sample(frac=0.8, random_state=0)
    twice = pd.concat([frame, frame.query("subject < 9").eval("subject = subject + 100")])
    weighted = table_of(frame.assign(w=1 + (frame["subject"] < 9)), weights="w")
    np.testing.assert_allclose(weighted["estimate"], table_of(twice)["estimate"])


@pytest.mark.parametrize("n_times", [5, 120])
def test_what_cannot_be_estimated_is_missing_and_harms_nothing_else(n_times):
    frame = draw(30, n_times=n_times).sample(frac=0.8, random_state=0)
    odd = frame.assign(
        season=np.cos(frame["time"] ** 2),
        age=frame["subject"] % 7 + frame["time"],
        total=frame["x1"] + frame["x2"],
        lone=1 * (frame["subject"] == 3),
    )
    table = table_of(odd)
    assert table.loc["age"].index.tolist() == ["between"]
    assert table.loc[["season", "x1", "x2", "total"], "estimate"].isna().all()
    assert table.loc["lone", "estimate"].notna().all() and table.loc["lone", "lower"].isna().all()
    simpler = table_of(odd.drop(columns="total"))
    pd.testing.assert_frame_equal(table.loc[["x0", "age"]], simpler.loc[["x0", "age"]])
    assert table.loc[["x0", "age"], "lower"].notna().all()


def test_dropout_and_a_trend_at_irregular_times_are_not_taken_for_an_effect():
    frame = draw(400, 1)
    frame["time"] += np.random.default_rng(1).random(len(frame))
    frame["x0"] += frame["time"] ** 2
    frame["y"] += 10 * np.sqrt(frame["time"] + 1)
    table = table_of(frame[frame["time"] < 2 + frame["subject"] % 4])
    assert len(table) == 2 and table[["lower", "upper"]].abs().max(axis=None) < 0.25


def test_a_kept_covariate_is_guarded_against_a_dropped_confounder():
    frame = draw(200, 40)
    frame["x0"] = frame["x1"] + 0.3 * frame["x0"]
    frame["y"] += 0.25 * frame["x1"]
    panel = panel_of(frame)
    naive, guarded = (average_effects(panel, ["x0"], kept) for kept in ([], ["x0"]))
    assert (naive["lower"] > 0).all() and (guarded["lower"] * guarded["upper"] < 0).all()
    result = AdaptiveFMFLCM(1, keep="X0").fit(panel)
    assert set(result.averages["covariate"]) == {"x0", *result.selected}
    np.testing.assert_allclose(result.averages["estimate"][:2], guarded["estimate"])


@pytest.fixture(scope="module")
def opposed():
    frame = draw()
    frame["y"] += frame["x0"] - 2 * mean_of(frame, "x0") + frame["x1"] * (frame["time"] - 2)
    return frame, AdaptiveFMFLCM(1, between=True).fit(panel_of(frame))


def test_both_estimators_give_the_same_averages_and_save_them(opposed, tmp_path):
    frame, result = opposed
    assert list(result.averages) == [*KEYS, "estimate", "lower", "upper", "se", "df", "p"]
    assert result.averages["covariate"].tolist() == ["x0", "x0", "x1", "x1", "x2", "x2"]
    np.testing.assert_allclose(result.averages["estimate"][:2], [1, -1], atol=0.2)
    result.write(tmp_path)
    loaded = Result.load(tmp_path / "result.fmflcm")
    pd.testing.assert_frame_equal(loaded.averages, quick(1).fit(panel_of(frame)).averages)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "averages.csv"), result.averages)
    assert loaded.summary() == result.summary() and words.notes(result) == []
    older = Result(replace(result._record, tables={}))
    assert older.averages is None and "Averages" not in older.summary()


def test_the_whole_effect_between_subjects_is_drawn_with_its_own_band(opposed):
    frame, result = opposed
    drawn = {chart.title: chart for chart in charts.leading_effects(result, 6, None, {})}
    _, band, line = (mark.pieces[0][:, 1] for mark in drawn["x0, between subjects"].marks)
    # With x0 centred on its mean, the coefficient of that mean is the whole effect.
    split = frame.assign(x0=frame["x0"] - mean_of(frame, "x0"), m=mean_of(frame, "x0"))
    direct = AdaptiveFMFLCM(1).fit(panel_of(split)).effects.set_index("covariate").loc["m"]
    assert line.mean() == pytest.approx(direct["effect_1"], abs=0.01)
    width = band[len(line) :].mean() - band[: len(line)].mean()
    assert width == pytest.approx(direct["upper_1"] - direct["lower_1"], rel=0.15)


def test_an_effect_that_averages_to_zero_shows_its_range(opposed):
    effect = opposed[1].effects.set_index("covariate").loc["x1"]
    np.testing.assert_allclose(list(effect[["min_1", "effect_1", "max_1"]]), [-2, 0, 2], atol=0.2)
    assert f"{effect['min_1']:.2f} {effect['max_1']:.2f}" in " ".join(opposed[1].summary().split())


def test_a_dropped_mean_is_not_called_alike_and_keep_keeps_it(opposed):
    frame, result = opposed
    assert "mean(x1)" not in result.selected and "alike" not in result.summary()
    aged = panel_of(frame.assign(age=frame["subject"] % 9 + frame["time"]))
    for model in (AdaptiveFMFLCM(1), quick(1)):
        kept = replace(model, between=True, keep=["X2", "age"]).fit(aged)
        assert {"x2", "mean(x2)", "age"} <= set(kept.selected)
    only_mean = quick(1, between=True, keep=["mean(x1)", "X2"]).fit(aged)
    assert estimator_of(only_mean._record).keep == ("mean(x1)", "X2")
    (note,) = words.notes(AdaptiveFMFLCM(1).fit(panel_of(frame)))
    assert "disagree for 'x0', but" in note


@pytest.mark.parametrize("shift", [0.0, 0.3])
def test_the_summary_says_when_the_clusters_absorb_a_treatment(shift):
    frame = draw(300, 0).assign(drug=lambda f: f["subject"] % 2)
    responds = frame["subject"] // 2 / 150 < 0.15 + shift * frame["drug"]
    frame["y"] -= 0.5 * frame["drug"] + 2 * frame["time"] * responds
    result = AdaptiveFMFLCM(2, keep="drug").fit(panel_of(frame))
    (average,) = result.averages.itertuples()
    assert average.lower < -0.5 - 4 * shift < average.upper
    assert ("absorbed some of the effect of 'drug'" in result.summary()) == (shift > 0)


def test_the_summary_names_a_dropped_covariate_whose_average_is_not_zero(opposed):
    (note,) = words.notes(quick(1, lam=100).fit(panel_of(opposed[0])))
    assert "dropped" in note and "'x0' within" in note and "x2" not in note


@pytest.mark.parametrize("lag", [1, 2])
@pytest.mark.parametrize("log_response", [False, True])
def test_a_lagged_response_is_noticed_through_gaps_and_rounding(lag, log_response):
    frame = draw(60, n_times=9)
    frame["y"] = np.exp(frame["y"] / 3 + frame["time"] / 9)
    by_subject = frame.groupby("subject")["y"]
    frame = frame.assign(
        before=by_subject.shift(lag).round(2),
        baseline=by_subject.transform("first"),
        proxy=frame["y"] + frame["x0"] / 100,
        clock=frame["time"] ** 2,
    )
    panel = panel_of(frame.dropna().sample(frac=0.85, random_state=0), log_response=log_response)
    assert lagged_responses(panel) == ["before"]


def test_a_lagged_response_gets_a_warning_and_no_mean():
    frame = draw(80)
    panel = panel_of(frame.assign(before=frame.groupby("subject")["y"].shift()).dropna())
    with pytest.warns(FMFLCMWarning, match="'before' looks like a lagged response.*biased"):
        result = AdaptiveFMFLCM(1, between=True, keep="before").fit(panel)
    assert "mean(before)" not in result.support.index and "mean(x0)" in result.support.index
    assert result.averages.query("covariate == 'before'")["comparison"].tolist() == ["within"]
