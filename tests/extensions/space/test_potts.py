"""The Potts prior on its own, and Moran's I."""

import libpysal
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

from fmflcm.em import e_step
from fmflcm.extensions.membership.logit import Logit
from fmflcm.extensions.space.graph import Graph
from fmflcm.extensions.space.potts import count_votes, own_votes
from tests.helpers import lattice

SIDE = 50
GRAPH, ONES = Graph(lattice(SIDE), SIDE**2), np.ones(SIDE**2)


def lead(labels):
    """By how many the neighbours in cluster 1 outnumber those in cluster 0."""
    return np.bincount(GRAPH.target, 2 * labels[GRAPH.source] - 1)


def gibbs(strength, rng):
    """A draw from the Potts model. Squares of one colour are never neighbours."""
    row, column = np.divmod(np.arange(SIDE**2), SIDE)
    colour, labels = row % 2 * 2 + column % 2, rng.integers(0, 2, SIDE**2)
    for sweep in range(400):
        drawn = rng.random(SIDE**2) < expit(strength * lead(labels))
        labels = np.where(colour == sweep % 4, drawn, labels)
    return labels


def fit(log_density):
    model = Logit.start(ONES[None], GRAPH, 2)
    for _ in range(60):
        model = model.update(e_step(log_density, model.log_prior)[0], ONES)
    return model


def test_with_known_labels_the_strength_is_besags_logistic_regression():
    labels = gibbs(0.3, np.random.default_rng(0))
    peer = sm.Logit(labels, sm.add_constant(lead(labels))).fit(disp=False)
    np.testing.assert_allclose(fit(100 * np.eye(2)[:, labels]).free, peer.params, atol=1e-4)


@pytest.mark.parametrize("strength", [0.0, 0.3])
def test_with_hidden_labels_the_strength_is_recovered(strength):
    rng = np.random.default_rng(1)
    seen = 2 * gibbs(strength, rng) + rng.standard_normal(SIDE**2)
    model = fit(-((seen - np.array([[0], [2]])) ** 2) / 2)
    assert model.strength == pytest.approx(strength, abs=0.06)


def test_morans_i_is_the_slope_of_libpysals_spatial_lag():
    values = np.random.default_rng(0).standard_normal(SIDE**2).cumsum() % 5
    weights = libpysal.weights.lat2W(SIDE, SIDE, rook=False)
    weights.transform = "r"
    slope = np.polyfit(values, libpysal.weights.lag_spatial(weights, values), 1)[0]
    assert GRAPH.morans_i(values) == pytest.approx(slope)


def test_a_subjects_own_data_never_come_back_to_it():
    rng = np.random.default_rng(0)
    evidence, odds = rng.standard_normal((2, SIDE**2)), np.zeros((2, SIDE**2))

    def votes():
        maps = None
        for _ in range(10):
            maps = count_votes(GRAPH, maps, odds, evidence, 0.3)
        return own_votes(GRAPH, maps)

    before = votes()
    evidence[0, 777] += 5
    change = np.abs(votes() - before).max(axis=0)
    assert change[777] == 0 and change[778] > 0.01
