"""The M-step against a brute-force statement of its problem."""

import numpy as np
import pytest
from scipy.optimize import minimize

from fmflcm import FMFLCM, concurrent
from fmflcm.errors import Independent
from fmflcm.extensions.correlated.gaussian import Correlated
from fmflcm.m_step import MStep
from fmflcm.penalty import Penalty
from fmflcm.simulation import simulate
from tests.helpers import covariance, search_of

PARAMETERS = np.array([[0.1, 0.2, 0.1, 0.5], [0.05, 0.1, 0.3, 0.2]])


class Problem:
    """One M-step, with its loss built subject by subject from explicit matrices."""

    def __init__(self, errors, ragged, p=12, n_times=5, seed=0):
        data = simulate(60, p, 0.7, proportions=(1, 1), ragged=ragged, n_times=n_times, seed=seed)
        panel = data.panel
        self.design = design = search_of(FMFLCM(2, max_knots=5), panel).design
        noise = np.random.default_rng(seed).uniform(0, 0.2, (2, 60))
        self.weights = np.abs(np.eye(2)[:, data.labels - 1] - noise)
        parameters = PARAMETERS * ([1, 1, 1, 1] if errors == "correlated" else [0, 0, 1, 1])
        self.errors = (
            Correlated(design, 2, parameters)
            if errors == "correlated"
            else Independent(design, 2, parameters[:, 2:3])
        )
        x = np.c_[np.ones(len(panel.y)), (panel.x - panel.x.mean(0)) / panel.x.std(0)]
        y = (panel.y - panel.y.mean()) / panel.y.std()
        rows = (x[:, :, None] * design.basis(panel.time)[:, None]).reshape(len(y), -1)
        self.size = len(design.basis.knots)
        self.gram, self.rhs = np.zeros((2, *rows.shape[1:] * 2)), np.zeros((2, rows.shape[1]))
        for k, i in np.ndindex(2, 60):
            own = panel.subject_index == i
            left = rows[own].T @ np.linalg.inv(covariance(panel.time[own], *parameters[k]))
            self.gram[k] += self.weights[k, i] * left @ rows[own]
            self.rhs[k] += self.weights[k, i] * left @ y[own]

    def solve(self, penalty, lam=None, **options):
        step = MStep(penalty, self.size, lam=lam and (lam,), **options)
        curves, _ = step(self.errors, self.weights, None, "path" if lam else "tune")
        return curves, curves.on(np.arange(self.design.n_columns))

    def loss(self, coef, scale):
        flat = coef.reshape(2, -1)
        pushed = np.einsum("kab,kb->ka", self.gram, flat)
        value = ((0.5 * pushed - self.rhs) * flat).sum(axis=1) @ np.broadcast_to(1 / scale, 2)
        return value, ((pushed - self.rhs) / scale[:, None]).reshape(coef.shape)


@pytest.mark.parametrize("errors", ["independent", "correlated"])
@pytest.mark.parametrize("ragged", ["no", "gaps", "times"])
@pytest.mark.parametrize("kind", ["grouped", "separate", "shared"])
@pytest.mark.parametrize("rho", [1.0, 0.7])
def test_optimality_conditions(errors, ragged, kind, rho):
    problem, r = Problem(errors, ragged, p=25), 1e-3
    penalty = Penalty(kind != "separate", rho, r)
    curves, coef = problem.solve(penalty, keep=(9,), shared=kind == "shared")
    factor = problem.design.basis.factor(r)
    gradient = problem.loss(coef, curves.scale)[1] / factor
    alpha, lam = coef * factor, curves.lam[:, None]
    rough = 2 * (1 - rho) * lam * alpha[:, 0] * (1 - factor**-2)
    np.testing.assert_allclose(gradient[:, 0] + rough, 0, atol=1e-4)
    if kind == "shared":
        np.testing.assert_array_equal(alpha[0, 1:], alpha[1, 1:])
        alpha, gradient = alpha[:1], gradient.sum(axis=0, keepdims=True)
    if kind == "grouped":
        alpha, gradient = (np.hstack(list(a))[None] for a in (alpha, gradient))
    gradient += 2 * (1 - rho) * lam[..., None] * alpha
    norms = np.linalg.norm(alpha, axis=2)
    slope = rho * np.clip((3.7 * lam - norms) / 2.7, 0, lam)
    slope[:, 9] = 0
    assert norms[:, 9].all() and not norms.all()
    for k, j in np.ndindex(norms.shape):
        if j and norms[k, j]:
            pull = slope[k, j] * alpha[k, j] / norms[k, j]
            np.testing.assert_allclose(gradient[k, j] + pull, 0, atol=1e-4)
        elif j:
            assert np.linalg.norm(gradient[k, j]) <= slope[k, j] + 1e-4


@pytest.mark.parametrize("errors", ["independent", "correlated"])
@pytest.mark.parametrize(("rho", "gamma", "lam"), [(1, np.inf, 0.1), (0.5, 3.7, 0.3), (0, 3.7, 1)])
def test_convex_cases_match_a_general_optimiser(errors, rho, gamma, lam):
    problem = Problem(errors, "gaps", p=7, n_times=4)
    curves, coef = problem.solve(Penalty(True, rho, 1e-3, gamma), lam, intercept=False)
    factor = problem.design.basis.factor(1e-3)

    def objective(alpha):
        alpha = alpha.reshape(2, 7, -1)
        loss, gradient = problem.loss(
            np.pad(alpha, [(0, 0), (1, 0), (0, 0)]) / factor, curves.scale
        )
        u = np.sqrt((alpha**2).sum(axis=(0, 2)) + 1e-12)
        over = np.clip(u - lam, 0, (gamma - 1) * lam)
        scad = lam * (np.minimum(u, lam) + over) - over**2 / (2 * (gamma - 1))
        slope = rho * (lam - over / (gamma - 1)) / u + 2 * (1 - rho) * lam
        value = loss + (rho * scad + (1 - rho) * lam * u**2).sum()
        return value, (gradient[:, 1:] / factor + slope[:, None] * alpha).ravel()

    ours = (coef[:, 1:] * factor).ravel()
    peer = minimize(objective, np.ones(ours.size), jac=True, method="BFGS", tol=1e-10)
    assert objective(ours)[0] == pytest.approx(peer.fun, abs=1e-6)
    np.testing.assert_allclose(ours, peer.x, atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_given_lambda_gives_the_solution_on_the_path(seed):
    problem, penalty = Problem("independent", "no", p=30, seed=seed), Penalty(True, 0.95, 3e-3)
    tuned, on_path = problem.solve(penalty)
    np.testing.assert_allclose(problem.solve(penalty, tuned.lam[0])[1], on_path, atol=1e-4)


def test_long_records_take_the_other_route_to_the_same_cross_products():
    problem = Problem("correlated", "no", p=6, n_times=30)
    loss = problem.errors.quadratic(np.arange(7), problem.weights, problem.size)
    np.testing.assert_allclose(loss.matrix(1).reshape(35, 35), problem.gram[1], atol=1e-6)


def test_evidence_counts_a_repeated_error_once_and_white_noise_in_full():
    design = search_of(FMFLCM(), simulate(200, n_times=60).panel).design
    noise = np.random.default_rng(0).standard_normal(design.y.shape)

    def evidence(y):
        errors = Independent(design.with_response(y), 1, None)
        return errors.effective_count(
            np.zeros(1, dtype=int), np.zeros((1, 1, 4)), np.ones((1, 200))
        )

    assert evidence(noise) == pytest.approx(200 * 60, rel=0.05)
    assert evidence(np.repeat(noise[:12], 5, axis=0)) == pytest.approx(200 * 12)


@pytest.mark.parametrize("n_columns", [1, 3, 4, 5, 8, 13])
def test_the_compiled_passes_match_explicit_matrices(n_columns):
    problem, rng = Problem("independent", "gaps"), np.random.default_rng(n_columns)
    columns, size = rng.permutation(13)[:n_columns], problem.size
    loss = concurrent.quadratic(problem.errors, columns, problem.weights, size)
    for k in range(2):
        gram = problem.gram[k].reshape(13, size, 13, size)[columns][:, :, columns]
        rhs = problem.rhs[k].reshape(13, size)[columns]
        np.testing.assert_allclose(loss.matrix(k), gram, atol=1e-8)
        np.testing.assert_allclose(loss.rhs[k].T @ loss.nodes, rhs, atol=1e-8)
    coef = rng.normal(size=(2, n_columns, size))
    residuals = concurrent.residuals(problem.design, columns, coef)
    np.testing.assert_allclose(residuals, problem.design.residuals(columns, coef), atol=1e-12)
