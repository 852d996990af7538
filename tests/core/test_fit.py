"""Whole fits: against statsmodels, against the truth, and by their properties."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm
from sklearn.metrics import adjusted_rand_score

from fmflcm import FMFLCM, FMFLCMWarning
from fmflcm.basis import choose_knots
from fmflcm.simulation import score, simulate
from tests.helpers import covariance, panel_of, quick, spline_design

RELEVANT = [f"X{j}" for j in range(1, 7)]
pytestmark = pytest.mark.filterwarnings("ignore:Successive residuals")


@pytest.fixture(scope="module")
def data():
    return simulate(120, 12, seed=3)


@pytest.fixture(scope="module")
def result(data):
    return quick().fit(data.panel)


@pytest.mark.parametrize("ragged", ["no", "gaps", "times"])
def test_one_cluster_without_a_penalty_is_weighted_least_squares(ragged):
    frame = simulate(80, 6, ragged=ragged).frame.assign(w=lambda f: 1 + f["subject"] % 3)
    panel = panel_of(frame.assign(X1=5 + 100 * frame["X1"]), weights="w")
    fit, knots = FMFLCM(1, lam=0).fit(panel), choose_knots(panel.time, 12)
    peer = sm.WLS(panel.y, spline_design(panel, knots), panel.weights[panel.subject_index]).fit()
    np.testing.assert_allclose(fit.coefficients(knots)["estimate"], peer.params, atol=1e-7)
    np.testing.assert_allclose(fit.fitted, peer.fittedvalues, atol=1e-7)


def test_the_likelihood_of_least_squares(data):
    peer = sm.OLS(data.panel.y, spline_design(data.panel, np.linspace(0, 1, 10))).fit()
    fit = FMFLCM(1, lam=0).fit(data.panel)
    assert fit.log_likelihood == pytest.approx(peer.llf)
    assert fit.bic == pytest.approx(peer.bic + np.log(1200))


@pytest.mark.parametrize("ragged", ["no", "gaps", "times"])
def test_correlated_errors_give_gls_at_the_likeliest_covariance(ragged):
    options = {"design": "printed", "proportions": (1,), "level_share": 0.4, "n_times": 7}
    panel = simulate(60, 6, ragged=ragged, **options).panel
    fit = FMFLCM(1, lam=0, errors="correlated", tol=1e-12, max_knots=7).fit(panel)
    knots, ours = choose_knots(panel.time, 7), fit.covariance.loc[1].to_numpy()
    records = [panel.subject_index == i for i in range(60)]
    sigma = block_diag(*(covariance(panel.time[own], *ours) for own in records))
    peer = sm.GLS(panel.y, spline_design(panel, knots), sigma).fit()
    np.testing.assert_allclose(fit.coefficients(knots)["estimate"], peer.params, atol=1e-4)

    def deviance(parameters):
        matrices = (covariance(panel.time[own], *parameters) for own in records)
        return sum(
            np.linalg.slogdet(2 * np.pi * m)[1]
            + peer.resid[own] @ np.linalg.solve(m, peer.resid[own])
            for own, m in zip(records, matrices, strict=True)
        )

    bounds = [(0, None), (0, None), (1e-3, None), (0.25 * np.ptp(knots) / 6, 10)]
    assert -2 * fit.log_likelihood == pytest.approx(deviance(ours))
    assert deviance(ours) <= minimize(deviance, [0.3, 0.3, 0.3, 0.3], bounds=bounds).fun + 0.01


def test_posterior_and_both_likelihoods_follow_their_formulas(data, result):
    means = result.predict(data.panel).by_cluster.to_numpy()
    density = norm.logpdf(data.panel.y[:, None], means, np.sqrt(result.variances.to_numpy()))
    prior = np.log(result.proportions.to_numpy())
    joint = prior + density.reshape(120, 10, 3).sum(axis=1)
    posterior = np.exp(joint - logsumexp(joint, axis=1, keepdims=True))
    np.testing.assert_allclose(result.posterior, posterior, atol=1e-9)
    assert result.log_likelihood == pytest.approx(logsumexp(joint, axis=1).sum())
    row, composite = result.tuning.iloc[0], logsumexp(prior + density, axis=1).sum()
    assert row["aic"] == pytest.approx(-2 * composite + 2 * row["df"])
    assert row["bic"] == pytest.approx(-2 * composite + np.log(1200) * row["df"])


def test_the_correlated_likelihood_is_a_mixture_of_multivariate_normals(data):
    fit = quick(errors="correlated").fit(data.panel)
    errors = data.panel.y[:, None] - fit.predict(data.panel).by_cluster
    joint = [
        multivariate_normal(cov=covariance(np.linspace(0, 1, 10), *row)).logpdf(
            errors[k].to_numpy().reshape(120, 10)
        )
        + np.log(fit.proportions[k])
        for k, row in fit.covariance.iterrows()
    ]
    assert fit.log_likelihood == pytest.approx(logsumexp(joint, axis=0).sum())
    assert fit.bic == pytest.approx(-2 * fit.log_likelihood + np.log(1200) * fit.tuning["df"][0])


@pytest.mark.parametrize("errors", ["independent", "correlated"])
@pytest.mark.parametrize(
    "options", [{}, {"penalty": "fs-net"}, {"penalty": "fs", "rho": 1}, {"shared": True}]
)
def test_at_a_fixed_lambda_the_objective_never_falls(errors, options):
    panel = simulate(90, 10, ragged="gaps", seed=5).panel
    model = quick(2, lam=0.04, errors=errors, tol=1e-7, min_share=0, **options)
    objective = model.fit(panel, init=np.arange(90) % 2).objective
    assert len(objective) > 5
    assert np.diff(objective).min() > -1e-6


def test_a_larger_r_gives_smoother_curves(data):
    def roughness(r):
        fit = quick(lam=0.05, rho=0.8, smoothness=r).fit(data.panel, init=data.labels)
        curves = fit.coefficients(np.linspace(0, 1, 101), RELEVANT)["estimate"].to_numpy()
        return (np.diff(curves.reshape(-1, 101), 2) ** 2).sum()

    assert (np.diff([roughness(r) for r in (1e-5, 1e-4, 1e-3, 1e-2)]) < 0).all()


@pytest.mark.parametrize(
    ("options", "n_clusters"),
    [
        ({"proportions": (1,)}, 1),
        ({"proportions": (7, 2, 1), "n": 300}, 3),
        ({"ragged": "gaps"}, 3),
        ({"ragged": "times", "proportions": (1, 1)}, 2),
        ({"p": 240, "alpha": 0.8}, 3),
    ],
)
def test_the_truth_is_recovered(options, n_clusters):
    data = simulate(**options, seed=11)
    fit = FMFLCM().fit(data.panel)
    measures = score(fit, data)
    assert (fit.n_clusters, fit.selected, fit.converged) == (n_clusters, RELEVANT, True)
    assert measures["ari"] > 0.9 and measures["mse"] < 0.05


def test_a_data_set_from_the_authors_generator():
    # Simulated by the generator of Luo et al.; `cluster` is the truth.
    frame = pd.read_csv(Path(__file__).parents[1] / "reference" / "authors_n180_p10.csv")
    truth = frame.groupby("subject")["cluster"].first()
    for seed in range(10):
        fit = FMFLCM().fit(panel_of(frame.drop(columns="cluster")), seed=seed)
        assert (fit.n_clusters, fit.selected) == (3, RELEVANT)
        assert adjusted_rand_score(truth, fit.labels) >= 0.98


def test_only_the_grouped_penalty_ties_the_clusters_selections():
    data = simulate(160, 8, proportions=(1, 1), seed=2)
    frame = data.frame.assign(y=lambda f: f["y"] + f["X8"] * (f["subject"].map(data.labels) == 1))
    grouped, separate = (quick(2, penalty=p).fit(panel_of(frame)) for p in ("fgs-net", "fs-net"))
    assert (grouped.support.loc["X8"].sum(), len(grouped.lam)) == (2, 1)
    assert (separate.support.loc["X8"].sum(), len(separate.lam)) == (1, 2)


def test_workers_do_not_change_the_result(data):
    one, two = (FMFLCM((2, 3), rho=0.95).fit(data.panel, seed=4, n_jobs=jobs) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one.tuning, two.tuning, check_exact=True)
    pd.testing.assert_frame_equal(one.posterior, two.posterior, check_exact=True)


def test_clusters_are_numbered_by_size():
    fit = quick().fit(simulate(200, proportions=(2, 5, 3)).panel)
    assert fit.labels.value_counts().index.tolist() == [1, 2, 3]


@pytest.mark.parametrize("errors", ["independent", "correlated"])
@pytest.mark.parametrize("dated", [False, True])
def test_order_and_units_do_not_matter(data, errors, dated):
    steps = (9 * data.frame["time"]).round()
    time = pd.Timestamp("2020-01-01") + pd.to_timedelta(steps, "W") if dated else 2010 + steps
    other = data.frame.assign(
        time=time, y=lambda f: 1e6 - 1e3 * f["y"], X2=lambda f: 7 + f["X2"] / 50
    )
    old = quick(errors=errors).fit(data.panel)
    new = quick(errors=errors).fit(panel_of(other.sample(frac=1, random_state=0)))
    assert new.selected == old.selected
    pd.testing.assert_series_equal(new.labels, old.labels)
    curves = [fit.coefficients(covariates="X2")["estimate"] for fit in (old, new)]
    np.testing.assert_allclose(curves[1] / -5e4, curves[0], atol=1e-4)
    np.testing.assert_allclose(new.importance, 1e3 * old.importance, rtol=1e-4)


def test_relative_importance_follows_the_papers_formula(data, result):
    fine = result.coefficients((np.arange(2000) + 0.5) / 2000, "X3")
    size = np.sqrt((fine["estimate"] ** 2).groupby(fine["cluster"]).mean().sum())
    spread = np.sqrt(data.frame.groupby("time")["X3"].var(ddof=0).mean())
    assert result.importance["X3"] == pytest.approx(size * spread, rel=1e-5)


def test_kept_covariates_stay_in(data):
    assert quick(keep=["x11"]).fit(data.panel).selected == [*RELEVANT, "X11"]


def test_without_an_intercept_zero_covariates_predict_zero(data):
    fit = quick(intercept=False).fit(data.panel)
    assert fit.coefficients()["covariate"].unique().tolist() == RELEVANT
    nothing = data.frame.drop(columns="y").assign(**dict.fromkeys(RELEVANT, 0.0))
    assert not fit.predict(nothing).fitted.any()


def test_correlated_residuals_are_warned_of(data):
    levels = simulate(100, proportions=(1,), level_share=0.8).panel
    with pytest.warns(FMFLCMWarning, match='errors="correlated".*--errors correlated'):
        quick(1).fit(levels)
    assert not quick(1, errors="correlated").fit(levels).warnings
    assert not quick().fit(data.panel).warnings


def test_closely_spaced_times_do_not_let_noise_in():
    dense = simulate(90, 40, n_times=100, proportions=(1,), design="printed", seed=3).panel
    assert quick(1).fit(dense).selected == RELEVANT
