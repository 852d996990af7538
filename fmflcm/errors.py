"""The error model: how a subject's responses scatter about its cluster's mean.

The EM loop asks it for the densities of the E-step, and for the update of the variances. The M-step
for the curves asks it for the slope and the curvature of the loss, which is minus the Q function as
a function of the curves alone. `Errors` lists these duties, so that other models can be plugged in.
Start reading at `Independent`, which is the paper's model, and gives each a formula.

Residuals e have the shape (S, K, n), and are zero where a subject was not seen. `weights` w (K, n)
is the posterior ω times the subject's own weight. Subject i has S_i rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from fmflcm.design import Design
from fmflcm.loss import Quadratic, from_gram

# Longer records are cut into this many periods to estimate a design effect. Shorter ones count
# every observation in full, as the paper does.
_PERIODS = 12


# 1. What an error model must supply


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

    # The rest have defaults, which a model overrides only if it needs to.

    def quadratic(self, columns: np.ndarray, weights: np.ndarray, size: int) -> Quadratic:
        """The whole loss on `columns`, as the solver takes it, from `gram` and `score`."""
        design = self.design
        # Where all the curves are zero, the residuals are the responses themselves.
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


# 2. The paper's model


class Independent(Errors):
    """Errors that are Gaussian and independent in time. `parameters` (K, 1) holds the σ_k².

    The loss is then ½ Σ_k Σ_i w_ik RSS_ik / σ_k², where RSS_ik = Σ_s e_isk². The variances start at
    1, which is that of the standardised response.
    """

    def __init__(self, design: Design, n_clusters: int, parameters: np.ndarray | None) -> None:
        self.design, self.n_clusters = design, n_clusters
        self.parameters = np.ones((n_clusters, 1)) if parameters is None else parameters

    @property
    def variances(self) -> np.ndarray:
        """The σ_k²: (K,)."""
        return self.parameters[:, 0]

    def score(self, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """w_ik e_isk / σ_k², as (S, K, n)."""
        return residuals / self.parameters * weights

    def log_density(self, residuals: np.ndarray) -> np.ndarray:
        """log f_ik = −½ {RSS_ik / σ_k² + S_i log(2π σ_k²)}, as (K, n), for the paper's (7)."""
        squares = np.einsum("skn,skn->kn", residuals, residuals) / self.variances[:, None]
        return -0.5 * (squares + np.log(2 * np.pi * self.variances)[:, None] * self.design.counts)

    def update(self, residuals: np.ndarray, weights: np.ndarray) -> "Independent":
        """σ_k² = Σ_i w_ik RSS_ik / Σ_i w_ik S_i, which is the paper's (12)."""
        squares = np.einsum("skn,skn,kn->k", residuals, residuals, weights)
        variances = squares / (weights @ self.design.counts)
        return Independent(self.design, self.n_clusters, variances[:, None])

    def predictive(self, residuals: np.ndarray) -> Predictive:
        """Past errors say nothing of a new one, so it is N(0, σ_k²): a t with infinite df."""
        return Predictive(np.zeros(1), self.parameters, np.full(1, np.inf))

    def curvature(self, weights: np.ndarray) -> np.ndarray:
        """The book's c_k = Σ_i w_ik Σ_s m_is / σ_k², where m_is is a row's mean of x²: (K,)."""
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
        # Independent residuals would give `together` about equal to `alone`.
        sums = np.add.reduceat(residuals, np.arange(_PERIODS) * n_slots // _PERIODS)
        alone, together = (np.einsum("skn,skn,kn->k", r, r, weights) for r in (residuals, sums))
        return counts / np.maximum(together / np.maximum(alone, 1e-300), 1)

    def gram(self, columns: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
        """Σ_i Σ_s w_ik h_is h_is′ / σ_k², where h_is holds a row's regressors ψ_l x_j."""
        x = self.design.x.take(columns, axis=1)
        return self.design.gram(x, weights / self.parameters, size)
