"""The one EM loop, and what it asks of the three things that are plugged into it.

They are a membership model (π), an update of the curves (β), and an error model (σ²). The paper's
are `Constant` below, `Schedule` in `m_step.py`, and `Independent` in `errors.py`. The search calls
the loop for every start, and the bootstrap calls it for every replicate. Start reading at `run`,
which is steps 2 to 6 of the algorithm in the book's chapter on REM.

There are n subjects, S times and K clusters, and A columns of the design with L basis functions
each. Residuals have the shape (S, K, n). `weights` (K, n) is the posterior ω times each subject's
own weight.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fmflcm.design import Design
from fmflcm.errors import Errors

# A cluster whose variance is this small a share of the largest has collapsed onto its subjects.
_LEAST_VARIANCE_RATIO = 1e-6
# The failures on which other code acts. Saved results hold these very words as their codes.
COLLAPSED = "a cluster's variance collapsed"
TOO_SMALL = "a cluster fell under the minimum share"
NOT_TRIED = "not tried, as fewer clusters had won"


class Degenerate(Exception):
    """A cluster emptied or its variance collapsed, which ends that start."""


# 1. The proportions


@dataclass(frozen=True)
class Membership:
    """A model of the subjects' prior chances of each cluster.

    `log_prior` is (K, n), or (K, 1) if all subjects share it. `proportions` (K,) is π.
    """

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


# 2. The curves


@dataclass(frozen=True)
class Curves:
    """The coefficients `coef` (K, A, L) of the design's `columns`. Every other curve is zero.

    `penalty` is what they subtract from the log-likelihood, and `df` is their degrees of freedom.
    """

    columns: np.ndarray
    coef: np.ndarray
    penalty: float
    df: float

    def on(self, columns: np.ndarray) -> np.ndarray:
        """The coefficients (K, len(columns), L) of other `columns`, zero for those that are out."""
        out = np.zeros((len(self.coef), len(columns), self.coef.shape[2]))
        there, here = np.nonzero(columns[:, None] == self.columns)
        out[:, there] = self.coef[:, here]
        return out


class CurveUpdate(Protocol):
    """The M-step for β. One object serves one run, so it may keep a schedule of its own."""

    def __call__(
        self, errors: Errors, weights: np.ndarray, last: Curves | None
    ) -> tuple[Curves, np.ndarray]:
        """The new curves, and their residuals (S, K, n).

        They are fitted under `weights` (K, n), with the `errors` held as they are. `last` is the
        previous step's curves, from which to go on, or None in a first step.
        """

    def finished(self, settled: bool) -> bool:
        """Whether the run may stop, given whether the likelihood has settled."""


# 3. The loop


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
        """The two models as they stand at `state`.

        Whatever a bare start lacks gets its starting value: equal proportions, and variances of 1.
        """
        membership = state.membership or self.membership(len(state.posterior))
        errors = self.errors(self.design, len(membership.proportions), state.parameters)
        if state.curves:
            residuals = self.design.residuals(state.curves.columns, state.curves.coef)
            # This changes nothing in the paper's model, whose only hidden variable is the label.
            errors = errors.given(residuals, state.posterior * self.design.weights)
        return errors, membership


def e_step(log_density: np.ndarray, log_prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bayes' rule: the posterior (..., K, n), and the log of the mixture's density (..., n).

    ω_ik = π_ik f_ik / Σ_k π_ik f_ik, which is the paper's (7). Here f_ik is the density of
    subject i's whole record, a product over its times, where the paper prints a sum.

    Examples
    --------
    One subject's record is three times as likely in the first of two equally likely clusters.

    >>> posterior, _ = e_step(np.log([[0.3], [0.1]]), np.log([[0.5], [0.5]]))
    >>> posterior.round(2).tolist()
    [[0.75], [0.25]]
    """
    joint = log_density + log_prior
    # Taking out the largest term keeps the exponentials from underflowing all together.
    top = joint.max(axis=-2, keepdims=True)
    # The floor keeps subnormal numbers, which are very slow, out of the weights.
    posterior = np.exp(np.maximum(joint - top, -100))
    total = posterior.sum(axis=-2, keepdims=True)
    return posterior / total, (top + np.log(total))[..., 0, :]


def run(
    mixture: Mixture,
    update_curves: CurveUpdate,
    state: State,
    max_iter: int,
    tol: float,
    least_share: float = 0.0,
) -> State:
    """Alternate M- and E-steps until the log-likelihood moves by under `tol` per observation.

    A step begins with the M-step, so `state` need hold no more than a posterior. The run ends after
    `max_iter` steps at most. It raises `Degenerate` if a cluster's share falls under `least_share`,
    or if a cluster can no longer be estimated.
    """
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

        # ℓ = Σ_i log Σ_k π_k f_ik. The first step has nothing of this run to be compared with.
        previous, likelihood = likelihood, float(each @ design.weights)
        settled = bool(objective) and abs(likelihood - previous) <= tol * design.n_observations
        # EM cannot lower this while λ and the constants c_k stay fixed.
        objective.append(likelihood - curves.penalty)
        converged = update_curves.finished(settled)
    return State(
        posterior, curves, errors.parameters, membership, likelihood, tuple(objective), converged
    )


def _check_sizes(proportions: np.ndarray, design: Design, least_share: float) -> None:
    """End the run if a cluster holds under half a subject, or under the `least_share`."""
    if proportions.min() * len(design.weights) < 0.5 * design.weights.min():
        raise Degenerate("a cluster emptied")
    if proportions.min() < least_share:
        raise Degenerate(TOO_SMALL)


def _check_fit(curves: Curves, errors: Errors, weights: np.ndarray) -> None:
    """End the run if a cluster can fit its rows exactly.

    A mixture's likelihood grows without bound as one σ_k² goes to zero. Such a run would beat every
    sensible one, so it must be stopped and not scored.
    """
    if len(weights) > 1 and (weights @ errors.design.counts).min() < curves.df / len(weights):
        raise Degenerate("a cluster had fewer observations than parameters")
    variances = errors.variances
    if not variances.min() > max(_LEAST_VARIANCE_RATIO * variances.max(), 1e-20):
        raise Degenerate(COLLAPSED)
