"""Choosing each covariate's form, and its parts' variances, by the marginal likelihood.

This is sparse Bayesian learning (Tipping 2001), with a part of a curve for each coefficient.
"""

import numpy as np

from fmflcm._jit import compiled
from fmflcm.extensions.adaptive.components import DIFFUSE, HAS, N_PARTS, FormPrior
from fmflcm.extensions.adaptive.posterior import NormalEquations, Posterior

# The next selection goes on from where this one stops, so these change only the cost.
_MOST_PASSES, _LEAST_GAIN = 12, 1e-2
# The variance is first sought on a grid of half decades, and then by a few fixed-point steps.
_GRID, _FIXED_POINT_STEPS = 10 ** (np.arange(17) / 2), 3


@compiled(error_model="numpy")
def _evidence(variance: float, information: np.ndarray, score: np.ndarray) -> float:
    total, product = 0.0, 1.0
    for a in range(len(score)):
        spread = 1 + variance * information[a]
        total, product = total + variance * score[a] ** 2 / spread, product * spread
        # Logarithms are slow, so one serves as many terms as can be multiplied without overflow.
        if product > 1e200:
            total, product = total - np.log(product), 1.0
    return (total - np.log(product)) / 2


@compiled(error_model="numpy")
def best_variance(information: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance v (A,) that gives a part its greatest evidence, and that evidence (A,).

    `information` (A, q) holds the eigenvalues s of the part's information, and `score` its scores q
    along their eigenvectors. The log Bayes factor against leaving the part out is

        ½ Σ [v q² / (1 + v s) − log(1 + v s)].

    A part that is in keeps at least the variance 1 / Σ s, at which data and prior weigh alike, so
    that its band does not vanish.
    """
    variances, evidence = np.empty(len(score)), np.empty(len(score))
    for j in range(len(score)):
        s, q = information[j], score[j]
        least = 1 / max(s.sum(), 1 / DIFFUSE)
        variance, most = least, -np.inf
        for multiple in _GRID:
            trial = min(least * multiple, DIFFUSE)
            value = _evidence(trial, s, q)
            if value > most:
                variance, most = trial, value
        for _ in range(_FIXED_POINT_STEPS):
            # Setting the derivative to zero gives the part's sum of squares over its effective df.
            squares, df = 0.0, 0.0
            for a in range(len(q)):
                posterior_variance = variance / (1 + variance * s[a])
                squares += (posterior_variance * q[a]) ** 2
                df += posterior_variance * s[a]
            variance = min(max(squares / max(df, 1e-12), least), DIFFUSE)
        variances[j], evidence[j] = variance, _evidence(variance, s, q)
    return variances, evidence


def weigh_parts(posterior: Posterior, forced: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each part's best variance and its evidence (A, 6), with all other parts as they are."""
    variances, evidence = np.zeros((2, len(forced), N_PARTS))
    for parts in posterior.equations.parts_by_size:
        best, its_evidence = best_variance(*posterior.left_out(*parts)[:2])
        variances[:, parts] = best.reshape(len(parts), -1).T
        evidence[:, parts] = its_evidence.reshape(len(parts), -1).T
    variances[forced, 0] = DIFFUSE
    return variances, evidence


def select(
    equations: NormalEquations, variances: np.ndarray, prior: FormPrior, forced: np.ndarray
) -> Posterior:
    """Climb the log marginal likelihood plus the log `prior`, from `variances` (A, 6).

    Each pass gives every covariate its best form, judging a form by the sum of its parts' evidence.
    Collinear covariates can spoil that by all entering or leaving at once. The pass is then tried
    again with only the more promising half of its changes, and so on.
    """

    def objective(posterior: Posterior) -> float:
        return posterior.log_evidence - prior.total(posterior.forms)

    to_beat = objective(now := Posterior(equations, variances))
    for _ in range(_MOST_PASSES):
        best, evidence = weigh_parts(now, forced)
        forms = now.forms
        merit = evidence @ HAS.T - prior.penalties(forms)
        gain = merit.max(axis=1) - merit[np.arange(len(forms)), forms]
        changes = np.argsort(-gain)[: np.count_nonzero(gain > _LEAST_GAIN)]
        while True:
            wanted = forms.copy()
            wanted[changes] = merit[changes].argmax(axis=1)
            trial = Posterior(equations, best * HAS[wanted])
            if (reached := objective(trial)) > to_beat:
                now, to_beat = trial, reached
                break
            if not len(changes):
                break
            changes = changes[: len(changes) // 2]
        if not len(changes):
            break
    return now
