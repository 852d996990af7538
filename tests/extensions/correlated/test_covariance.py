"""The Kalman filter, the own slopes and the outliers, against dense algebra."""

from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import approx_fprime, lsq_linear

from fmflcm import AdaptiveFMFLCM, concurrent
from fmflcm.errors import Independent
from fmflcm.extensions.adaptive.outliers import find_outliers
from fmflcm.extensions.adaptive.own_slopes import OwnSlopes
from fmflcm.extensions.correlated import gram, kernel
from fmflcm.extensions.correlated.covariance import Covariance
from fmflcm.simulation import simulate_realistic
from tests.helpers import panel_of, search_of

N = 12
LAYOUTS = ["complete", "gaps", "own times", "long", "long, own times"]


class Case:
    def __init__(self, layout, q, seed=0):
        rng = np.random.default_rng(seed)
        frame = simulate_realistic(n=N, p=6, n_times=40 if "long" in layout else 6).frame
        if layout != "complete":
            frame = frame.sample(frac=0.85, random_state=seed)
        if "own times" in layout:
            frame["time"] += rng.uniform(0, 0.1, len(frame))
        self.design = design = search_of(AdaptiveFMFLCM(), panel_of(frame)).design
        self.shape = kernel.START + rng.uniform(0, 0.5, 10)
        self.slopes = OwnSlopes((2, 4)[:q], rng.uniform(0.1, 0.6, q * (q + 3) // 2))
        self.covariance = Covariance(design, self.shape, self.slopes.factors(design))
        self.seen = design.observed.T > 0
        self.values = rng.normal(size=(len(design.y), 2, N)) * design.observed[:, None]
        self.weights, self.mass = rng.uniform(0.2, 1, (2, N)), rng.uniform(0.5, 1.5, N)

    def regressors(self, i, size):
        """Subject i's products of the first `size` basis functions with every column."""
        psi = self.design.basis(self.design.times[self.seen[i], i])[:, :size]
        return (psi[:, :, None] * self.design.x[self.seen[i], None, :, i]).reshape(len(psi), -1)

    def dense(self, i, parameters=None):
        """Subject i's V, from the formulas."""
        shape, slopes = self.shape, self.slopes
        if parameters is not None:
            shape, slopes = parameters[:10], OwnSlopes(slopes.columns, parameters[10:])
        t = self.design.basis.unit(self.design.times[self.seen[i], i])
        z = self.design.x[self.seen[i], :, i][:, [0, *slopes.columns]] @ slopes.loadings.T
        v = kernel.lasting(shape, t[:, None], t) + np.diag(kernel.noise(shape, t))
        return v + z * slopes.variances @ z.T


@pytest.mark.parametrize("q", [0, 2])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_solving_equals_dense_algebra(layout, q):
    case = Case(layout, q)
    covariance = case.covariance
    solved = covariance.solve(case.values)
    for i, seen in enumerate(case.seen):
        inverse = np.linalg.inv(case.dense(i))
        np.testing.assert_allclose(
            solved[seen, :, i], inverse @ case.values[seen, :, i], atol=1e-10
        )
        np.testing.assert_allclose(covariance.diagonal[seen, i], inverse.diagonal())
        assert covariance.log_det[i] == pytest.approx(-np.linalg.slogdet(inverse)[1])
    assert not solved.transpose(2, 0, 1)[~case.seen].any()
    # Many vectors at once take another route through the filter than a few do.
    np.testing.assert_allclose(
        covariance.solve(np.tile(case.values, (1, 5, 1)))[:, :2], solved, atol=1e-10
    )


@pytest.mark.parametrize("size", [1, 3, None])
@pytest.mark.parametrize("q", [0, 2])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_cross_products_equal_dense_algebra(layout, q, size, monkeypatch):
    monkeypatch.setattr(gram, "_PIECE", 3000)
    case = Case(layout, q)
    design, size, expected = case.design, size or len(case.design.basis.knots), 0
    case.weights[0, :3] = 0
    for i in range(N):
        z = case.regressors(i, size)
        expected += case.weights[:, i, None, None] * (z.T @ np.linalg.solve(case.dense(i), z))
    np.testing.assert_allclose(
        case.covariance.gram(design.x, case.weights, size), expected, atol=1e-8
    )


@pytest.mark.parametrize("size", [2, 12])
@pytest.mark.parametrize("layout", ["own times", "long, own times"])
def test_the_moments_between_knots_give_the_dense_normal_equations(layout, size):
    case = Case(layout, 0)
    design, matrix, rhs = case.design, 0, 0
    for i, seen in enumerate(case.seen):
        z = case.regressors(i, size)
        matrix += case.weights[:, i, None, None] * (z.T @ z)
        rhs += case.weights[:, i, None] * (design.y[seen, i] @ z)
    columns = np.arange(design.n_columns)
    loss = concurrent.quadratic(Independent(design, 2, None), columns, case.weights, size)
    np.testing.assert_allclose(loss.cross.swapaxes(1, 2).reshape(matrix.shape), matrix, atol=1e-8)
    np.testing.assert_allclose(loss.rhs.reshape(rhs.shape), rhs, atol=1e-8)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_whitening_is_by_the_cholesky_factor(layout):
    case = Case(layout, 0)
    white = case.covariance.whiten(case.values)
    for i, seen in enumerate(case.seen):
        root = np.linalg.cholesky(case.dense(i))
        np.testing.assert_allclose(root @ white[seen, :, i], case.values[seen, :, i], atol=1e-10)
    np.testing.assert_allclose(case.covariance.colour(white), case.values, atol=1e-10)


@pytest.mark.parametrize("q", [0, 2])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_score_and_information_are_those_of_the_dense_likelihood(layout, q):
    case = Case(layout, q)
    at, data = np.r_[case.shape, case.slopes.parameters], (case.values, case.weights, case.mass)

    def deviance(parameters):
        total = 0
        for i, seen in enumerate(case.seen):
            v, r = case.dense(i, parameters), case.values[seen, :, i]
            total += case.mass[i] * np.linalg.slogdet(v)[1]
            total += case.weights[:, i] @ (r * np.linalg.solve(v, r)).sum(axis=0)
        return total

    score, expected = -approx_fprime(at, deviance, 1e-7), np.zeros((len(at), len(at)))
    for i in range(N):
        steps = 1e-6 * np.eye(len(at))
        slopes = np.array([case.dense(i, at + h) - case.dense(i, at - h) for h in steps]) / 2e-6
        parts = np.linalg.solve(case.dense(i), slopes)
        expected += case.mass[i] * np.einsum("ast,bts->ab", parts, parts)

    assert case.covariance.deviance(*data) == pytest.approx(deviance(at))
    found = case.covariance.scoring(np.arange(10), *data)
    np.testing.assert_allclose(found[0], score[:10], rtol=1e-4, atol=1e-3)
    if q:
        found = case.slopes.scoring(case.covariance, *data)
        np.testing.assert_allclose(found[0], score[10:], rtol=1e-4, atol=1e-3)
        np.testing.assert_allclose(found[1], expected[10:, 10:], rtol=1e-4, atol=1e-6)
    elif "long" not in layout:
        np.testing.assert_allclose(found[1], expected, rtol=1e-4, atol=1e-4)


def test_a_long_records_information_is_that_of_its_dense_innovations():
    case = Case("long, own times", 0)
    expected = np.zeros((10, 10))
    for i, seen in enumerate(case.seen):
        values = case.values[seen, :, i] * np.sqrt(case.weights[:, i])

        def innovations(parameters, i=i, values=values):
            root = np.linalg.cholesky(case.dense(i, parameters))
            return np.c_[root.diagonal() ** 2, np.linalg.solve(root / root.diagonal(), values)]

        steps, variances = 1e-6 * np.eye(10), innovations(case.shape)[:, :1]
        slopes = (
            np.array([innovations(case.shape + h) - innovations(case.shape - h) for h in steps])
            / 2e-6
        )
        factors = np.c_[case.mass[i] / variances**2, 2 / variances, 2 / variances]
        expected += np.einsum("arc,brc,rc->ab", slopes, slopes, factors)
    found = case.covariance.scoring(np.arange(10), case.values, case.weights, case.mass)
    np.testing.assert_allclose(found[1], expected, rtol=1e-5, atol=1e-5)


def test_own_slopes_keep_their_covariance_in_other_units():
    slopes, x = OwnSlopes((1, 2), np.arange(1.0, 6)), np.random.default_rng(0).normal(size=(5, 2))
    centres, spreads = np.array([3.0, -40]), np.array([0.1, 7])

    def covariance(slopes, x):
        z = np.c_[np.ones(5), x] @ slopes.loadings.T
        return z * slopes.variances @ z.T

    unscaled = covariance(slopes.unscaled(centres, spreads), centres + spreads * x)
    np.testing.assert_allclose(unscaled, covariance(slopes, x))


@pytest.mark.parametrize("q", [0, 2])
def test_two_planted_outliers_are_the_best_of_all_small_sets(q):
    case = Case("gaps", q)
    values = 0.3 * case.values
    for i, seen in enumerate(case.seen):
        values[np.flatnonzero(seen)[[0, 2]], 0, i] += [30, -25]
    found = find_outliers(case.covariance, values, 400.0, 0.02, np.full(N, 50.0), np.full(2, 100.0))
    for i, seen in enumerate(case.seen):
        v, r, m = case.dense(i), values[seen, 0, i], seen.sum()

        def parts(chosen, v=v, r=r, m=m):
            wide = v + 400 * np.diag(np.isin(np.arange(m), chosen))
            rise = np.linalg.slogdet(wide)[1] - np.linalg.slogdet(v)[1]
            return r @ np.linalg.solve(wide, r), len(chosen) * np.log(49) + rise / 2

        sets = [chosen for size in range(4) for chosen in combinations(range(m), size)]
        best = min(sets, key=lambda chosen: 50 * np.log(100 + parts(chosen)[0]) + parts(chosen)[1])
        if m > 4:
            assert tuple(np.flatnonzero(found.shift[seen, 0, i])) == best == (0, 2)
            assert (found.squares[0, i], found.cost[0, i]) == pytest.approx(parts(best))
    assert not found.number[1].any()
    np.testing.assert_allclose(found.solved, case.covariance.solve(values - found.shift), atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_the_bounded_step_is_that_of_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    root, score = rng.normal(size=(30, 10)), rng.normal(0, 30, 10)
    information, limits = root.T @ root, kernel.limits(kernel.START)
    upper = np.linalg.cholesky(
        information + np.diag(1e-5 * information.diagonal() + limits.damping)
    ).T
    peer = lsq_linear(upper, np.linalg.solve(upper.T, score), limits[:2], "bvls", tol=1e-12).x
    np.testing.assert_allclose(kernel.scoring_step(score, information, limits), peer, atol=1e-8)
