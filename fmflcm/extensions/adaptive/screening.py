"""What a fit's residuals suggest trying next: splits of a cluster, own slopes, and terms.

Everything here is a score statistic, which needs no refit. It only proposes, and the evidence of a
refit decides. `weights` (K, n) is the posterior ω times each subject's own weight.
"""

import numpy as np
from scipy.linalg import eigh
from scipy.special import ndtr

from fmflcm.design import Design
from fmflcm.extensions.adaptive.robust import Robust

# How many covariates a split may draw on, by their levels and by their whole curves. More would
# only add noise to its direction.
_MOST_LEVELS, _MOST_CURVES = 20, 6
# Many subjects leave early if the first share of them have under the second share of the most rows.
_MANY, _SHORT_RECORD = 0.1, 0.75
# √n times the Kolmogorov distance from a fitted normal, which about 1% of normal samples exceed.
_NOT_NORMAL = 1.0


def overdispersion(errors: Robust, weights: np.ndarray) -> np.ndarray:
    """How much each column's effect seems to vary from subject to subject, as a z-score: (1 + p,).

    Subject i has the score u_i = x′V⁻¹r and the information a_i = x′V⁻¹x for a constant effect. If
    the effect is the same for all, then E u² = a, so Σ (u² − a) / √(2 Σ a²) is standard normal.
    This is the score test of a variance component.
    """
    design = errors.design
    pooled, mass = errors.pooled_score(weights), (weights * errors.precision).sum(axis=0)
    statistics = []
    for x in design.pieces():
        information = np.einsum("sjn,sjn->jn", x, errors.covariance.solve(x)) * mass
        excess = np.einsum("sjn,sn->jn", x, pooled) ** 2 / design.weights - information
        statistics.append(excess.sum(axis=1) / np.sqrt(2 * (information**2).sum(axis=1) + 1e-300))
    return np.concatenate(statistics)


def square_scores(design: Design, score: np.ndarray) -> np.ndarray:
    """The z-score (1 + p,) for adding each column's square, less its mean of 1.

    `score` (S, n) is V⁻¹r. This finds a U shape, which need show no sign of itself in a slope.
    """
    scores = np.einsum("sjn,sjn,sn->jn", design.x, design.x, score) - score.sum(axis=0)
    return scores.sum(axis=1) / np.sqrt((scores**2).sum(axis=1) + 1e-300)


def product_scores(design: Design, score: np.ndarray, column: int) -> np.ndarray:
    """The z-scores (2 + p,) for adding the product of `column` with each, and last its cube.

    `score` (S, n) is V⁻¹r. The variance comes from the subjects' own scores, so that own slopes do
    not inflate z. What the scores of any intercept and of `column` explain is first taken out.
    """
    x = design.x[:, column]
    fitted = [score, x * score] if design.scaling.centred else [x * score]
    known = np.linalg.qr(np.sum(fitted, axis=1).T)[0]
    scores = np.vstack(
        [np.einsum("sjn,sn->jn", design.x, x * score), (x * x * x * score).sum(axis=0)]
    )
    whole = (scores**2).sum(axis=1)
    scores -= scores @ known @ known.T
    # The square of a binary covariate is explained in full, and must not be 0 / 0.
    return scores.sum(axis=1) / np.sqrt((scores**2).sum(axis=1) + 1e-8 * whole + 1e-300)


def split_directions(
    errors: Robust, weights: np.ndarray, cluster: int, covariates: np.ndarray
) -> dict[str, np.ndarray]:
    """By name, a value for each subject (n,) along which `cluster` may be cut in two.

    `covariates` are the columns that are likeliest to differ, in order. The directions are our own
    heuristics: one for each way in which two clusters of this model can differ.
    """
    design, members = errors.design, weights[cluster]
    residuals = errors.residuals[:, cluster, None] * errors.precision[cluster]
    n_knots, mass = len(design.basis.knots), (members * errors.precision[cluster])[None]
    # Own slopes have absorbed any difference in slope, so that is looked for without them.
    covariance = errors.covariance.base
    solved = covariance.solve(residuals)[:, 0]

    def most_overdispersed(columns: np.ndarray, size: int) -> np.ndarray:
        """The subjects' scores, along the direction in which they most exceed the information."""
        x = design.x.take(columns, axis=1)
        scores = design.by_subject(x, solved, size).reshape(-1, len(members))
        information = covariance.gram(x, mass, size)[0]
        information += (1e-3 * information.diagonal().mean() + 1e-9) * np.eye(len(information))
        return eigh(scores * members @ scores.T, information)[1][:, -1] @ scores

    # A random intercept or trend hides a difference between trajectories from the scores' variance.
    level, trend = design.by_subject(design.x[:, :1], errors.covariance.solve(residuals)[:, 0], 2)
    found = {
        "level": level[0],
        "slope": trend[0],
        "shape": most_overdispersed(np.zeros(1, dtype=int), min(6, n_knots)),
        "noise": -np.log(errors.precision[cluster]),
    }
    if np.quantile(design.counts, _MANY) < _SHORT_RECORD * design.counts.max():
        # If a cluster leaves early, the one curve bends to the others at late times. A random trend
        # then takes up the gap between the clusters, and only the plain residuals still show it.
        found["mean residual"] = errors.residuals[:, cluster].sum(axis=0) / design.counts
    if len(covariates):
        found["effects"] = most_overdispersed(covariates[:_MOST_LEVELS], 1)
        found["curves"] = most_overdispersed(covariates[:_MOST_CURVES], min(3, n_knots))
    return found


def least_normal_slope(errors: Robust, cluster: int, members: np.ndarray) -> np.ndarray | None:
    """The subjects' values (n,) of the own slope that is least normal among the `members` of
    `cluster`, if any is clearly not normal."""
    columns = errors.slopes.columns
    departures, information = subject_slopes(errors, errors.residuals[:, cluster], columns)
    z = np.sort((departures * np.sqrt(information))[:, members], axis=1)
    z, n = (z - z.mean(axis=1, keepdims=True)) / (z.std(axis=1, keepdims=True) + 1e-300), z.shape[1]
    distances = np.sqrt(n) * np.abs(ndtr(z) - (np.arange(n) + 0.5) / n).max(axis=1)
    return departures[distances.argmax()] if distances.max() >= _NOT_NORMAL else None


def subject_slopes(
    errors: Robust, residuals: np.ndarray, columns: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's slope of `residuals` (S, n) on each of `columns`, and its information: (q, n).

    This is generalised least squares, x′V⁻¹r / x′V⁻¹x, which shrinks nothing.
    """
    x = errors.design.x.take(columns, axis=1)
    solved = errors.covariance.solve(x)
    information = np.maximum(np.einsum("sjn,sjn->jn", x, solved), 1e-12)
    return np.einsum("sjn,sn->jn", solved, residuals) / information, information
