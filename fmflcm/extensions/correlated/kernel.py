"""The covariance of a subject's errors in time, with the period taken as [0, 1].

Cov(ε(s), ε(t)) = level + slope · (s − pivot)(t − pivot)
    + d(s) d(t) · (decay · exp(−|s − t| / range) + smooth · M(|s − t| / width) + noise · [s = t]).

The first two terms are a random intercept and a random time trend. M(x) = (1 + x) exp(−x) is
Matérn's function of order 3/2. The errors spread out with time by
log d(t) = tilt · (t − ½) + bow · (t − ½)². The adaptive estimator fits all ten parameters, and the
paper's estimator with correlated errors fits only level, decay, noise and range.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.optimize import nnls

NAMES = ("level", "slope", "decay", "smooth", "noise", "pivot", "range", "width", "tilt", "bow")
N_VARIANCES, NOISE = 5, NAMES.index("noise")
#: Every term starts with some of a unit variance. The range and the width are held as logarithms.
START = np.array([0.3, 0.1, 0.2, 0.1, 0.3, 0.5, np.log(0.2), np.log(0.15), 0.0, 0.0])

# Bounds on the five shapes. They are our choice, and bind only where one term imitates another.
_LOWEST = np.array([-3.0, np.log(0.005), np.log(0.005), -6.0, -12.0])
_HIGHEST = np.array([4.0, np.log(3.0), np.log(1.0), 6.0, 12.0])
# How far a shape may move in one step. This changes the route, and not the optimum.
_LONGEST_STEP = np.array([0.5, 1.0, 0.7, 1.0, 2.0])
# A variance of exactly zero would hide the parameters that shape its term.
_LEAST_SHARE = np.array([0, 1e-5, 1e-5, 1e-5, 1e-6])
# The times over which a variance is averaged for reporting.
_PERIOD = np.linspace(0, 1, 11)


class Limits(NamedTuple):
    """The `lowest` and `highest` step of each parameter, and the `damping` of its information."""

    lowest: np.ndarray
    highest: np.ndarray
    damping: np.ndarray


def lasting(parameters: np.ndarray, s: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The covariance at the times `s` and `t`, which broadcast, without the noise."""
    level, slope, decay, smooth, _, pivot, log_range, log_width = parameters[:8]
    lag = np.abs(s - t)
    x = lag / np.exp(log_width)
    serial = decay * np.exp(-lag / np.exp(log_range)) + smooth * (1 + x) * np.exp(-x)
    spread = _fan(parameters, s) * _fan(parameters, t)
    return level + slope * (s - pivot) * (t - pivot) + spread * serial


def noise(parameters: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The variance of the noise at the times `t`."""
    return parameters[NOISE] * _fan(parameters, t) ** 2


def variance(parameters: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The whole variance at the times `t`."""
    level, slope, decay, smooth, white, pivot = parameters[:6]
    return level + slope * (t - pivot) ** 2 + (decay + smooth + white) * _fan(parameters, t) ** 2


def mean_variance(parameters: np.ndarray) -> float:
    """The whole variance, averaged over the period."""
    return float(variance(parameters, _PERIOD).sum() / len(_PERIOD))


def _fan(parameters: np.ndarray, t: np.ndarray) -> np.ndarray:
    """d(t). Beyond the period it stays as it is at the nearer end."""
    centred = np.minimum(np.maximum(t, 0), 1) - 0.5
    return np.exp(centred * (parameters[8] + parameters[9] * centred))


def limits(now: np.ndarray) -> Limits:
    """The limits of one step from the parameters `now`. The noise may fall only to a twentieth."""
    variances, shapes = now[:N_VARIANCES], now[N_VARIANCES:]
    floor = np.maximum(_LEAST_SHARE * variances.sum(), [0, 0, 0, 0, 0.05 * now[NOISE]])
    return Limits(
        np.concatenate([floor - variances, np.maximum(_LOWEST - shapes, -_LONGEST_STEP)]),
        np.concatenate([[np.inf] * N_VARIANCES, np.minimum(_HIGHEST - shapes, _LONGEST_STEP)]),
        np.concatenate([[1e-9] * N_VARIANCES, 1e-2 / _LONGEST_STEP]),
    )


def scoring_step(score: np.ndarray, information: np.ndarray, limits: Limits) -> np.ndarray:
    """Fisher's step: it maximises score·step − ½ step′ information step within the `limits`.

    In coordinates z that make the information the identity and put the free step at zero, the
    problem is to find the least ‖z‖ with A z ≥ b. Its dual is non-negative least squares.
    """
    # Damping settles the directions that the data cannot tell apart.
    damped = information + np.diag(1e-5 * information.diagonal() + limits.damping)
    unit = np.sqrt(damped.diagonal())
    to_step = inverse_root(damped / unit / unit[:, None]).T / unit[:, None]
    free = to_step @ (score @ to_step)

    bounded = np.isfinite(limits.highest)
    a = np.concatenate([to_step, -to_step[bounded]])
    b = np.concatenate([limits.lowest - free, (free - limits.highest)[bounded]])
    lengths = np.sqrt(np.vecdot(a, a))
    if (furthest := (b / lengths).max()) <= 0:
        return free
    dual = np.concatenate([a.T, b[None] / furthest]) / lengths
    target = np.eye(len(dual))[-1]
    left = dual @ nnls(dual, target, maxiter=50 * len(b))[0] - target
    step = free - furthest * to_step @ left[:-1] / left[-1]
    return np.minimum(np.maximum(step, limits.lowest), limits.highest)


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a symmetric `matrix`'s lower Cholesky factor, by LAPACK's own routines, since
    NumPy's wrappers take longer than the work on a small matrix."""
    root, failed = dpotrf(matrix.T, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return dtrtri(root, lower=True, overwrite_c=True)[0] if len(root) else root
