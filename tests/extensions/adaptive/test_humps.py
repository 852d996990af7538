"""The statistic that tells humps from a heap, against dense algebra and a general optimiser."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

from fmflcm import AdaptiveFMFLCM
from fmflcm.extensions.adaptive.humps import line_of, multimodality
from fmflcm.extensions.correlated import kernel
from fmflcm.starts import choose
from tests.helpers import panel_of, search_of


def sample(gap, n=120, seed=0):
    """Places about two centres that lie `gap` apart, with their standard errors."""
    rng = np.random.default_rng(seed)
    errors = rng.uniform(0.7, 1.3, n)
    return gap * (rng.random(n) < 0.4) + errors * rng.standard_normal(n), errors


def by_optimiser(places, errors):
    """Masses on an even grid, which either are free or rise to a mode and then fall."""
    grid = np.linspace(places.min(), places.max(), 50)
    densities, rises = norm.pdf(places[:, None], grid, errors[:, None]), np.diff(np.eye(50), axis=0)

    def best(*constraints):
        def loss(masses):
            mixed = densities @ masses + 1e-300
            return masses.sum() - np.log(mixed).mean(), 1 - (densities / mixed[:, None]).mean(0)

        options = {"ftol": 1e-9, "maxiter": 300}
        settings = {"bounds": [(0, 1)] * 50, "constraints": constraints, "options": options}
        found = minimize(loss, np.full(50, 0.02), method="SLSQP", jac=True, **settings)
        return -len(places) * found.fun

    def peaked_at(mode):
        signed = rises * np.where(np.arange(49) < mode, 1, -1)[:, None]
        return best({"type": "ineq", "fun": lambda m: signed @ m, "jac": lambda m: signed})

    return best() - max(map(peaked_at, range(5, 45)))


@pytest.mark.parametrize("gap", [0, 3, 5])
def test_the_statistic_agrees_with_a_general_optimiser(gap):
    places, errors = sample(gap)
    ours = multimodality(places, errors, np.ones(len(places)))
    assert ours == pytest.approx(by_optimiser(places, errors), abs=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_a_skewed_heap_has_one_mode_and_two_groups_do_not(seed):
    (noise, errors), ones = sample(0, 400, seed), np.ones(400)
    skewed = np.random.default_rng([seed, 1]).exponential(2, 400)
    assert multimodality(skewed + noise, errors, ones) < 3
    assert multimodality(*sample(4, 400, seed), ones) > 3


def test_units_weights_and_subjects_who_say_nothing_do_not_mislead():
    (places, errors), ones = sample(5), np.ones(120)
    plain = multimodality(places, errors, ones)
    assert multimodality(7 - 3 * places, 3 * errors, ones) == pytest.approx(plain, abs=0.05)
    blind = multimodality(np.r_[places, 1e6, -1e6], np.r_[errors, 1e6, 1e6], np.ones(122))
    assert blind == pytest.approx(plain, rel=0.1)
    weights = np.where(places < 2.5, 1.0, 2.0)
    repeated = (values.repeat(weights.astype(int)) for values in (places, errors, ones))
    assert multimodality(places, errors, weights) == pytest.approx(multimodality(*repeated), 0.05)


def test_places_are_generalised_least_squares_on_ragged_records_with_own_slopes():
    rng = np.random.default_rng(0)
    subject = np.arange(60).repeat(rng.integers(4, 9, 60))
    time, (x, z, noise) = rng.random(len(subject)), rng.normal(size=(3, len(subject)))
    level, slope = rng.normal(size=(2, 60))[:, subject]
    y = np.where(subject % 3, -1, 2) * x + slope * z + level + noise / 2
    panel = panel_of(pd.DataFrame({"subject": subject, "time": time, "y": y, "x": x, "z": z}))
    found = choose(search_of(AdaptiveFMFLCM(2), panel).explore([2], 1, 0))
    state, design, line = found.best.state, found.search.design, line_of(found)
    errors, shares = found.search.errors_at(state)[0], state.membership.proportions
    assert errors.slopes.columns == (2,)

    means = design.y[:, None] - design.residuals(state.curves.columns, state.curves.coef)
    for i, seen in enumerate(design.observed.T > 0):
        times, factors = design.basis.unit(design.times[seen, i]), errors.covariance.factors[seen]
        dense = kernel.lasting(errors.shape, times[:, None], times)
        dense += np.diag(kernel.noise(errors.shape, times)) + factors[..., i] @ factors[..., i].T
        inverse = np.linalg.inv(dense) * (state.posterior[:, i] @ errors.precision[:, i])
        d = (means[seen, 1, i] - means[seen, 0, i]) / (line.centres[1] - line.centres[0])
        outliers = np.broadcast_to(errors.outliers.shift, means.shape)[seen, :, i]
        r = design.y[seen, i] - means[seen, :, i] @ shares - outliers @ state.posterior[:, i]
        assert line.places[i] == pytest.approx(d @ inverse @ r / (d @ inverse @ d), abs=1e-6)
        assert line.errors[i] == pytest.approx((d @ inverse @ d) ** -0.5)
