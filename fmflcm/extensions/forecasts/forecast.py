"""A new response at each row, given the responses that its subject has."""

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from fmflcm.extensions.switching.along_paths import AlongPaths
from fmflcm.fitted import Applied

_TAILS = np.array([0.025, 0.975])[:, None, None]
# This leaves an error of under 1e-7 of the distance between the clusters' own limits.
_HALVINGS = 24
_ALL = slice(None)


def forecast(
    applied: Applied, curve_variance: np.ndarray | float = 0.0, rows: np.ndarray | slice = _ALL
) -> np.ndarray:
    """The mean and the 95% interval (N, 3) of a mixture, over the clusters, of t distributions.

    Each is centred on the cluster's mean plus the error that the subject's residuals predict.
    `curve_variance` (N, K), the variance of that mean, is added to its squared scale. `rows` may
    choose some of the N rows.
    """
    errors = applied.errors
    slot, subject = (index[rows] for index in errors.design.rows)
    shape = (len(applied.residuals), *applied.chances.shape)
    shift, squared_scale, df = (
        np.broadcast_to(values, shape)[slot, :, subject]
        for values in errors.predictive(applied.residuals)
    )
    chances, means = applied.chances.T[subject], applied.means[rows]
    curve_variance = np.broadcast_to(curve_variance, applied.means.shape)[rows]
    if isinstance(errors, AlongPaths):
        at = np.broadcast_to(errors.paths.at, shape)[slot, :, subject]
        means = np.take_along_axis(means, at, axis=1) + shift
        squared_scale = squared_scale + np.take_along_axis(curve_variance, at, axis=1)
        moves = np.arange(at.shape[1]) >= errors.n_clusters
        chances, means, squared_scale = _merged(2 * at + moves, chances, means, squared_scale)
    else:
        means, squared_scale = means + shift, squared_scale + curve_variance
    lower, upper = _quantiles(chances, means, squared_scale**0.5, df[:, :1])
    mean = (chances * means).sum(axis=1)
    # An unlikely cluster that lies far off can draw the mean beyond a very narrow interval.
    return np.c_[mean, np.minimum(lower, mean), np.maximum(upper, mean)]


def _merged(
    groups: np.ndarray, chances: np.ndarray, means: np.ndarray, squared_scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One component, with the same mean and spread, for each group of the many paths (N, P)."""
    parts = []
    for group in np.unique(groups):
        # The floor gives a group that a row lacks some mean, and no weight to speak of.
        weights = np.where(groups == group, chances, 1e-100)
        total = weights.sum(axis=1)
        mean = (weights * means).sum(axis=1) / total
        spread = (weights * (squared_scales + (means - mean[:, None]) ** 2)).sum(axis=1) / total
        parts.append((total, mean, spread))
    return tuple(np.transpose(parts, (1, 2, 0)))  # type: ignore[return-value]


def _quantiles(
    chances: np.ndarray, means: np.ndarray, scales: np.ndarray, df: np.ndarray
) -> np.ndarray:
    """By bisection, since a mixture's quantile lies between those of its components."""
    gaussian = np.isinf(df).all()
    limits = means + scales * (ndtri(_TAILS) if gaussian else stdtrit(df, _TAILS))
    low, high = limits.min(axis=2, keepdims=True), limits.max(axis=2, keepdims=True)
    chances = chances / chances.sum(axis=1, keepdims=True)
    for _ in range(_HALVINGS if means.shape[1] > 1 else 0):
        middle = (low + high) / 2
        z = (middle - means) / scales
        below = (chances * (ndtr(z) if gaussian else stdtr(df, z))).sum(2, keepdims=True) < _TAILS
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high)[..., 0] / 2
