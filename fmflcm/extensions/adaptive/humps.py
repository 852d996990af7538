"""Humps, or one heap? Clusters are humps along the line that joins them, and a continuum is not."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtr

from fmflcm.extensions.adaptive.components import FIRST_DEPARTURE
from fmflcm.extensions.adaptive.curve_update import curves_of
from fmflcm.starts import Found

# The grid's edges are this many quantiles of the places, and as many evenly spaced points.
_GRID_SIZE = 25
# The mode is first sought at every fourth edge, and then at the edges around the best.
_STRIDE = 4
# Newton's method ends when a step gains less than this in log-likelihood. Its steps fall short of
# the whole, which could leave some subject with no density.
_LEAST_GAIN, _STEPS = 1e-3, 0.95 / 2.0 ** np.arange(10)


class Line(NamedTuple):
    """The subjects' `places` (n,) with their standard `errors`, and the clusters' `centres` (K,).

    Weighted by the clusters' proportions, the centres have the mean 0 and the variance 1.
    """

    places: np.ndarray
    errors: np.ndarray
    centres: np.ndarray


def line_of(found: Found) -> Line | None:
    """The line that joins the clusters, unless they share one mean or their subjects may move.

    Let m_ik be subject i's mean in cluster k less its average over the clusters, and r_i its
    residuals about that average. The line is d_i = Σ_k π_k c_k m_ik, where the centres c make
    Σ_i d_i′V_i⁻¹d_i greatest. The subject's place on it, by generalised least squares, is

        u_i = d_i′V_i⁻¹r_i / d_i′V_i⁻¹d_i, with the variance 1 / d_i′V_i⁻¹d_i.

    V_i is the fitted covariance of its record, with its own scale, and r_i has no outliers.
    """
    search, state, curves = found.search, found.best.state, curves_of(found.best.state)
    assert state and state.membership
    if found.plain or not curves.variances[:, FIRST_DEPARTURE].any():
        return None
    errors, shares = search.errors_at(state)[0], state.membership.proportions
    by_cluster = search.design.residuals(curves.columns, curves.coef)
    means = np.einsum("skn,k->sn", by_cluster, shares)[:, None] - by_cluster
    residuals = np.einsum("skn,kn->sn", errors.residuals + means, state.posterior)
    solved = errors.covariance.solve(means) * (state.posterior * errors.precision).sum(axis=0)

    between = np.einsum("skn,sln,n->kl", means, solved, search.design.weights)
    leading = np.linalg.eigh(between * np.sqrt(np.outer(shares, shares)))[1][:, -1]
    # The sign is arbitrary, so the largest cluster is put on the left.
    centres = leading / np.sqrt(shares) * (-1 if leading[shares.argmax()] > 0 else 1)
    line, solved = (np.einsum("skn,k->sn", values, shares * centres) for values in (means, solved))
    information = np.maximum((line * solved).sum(axis=0), 1e-12)
    return Line((solved * residuals).sum(axis=0) / information, information**-0.5, centres)


def multimodality(places: np.ndarray, errors: np.ndarray, weights: np.ndarray) -> float:
    """How much higher the log-likelihood is if the true places may have any distribution than if
    it must have one mode. Each of the `places` (n,) is a true one plus a normal error.

    Both distributions are mixtures of uniforms between the edges of a grid. In the first, these
    join neighbouring edges. In the second, they all end at the mode (Khinchin's theorem).
    """
    steps = np.linspace(0, 1, _GRID_SIZE)
    edges = np.r_[np.quantile(places, steps), places.min() + steps * np.ptp(places)]
    edges = np.unique(edges.round(6))
    below = ndtr((edges - places[:, None]) / errors[:, None])

    def unimodal(mode: int) -> float:
        ends = np.delete(np.arange(len(edges)), mode)
        densities = (below[:, ends] - below[:, [mode]]) / (edges[ends] - edges[mode])
        return _best_mixture(densities, weights)

    rough = max(range(0, len(edges), _STRIDE), key=unimodal)
    near = range(max(rough - _STRIDE + 1, 0), min(rough + _STRIDE, len(edges)))
    free = _best_mixture(np.diff(below) / np.diff(edges), weights)
    return max(free - max(map(unimodal, near)), 0.0)


def _best_mixture(densities: np.ndarray, weights: np.ndarray) -> float:
    """The greatest Σ_i weight_i log Σ_j p_j f_ij over proportions p, for `densities` f (n, m).

    With s_ij = f_ij / Σ_l p_l f_il at the present p, Newton's next p minimises
    Σ_i weight_i (Σ_j p_j (s_ij − 2))². That is non-negative least squares, with one more row to
    keep the sum of p from zero.
    """
    n, m = densities.shape
    densities, root = np.maximum(densities, 1e-300), np.sqrt(weights / n)[:, None]
    mixed, gain = densities.mean(axis=1), np.inf
    while gain > _LEAST_GAIN:
        rows = root * (densities / mixed[:, None] - 2)
        # A root of their cross-products stands in for the n rows, which is faster.
        squares, vectors = np.linalg.eigh(rows.T @ rows)
        rows = np.vstack([(vectors * np.sqrt(np.maximum(squares, 0))).T, np.ones(m)])
        proportions = nnls(rows, np.append(np.zeros(m), 1), maxiter=100 * m)[0]
        trials = mixed + _STEPS[:, None] * (densities @ proportions / proportions.sum() - mixed)
        gains = np.log(trials / mixed) @ weights
        mixed, gain = trials[gains.argmax()], gains.max()
    return float(weights @ np.log(mixed))
