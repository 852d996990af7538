"""The times at which each cluster was seen. At any other, its own curves rest on no data.

If all of a cluster's members dropped out early, the spline still has values at later times, but
only the penalty decides them. The tables and the bands leave those values empty, and the fit warns
of it. This is our safeguard, which changes no estimate. Start reading at `seen_at`.
"""

import numpy as np

from fmflcm.fitted import Fitted
from fmflcm.panel import INTERCEPT

# With times of their own, the clusters never start or end quite together. One that comes within
# the first share of the period counts as seen to that end. A gap counts if it is over the second.
_NEAR_END, _LONG_GAP = 0.05, 0.25


def seen_at(fitted: Fitted, times: np.ndarray) -> np.ndarray:
    """Whether each cluster was seen at `times`: (K, T).

    It was not before its members' first row or after their last, or in a long gap in their rows
    during which others were seen. A cluster that is nobody's likeliest has a warning of its own.
    """
    everyone, labels = np.unique(fitted.panel.time), fitted.row_labels
    seen, period = np.ones((fitted.means.shape[1], len(times)), dtype=bool), np.ptp(everyone)
    for k in np.unique(labels):
        own = np.unique(fitted.panel.time[labels == k])
        if own[0] - everyone[0] > _NEAR_END * period:
            seen[k] &= times >= own[0]
        if everyone[-1] - own[-1] > _NEAR_END * period:
            seen[k] &= times <= own[-1]
        # Two successive times of the cluster have another's between them if their ranks jump.
        others_between = np.diff(np.searchsorted(everyone, own)) > 1
        for gap in np.flatnonzero(others_between & (np.diff(own) > _LONG_GAP * period)):
            seen[k] &= (times <= own[gap]) | (times >= own[gap + 1])
    return seen


def reported(fitted: Fitted, names: list[str], times: np.ndarray) -> np.ndarray:
    """Whether the curves `names` are reported at `times`: (K, names, T). One that the clusters
    share rests on them all."""
    is_own = np.isin(names, [INTERCEPT, *fitted.differing])
    return seen_at(fitted, times)[:, None] | ~is_own[:, None]
