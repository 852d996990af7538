"""Everything that a result knows, the additions included, as data that can be saved."""

from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.special import entr

from fmflcm.extensions.estimate import ExtendedEstimate
from fmflcm.extensions.forecasts.trends import Trends
from fmflcm.fitted import Fitted


@dataclass(frozen=True, eq=False)
class Record(Fitted):
    """Its `tables` and `facts` hold what only some fits have, such as "rivals", "membership" and
    "calibration". Only a fit that asked for moves has a `row_posterior` (N, K). `pairs` (m, 2) are
    the neighbours, and `neighbour_evidence` (n, K) is what they added to the log posterior.
    `neighbour_prior` (n, K) is what they add without the subject's responses. Files of formats 1
    and 2 have no `trends`, and so forecast along straight lines. `own_slope_part` (N,) is the part
    of each residual that the subject's own slopes explain.
    """

    estimate: ExtendedEstimate
    row_posterior: np.ndarray | None = None
    pairs: np.ndarray | None = None
    neighbour_evidence: np.ndarray | None = None
    neighbour_prior: np.ndarray | None = None
    trends: Trends | None = None
    own_slope_part: np.ndarray | None = None

    @property
    def structure(self) -> str | None:
        return self.facts.get("rivals", {}).get("structure")

    @property
    def supplied(self) -> list[str]:
        """The covariates that the user gave, without the means that `between` added."""
        means = self.estimate.mean_sources
        return [name for name in self.covariates if name not in means]

    @property
    def differing(self) -> list[str]:
        """The adaptive estimator decides for each covariate."""
        if self.typed_options.adaptive:
            return list(compress(self.estimate.selected, self.estimate.differs))
        return super().differing

    @property
    def row_labels(self) -> np.ndarray:
        """Each row's likeliest cluster, from 0."""
        if self.row_posterior is not None:
            return self.row_posterior.argmax(axis=1)
        return super().row_labels

    @property
    def unexplained(self) -> np.ndarray:
        """The residuals less what own slopes explain. The error variances describe these."""
        return self.residuals - (0 if self.own_slope_part is None else self.own_slope_part)

    @property
    def entropies(self) -> np.ndarray:
        """If a subject can move, its entropy is the mean over its rows."""
        if self.row_posterior is None:
            return super().entropies
        index = self.panel.subject_index
        return np.bincount(index, entr(self.row_posterior).sum(axis=1)) / np.bincount(index)
