"""The adaptive estimator's algebra, against dense matrices and general optimisers."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal, multivariate_t

from fmflcm import AdaptiveFMFLCM
from fmflcm.extensions.adaptive.posterior import NormalEquations, Posterior
from fmflcm.extensions.adaptive.robust import Robust
from fmflcm.extensions.adaptive.selection import best_variance, weigh_parts
from fmflcm.extensions.correlated import kernel
from fmflcm.simulation import simulate_realistic
from tests.helpers import panel_of, search_of


def design_of(ragged):
    frame = simulate_realistic(n=24, p=6, n_times=5).frame
    if ragged:
        frame = frame.sample(frac=0.8, random_state=0)
    return search_of(AdaptiveFMFLCM(), panel_of(frame)).design


def own_covariance(design, errors, subject):
    times = design.times[design.observed[:, subject] > 0, subject]
    times = design.basis.unit(times)
    noise = np.diag(kernel.noise(errors.shape, times))
    return kernel.lasting(errors.shape, times[:, None], times) + noise


@pytest.mark.parametrize("ragged", [False, True])
def test_with_no_outliers_the_density_is_a_multivariate_t(ragged):
    design = design_of(ragged)
    errors = Robust(design, 1, np.array([[1.7, *kernel.START, 5.0, 1e-12, 50.0]]))
    expected = [
        multivariate_t(shape=1.7 * own_covariance(design, errors, i), df=5).logpdf(
            design.y[design.observed[:, i] > 0, i]
        )
        for i in range(24)
    ]
    np.testing.assert_allclose(errors.log_density(design.y[:, None])[0], expected, atol=1e-7)


def equations_of(design, weights):
    errors, columns = Robust(design, len(weights), None), np.arange(3)
    coef = np.zeros((len(weights), 3, len(design.basis.knots)))
    score = errors.score(design.residuals(columns, coef), weights)
    return errors, NormalEquations(errors, weights, columns, coef, score)


@pytest.mark.parametrize("ragged", [False, True])
def test_the_evidence_is_a_ratio_of_gaussian_densities(ragged):
    design, labels = design_of(ragged), np.arange(24) % 2
    errors, equations = equations_of(design, np.eye(2)[:, labels])
    posterior = Posterior(
        equations, np.array([[1, 0, 0, 0, 0, 0], [1, 0.5, 0.2, 0.3, 0.1, 0]] * 2)[:3]
    )
    seen = design.observed.T > 0
    regressors = np.array(
        [
            (design.y - design.residuals(np.arange(3), coef)[:, labels, np.arange(24)]).T[seen]
            for coef in posterior.to_coef(np.eye(len(posterior.sd)))
        ]
    )
    noise = block_diag(*(own_covariance(design, errors, i) for i in range(24)))
    with_curves, without = (
        multivariate_normal(cov=cov).logpdf(design.y.T[seen])
        for cov in (noise + regressors.T @ regressors, noise)
    )
    assert posterior.log_evidence == pytest.approx(with_curves - without)


def test_a_parts_evidence_equals_that_of_refitting_with_and_without_it():
    weights = np.random.default_rng(0).dirichlet([1, 1], 24).T
    _, equations = equations_of(design_of(False), weights)
    now = np.array([[1, 0, 0, 0.1, 0, 0], [1, 0.5, 0.2, 0, 0, 0], [0] * 6])
    best, evidence = weigh_parts(Posterior(equations, now), np.zeros(3, dtype=bool))
    for place in np.ndindex(now.shape):
        inside, outside = now.copy(), now.copy()
        inside[place], outside[place] = best[place], 0
        gain = (
            Posterior(equations, inside).log_evidence - Posterior(equations, outside).log_evidence
        )
        assert evidence[place] == pytest.approx(gain, abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_variance_is_the_one_that_an_optimiser_finds(seed):
    rng = np.random.default_rng(seed)
    information = rng.uniform(5, 500, 4)
    score = rng.normal(0, np.sqrt(information + information**2))

    def loss(log_v):
        spread = information + np.exp(log_v) * information**2
        return -(
            multivariate_normal(cov=np.diag(spread)).logpdf(score)
            - multivariate_normal(cov=np.diag(information)).logpdf(score)
        )

    peer = minimize_scalar(loss, bounds=(-10, 4), method="bounded")
    assert best_variance(information[None], score[None])[1][0] == pytest.approx(-peer.fun, abs=1e-3)
