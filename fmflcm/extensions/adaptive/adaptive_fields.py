"""What an adaptive fit adds to the estimate: uncertainty, terms and own slopes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from fmflcm.extensions.adaptive import robust
from fmflcm.extensions.adaptive.components import FIRST_DEPARTURE
from fmflcm.fitted import Estimate

# The column of `parts` that holds the shared change in time.
_TREND = 1


def term_name(factors: Sequence[str], taken: Sequence[str]) -> str:
    """``x^2``, ``x^3`` or ``x:z``, in brackets if a covariate has that name."""
    name = f"{factors[0]}^{len(factors)}" if len(set(factors)) == 1 else ":".join(factors)
    return f"({name})" if name in taken else name


def half_width(covariance: np.ndarray, combinations: np.ndarray) -> np.ndarray:
    """Half the 95% interval (K, A, T) of `combinations` (T, L) of each curve's values."""
    variance = np.einsum("tl,kalm,tm->kat", combinations, covariance, combinations, optimize=True)
    return ndtri(0.975) * np.sqrt(np.maximum(variance, 0))


@dataclass(frozen=True, eq=False)
class AdaptiveEstimate(Estimate):
    """An adaptive fit has each curve's `covariance` (K, 1 + selected, L, L) at the knots, and the
    prior variances of its `parts` (1 + selected, 6). `between_covariance` is like `covariance`, but
    for mean(x) it is that of the sum of the curves of x and mean(x). Formats 1 and 2 lack it.

    The last of `selected` are the `terms`. Each is the product of the covariates that it maps to,
    less their `centres`. The covariates in `slopes` have own slopes, whose parameters come last.
    """

    covariance: np.ndarray | None = None
    parts: np.ndarray | None = None
    terms: dict[str, tuple[str, ...]] = field(default_factory=dict)
    centres: dict[str, float] = field(default_factory=dict)
    slopes: tuple[str, ...] = ()
    between_covariance: np.ndarray | None = None

    @property
    def covariates(self) -> list[str]:
        """The selected covariates, without the terms."""
        return [name for name in self.selected if name not in self.terms]

    @property
    def differs(self) -> np.ndarray:
        """Whether an adaptive fit lets each of `selected` differ between the clusters."""
        assert self.parts is not None
        return self.parts[1:, FIRST_DEPARTURE] > 0

    @property
    def varies(self) -> np.ndarray:
        """Whether each of `selected` may change in time, as all of the paper's estimator do."""
        if self.parts is None:
            return np.ones(len(self.selected), dtype=bool)
        return self.parts[1:, _TREND] > 0

    @property
    def spreads(self) -> np.ndarray:
        """The SD of the subjects' slopes about their cluster's, for each of `selected`."""
        spreads = np.zeros(len(self.selected))
        if columns := self._slope_columns:
            variances = self.proportions @ robust.slope_variances(self.parameters, columns)
            spreads[np.array(columns) - 1] = np.sqrt(variances)
        return spreads

    @property
    def _slope_columns(self) -> tuple[int, ...]:
        return tuple(1 + self.selected.index(name) for name in self.slopes)

    def half_widths(self, times: np.ndarray) -> np.ndarray | None:
        if self.covariance is None:
            return None
        return half_width(self.covariance, self.from_knots(times))


#: The names under which a saved result holds this addition, and their places in its record.
SAVED = {
    "curve_covariance": "estimate.covariance",
    "part_variances": "estimate.parts",
    "between_covariance": "estimate.between_covariance",
    "terms": "estimate.terms",
    "term_centres": "estimate.centres",
    "own_slopes": "estimate.slopes",
    "own_slope_part": "own_slope_part",
}
