"""The county contrast against spreg and against dense GLS, on simulated lattices."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize
from scipy.sparse import csr_array
from scipy.stats import multivariate_normal

from book.analyses import contrasts
from book.analyses.county import HOME

REFERENCE = Path(__file__).parents[1] / "reference"
N = 100


def lattice(side):
    """W for a square of cells, each of which touches up to eight others."""
    cells = np.indices((side, side)).reshape(2, -1).T
    touching = np.abs(cells[:, None] - cells).max(axis=2) == 1
    return touching / touching.sum(axis=1, keepdims=True)


@pytest.fixture
def use_map(monkeypatch):
    def use(weights):
        monkeypatch.setattr(contrasts, "neighbour_weights", lambda: csr_array(weights))
        # The real function would keep this map's determinant for later tests.
        determinant = contrasts.log_determinant.__wrapped__()
        monkeypatch.setattr(contrasts, "log_determinant", lambda: determinant)

    return use


@pytest.fixture
def study(use_map, monkeypatch):
    """Levels, a group whose slope is lower by 0.5, the contrast's design, W, and the places."""
    rng, weights = np.random.default_rng(0), lattice(10)
    weights[0] = 0  # An island.
    use_map(weights)
    means = pd.DataFrame(rng.standard_normal((N, 2)), columns=["other", HOME])
    places = pd.DataFrame({"state": ["AK"] * 6 + ["GA"] * 94, "population": rng.uniform(1, 9, N)})
    monkeypatch.setattr(contrasts, "county_means", lambda: means)
    monkeypatch.setattr(contrasts, "narrow", lambda: None)
    monkeypatch.setattr(contrasts, "places", lambda panel: places)
    group, home, other = rng.random(N) < 0.4, means[HOME], means["other"]
    errors = np.linalg.solve(np.eye(N) - 0.6 * weights, rng.normal(0, 0.2 + 0.2 * group))
    levels = (other - 0.3 * home - 0.5 * home * group + errors).to_numpy()
    x = np.c_[home * group, other * group, group, home, other, np.ones(N)]
    return levels, group, x, weights, places


def covariance(weights, strength):
    colouring = np.linalg.inv(np.eye(len(weights)) - strength * weights)
    return colouring @ colouring.T


def maximum_likelihood(x, y, weights):
    """β, φ and the log variance, from a general optimiser of the full normal density."""

    def loss(theta):
        spread = np.exp(theta[-1]) * covariance(weights, theta[-2])
        return -multivariate_normal.logpdf(y, x @ theta[:-2], spread)

    start = np.r_[np.linalg.lstsq(x, y)[0], 0.3, -2]
    bounds = [(None, None)] * x.shape[1] + [(0, 0.95), (-6, 2)]
    return minimize(loss, start, bounds=bounds).x


def test_the_regression_agrees_with_spreg(use_map):
    data = pd.read_csv(REFERENCE / "spreg_data.csv").assign(intercept=1)
    expected = pd.read_csv(REFERENCE / "spreg_fit.csv", index_col="name")["estimate"]
    use_map(np.kron(np.eye(2), lattice(15)))
    names = ["intercept", "time", "a", "b"]
    fit = contrasts.regress(data[names].to_numpy(), data["y"].to_numpy())
    assert fit.strength == pytest.approx(expected["strength"], abs=1e-4)
    np.testing.assert_allclose(fit.coefficients, expected[names], atol=1e-4)


def test_the_contrast_agrees_with_a_general_optimiser_and_statsmodels(study):
    levels, group, x, weights, places = study
    theta = maximum_likelihood(x, levels, weights)
    assert contrasts.contrast(levels, group)["gap"] == pytest.approx(theta[0], abs=1e-3)
    assert theta[0] == pytest.approx(-0.5, abs=0.2)

    filtering = np.eye(N) - theta[-2] * weights
    for adjustment, mass in (("none", 1), ("weighted", places["population"])):
        peer = sm.WLS(filtering @ levels, filtering @ x, mass).fit(cov_type="HC0")
        expected = [peer.params[0], peer.bse[0], np.abs(peer.tvalues[:2]).max()]
        found = contrasts.contrast(levels, group, adjustment)
        np.testing.assert_allclose(list(found.values()), expected, rtol=5e-3)


def gls_without(rows, x, y, spread):
    kept = np.delete(np.arange(N), rows)
    return sm.GLS(y[kept], x[kept], spread[np.ix_(kept, kept)]).fit().params[0]


def test_influence_is_what_deleting_a_county_changes(study):
    levels, _, x, weights, _ = study
    spread = covariance(weights, contrasts.regress(x, levels).strength)
    whole = gls_without([], x, levels, spread)
    expected = [whole - gls_without([i], x, levels, spread) for i in range(N)]
    np.testing.assert_allclose(contrasts.influences(x, levels, 0), expected, atol=1e-8)
    # The gap is negative, so the counties that favour it pull it down.
    assert set(contrasts.omitted(x, levels, 0, "no favourable")) == set(np.argsort(expected)[:10])
    largest = np.argsort(np.abs(expected))[-10:]
    assert set(contrasts.omitted(x, levels, 0, "no influential")) == set(largest)


def test_omitted_counties_have_no_say(study):
    levels, group, *_ = study
    spoilt = levels + 5 * (np.arange(N) < 6)
    before, after = (contrasts.contrast(y, group, "no Alaska") for y in (levels, spoilt))
    assert after == pytest.approx(before, rel=1e-3)
    assert abs(contrasts.contrast(spoilt, group)["gap"] - before["gap"]) > 0.05
