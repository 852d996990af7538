"""A prior that covariates explain, or that leans towards the neighbours' clusters, or both."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_softmax

from fmflcm.em import Membership
from fmflcm.extensions.space.graph import Graph
from fmflcm.extensions.space.potts import count_votes, own_votes

#: The prior variance of a log odds per standard deviation, which keeps it finite under separation.
#: It is meant to be vague: a log odds of 10 is one prior standard deviation.
PRIOR_VARIANCE = 100.0
# The Potts strength has no finite estimate if the clusters form perfect regions. At this cap each
# neighbour already multiplies the odds by 20. An estimate below the cap is not affected.
_STRONGEST = 3.0


@dataclass(frozen=True)
class Logit(Membership):
    """A multinomial logit: π_ik ∝ exp(covariates_i · coef_k + strength · votes_ik).

    `covariates` (1 + q, n) are standardised, under a row of ones. With a `graph` this is a Potts
    prior. `votes` then sums the neighbours' posteriors, as they would be without the subject's
    own data, and `maps` is the state behind them. The likelihood is thus a pseudo-likelihood:
    each subject's data given the other subjects'.

    `free` holds the coefficients of all clusters but the first, and then any strength.
    """

    covariates: np.ndarray
    graph: Graph | None
    free: np.ndarray
    maps: np.ndarray | None = None
    votes: np.ndarray | None = None

    @classmethod
    def start(cls, covariates: np.ndarray, graph: Graph | None, n_clusters: int) -> "Logit":
        """Equal priors. With one cluster the neighbours have nothing to say."""
        graph = graph if n_clusters > 1 else None
        free = np.zeros((n_clusters - 1) * len(covariates) + (graph is not None))
        even = np.full(n_clusters, 1 / n_clusters)
        return cls(even, np.log(even)[:, None], covariates, graph, free)

    @property
    def n_parameters(self) -> int:
        return len(self.free)

    @property
    def strength(self) -> float:
        """The log odds that one more neighbour in a cluster adds to that cluster."""
        return float(self.free[-1]) if self.graph else 0.0

    @property
    def coef(self) -> np.ndarray:
        """The log odds of each cluster against the first: (K, 1 + q), with a row of zeros."""
        n_others, size = len(self.proportions) - 1, len(self.covariates)
        return np.r_[np.zeros((1, size)), self.free[: n_others * size].reshape(n_others, size)]

    def features(self) -> np.ndarray:
        """The derivative of each linear predictor in `free`: (K, n, m)."""
        blocks = np.einsum("ka,qn->knaq", np.eye(len(self.proportions))[:, 1:], self.covariates)
        blocks = blocks.reshape(*blocks.shape[:2], -1)
        return blocks if self.votes is None else np.dstack([blocks, self.votes])

    def update(self, posterior: np.ndarray, weights: np.ndarray) -> "Logit":
        """Count any votes anew, and take one Newton step, halved until it helps.

        The step raises Σ ω_ik log π_ik plus the normal log prior of `free`, and a rise is all that
        EM needs. The score is Σ (ω_ik − π_ik) · features_ik, as in any multinomial logit.
        """
        new = self._with_new_votes(posterior)
        features, mass, free = new.features(), posterior * weights, self.free

        def objective(free: np.ndarray) -> float:
            fit = np.vdot(mass, log_softmax(features @ free, axis=0))
            return float(fit - free @ free / (2 * PRIOR_VARIANCE))

        prior = np.exp(log_softmax(features @ free, axis=0))
        score = np.tensordot(mass - prior * weights, features, 2) - free / PRIOR_VARIANCE
        information = spread(features, prior, weights) + np.eye(len(free)) / PRIOR_VARIANCE
        step = np.linalg.solve(information, score)
        if self.graph and not 0 <= free[-1] + step[-1] <= _STRONGEST:
            # Hold the strength at its bound, and solve again for the other coefficients.
            step[-1] = np.clip(free[-1] + step[-1], 0, _STRONGEST) - free[-1]
            rest = score[:-1] - information[:-1, -1] * step[-1]
            step[:-1] = np.linalg.solve(information[:-1, :-1], rest)
        before = objective(free) - 1e-9
        for _ in range(20):
            if objective(free + step) >= before:
                free = free + step
                break
            step = step / 2
        log_prior = log_softmax(features @ free, axis=0)
        return replace(new, proportions=mass.mean(axis=1), log_prior=log_prior, free=free)

    def covariance(self, posterior: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The covariance of `free` (m, m), from the information left when the labels are unknown.

        By Louis's identity, that is the information with known labels less the posterior variance
        of the score. The clusters' curves and errors are taken as known.
        """
        features, prior = self.features(), np.exp(self.log_prior)
        observed = spread(features, prior, weights) - spread(features, posterior, weights)
        values, vectors = np.linalg.eigh(observed)
        information = np.maximum(values, 0) + 1 / PRIOR_VARIANCE
        # In these coordinates the information is the identity.
        whitener = vectors / np.sqrt(information)
        # Weights do not add subjects, so the score varies more than the information says. This is
        # the sandwich's correction. The floor keeps noise in it from more than halving an error.
        scores = np.einsum("kn,knm->nm", posterior - prior, features) @ whitener
        extra, rotation = np.linalg.eigh(scores.T * (weights**2 - weights) @ scores)
        root = whitener @ rotation * np.sqrt(np.maximum(1 + extra, 0.25))
        return root @ root.T

    def _with_new_votes(self, posterior: np.ndarray) -> "Logit":
        """The model after one mean-field step of the Potts prior, if it has one."""
        if not (graph := self.graph):
            return self
        # Posterior over prior is the density of a subject's data, but for a constant.
        log_density = np.log(np.maximum(posterior, 1e-300)) - self.log_prior
        odds = self.coef @ self.covariates
        maps = count_votes(graph, self.maps, odds, log_density, self.strength)
        return replace(self, maps=maps, votes=own_votes(graph, maps))


def spread(values: np.ndarray, chances: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ_i weight_i times the covariance of `values` (K, n, m) under `chances` (K, n)."""
    centred = values - np.einsum("kn,knm->nm", chances, values)
    rows = (centred * np.sqrt(chances * weights)[:, :, None]).reshape(chances.size, -1)
    return rows.T @ rows
