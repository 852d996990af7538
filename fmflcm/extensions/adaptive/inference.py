"""What an adaptive fit can claim, and how sure it is, when the labels are unknown."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from fmflcm.em import Mixture, State
from fmflcm.errors import Errors
from fmflcm.extensions.adaptive.components import CLAIMS, FIRST_DEPARTURE, HAS, Rules, form_of
from fmflcm.extensions.adaptive.curve_update import curves_of
from fmflcm.extensions.adaptive.posterior import NormalEquations, Posterior
from fmflcm.extensions.adaptive.selection import weigh_parts
from fmflcm.extensions.membership.logit import spread

# In no direction may the unknown labels take more than this share of the information. At a
# maximum they take less than all of it, so this guards only against a fit that is not quite there.
_MOST_MISSING = 0.98


@dataclass(frozen=True)
class Inference:
    """`evidence` holds, for each claim, its log odds in each of the fit's columns.

    The curves' covariance is the sum of the squares of `root` (m, K, A, L).
    """

    evidence: dict[str, np.ndarray]
    root: np.ndarray


def infer(mixture: Mixture, rules: Rules, state: State) -> Inference:
    """A claim's evidence is the log posterior odds of the best form that makes it against the best
    that does not. The covariance is that of the parts inside, plus that of those left out."""
    curves = curves_of(state)
    design, columns = mixture.design, curves.columns
    errors, weights = mixture.resume(state)[0], state.posterior * design.weights
    residuals = design.residuals(columns, curves.coef)
    score = errors.score(residuals, weights)
    posterior = Posterior(
        NormalEquations(errors, weights, columns, curves.coef, score), curves.variances
    )
    root = _observed_root(posterior, errors, residuals, state.posterior)

    forms = form_of(curves.variances)
    penalties = rules.prior(columns, errors.n_clusters, curves.coef.shape[2]).penalties(forms)
    variances, of_parts = weigh_parts(posterior, np.isin(columns, rules.forced))
    merit = of_parts @ HAS.T - penalties
    evidence = {}
    for claim, makes in CLAIMS.items():
        with np.errstate(invalid="ignore"):
            odds = merit[:, makes].max(axis=1) - merit[:, ~makes].max(axis=1)
        if claim == "differs":
            # The labels were learnt from these differences, so their uncertainty must count.
            for j in np.flatnonzero(makes[forms]):
                shared_parts = curves.variances[j, None].copy()
                shared_parts[:, FIRST_DEPARTURE:] = 0
                log_prior_odds = penalties[j, form_of(shared_parts)[0]] - penalties[j, forms[j]]
                odds[j] = _savage_dickey(posterior, root, int(j)) + log_prior_odds
        evidence[claim] = np.where(np.isfinite(odds), odds, np.nan)
    chances = softmax(merit, axis=1) @ HAS * (curves.variances == 0)
    left_out = _left_out_root(posterior, variances, chances)
    return Inference(evidence, np.concatenate([posterior.to_coef(root), left_out]))


def _observed_root(
    posterior: Posterior, errors: Errors, residuals: np.ndarray, chances: np.ndarray
) -> np.ndarray:
    """A root R (m, m) of the covariance R′R of the coordinates inside, by Louis (1982):

        observed information = information with known labels − Σ_i Var(score_i | data),

    where the variance is over the labels, whose posterior is `chances` (K, n). The proportions are
    unknown too, and take the last K − 1 places.
    """
    design, (_, size, _) = errors.design, posterior.equations.shape
    x, m = design.x.take(posterior.equations.columns, axis=1), len(posterior.sd)
    weights, n_free = chances * design.weights, errors.n_clusters - 1
    # If subjects move, the paths that stay come first, and stand in for the proportions.
    indicators = np.eye(len(chances), errors.n_clusters)[:, None, 1:]
    missing, mean = np.zeros((m + n_free,) * 2), np.zeros((len(design.weights), m + n_free))
    for row, score in enumerate(errors.scores_by_row(residuals, weights)):
        by_cluster = np.zeros((len(mean), *posterior.equations.shape))
        for k in np.flatnonzero(score.any(axis=(0, 2))):
            summed = design.by_subject(x, score[:, k] / weights[row], size)
            by_cluster[:, k] = summed.transpose(2, 0, 1)
        scores = np.c_[
            posterior.to_inside(by_cluster), np.repeat(indicators[row], len(mean), axis=0)
        ]
        missing += scores.T * weights[row] @ scores
        mean += scores * chances[row, :, None]
    missing -= mean.T * design.weights @ mean

    complete = np.eye(m + n_free)
    complete[:m, :m] += errors.efficiency * (posterior.precision - np.eye(m))
    shares = weights.mean(axis=1, keepdims=True)
    complete[m:, m:] += spread(indicators, shares, design.weights.sum(keepdims=True))
    white = np.linalg.inv(np.linalg.cholesky(complete))
    lost, vectors = np.linalg.eigh(white @ missing @ white.T)
    root = (vectors / np.sqrt(1 - np.clip(lost, 0, _MOST_MISSING))).T @ white[:, :m]
    if np.ptp(design.weights):
        # Weights do not add subjects, so the score varies more than the information says.
        scores = mean[:, :m] @ root.T
        extra, vectors = np.linalg.eigh(scores.T * (design.weights**2 - design.weights) @ scores)
        root = (vectors * np.sqrt(np.maximum(1 + extra, 0.25))).T @ root
    return root


def _savage_dickey(posterior: Posterior, root: np.ndarray, column: int) -> float:
    """The log Bayes factor of a column's departures: the prior's over the posterior's density at
    zero. The prior is standard normal, so for a posterior N(m, C) it is ½ (m′C⁻¹m + log |C|)."""
    equations, inside = posterior.equations, posterior.inside
    tested = (equations.column_of[inside] == column) & (
        equations.part_of[inside] >= FIRST_DEPARTURE
    )
    covariance, mean = root[:, tested].T @ root[:, tested], posterior.mean[tested]
    return float(mean @ np.linalg.solve(covariance, mean) + np.linalg.slogdet(covariance)[1]) / 2


def _left_out_root(posterior: Posterior, variances: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """A part that was left out might belong. It adds its mean square, times the chance of that."""
    equations, rows = posterior.equations, []
    for part, index in equations.parts.items():
        information, score, vectors = posterior.left_out(part)
        for j in np.flatnonzero(chances[:, part] > 0.01):
            variance = variances[j, part] / (1 + variances[j, part] * information[j])
            # A row for its posterior mean, and one for each direction of its posterior variance.
            root = np.zeros((1 + len(variance), len(equations.rhs)))
            moments = np.vstack([variance * score[j], np.diag(np.sqrt(variance))])
            root[:, index[j]] = moments @ vectors[j].T
            rows.append(root * np.sqrt(chances[j, part]))
    return equations.to_coef(np.concatenate([np.zeros((0, len(equations.rhs))), *rows]))
