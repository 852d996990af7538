"""Fits at the edges: tiny, degenerate, or asked for wrongly."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from fmflcm import FMFLCM, FitError, FMFLCMWarning, InputError
from fmflcm.simulation import simulate
from tests.helpers import panel_of, quick

pytestmark = pytest.mark.filterwarnings("ignore:Successive residuals")
DATA = simulate(90, 8, seed=1)


def two_slopes(n_times, n=80, noise=0.3):
    rng = np.random.default_rng(n_times)
    frame = pd.DataFrame(rng.normal(size=(n * n_times, 3)), columns=["a", "b", "c"])
    frame["subject"], frame["time"] = np.divmod(frame.index, n_times)
    slope = np.where(frame["subject"] % 2, 3, -3)
    return frame.assign(y=slope * frame["a"] + noise * rng.normal(size=len(frame)))


@pytest.mark.parametrize("errors", ["independent", "correlated"])
@pytest.mark.parametrize("n_times", [2, 3, 40])
def test_few_or_many_times_and_a_subject_with_one_row(errors, n_times):
    fit = FMFLCM((1, 2, 3), errors=errors).fit(panel_of(two_slopes(n_times).iloc[n_times - 1 :]))
    assert (fit.n_clusters, fit.selected) == (2, ["a"])
    assert adjusted_rand_score(np.arange(80) % 2, fit.labels) > 0.85
    bands = fit.bootstrap(20).table.query("covariate == 'a'")
    assert bands["refit"].abs().between(2.6, 3.4).all()
    assert (bands["upper"] - bands["lower"]).between(0.01, 1).all()


@pytest.mark.parametrize("errors", ["independent", "correlated"])
def test_opposite_effects_are_found_among_many_covariates(errors):
    frame = two_slopes(6)
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(frame), 150))).add_prefix("z")
    fit = FMFLCM(errors=errors).fit(panel_of(frame.join(noise)))
    assert (fit.n_clusters, fit.selected) == (2, ["a"])


@pytest.mark.parametrize("intercept", [True, False])
def test_pure_noise_gives_one_cluster_and_nothing_selected(intercept):
    frame = two_slopes(6).assign(y=np.random.default_rng(1).normal(size=480))
    fit = FMFLCM(intercept=intercept).fit(panel_of(frame))
    assert (fit.n_clusters, fit.selected) == (1, [])


def test_a_response_with_no_noise_is_fitted():
    fit = FMFLCM((1, 2)).fit(panel_of(two_slopes(5).assign(y=lambda f: 1 + 2 * f["b"])))
    assert (fit.n_clusters, fit.selected) == (1, ["b"])
    assert fit.rmse < 1e-3


def test_no_covariates_clusters_the_trajectories():
    frame = two_slopes(6).assign(y=lambda f: f["b"] + (f["subject"] % 2) * 2 * f["time"])
    fit = FMFLCM().fit(panel_of(frame, covariates=[]))
    assert adjusted_rand_score(np.arange(80) % 2, fit.labels) == 1


def test_covariates_that_sum_to_a_constant():
    frame = two_slopes(5).assign(c=lambda f: 100 - f["a"] - f["b"])
    for model in (quick(2), FMFLCM(2, lam=0)):
        assert model.fit(panel_of(frame)).rmse == pytest.approx(0.3, abs=0.04)


def test_when_all_starts_fail_the_error_names_a_remedy():
    with pytest.raises(FitError, match=r"K = 2: a cluster fell under.*fewer clusters"):
        quick(2, min_share=0.45).fit(simulate(100, proportions=(4, 1)).panel)


def test_a_k_that_cannot_be_fitted_is_reported_and_cannot_win():
    fit = quick((1, 2), min_share=0.45).fit(simulate(100, proportions=(4, 1)).panel)
    assert fit.n_clusters == 1
    assert "No start gave a usable fit with K = 2" in fit.summary()


def test_a_winner_that_did_not_converge_is_flagged_and_warned_of():
    with pytest.warns(FMFLCMWarning, match="did not converge.*max_iter"):
        fit = quick(max_iter=1).fit(DATA.panel)
    assert not fit.converged and not fit.tuning["converged"].any()


def test_starting_labels_are_matched_by_subject():
    init = DATA.labels.map({1: "a", 2: "b", 3: "c"}).iloc[::-1]
    fit = quick(range(1, 5), max_iter=2, tol=1).fit(DATA.panel, init=init)
    assert adjusted_rand_score(DATA.labels, fit.labels) == 1
    with pytest.raises(InputError, match="one label for each of the 90"):
        quick().fit(DATA.panel, init=init.iloc[1:])
    with pytest.raises(InputError, match="3 distinct labels"):
        quick(2).fit(DATA.panel, init=init)


def test_a_lambda_for_each_cluster():
    fit = quick(penalty="fs-net", lam=[0.03, 0.04, 0.05]).fit(DATA.panel, init=DATA.labels)
    own = fit.labels.groupby(DATA.labels).median().astype(int)
    assert fit.lam[own - 1].tolist() == [0.03, 0.04, 0.05]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "lasso"}, "Choose from 'fgs-net'"),
        ({"errors": "ar1"}, "Choose from 'independent'"),
        ({"n_clusters": 0}, "n_clusters must be a whole number"),
        ({"n_clusters": []}, "n_clusters must be"),
        ({"n_clusters": 2.5}, "n_clusters must be"),
        ({"n_clusters": 30}, "cannot each hold"),
        ({"rho": 2}, "from 0 to 1"),
        ({"lam": float("nan")}, "lam must be"),
        ({"lam": [0.1, 0.2]}, "one per cluster"),
        ({"penalty": "fs", "rho": 0.5}, "fs-net"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        FMFLCM(**options)


@pytest.mark.parametrize(
    ("model", "panel", "message"),
    [
        (FMFLCM(), DATA.frame, "Panel.from_frame"),
        (FMFLCM(4), DATA.panel.subset(range(7)), "7 allow at most 3"),
        (FMFLCM(), panel_of(DATA.frame.query("time == 0")), "two distinct times"),
        (FMFLCM(keep="X88"), DATA.panel, "Did you mean 'X8'"),
        (FMFLCM(1, lam=0), DATA.panel.subset(range(8)), "90 coefficients.*80 observations"),
    ],
)
def test_bad_jobs(model, panel, message):
    with pytest.raises(InputError, match=message):
        model.fit(panel)


def test_a_job_beyond_memory_is_refused(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=1000))
    with pytest.raises(InputError, match=r"GB is free.*90 subjects × 10 times × 8 covariates"):
        FMFLCM().fit(DATA.panel)
