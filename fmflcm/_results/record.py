"""Everything that a result knows, as plain data that can be saved."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from fmflcm import __version__
from fmflcm._method.options import Options
from fmflcm._panel.panel import Panel
from fmflcm._results.estimate import Estimate
from fmflcm._results.trends import Trends


@dataclass(frozen=True, eq=False)
class Record:
    """`panel` keeps the fitted panel's names, subjects, times and response, but no covariates.

    `means` (N, K) is each cluster's mean, and `lam` has one value or one per cluster. `tables` and
    `facts` hold what only some fits have, such as "rivals", "membership" and "calibration".
    Only a fit that asked for moves has a `row_posterior`
    (N, K). `pairs` (m, 2) are the neighbours, and `neighbour_evidence` (n, K) is what they added to
    the log posterior. `neighbour_prior` (n, K) is what they add without the subject's responses.
    Files of formats 1 and 2 have no `trends`, and so forecast along straight lines.
    `own_slope_part` (N,) is the part of each residual that the subject's own slopes explain, and
    `version` is the release that made the fit.
    """

    estimate: Estimate
    panel: Panel
    covariates: tuple[str, ...]
    means: np.ndarray
    posterior: np.ndarray
    importance: np.ndarray
    lam: np.ndarray
    objective: np.ndarray
    tuning: pd.DataFrame
    options: dict[str, Any]
    warnings: tuple[str, ...]
    method: str = "paper"
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    facts: dict[str, dict[str, Any]] = field(default_factory=dict)
    row_posterior: np.ndarray | None = None
    pairs: np.ndarray | None = None
    neighbour_evidence: np.ndarray | None = None
    neighbour_prior: np.ndarray | None = None
    trends: Trends | None = None
    own_slope_part: np.ndarray | None = None
    version: str = __version__

    @cached_property
    def typed_options(self) -> Options:
        return Options.of(self.method, self.options)

    @cached_property
    def chosen(self) -> pd.Series:
        """The winner's row of `tuning`."""
        return self.tuning[self.tuning["chosen"]].iloc[0]

    @property
    def structure(self) -> str | None:
        return self.facts.get("rivals", {}).get("structure")

    @property
    def uniform_visits(self) -> dict[str, Any] | None:
        """The visits that the fit left out, since all had the same response there."""
        return self.facts.get("uniform_visits")

    def without(self, visits: dict[str, Any] | None) -> "Record":
        """The record, with those as its `uniform_visits`."""
        return replace(self, facts=self.facts | {"uniform_visits": visits}) if visits else self

    @property
    def supplied(self) -> list[str]:
        """The covariates that the user gave, without the means that `between` added."""
        means = self.estimate.mean_sources
        return [name for name in self.covariates if name not in means]

    @property
    def differing(self) -> list[str]:
        """The selected covariates with a curve for each cluster, if there are several."""
        estimate, options = self.estimate, self.typed_options
        if options.adaptive:
            return list(compress(estimate.selected, estimate.differs))
        return [] if options.shared else list(estimate.selected)

    @property
    def row_labels(self) -> np.ndarray:
        """Each row's likeliest cluster, from 0."""
        if self.row_posterior is not None:
            return self.row_posterior.argmax(axis=1)
        return self.posterior.argmax(axis=1)[self.panel.subject_index]

    @property
    def residuals(self) -> np.ndarray:
        assert self.panel.y is not None
        return self.panel.y - self.fitted

    @property
    def unexplained(self) -> np.ndarray:
        """The residuals less what own slopes explain. The error variances describe these."""
        return self.residuals - (0 if self.own_slope_part is None else self.own_slope_part)

    @property
    def fitted(self) -> np.ndarray:
        return self.means[np.arange(len(self.means)), self.row_labels]


def lag_correlation(subject_index: np.ndarray, residuals: np.ndarray, lag: int = 1) -> float:
    """The correlation about zero between a subject's residuals that lie `lag` rows apart."""
    same = subject_index[lag:] == subject_index[:-lag]
    early, late = residuals[:-lag][same], residuals[lag:][same]
    size = np.sqrt((early @ early) * (late @ late))
    return float(early @ late / size) if size > 0 else np.nan
