"""The paper's four measures of a fit against the truth."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.cluster import contingency_matrix

from fmflcm.result import Result
from fmflcm.simulation._designs import N_RELEVANT
from fmflcm.simulation._sampling import Simulation

#: The times at which curves are compared, and their weights in Simpson's rule.
TIMES = np.linspace(0, 1, 37)
_SIMPSON = np.r_[1, np.tile([4, 2], 18)[:-1], 1] / 108


def curves_of(result: Result) -> np.ndarray:
    """A fit's coefficients of all covariates at `TIMES`: (K, p, times)."""
    estimate = result._fitted.estimate
    curves = np.zeros((result.n_clusters, len(result._fitted.covariates), len(TIMES)))
    places = [result._fitted.covariates.index(name) for name in estimate.selected]
    curves[:, places] = estimate.coef[:, 1:] @ estimate.basis(TIMES).T
    return curves


def matched(data: Simulation, labels: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """The fitted curves that stand for each true cluster, given `labels` from 0.

    The Hungarian method pairs the clusters by their shared subjects. With too few fitted clusters,
    a true one left over takes the cluster that holds most of its subjects.
    """
    shared = contingency_matrix(data.labels, labels)
    partner = shared.argmax(axis=1)
    true, fitted = linear_sum_assignment(shared, maximize=True)
    partner[true] = fitted
    return curves[np.unique(labels)[partner]]


def measure(data: Simulation, labels: np.ndarray, curves: np.ndarray) -> dict[str, float]:
    """The measures of `labels` (from 0) and `curves` (K, p, times), whatever fitted them."""
    truth, estimate = data.curves(TIMES), matched(data, labels, curves)
    zero = np.count_nonzero(estimate, axis=2) == 0
    return {
        "n_clusters": len(curves),
        "ari": float(adjusted_rand_score(data.labels, labels)),
        "c": int(zero[:, N_RELEVANT:].sum()),
        "ic": int(zero[:, :N_RELEVANT].sum()),
        "mse": float(((estimate - truth) ** 2 @ _SIMPSON).sum() / (truth**2 @ _SIMPSON).sum()),
    }


def score(result: Result, data: Simulation) -> dict[str, float]:
    """Compare a fit with the truth of the simulated data.

    Returns
    -------
    dict
        ``n_clusters``; ``ari``, the adjusted Rand index; ``c`` and ``ic``, the numbers of curves
        rightly and wrongly set to zero; and ``mse``, the curves' integrated squared error over
        that of all-zero curves. The last three are sums over the true clusters.
    """
    return measure(data, result.labels.to_numpy() - 1, curves_of(result))
