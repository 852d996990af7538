"""The paper's working model: errors independent in time, with a variance per cluster."""

import numpy as np

from fmflcm._method.design import Design
from fmflcm._method.errors.base import Errors, Predictive

# Longer records are cut into this many periods to estimate a design effect. Shorter ones count
# every observation in full, as the paper does.
_PERIODS = 12


class Independent(Errors):
    """Independent errors, whose `parameters` (K, 1) are the variances σ_k²."""

    def __init__(self, design: Design, n_clusters: int, parameters: np.ndarray | None) -> None:
        self.design, self.n_clusters = design, n_clusters
        self.parameters = np.ones((n_clusters, 1)) if parameters is None else parameters

    @property
    def variances(self) -> np.ndarray:
        return self.parameters[:, 0]

    def score(self, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return residuals / self.parameters * weights

    def log_density(self, residuals: np.ndarray) -> np.ndarray:
        squares = np.einsum("skn,skn->kn", residuals, residuals) / self.variances[:, None]
        return -0.5 * (squares + np.log(2 * np.pi * self.variances)[:, None] * self.design.counts)

    def update(self, residuals: np.ndarray, weights: np.ndarray) -> "Independent":
        squares = np.einsum("skn,skn,kn->k", residuals, residuals, weights)
        variances = squares / (weights @ self.design.counts)
        return Independent(self.design, self.n_clusters, variances[:, None])

    def predictive(self, residuals: np.ndarray) -> Predictive:
        return Predictive(np.zeros(1), self.parameters, np.full(1, np.inf))

    def curvature(self, weights: np.ndarray) -> np.ndarray:
        return weights @ self.design.mean_square / self.variances

    def effective_count(
        self, columns: np.ndarray, coef: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """How many independent observations each cluster's rows are worth.

        Times that lie close together repeat each other's errors. Counted in full, they would let
        BIC select noise, so the count is divided by a design effect: the variance of the
        residuals' total over a period, relative to what it would be if they were independent.
        """
        counts, n_slots = weights @ self.design.counts, len(self.design.y)
        if n_slots <= _PERIODS:
            return counts
        residuals = self.design.residuals(columns, coef)
        sums = np.add.reduceat(residuals, np.arange(_PERIODS) * n_slots // _PERIODS)
        alone, together = (np.einsum("skn,skn,kn->k", r, r, weights) for r in (residuals, sums))
        return counts / np.maximum(together / np.maximum(alone, 1e-300), 1)

    def gram(self, columns: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
        x = self.design.x.take(columns, axis=1)
        return self.design.gram(x, weights / self.parameters, size)
