"""The one EM loop, and what it asks of the three things that are plugged into it.

They are a membership model, an update of the curves, and an error model. Residuals have the shape
(S, K, n). `weights` (K, n) is the posterior ω times each subject's own weight.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fmflcm.design import Design
from fmflcm.errors import Errors


@dataclass(frozen=True)
class Membership:
    """`log_prior` is (K, n), or (K, 1) if all subjects share it. `proportions` (K,) is π."""

    proportions: np.ndarray
    log_prior: np.ndarray

    @property
    def n_parameters(self) -> int:
        """The number of free parameters, for AIC and BIC."""
        return len(self.proportions) - 1

    def update(self, posterior: np.ndarray, weights: np.ndarray) -> "Membership":
        """The M-step, for the posterior ω and the subjects' own `weights` (n,)."""
        raise NotImplementedError

    def by_cluster(self, posterior: np.ndarray) -> np.ndarray:
        """The posterior with a row for each cluster, which it has unless subjects can move."""
        return posterior


class Constant(Membership):
    """The paper's model: every subject has the same prior π."""

    @classmethod
    def of(cls, proportions: np.ndarray) -> "Constant":
        """The model with these proportions (K,). The floor keeps the log of 0 finite."""
        return cls(proportions, np.log(np.maximum(proportions, 1e-300))[:, None])

    @classmethod
    def start(cls, n_clusters: int) -> "Constant":
        """Equal proportions."""
        return cls.of(np.full(n_clusters, 1 / n_clusters))

    def update(self, posterior: np.ndarray, weights: np.ndarray) -> "Constant":
        """π_k is the mean of ω_ik, the paper's (11). The weights have a mean of 1."""
        return self.of((posterior * weights).mean(axis=1))


def e_step(log_density: np.ndarray, log_prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bayes' rule: the posterior (..., K, n), and the log of the mixture's density (..., n).

    ω_ik = π_ik f_ik / Σ_k π_ik f_ik, which is the paper's (7).
    """
    joint = log_density + log_prior
    # Taking out the largest term keeps the exponentials from underflowing all together.
    top = joint.max(axis=-2, keepdims=True)
    # The floor keeps subnormal numbers, which are very slow, out of the weights.
    posterior = np.exp(np.maximum(joint - top, -100))
    total = posterior.sum(axis=-2, keepdims=True)
    return posterior / total, (top + np.log(total))[..., 0, :]


# A cluster whose variance is this small a share of the largest has collapsed onto its subjects.
_LEAST_VARIANCE_RATIO = 1e-6


# The failures on which other code acts. Saved results hold these very words as their codes.
COLLAPSED = "a cluster's variance collapsed"
TOO_SMALL = "a cluster fell under the minimum share"
NOT_TRIED = "not tried, as fewer clusters had won"


class Degenerate(Exception):
    """A cluster emptied or its variance collapsed, which ends that start."""


@dataclass(frozen=True)
class Curves:
    """The coefficients `coef` (K, A, L) of the design's `columns`, their penalty and their df."""

    columns: np.ndarray
    coef: np.ndarray
    penalty: float
    df: float

    def on(self, columns: np.ndarray) -> np.ndarray:
        """The coefficients of other columns, zero for those that are out."""
        out = np.zeros((len(self.coef), len(columns), self.coef.shape[2]))
        there, here = np.nonzero(columns[:, None] == self.columns)
        out[:, there] = self.coef[:, here]
        return out


class CurveUpdate(Protocol):
    """The M-step for β. One object serves one run, so it may keep a schedule of its own."""

    def __call__(
        self, errors: Errors, weights: np.ndarray, last: Curves | None
    ) -> tuple[Curves, np.ndarray]:
        """The new curves and their residuals."""

    def finished(self, settled: bool) -> bool:
        """Whether the run may stop, given whether the likelihood has settled."""


@dataclass(frozen=True)
class State:
    """Where a run stands, on the scale of the fit. A start needs only the posterior ω (K, n).

    `parameters` are the error model's, and `objective` holds the penalised log-likelihood after
    each step.
    """

    posterior: np.ndarray
    curves: Curves | None = None
    parameters: np.ndarray | None = None
    membership: Membership | None = None
    log_likelihood: float = -np.inf
    objective: tuple[float, ...] = ()
    converged: bool = False


@dataclass(frozen=True)
class Mixture:
    """The data, with makers of the error model and of the membership model for K clusters."""

    design: Design
    errors: Callable[[Design, int, np.ndarray | None], Errors]
    membership: Callable[[int], Membership] = Constant.start

    def resume(self, state: State) -> tuple[Errors, Membership]:
        """The two models as they stand at `state`."""
        membership = state.membership or self.membership(len(state.posterior))
        errors = self.errors(self.design, len(membership.proportions), state.parameters)
        if state.curves:
            residuals = self.design.residuals(state.curves.columns, state.curves.coef)
            errors = errors.given(residuals, state.posterior * self.design.weights)
        return errors, membership


def run(
    mixture: Mixture,
    update_curves: CurveUpdate,
    state: State,
    max_iter: int,
    tol: float,
    least_share: float = 0.0,
) -> State:
    """Alternate M- and E-steps until the log-likelihood moves by under `tol` per observation."""
    design = mixture.design
    errors, membership = mixture.resume(state)
    posterior, curves, likelihood = state.posterior, state.curves, state.log_likelihood
    objective: list[float] = []
    converged = False
    while not converged and len(objective) < max_iter:
        weights = posterior * design.weights

        # M-step: the proportions π, the curves β, and the variances σ².
        membership = membership.update(posterior, design.weights)
        _check_sizes(membership.proportions, design, least_share)
        curves, residuals = update_curves(errors, weights, curves)
        errors = errors.update(residuals, weights)
        _check_fit(curves, errors, membership.by_cluster(weights))

        # E-step: the posterior ω.
        posterior, each = e_step(errors.log_density(residuals), membership.log_prior)

        previous, likelihood = likelihood, float(each @ design.weights)
        settled = bool(objective) and abs(likelihood - previous) <= tol * design.n_observations
        objective.append(likelihood - curves.penalty)
        converged = update_curves.finished(settled)
    return State(
        posterior, curves, errors.parameters, membership, likelihood, tuple(objective), converged
    )


def _check_sizes(proportions: np.ndarray, design: Design, least_share: float) -> None:
    if proportions.min() * len(design.weights) < 0.5 * design.weights.min():
        raise Degenerate("a cluster emptied")
    if proportions.min() < least_share:
        raise Degenerate(TOO_SMALL)


def _check_fit(curves: Curves, errors: Errors, weights: np.ndarray) -> None:
    if len(weights) > 1 and (weights @ errors.design.counts).min() < curves.df / len(weights):
        raise Degenerate("a cluster had fewer observations than parameters")
    variances = errors.variances
    if not variances.min() > max(_LEAST_VARIANCE_RATIO * variances.max(), 1e-20):
        raise Degenerate(COLLAPSED)
