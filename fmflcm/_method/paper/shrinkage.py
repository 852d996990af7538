"""Noticing when the penalty has taken away an effect that the data clearly show."""

from statistics import NormalDist

import numpy as np

from fmflcm._method.em import Mixture, State

# These decide only whether a fit is warned of, and change no estimate. The first is how many
# dropped covariates are examined, and the second is the chance of a false alarm among all p.
_CANDIDATES, _FALSE_ALARMS = 5, 0.01


def shrunk_columns(mixture: Mixture, state: State) -> np.ndarray:
    """The columns whose mean effect has lost over a third of its size, or was left out.

    The residuals are regressed on the covariates with constant effects, and an intercept curve.
    Standard errors are by the sandwich over subjects, and allow for the number of covariates.
    """
    curves = state.curves
    assert curves and state.membership
    design, size = mixture.design, curves.coef.shape[2]
    errors, weights = mixture.resume(state)[0], state.posterior * design.weights
    score = errors.score(design.residuals(curves.columns, curves.coef), weights).sum(axis=1)

    # Screen the dropped columns by their score statistics, each taken alone.
    by_subject = np.concatenate([design.by_subject(x, score, 1)[0] for x in design.pieces()])
    statistic = by_subject.sum(axis=1) ** 2 / np.maximum((by_subject**2).sum(axis=1), 1e-300)
    statistic[curves.columns] = 0
    columns = np.unique(np.r_[0, curves.columns, np.argsort(-statistic)[:_CANDIDATES]])

    # Among the L · A regressors, take every column's constant and the rest of the intercept's.
    regressors = np.r_[np.arange(len(columns)), len(columns) * np.arange(1, size)]
    gram = errors.gram(columns, weights, size)
    gram = gram.reshape(-1, *gram.shape[-2:]).sum(axis=0)[np.ix_(regressors, regressors)]
    scores = design.by_subject(design.x.take(columns, axis=1), score, size)
    scores = scores.reshape(-1, design.y.shape[1])[regressors]
    # Each subject's influence on the constant effects (A, n). Their sum is the effect that is lost.
    influence = (np.linalg.pinv(gram, 1e-8, hermitian=True) @ scores)[: len(columns)]
    lost = influence.sum(axis=1)
    standard_error = influence.std(axis=1, ddof=1) * np.sqrt(influence.shape[1])

    kept = state.membership.proportions @ curves.on(columns)[:, :, 0]
    tail = _FALSE_ALARMS / 2 / max(design.n_columns - 1, 1)  # Bonferroni's.
    critical = -NormalDist().inv_cdf(tail)
    significant = np.abs(lost) > critical * standard_error
    large = np.abs(lost) > np.abs(kept) / 2
    return columns[significant & large & (columns > 0)]
