"""The spatial autoregression, against enumeration, dense algebra and spreg."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t
from sklearn.metrics import adjusted_rand_score

from fmflcm import AdaptiveFMFLCM
from fmflcm.extensions.adaptive.robust import Robust
from fmflcm.extensions.correlated import kernel
from fmflcm.extensions.space.autoregression import Autoregression
from fmflcm.extensions.space.graph import Graph
from fmflcm.simulation import simulate_spatial
from tests.helpers import lattice, panel_of, search_of

REFERENCE = Path(__file__).parents[2] / "reference"
COLUMNS, SIZE, STRENGTH = np.array([0, 1]), 2, 0.6


class Tiny:
    """Five subjects, one of them an island: so few that all their labellings can be listed."""

    def __init__(self, n_clusters):
        rng = np.random.default_rng(n_clusters)
        frame = pd.DataFrame(product(range(5), range(3)), columns=["subject", "time"])
        # With several clusters, a neighbour's other times make the E-step only approximate.
        frame = frame.drop(4) if n_clusters == 1 else frame
        frame[["y", "a"]] = rng.standard_normal((len(frame), 2))
        pairs = np.array([(0, 1), (1, 2), (0, 2), (2, 3)])
        search = search_of(
            AdaptiveFMFLCM(1, spatial="errors", neighbours=pairs),
            panel_of(frame),
            np.r_[pairs, pairs[:, ::-1]],
        )
        self.design, self.space = search.design, search.mixture.errors
        parameters = Robust(self.design, n_clusters, None).parameters
        parameters[:, 0], parameters[:, -2] = 1 + np.arange(n_clusters), 1e-12
        self.coef = rng.normal(0, 0.4, (n_clusters, 2, SIZE))
        self.residuals = self.design.residuals(COLUMNS, self.coef)
        self.chances = softmax(rng.standard_normal((n_clusters, 5)), axis=0)
        errors = self.space(self.design, n_clusters, np.c_[parameters, [STRENGTH] * n_clusters])
        self.errors = errors.given(self.residuals, self.chances)
        times = np.linspace(0, 1, 3)
        shape = errors.temporal.shape
        self.v = kernel.lasting(shape, times[:, None], times) + np.diag(kernel.noise(shape, times))
        self.seen = self.design.observed > 0
        self.w = self.space.weights.toarray()

    def labellings(self, coef, strength=STRENGTH):
        """Each way of labelling the subjects, its chance, and each subject's innovations."""
        residuals, each = self.design.residuals(COLUMNS, coef), np.arange(5)
        for labels in map(np.array, product(range(len(coef)), repeat=5)):
            own = residuals[:, labels, each]
            own = own - strength * own @ self.w.T
            yield labels, self.chances[labels, each].prod(), [own[self.seen[:, i], i] for i in each]

    def scale_matrix(self, i):
        return self.v[np.ix_(self.seen[:, i], self.seen[:, i])]

    def loss(self, coef, strength=STRENGTH):
        precision = self.errors.temporal.precision
        return sum(
            chance * precision[labels[i], i] * e @ np.linalg.solve(self.scale_matrix(i), e) / 2
            for labels, chance, innovations in self.labellings(coef, strength)
            for i, e in enumerate(innovations)
        )

    def log_det(self, strength):
        blocks = (np.eye(own.sum()) - strength * self.w[np.ix_(own, own)] for own in self.seen)
        return sum(np.linalg.slogdet(block)[1] for block in blocks)

    def log_likelihood(self):
        """The exact one, with equal proportions."""
        temporal, terms = self.errors.temporal, []
        for labels, _, innovations in self.labellings(self.coef):
            shapes = (temporal.scale[k, 0] * self.scale_matrix(i) for i, k in enumerate(labels))
            densities = (multivariate_t(shape=shape, df=temporal.df) for shape in shapes)
            terms.append(sum(d.logpdf(e) for d, e in zip(densities, innovations, strict=True)))
        return logsumexp(terms) - 5 * np.log(len(self.coef)) + self.log_det(STRENGTH)


@pytest.mark.parametrize("n_clusters", [1, 2, 3])
def test_score_and_gram_are_the_derivatives_of_the_expected_loss(n_clusters):
    tiny = Tiny(n_clusters)
    design, errors = tiny.design, tiny.errors
    score = design.project(design.x, errors.score(tiny.residuals, tiny.chances), SIZE)
    gram = errors.gram(COLUMNS, tiny.chances, SIZE).reshape(n_clusters, n_clusters, 4, 4)
    for step in np.random.default_rng(0).standard_normal((3, *tiny.coef.shape)):
        # The loss is quadratic, so differences of any length are exact.
        less, same, more = (tiny.loss(tiny.coef + sign * step) for sign in (-1, 0, 1))
        flat = step.mT.reshape(n_clusters, -1)
        assert np.vdot(score, step.mT) == pytest.approx((less - more) / 2)
        assert np.einsum("ka,kmab,mb", flat, gram, flat) == pytest.approx(less - 2 * same + more)


@pytest.mark.parametrize("n_clusters", [1, 2])
def test_the_strength_maximises_the_q_function(n_clusters):
    tiny = Tiny(n_clusters)
    best = minimize_scalar(lambda r: tiny.loss(tiny.coef, r) - tiny.log_det(r), bounds=(-0.5, 0.98))
    assert tiny.errors.update(tiny.residuals, tiny.chances).strength == pytest.approx(
        best.x, abs=1e-3
    )


def test_the_likelihood_is_exact_for_one_cluster_and_a_close_lower_bound_for_two():
    one = Tiny(1)
    total = one.errors.log_density(one.residuals).sum()
    assert total == pytest.approx(one.log_likelihood(), abs=1e-4)

    two = Tiny(2)
    chances = two.chances
    for _ in range(50):
        joint = two.errors.given(two.residuals, chances).log_density(two.residuals) - np.log(2)
        chances = softmax(joint, axis=0)
    assert 0 < two.log_likelihood() - logsumexp(joint, axis=0).sum() < 0.5


def test_the_determinant_and_the_colouring_match_dense_algebra():
    graph, observed = Graph(lattice(8), 64), np.ones((2, 64))
    observed[1, ::3] = 0
    space, w = Autoregression(graph, observed), graph.weights.toarray()
    noise = np.random.default_rng(0).standard_normal((2, 64)) * observed
    for strength in (-0.4, 0.3, 0.9):
        filters = [np.eye(64) - strength * w * np.outer(seen, seen) for seen in observed]
        exact = np.linalg.slogdet(filters)[1].sum()
        assert space.log_det_at(strength) == pytest.approx(exact, abs=1e-3)
        errors = np.linalg.solve(filters, noise[..., None])[..., 0]
        np.testing.assert_allclose(space.colour(noise, strength), errors, atol=1e-4)


def fit_spregs_data():
    panel = panel_of(pd.read_csv(REFERENCE / "spreg_data.csv"))
    model = AdaptiveFMFLCM(1, constant=True, spatial="errors", neighbours=lattice(15), tol=1e-9)
    result = model.fit(panel)
    table = result.coefficients([0.0], ["a", "b"]).set_index("covariate")
    return result, table, pd.read_csv(REFERENCE / "spreg_fit.csv", index_col="name")


def test_with_independent_gaussian_innovations_the_fit_is_spregs(monkeypatch):
    start = Robust.__init__

    def gaussian(self, design, n_clusters, parameters):
        if parameters is None:
            white = np.where(np.array(kernel.NAMES) == "noise", 1.0, 0.0)
            parameters = np.array([[1.0, *white, 1e7, 1e-12, 50.0]])
        start(self, design, n_clusters, parameters)

    monkeypatch.setattr(Robust, "__init__", gaussian)
    for step in ("_update_covariance", "_update_outlier_prior", "_update_df"):
        monkeypatch.setattr(Robust, step, lambda *_: None)
    result, table, spreg = fit_spregs_data()
    assert result.spatial["errors"] == pytest.approx(spreg.estimate["strength"], abs=1e-3)
    assert result.log_likelihood == pytest.approx(spreg.estimate["log_likelihood"], abs=0.01)
    np.testing.assert_allclose(table["estimate"], spreg.estimate[["a", "b"]], atol=2e-4)
    se = (table["upper"] - table["lower"]) / (2 * 1.96)
    np.testing.assert_allclose(se, spreg.se[["a", "b"]], rtol=0.01)


def test_with_everything_estimated_the_fit_is_near_spregs():
    result, table, spreg = fit_spregs_data()
    assert result.spatial["errors"] == pytest.approx(spreg.estimate["strength"], abs=0.01)
    np.testing.assert_allclose(table["estimate"], spreg.estimate[["a", "b"]], atol=0.01)


@pytest.mark.filterwarnings("ignore:Good starts")
@pytest.mark.parametrize("design", ["shared errors", "scattered and shared errors"])
def test_shared_errors_neither_make_nor_hide_clusters(design):
    data = simulate_spatial(design, lattice(22), p=8, strength=0.8)
    result = AdaptiveFMFLCM((1, 2), spatial="errors", neighbours=lattice(22)).fit(data.panel)
    assert result.n_clusters == data.labels.nunique()
    assert result.spatial["errors"] == pytest.approx(0.8, abs=0.04)
    assert adjusted_rand_score(data.labels, result.labels) > 0.6
    assert result.spatial["morans_i"] > 0.3 > 0.1 > abs(result.spatial["morans_i_filtered"])
