from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from fmflcm import FMFLCM, AdaptiveFMFLCM, InputError, Result, compare, stability
from fmflcm.simulation import simulate_realistic
from tests.helpers import panel_of

REFERENCE = Path(__file__).parents[2] / "reference"
TWO = AdaptiveFMFLCM((1, 2))


@pytest.fixture(scope="module")
def data():
    return simulate_realistic("one differs", 200, 10)


@pytest.fixture(scope="module")
def result(data):
    return TWO.fit(data.panel)


def flagged(result, claim):
    return sorted(result.effects.query(claim)["covariate"])


def test_one_cluster_matches_mgcv_which_was_told_the_forms():
    result = AdaptiveFMFLCM(1).fit(panel_of(pd.read_csv(REFERENCE / "mgcv_data.csv")))
    assert result.selected == ["a", "b", "c"] and flagged(result, "varies") == ["b", "c"]
    ours, peer = (
        result.coefficients(covariates=result.selected),
        pd.read_csv(REFERENCE / "mgcv_fit.csv"),
    )
    assert ((ours["estimate"] - peer["estimate"]).abs() < 0.5 * peer["se"]).all()
    assert ((ours["upper"] - ours["lower"]) / 3.92 / peer["se"]).between(0.85, 1.35).all()


def test_it_finds_what_exists_varies_and_differs(data, result):
    assert result.n_clusters == 2 and result.selected == [f"X{j}" for j in range(1, 7)]
    assert flagged(result, "varies") == ["X1", "X3", "X5"] and flagged(result, "differs") == ["X1"]
    assert adjusted_rand_score(data.bayes_labels, result.labels) > 0.9


@pytest.mark.parametrize("kind", ["heavy tails", "outliers", "slopes", "fanning"])
def test_awkward_errors_do_not_pass_for_clusters(kind):
    result = TWO.fit(simulate_realistic(f"one cluster: {kind}", 200, 8).panel)
    assert result.n_clusters == 1


def test_the_user_can_force_a_form(data):
    result = AdaptiveFMFLCM(2, keep=["X9"], constant=["X5"], shared=["X1"]).fit(data.panel)
    assert "X9" in result.selected
    assert "X5" not in flagged(result, "varies") and "X1" not in flagged(result, "differs")
    with pytest.raises(InputError, match="X55"):
        AdaptiveFMFLCM(constant=["X55"]).fit(data.panel)


def test_units_and_row_order_change_nothing(data, result):
    frame = data.frame.sample(frac=1, random_state=0).eval("y = 1000 * y + 7").eval("X1 = X1 / 50")
    other = TWO.fit(panel_of(frame.assign(time=2000 + 9 * frame["time"])))
    assert other.labels.sort_index().equals(result.labels)
    assert other.effects["effect_1"][0] == pytest.approx(5e4 * result.effects["effect_1"][0], 1e-3)


def test_irregular_times_weights_and_text(data):
    rng = np.random.default_rng(0)
    frame = data.frame.sample(frac=0.8, random_state=0)
    frame["time"] += rng.uniform(0, 0.05, len(frame))
    frame["arm"] = np.where(frame["subject"] % 2, "drug", "placebo")
    frame["y"] += 1.5 * (frame["arm"] == "placebo")
    frame["w"] = 1 + frame["subject"] % 3
    result = AdaptiveFMFLCM(2).fit(panel_of(frame, weights="w"))
    arm = result.effects.set_index("covariate").filter(like="arm", axis=0).iloc[0]
    assert arm["lower_1"] < 1.5 * np.sign(arm["effect_1"]) < arm["upper_1"]
    assert flagged(result, "differs") == ["X1"]


def test_no_covariates_and_far_more_than_subjects(data):
    curves = data.frame[["subject", "time"]].assign(y=np.random.default_rng(0).normal(size=1600))
    curves["y"] += 5 * np.sin(6 * curves["time"]) * (curves["subject"] <= 70)
    assert TWO.fit(panel_of(curves)).labels.value_counts().tolist() == [130, 70]
    wide = AdaptiveFMFLCM(1).fit(simulate_realistic("one cluster: Gaussian", 80, 600).panel)
    assert wide.selected == [f"X{j}" for j in range(1, 7)]


@pytest.mark.parametrize("model", [AdaptiveFMFLCM(1, between=True), FMFLCM(1, lam=0, between=True)])
def test_between_separates_the_two_meanings(model):
    frame = simulate_realistic("one cluster: Gaussian", 300, 6).frame
    frame["y"] += 2 * frame.groupby("subject")["X2"].transform("mean")
    result = model.fit(panel_of(frame))
    effects = result.effects.set_index("covariate").loc[["X2", "mean(X2)"]]
    np.testing.assert_allclose(effects["effect_1"], [-0.7, 2], atol=0.2)
    assert effects["meaning"].tolist() == ["within subjects", "between subjects, beyond within"]
    np.testing.assert_allclose(result.predict(frame).fitted, result.fitted)


def test_workers_and_saving_change_nothing(data, result, tmp_path):
    TWO.fit(data.panel, n_jobs=2).save(tmp_path / "fit")
    loaded = Result.load(tmp_path / "fit")
    for table in ("effects", "starts", "covariance"):
        pd.testing.assert_frame_equal(getattr(loaded, table), getattr(result, table))
    pd.testing.assert_frame_equal(loaded.coefficients(), result.coefficients())
    pd.testing.assert_series_equal(
        loaded.predict(data.frame).upper, result.predict(data.frame).upper
    )


def test_the_checks_take_an_adaptive_fit(data, result):
    assert compare(TWO, data.panel, folds=0).best == "full"
    assert stability(result, n_starts=2, n_subsamples=2).subsamples["ari"].min() > 0.9
    own, boot = result.coefficients(), result.bootstrap(60).table
    assert 0.7 < ((boot["upper"] - boot["lower"]) / (own["upper"] - own["lower"])).median() < 1.4


def test_entropy_and_icl_follow_their_definitions(result):
    entropy = -(result.posterior * np.log(result.posterior)).sum().sum()
    assert result.entropy == pytest.approx(1 - entropy / (200 * np.log(2)))
    assert result.icl == pytest.approx(result.bic + 2 * entropy)


def test_a_mistyped_value_is_the_worst_row_and_moves_little(data, result):
    frame = data.frame.copy()
    frame.loc[100, "y"] += 40
    other = TWO.fit(panel_of(frame))
    assert other.worst_rows(1)["subject"][0] == frame["subject"][100]
    np.testing.assert_allclose(other.effects["effect_1"], result.effects["effect_1"], atol=0.02)
