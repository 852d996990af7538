"""Designs that look more like real panels than the paper's does."""

import numpy as np
from scipy.signal import lfilter

from fmflcm._messages import InputError, find_name
from fmflcm.simulation._sampling import Simulation, Truth

TWO_CLUSTERS = ("one differs", "slow covariates", "weak", "trajectories", "dense", "heavy tails")
ONE_CLUSTER = tuple(
    f"one cluster: {kind}" for kind in ("Gaussian", "heavy tails", "outliers", "slopes", "fanning")
)
REALISTIC_DESIGNS = (*TWO_CLUSTERS, *ONE_CLUSTER)
_TAIL_DF = 4


class _Curves:
    """A design's intercepts and coefficients, as a function of time: (K, 1 + p, times)."""

    def __init__(self, design: str, p: int, rng: np.random.Generator) -> None:
        self._design, self._p = design, p
        self._dense = rng.normal(0, 0.35, (2, min(20, p))).cumsum(axis=0)

    def __call__(self, t: np.ndarray) -> np.ndarray:
        out = np.zeros((2, 1 + self._p, len(t)))
        effects = (0.8 + 0.6 * t, -0.7, 0.6 * np.sin(2 * np.pi * t), 0.5, -0.3 - 0.5 * t, 0.4)
        out[:, 1:7] = np.broadcast_arrays(*effects)
        if self._design == "dense":
            out[:, 1:21] = self._dense[:, :, None]
        elif self._design == "weak":
            out[1] *= -0.2
        elif self._design == "trajectories":
            out[1, 0] = 3 * t**2 - 1
        else:
            out[1, 1] -= 1.6
        return out[:1] if self._design in ONE_CLUSTER else out


def draw_covariates(
    rng: np.random.Generator, n: int, n_times: int, p: int, design: str
) -> np.ndarray:
    """A lasting part plus a fresh one at each time, with unit variance: (n, times, p)."""
    lasting = 0.95 if design == "slow covariates" else 0.7
    draws = rng.standard_normal((n, 1 + n_times, p))
    draws[:, :, 1:] *= np.sqrt(0.75)
    draws = lfilter([1], [1, -0.5], draws, axis=2)
    return lasting * draws[:, :1] + np.sqrt(1 - lasting**2) * draws[:, 1:]


def cluster_means(curves: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each subject's mean in every cluster, (K, n, times), for `curves` (K, 1 + p, times)."""
    return curves[:, None, 0] + np.einsum("kjs,nsj->kns", curves[:, 1:], x)


def error_covariance(n_times: int) -> np.ndarray:
    """Unit variance: a random intercept of 0.4, an AR(1) part of 0.3, and noise of 0.3."""
    steps = np.abs(np.arange(n_times) - np.arange(n_times)[:, None])
    return 0.4 + 0.3 * 0.6**steps + 0.3 * (steps == 0)


def simulate_realistic(
    design: str = "one differs",
    n: int = 400,
    p: int = 30,
    *,
    seed: int | list[int] = 0,
    n_times: int = 8,
) -> Simulation:
    """Simulate a panel with a modest signal, lasting covariates and correlated errors.

    Six covariates matter: three with constant effects, two with linear ones and one with a wave.
    Where there are two clusters, their shares are 60% and 40%.

    Parameters
    ----------
    design : str
        One of `REALISTIC_DESIGNS`. The book's chapter on the adaptive estimator describes each.
    n, p : int
        The numbers of subjects and of covariates.
    seed : int or list of int
    n_times : int
        The number of equally spaced times on [0, 1].

    Examples
    --------
    >>> simulate_realistic("one cluster: outliers", n=30, p=8).frame.shape
    (240, 11)
    """
    design = find_name(design, list(REALISTIC_DESIGNS), "design", "design")
    if p < 6 or min(n, n_times) < 2:
        raise InputError("The simulation needs p of at least 6, and n and n_times of at least 2.")
    rng = np.random.default_rng(seed)
    curves, t = _Curves(design, p, rng), np.linspace(0, 1, n_times)
    shares = np.array([1.0] if design in ONE_CLUSTER else [0.6, 0.4])
    labels = rng.choice(len(shares), n, p=shares)

    x = draw_covariates(rng, n, n_times, p, design)
    means = cluster_means(curves(t), x)

    covariance = error_covariance(n_times) * (2 if design == "weak" else 1)
    if design.endswith("slopes"):
        covariance += 3 * np.outer(t, t)
    if design.endswith("fanning"):
        covariance *= np.outer(0.4 + 1.6 * t, 0.4 + 1.6 * t)
    root = np.linalg.cholesky(covariance)
    errors = rng.standard_normal((n, n_times)) @ root.T
    if heavy := design.endswith("heavy tails"):
        errors /= np.sqrt(rng.chisquare(_TAIL_DF, (n, 1)) / _TAIL_DF)
    if design.endswith("outliers"):
        errors += (rng.random(errors.shape) < 0.02) * rng.normal(0, 8, errors.shape)
    truth = Truth(design, curves, shares, root, _TAIL_DF if heavy else None)
    return truth.observe(t, x, means, labels, errors)
