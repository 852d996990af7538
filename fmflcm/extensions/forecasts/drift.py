"""One curve as a time series: how it may go on, learnt from how it has moved so far.

With the fitted period taken as [0, 1], the curve is an unknown level plus two independent parts:

    f(t) = level + ∫ slope + shock(t).

The slope forgets its value over a time τ, so that h ahead it has added τ (1 − exp(−h / τ)) times
itself: a damped trend. The shocks fade over a time ρ. Both are Ornstein–Uhlenbeck processes. A few
noisy times cannot decide τ, ρ and the two variances, so the forecast is averaged over a grid of
them, each weighted by its posterior probability.

The grids are our choice. They run geometrically over what a record can tell apart. They change
the forecasts, and not the fit.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import softmax

# τ, from a slope that is soon forgotten to a straight line.
_SLOPE_MEMORIES = (1 / 16, 1 / 4, 1.0, 4.0, 16.0, 256.0)
# ρ, for shocks that last one time, that fade within the period, and that stay as in a random walk.
_SHOCK_MEMORIES = (1e-6, 1 / 4, 16.0)
# The shocks' variance over the trend's, where there are both.
_RATIOS = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)
# The variance of the change over one period, in units of the squared range of the curve so far.
_SIZES = np.geomspace(1e-4, 4, 24)


def variograms(s: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """γ = ½ Var(f(s) − f(t)) for each of M models, (M, len(s), len(t)), and their log priors (M,).

    At a lag h, a trend has γ ∝ h / τ − 1 + exp(−h / τ), and shocks have γ ∝ 1 − exp(−h / ρ). Each
    is scaled so that the change over one period has variance 1. A trend alone, shocks alone, and
    both together are equally likely beforehand.
    """
    lag = np.abs(s[:, None] - t)
    trends = [
        (lag / tau + np.expm1(-lag / tau)) / (1 / tau + np.expm1(-1 / tau)) / 2
        for tau in _SLOPE_MEMORIES
    ]
    shocks = [np.expm1(-lag / rho) / np.expm1(-1 / rho) / 2 for rho in _SHOCK_MEMORIES]
    both = [
        (trend + ratio * shock) / (1 + ratio)
        for trend, shock, ratio in product(trends, shocks, _RATIOS)
    ]
    counts = [len(trends), len(shocks), len(both)]
    return np.array([*trends, *shocks, *both]), -np.log(np.repeat(counts, counts))


@dataclass(frozen=True, eq=False)
class Drift:
    """The models' variograms `among` (M, G, G) the G times of a curve, and `between` (M, W, G) the
    W times that are wanted and those."""

    among: np.ndarray
    between: np.ndarray
    log_prior: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, wanted: np.ndarray) -> "Drift":
        among, log_prior = variograms(times, times)
        return cls(among, variograms(wanted, times)[0], log_prior)

    def extend(
        self, fitted: np.ndarray, score: np.ndarray, information: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The curve's posterior mean and variance (W,) at the wanted times.

        The data enter by the `score` g (G,) and the `information` H (G, G) of the curve's values,
        at the `fitted` values. So fitted + H⁻¹g is the curve without smoothing, which shows the
        shocks that the fit smoothed away, and its errors have the covariance H⁻¹.

        The level stays as it was fitted. The rest is kriging from contrasts z = R f + N(0, I), in
        which R′R is what is left of H when the level is unknown. For contrasts, −γ serves as the
        covariance.
        """
        total = information.sum()
        weights = information.sum(axis=1) / total
        values, vectors = np.linalg.eigh(information - total * np.outer(weights, weights))
        seen = values > 1e-10 * total
        values, vectors = values[seen], vectors[:, seen]
        root = (vectors * np.sqrt(values)).T
        contrasts = root @ fitted + (score - weights * score.sum()) @ vectors / np.sqrt(values)
        # A line has 12 times its variance as its squared range. One unit for each contrast keeps
        # this above what noise alone would give.
        sizes = _SIZES[:, None] * 12 * (contrasts @ contrasts + len(contrasts)) / total

        # On a model's own axes the contrasts are independent, whatever the size.
        signal, axes = np.linalg.eigh(-root @ self.among @ root.T)
        turned = (contrasts @ axes)[:, None]
        variances = 1 + sizes * np.maximum(signal, 0)[:, None]  # (M, sizes, contrasts)
        log_likelihood = -0.5 * (turned**2 / variances + np.log(variances)).sum(axis=2)
        chances = softmax(log_likelihood + self.log_prior[:, None])

        # At size 1, the covariances of f(wanted) − level with the contrasts and with itself.
        to_level = self.among @ weights
        with_contrasts = (to_level[:, None] - self.between) @ (root.T @ axes)
        with_itself = 2 * self.between @ weights - (to_level @ weights)[:, None]
        gains = sizes / variances
        means = (gains * turned) @ with_contrasts.mT  # (M, sizes, W)
        unexplained = sizes * (with_itself[:, None] - gains @ (with_contrasts**2).mT)

        mean = np.tensordot(chances, means, 2)
        variance = np.tensordot(chances, np.maximum(unexplained, 0) + (means - mean) ** 2, 2)
        return weights @ fitted + mean, variance + 1 / total
