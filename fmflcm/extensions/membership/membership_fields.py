"""The fitted prior on the membership."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Prior:
    """The log odds `coef` (K, 1 + q) of the first cluster, in the subject covariates that come
    from `sources`. If subjects may move at the `cuts`, `transition` (K, K) gives the last."""

    coef: np.ndarray
    sources: tuple[str, ...]
    levels: dict[str, tuple[str, ...]]
    transition: np.ndarray | None = None
    cuts: np.ndarray | None = None


#: The names under which a saved result holds this addition, and their places in its record.
SAVED = {
    "prior_coef": "estimate.prior.coef",
    "prior_sources": "estimate.prior.sources",
    "prior_levels": "estimate.prior.levels",
}
