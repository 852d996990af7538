"""Subjects' weights that are too unequal for the adaptive estimator's heavy tails.

Let a curve pass through the m values of a subject who has the share s of the weight. As the scale
shrinks, a t likelihood gains ½ (s m − (1 − s) ν) log(1 / scale). With ν = 2.5 and m = 12 that has
no bound once s is over 0.17, and the fit collapses onto the one subject. A larger ν is no cure,
since all the others can then pass for outliers.
"""

import numpy as np

# A subject dominates if it has this share of the weight, and this many times the mean weight.
_DOMINANT_SHARE, _DOMINANT_WEIGHT = 0.15, 5


def is_dominated(weights: np.ndarray) -> bool:
    """Whether one of the subjects' `weights` (n,) could decide a fit."""
    return weights.max() >= max(_DOMINANT_SHARE * weights.sum(), _DOMINANT_WEIGHT * weights.mean())


def trimmed(weights: np.ndarray) -> np.ndarray:
    """The `weights` (n,) or, if one dominates, none above a tenth of the lighter nine tenths."""
    if not is_dominated(weights):
        return weights
    lighter = weights[weights <= np.quantile(weights, 0.9, method="lower")]
    return np.minimum(weights, max(lighter.max(), lighter.sum() / 10))
