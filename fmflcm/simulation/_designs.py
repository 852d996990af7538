"""The paper's two simulation designs: the one printed, and the one that its code runs."""

from functools import partial
from typing import Literal

import numpy as np
from scipy.signal import lfilter

from fmflcm._messages import InputError
from fmflcm.simulation._sampling import Simulation, Truth

DESIGNS = ("authors", "printed")
N_RELEVANT = 6


def _shapes(design: str, t: np.ndarray) -> np.ndarray:
    """The three coefficient functions of each cluster before scaling: (cluster, pair, time)."""
    quarter, wave = np.sin(np.pi * t / 2), np.sin(2 * np.pi * t)
    rise, bump = -np.cos(np.pi * t / 2), (np.cos(2 * np.pi * t) - 1) ** 2
    if design == "authors":
        pairs = [
            [-quarter - t, rise + t, (t - 0.5) ** 2],
            [bump, wave - t, -wave - 1],
            [-rise - t - 0.5, -bump, rise + 1],
        ]
    else:
        pairs = [
            [rise - t - 0.5, bump, -rise + t + 1.5],
            [wave - t + 0.5, -quarter, -wave + t - 1],
            [-rise - t - 0.5, -bump, rise],
        ]
    return np.array(pairs).swapaxes(0, 1)


def true_curves(times: np.ndarray, design: str = "authors") -> np.ndarray:
    """The coefficients of X1–X6 in the three clusters at `times` in [0, 1]: (3, 6, times)."""
    if design not in DESIGNS:
        raise InputError(f"There is no design {design!r}. Choose from {', '.join(DESIGNS)}.")
    # The authors scale over the ten observed times, and the paper over the whole interval.
    grid = np.linspace(0, 1, 10) if design == "authors" else (np.arange(1000) + 0.5) / 1000
    norms = np.sqrt((_shapes(design, grid) ** 2).mean(axis=2, keepdims=True))
    return np.repeat(_shapes(design, np.asarray(times, dtype=float)) / norms, 2, axis=1)


def simulate(
    n: int = 180,
    p: int = 10,
    alpha: float = 0.4,
    *,
    design: str = "authors",
    seed: int | list[int] = 0,
    snr: float = 12,
    n_times: int = 10,
    ragged: Literal["no", "gaps", "times"] = "no",
    proportions: tuple[float, ...] = (1, 1, 1),
    shared: bool = False,
    shifts: tuple[float, ...] | None = None,
    variances: tuple[float, ...] | None = None,
    level_share: float = 0.0,
) -> Simulation:
    """Simulate the paper's section 3.1. The arguments after `seed` depart from it.

    Parameters
    ----------
    n, p : int
        The numbers of subjects and of covariates. X1–X6 matter.
    alpha : float
        The correlation α between neighbouring covariates.
    design : {"authors", "printed"}
        The generator of the authors' code, or the one in the paper's text.
    seed : int or list of int
    snr : float
        The signal's mean square over the error variance.
    n_times : int
        The number of equally spaced times on [0, 1].
    ragged : {"no", "gaps", "times"}
        With "gaps" each subject loses up to half of its rows. With "times" it does too, and the
        others are at times of its own.
    proportions : tuple of float
        The relative sizes of one to three clusters.
    shared : bool
        Give every cluster the first one's coefficients.
    shifts : tuple of float, optional
        A level for each cluster, in error standard deviations.
    variances : tuple of float, optional
        A factor on each cluster's error variance.
    level_share : float
        The share of the error variance that is a constant level per subject.

    Examples
    --------
    >>> simulate(n=30, p=8, seed=1).frame.shape
    (300, 11)
    """
    n_clusters = len(proportions)
    shift = np.zeros(n_clusters) if shifts is None else np.asarray(shifts, dtype=float)
    factor = np.ones(n_clusters) if variances is None else np.asarray(variances, dtype=float)
    needs = {
        "p of at least 6": p >= N_RELEVANT,
        "n and n_times of at least 2": min(n, n_times) >= 2,
        "alpha between -1 and 1": abs(alpha) < 1,
        "one to three positive proportions": 1 <= n_clusters <= 3 and min(proportions) > 0,
        "a shift and a variance for each cluster": len(shift) == len(factor) == n_clusters,
        "a positive snr and variances": snr > 0 and (factor > 0).all(),
        "level_share from 0 to under 1": 0 <= level_share < 1,
        'ragged of "no", "gaps" or "times"': ragged in ("no", "gaps", "times"),
    }
    if unmet := [need for need, met in needs.items() if not met]:
        raise InputError(f"The simulation needs {' and '.join(unmet)}.")
    rng = np.random.default_rng(seed)
    authors = design == "authors"
    shares = np.asarray(proportions) / np.sum(proportions)
    if authors:
        labels = rng.permutation(np.searchsorted(np.cumsum(shares), (np.arange(n) + 0.5) / n))
    else:
        labels = rng.choice(n_clusters, n, p=shares)
    t = np.tile(np.linspace(0, 1, n_times), (n, 1))
    if ragged == "times":
        t = np.sort(rng.random(t.shape), axis=1)
    seen = np.ones(t.shape, dtype=bool)
    if ragged != "no":
        seen = rng.permuted(np.arange(n_times) >= rng.integers(0, n_times // 2 + 1, (n, 1)), axis=1)

    x = _covariates(rng, 0.1 + 0.9 * t if authors else t, p, alpha)
    curve_of = np.zeros(n_clusters, dtype=int) if shared else np.arange(n_clusters)
    beta = true_curves(t.ravel(), design)[curve_of].reshape(n_clusters, N_RELEVANT, *t.shape)
    means = np.einsum("kjns,nsj->kns", beta, x[:, :, :N_RELEVANT])
    variance = np.mean(means[labels, np.arange(n)] ** 2) / snr
    means += (shift * np.sqrt(variance))[:, None, None]

    # The authors' correlation decays by the index of a time, of which there are nine steps.
    decay = np.exp(-np.abs(t[:, :, None] - t[:, None]) * (9 if authors else 1))
    correlation = level_share + (1 - level_share) * (decay + np.eye(n_times)) / 2
    root = np.linalg.cholesky(
        np.where(seen[:, :, None] & seen[:, None], correlation, np.eye(n_times))
    )
    sd = np.sqrt(variance * factor)
    noise = (root @ rng.standard_normal((n, n_times, 1)))[:, :, 0]

    curves = partial(_all_curves, design, curve_of, shift * np.sqrt(variance), p)
    # A row that is not seen has the same unit variance in every cluster, and so favours none.
    scales = np.where(seen, sd[:, None, None], 1)
    truth = Truth(design, curves, shares, scales[..., None] * root)
    return truth.observe(t, x, means, labels, sd[labels, None] * noise, seen)


def _all_curves(
    design: str, curve_of: np.ndarray, levels: np.ndarray, p: int, times: np.ndarray
) -> np.ndarray:
    out = np.zeros((len(curve_of), 1 + p, len(times)))
    out[:, 0], out[:, 1 : 1 + N_RELEVANT] = levels[:, None], true_curves(times, design)[curve_of]
    return out


def _covariates(rng: np.random.Generator, phase: np.ndarray, p: int, alpha: float) -> np.ndarray:
    """Four Fourier functions with scores of covariance l⁻² α^|j − k|: (n, times, p)."""
    scores = rng.standard_normal((len(phase), 4, p))
    scores[:, :, 1:] *= np.sqrt(1 - alpha**2)
    scores = lfilter([1], [1, -alpha], scores, axis=2)
    angle = 2 * np.pi * phase
    waves = np.stack([np.sin(angle), np.cos(angle), np.sin(2 * angle), np.cos(2 * angle)], axis=2)
    return np.sqrt(2) * waves / np.arange(1, 5) @ scores
