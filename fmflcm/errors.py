"""What an error model is.

Residuals have shape (S, K, n), and `weights` (K, n) is the posterior ω times the subject's own
weight. The loss is minus the Q function, as a function of the curves alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from fmflcm.design import Design
from fmflcm.loss import Quadratic, from_gram


class Predictive(NamedTuple):
    """A t distribution, in arrays that broadcast to (S, K, n)."""

    mean: np.ndarray
    squared_scale: np.ndarray
    df: np.ndarray


class Errors(ABC):
    """Made by `Model(design, n_clusters, parameters)`, where None asks for starting values.

    `parameters` has a row for each cluster, which is all that is kept between runs and saved.
    If subjects can move between clusters it has one row, which serves residuals of any width.
    """

    #: How many leading columns of `parameters` are in the response's units, squared.
    n_variances: ClassVar[int] = 1
    design: Design
    n_clusters: int
    parameters: np.ndarray

    @property
    @abstractmethod
    def variances(self) -> np.ndarray:
        """Each cluster's variance of one observation."""

    @abstractmethod
    def log_density(self, residuals: np.ndarray) -> np.ndarray:
        """The log density of each subject's whole record in each cluster: (K, n)."""

    @abstractmethod
    def update(self, residuals: np.ndarray, weights: np.ndarray) -> "Errors":
        """The M-step for the parameters."""

    @abstractmethod
    def score(self, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Minus the loss's derivative in each cluster's mean at each row: (S, K, n)."""

    @abstractmethod
    def gram(self, columns: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
        """The loss's curvature in the first `size` basis functions of `columns`: (K, L·A, L·A),
        or (K, K, L·A, L·A) where the errors tie the clusters together."""

    @abstractmethod
    def curvature(self, weights: np.ndarray) -> np.ndarray:
        """Each cluster's curvature along a constant curve, averaged over the columns."""

    def quadratic(self, columns: np.ndarray, weights: np.ndarray, size: int) -> Quadratic:
        """The whole loss, as the paper's solver takes it."""
        design = self.design
        response = self.score(np.repeat(design.y[:, None], self.n_clusters, axis=1), weights)
        rhs = design.project(design.x.take(columns, axis=1), response, size)
        total = np.einsum("skn,sn->k", response, design.y)
        return from_gram(self.gram(columns, weights, size), rhs, total)

    @property
    def in_time(self) -> "Errors":
        """The model of one subject's record, if this one is built around such a model."""
        return self

    @property
    def efficiency(self) -> float:
        """The share of the information that is left when its latent variables are unknown."""
        return 1.0

    def scores_by_row(self, residuals: np.ndarray, weights: np.ndarray) -> Iterator[np.ndarray]:
        """The part of `score` that comes from each row of `weights`."""
        score = self.score(residuals, weights)
        return (score * row[:, None] for row in np.eye(len(weights)))

    def predictive(self, residuals: np.ndarray) -> Predictive:
        """The distribution of a new error in every slot, given the residuals that are observed."""
        raise NotImplementedError

    def given(self, residuals: np.ndarray, weights: np.ndarray) -> "Errors":
        """The model after the E-step for latent variables of its own, if it has any."""
        return self

    def effective_count(
        self, columns: np.ndarray, coef: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """How many observations each cluster's rows are worth to BIC.

        A covariance already discounts what the times repeat, so every row counts.
        """
        return weights @ self.design.counts


# The paper's working model: errors independent in time, with a variance per cluster.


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
