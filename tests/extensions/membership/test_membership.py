"""Membership that covariates explain."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import fmflcm
from fmflcm import FMFLCM, AdaptiveFMFLCM, FMFLCMWarning, InputError, Result
from fmflcm._cli import main
from fmflcm.simulation import simulate_membership
from tests.helpers import panel_of, quick

REFERENCE = Path(__file__).parents[2] / "reference"
X = [f"X{j}" for j in range(1, 7)]
DATA = simulate_membership(n=150, p=6, log_odds=2, n_times=5, seed=1)
FRAME = DATA.frame.assign(
    g=np.array(["low", "mid", "top"])[np.digitize(DATA.frame["Z"], [-0.4, 0.4])],
    code=np.digitize(DATA.frame["Z"], [-0.4, 0.4]),
)
pytestmark = pytest.mark.filterwarnings("ignore:(The penalty|Good starts)")


def fit(frame, membership, covariates=X, **reading):
    panel = panel_of(frame, covariates=covariates, **reading)
    return AdaptiveFMFLCM(2, membership=membership).fit(panel, init=DATA.labels)


def linear(n_clusters, membership):
    return FMFLCM(n_clusters, lam=0, max_knots=2, membership=membership, tol=1e-12)


def standard_errors(table):
    return (table["upper"] - table["lower"]) / (2 * 1.959964)


@pytest.fixture(scope="module")
def result():
    return fit(FRAME, ["Z"])


def test_equals_the_concomitant_model_of_flexmix():
    frame = pd.read_csv(REFERENCE / "concomitant_data.csv")
    theirs = pd.read_csv(REFERENCE / "concomitant_fit.csv")
    panel = panel_of(frame, covariates=["x"])
    ours = linear(3, ["age", "arm"]).fit(panel, init=frame["start"][::4].to_numpy())
    table = ours.membership.sort_values("cluster", kind="stable")
    assert table["covariate"].tolist()[:3] == ["(Intercept)", "age", "arm[treated]"]
    # Our weak prior is the only difference.
    assert np.allclose(table["estimate"], theirs["estimate"], rtol=2e-3, atol=2e-3)
    assert np.allclose(standard_errors(table), theirs["se"], rtol=0.05)
    assert ours.log_likelihood == pytest.approx(theirs["log_likelihood"][0], abs=1e-3)
    assert np.allclose(ours.posterior[1], frame["posterior"][::4], atol=1e-3)


def test_with_certain_labels_it_is_a_weighted_logistic_regression():
    weights = np.random.default_rng(0).lognormal(0, 0.7, 150)
    second = DATA.labels.to_numpy() == 2
    frame = FRAME.assign(y=FRAME["y"] + 50 * second.repeat(5), w=weights.repeat(5))
    panel = panel_of(frame, covariates=X, weights="w")
    table = linear(2, "Z").fit(panel, init=DATA.labels).membership
    z = sm.add_constant(FRAME["Z"][::5].to_numpy())
    theirs = sm.GLM(second, z, sm.families.Binomial(), var_weights=weights).fit(cov_type="HC0")
    assert second.mean() < 0.5
    assert np.allclose(table["estimate"], theirs.params, atol=0.01)
    assert np.allclose(standard_errors(table), theirs.bse, rtol=0.1)


def test_log_odds_are_in_the_units_of_the_data(result):
    ours = result.membership["estimate"]
    moved = fit(FRAME.assign(Z=50 + 10 * FRAME["Z"]), "z").membership["estimate"]
    assert np.allclose(moved, [ours[0] - 5 * ours[1], ours[1] / 10], atol=1e-4)
    assert result.membership["lower"][1] < 2 < result.membership["upper"][1]


def test_a_saved_fit_gives_a_new_subject_its_own_prior(result, tmp_path):
    result.save(tmp_path / "fit.fmflcm")
    loaded = Result.load(tmp_path / "fit.fmflcm")
    pd.testing.assert_frame_equal(loaded.membership, result.membership)
    assert np.allclose(loaded.predict(FRAME).posterior, result.posterior)
    new = loaded.predict(FRAME.drop(columns="y"))
    level, slope = result.membership["estimate"]
    prior = expit(level + slope * FRAME["Z"].to_numpy())
    assert np.allclose(new.posterior[2], prior[::5])
    assert np.allclose(new.forecast, new.by_cluster[1] * (1 - prior) + new.by_cluster[2] * prior)
    with pytest.raises(InputError, match="lacks 'Z'"):
        loaded.predict(FRAME.drop(columns="Z"))


def test_a_column_that_varies_enters_by_the_mean_of_the_values_it_has(result):
    wobble = np.tile([1, -1, np.nan, 2, -2], 150)
    with pytest.warns(FMFLCMWarning, match="'Z' varies in time"):
        averaged = fit(FRAME.assign(Z=FRAME["Z"] + wobble), "Z")
    pd.testing.assert_frame_equal(averaged.membership, result.membership)


@pytest.mark.parametrize(
    ("membership", "reading"),
    [
        (["g"], {}),
        (["g"], {"covariates": [*X, "g"]}),
        (["g[mid]", "g[top]"], {"covariates": [*X, "g"]}),
        (["code"], {"categorical": ["code"]}),
        (["g"], {"blocks": "g"}),
    ],
)
def test_categories_are_indicators_however_they_come(membership, reading):
    by_hand = fit(FRAME.assign(a=FRAME["g"] == "mid", b=FRAME["g"] == "top"), ["a", "b"])
    ours = fit(FRAME, membership, **reading)
    assert np.allclose(ours.membership["estimate"], by_hand.membership["estimate"], atol=0.02)
    top = FRAME[FRAME["g"] == "top"].drop(columns="y")
    assert np.allclose(
        ours.predict(top).posterior, by_hand.predict(top.assign(a=0, b=1)).posterior, atol=0.01
    )


@pytest.mark.parametrize("share", [1, 0.2])
def test_separation_gives_a_finite_answer_and_a_warning(share):
    tell = (DATA.labels == 2) & (DATA.labels.index <= 150 * share)
    with pytest.warns(FMFLCMWarning, match="log odds of 'tell'.*separation"):
        table = fit(FRAME.assign(tell=tell.to_numpy().repeat(5)), "tell").membership
    assert np.isfinite(table[["estimate", "lower", "upper"]]).all(axis=None)
    assert table["estimate"][1] > 4


def test_an_ordinary_fit_has_no_warning_and_one_cluster_no_log_odds(result):
    assert not result.warnings
    single = AdaptiveFMFLCM(1, membership="Z").fit(DATA.panel)
    assert single.membership.empty
    assert single.bic == pytest.approx(AdaptiveFMFLCM(1).fit(DATA.panel).bic)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ("age", "no column 'age'"),
        ("y", "'y' is the response"),
        ("gap", "no finite value for subject '3'"),
        ("same", "same mean for every subject"),
        ("word", "same mean for every subject"),
        ("name", "identifier.*--membership"),
    ],
)
def test_columns_that_cannot_explain_are_refused(column, message):
    gap, name = FRAME["Z"].mask(FRAME["subject"] == 3), "s" + FRAME["subject"].astype(str)
    with pytest.raises(InputError, match=message):
        fit(FRAME.assign(gap=gap, same=FRAME["time"], word="a", name=name), column)


@pytest.mark.parametrize("covariates", [X, [*X, "g"]])
def test_a_level_that_one_subject_has_does_not_stop_the_folds(covariates):
    panel = panel_of(
        FRAME.assign(g=FRAME["g"].mask(FRAME["subject"] == 1, "odd")), covariates=covariates
    )
    model = quick(2, errors="correlated", membership="g", max_knots=3)
    assert np.isfinite(fmflcm.compare(model, panel, folds=2).table["held_out"]).all()


def test_bands_and_stability_keep_the_membership_model(result):
    assert result.bootstrap(4).n_failed == 0
    stable = fmflcm.stability(result, n_starts=2, n_subsamples=1)
    assert stable.starts["bic"].min() == pytest.approx(result.bic, abs=5)
    assert AdaptiveFMFLCM(2).fit(DATA.panel).bic > result.bic + 20


def test_the_command_line_fits_and_predicts_with_a_column_that_is_no_covariate(tmp_path):
    FRAME.to_csv(old := tmp_path / "old.csv", index=False)
    FRAME.drop(columns="y").to_csv(new := tmp_path / "new.csv", index=False)
    roles = "--subject subject --time time --response y --method adaptive --clusters 2 --switching"
    model = ["--covariates", ",".join(X), "--membership", "code", "--categorical", "code"]
    assert not main(["fit", str(old), *roles.split(), *model, "--out", str(tmp_path)])
    assert not main(["predict", str(tmp_path), str(new), "--out", str(tmp_path)])
    odds = pd.read_csv(tmp_path / "membership.csv", index_col="covariate")["estimate"]
    expected = expit(odds["(Intercept)"] + np.r_[0, odds[["code[1]", "code[2]"]]])
    predicted = pd.read_csv(tmp_path / "predicted_labels.csv")
    assert np.allclose(predicted["posterior_2"], expected[FRAME["code"][::5]], atol=1e-4)
    assert len(pd.read_csv(tmp_path / "labels_by_time.csv")) == len(FRAME)
