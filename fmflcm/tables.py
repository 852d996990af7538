"""The numbers of a fit, as pandas tables.

`Result` inherits these members, so their docstrings are the user's manual. Each reads the `Fitted`
of `fitted.py`, and labels its arrays with subjects, covariates and clusters. Clusters are numbered
from 1 here, and from 0 inside the fit. A table is a copy, so a user who edits it cannot change the
result. Start reading at `coefficients`, which evaluates the curves.
"""

import warnings
from collections.abc import Iterable
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from fmflcm._additions import addition
from fmflcm._messages import FMFLCMWarning, InputError, as_list, find_name
from fmflcm.fitted import Fitted, lag_correlation
from fmflcm.follow_up import reported
from fmflcm.panel import INTERCEPT, Panel, decode_times, encode_times, time_label
from fmflcm.penalty import PENALTIES
from fmflcm.uniform_visits import without_visits

# With more distinct times than this, curves are shown at this many evenly spaced ones.
_MOST_TIMES = 50


class Tables:
    """The members of `Result` that read the paper's part of a fit."""

    def __init__(self, fitted: Fitted, panel: Panel | None = None) -> None:
        self._fitted, self._panel = fitted, panel
        self._options = fitted.typed_options

    @property
    def n_clusters(self) -> int:
        """The number of clusters, K."""
        return len(self._fitted.estimate.proportions)

    @property
    def posterior(self) -> pd.DataFrame:
        """Each subject's probability ω of each cluster, averaged over its rows if it can move."""
        subjects = self._fitted.panel.subjects.rename("subject")
        return pd.DataFrame(self._fitted.posterior, subjects, self._clusters, copy=True)

    @property
    def labels(self) -> pd.Series:
        """Each subject's likeliest cluster."""
        return self.posterior.idxmax(axis=1).rename("cluster")

    @property
    def proportions(self) -> pd.Series:
        """The mixing proportions π."""
        return pd.Series(
            self._fitted.estimate.proportions, self._clusters, name="proportion", copy=True
        )

    @property
    def variances(self) -> pd.Series:
        """The error variance σ² of one observation in each cluster.

        That of an adaptive fit leaves out outliers and own slopes. `residuals` and `rmse` include
        both, and so can be much larger.
        """
        variances = self._fitted.estimate.variances
        return pd.Series(variances, self._clusters, name="variance", copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """The parts of the error variance, ``noise`` and, if errors are correlated, ``level`` and
        ``decay``, with the ``range`` of time (days, for dates) over which decay falls to 1/e.

        An adaptive fit has the further columns that the book's chapter on it describes.
        """
        return pd.DataFrame(self._fitted.estimate.variance_parts, self._clusters)

    @property
    def selected(self) -> list[str]:
        """The covariates in any cluster's model, in the panel's order, without the intercept.

        Squares and products are not listed here, but are in `effects` and `coefficients`.
        """
        return self._fitted.estimate.covariates

    @property
    def support(self) -> pd.DataFrame:
        """Whether each covariate is in each cluster's model."""
        inside = self._fitted.estimate.values[:, 1:].any(axis=2).T
        table = pd.DataFrame(inside, self._fitted.estimate.selected, self._clusters)
        return table.reindex(pd.Index(self._fitted.covariates, name="covariate"), fill_value=False)

    @property
    def importance(self) -> pd.Series:
        """The paper's relative importance of the selected covariates, largest first."""
        names = pd.Index(self.selected, name="covariate")
        table = pd.Series(self._fitted.importance[: len(names)], names, name="importance")
        return table.sort_values(ascending=False, kind="stable")

    @property
    def fitted(self) -> pd.Series:
        """By subject and time, the mean in the subject's likeliest cluster."""
        return pd.Series(self._fitted.fitted, row_index(self._fitted.panel), name="fitted")

    @property
    def residuals(self) -> pd.Series:
        """The response less `fitted`, with the subject's random intercept and own slopes in it."""
        return (self._fitted.panel.y - self.fitted).rename("residual")

    @property
    def rmse(self) -> float:
        """The root mean square of the residuals."""
        return float(np.sqrt((self.residuals**2).mean()))

    @property
    def tuning(self) -> pd.DataFrame:
        """A row for each K and (ρ, r), with its criteria and whether it converged.

        ``failure`` says why a fit could not win, or that its K was not tried.
        """
        return self._fitted.tuning.copy()

    @property
    def lam(self) -> np.ndarray:
        """The final λ, of which FS and FS-Net have one per cluster, and an adaptive fit none."""
        return self._fitted.lam.copy()

    @property
    def rho(self) -> float:
        """The chosen ρ."""
        return float(self._fitted.chosen["rho"])

    @property
    def smoothness(self) -> float:
        """The chosen r."""
        return float(self._fitted.chosen["smoothness"])

    @property
    def log_likelihood(self) -> float:
        """The subject-level log-likelihood. `tuning` has the paper's composite one too."""
        return float(self._fitted.chosen["log_likelihood"])

    @property
    def bic(self) -> float:
        """The BIC that chose K. It is composite under independent errors, else subject-level.

        That of an adaptive fit is −2 times its log marginal likelihood and log prior.
        """
        return float(self._fitted.chosen["bic"])

    @property
    def objective(self) -> np.ndarray:
        """The penalised log-likelihood after each step of the chosen run."""
        return self._fitted.objective.copy()

    @property
    def converged(self) -> bool:
        """Whether the chosen run met its stopping rule."""
        return bool(self._fitted.chosen["converged"])

    @property
    def warnings(self) -> list[str]:
        """The warnings raised in reading the panel and in fitting it."""
        return list(self._fitted.warnings)

    @property
    def columns(self) -> dict[str, str]:
        """The names of the ``subject``, ``time`` and ``response`` columns that `predict` reads."""
        panel = self._fitted.panel
        response = str(panel.response_name)
        return {"subject": panel.subject_name, "time": panel.time_name, "response": response}

    @property
    def method(self) -> str:
        """The estimator, which is ``"paper"`` or ``"adaptive"``."""
        return self._fitted.method

    @property
    def starts(self) -> pd.DataFrame | None:
        """A row for each ``start`` at the chosen K, with its ``bic`` if it was run to the end; the
        ``ari`` of its labels with the winner's; and whether it ``reached`` them, at an ARI of 0.9.
        The summary's counts are of the ``counted`` ones. The winner has the ``final_bic``, after
        its tuning. A result that release 0.1 saved has no starts."""
        return copy(self._fitted.tables.get("starts"))

    @property
    def entropy(self) -> float:
        """The relative entropy is 1 if every label is certain, and 0 if all are guesses.

        It is 1 − E / (n log K), where E = −Σ_i Σ_k ω_ik log ω_ik. With one cluster it is 1.
        """
        most = len(self._fitted.posterior) * np.log(self.n_clusters)
        return float(1 - self._fitted.entropies.sum() / most) if most else 1.0

    @property
    def icl(self) -> float:
        """The integrated completed likelihood, the subject-level BIC plus twice the entropy of the
        labels. Under independent errors that BIC is `tuning`'s ``subject_bic``, and not `bic`."""
        fitted = self._fitted
        weights = fitted.panel.weights / fitted.panel.weights.mean()
        return float(fitted.chosen["subject_bic"] + 2 * weights @ fitted.entropies)

    @property
    def mean_posteriors(self) -> pd.DataFrame:
        """A row for the subjects with each label, holding their mean posterior of each cluster."""
        return self.posterior.groupby(self.labels.rename("label")).mean()

    def coefficients(
        self, times: Any = None, covariates: str | Iterable[str] | None = None
    ) -> pd.DataFrame:
        """The curves β as a table of ``covariate``, ``cluster``, ``time`` and ``estimate``.

        An adaptive fit adds ``lower`` and ``upper``, a 95% band at each time that allows for the
        uncertainty in the labels. A cluster's own curve is missing at times when none of its
        members was seen.

        Parameters
        ----------
        times : array, optional
            By default the observed times, or 50 evenly spaced ones if there are more.
        covariates : list of str, optional
            By default ``"(Intercept)"`` and the selected ones. Any other has a zero curve.
        """
        at, names = self._times(times), self._names(covariates)
        index = pd.MultiIndex.from_product(
            [names, self._clusters, decode_times(at, self._fitted.panel.dated)],
            names=["covariate", "cluster", "time"],
        )
        estimate, known = self._fitted.estimate, [INTERCEPT, *self._fitted.estimate.selected]
        places, from_knots = pd.Index(known).get_indexer(names), estimate.from_knots(at)

        def column(curves: np.ndarray) -> np.ndarray:
            """Curves (K, 1 + selected, times) as one column, in the order of the table's index."""
            # A covariate that was not selected has the place −1, and a curve of zeros.
            values = np.where(places[:, None] < 0, 0, curves[:, places])
            return (
                np.where(reported(self._fitted, names, at), values, np.nan).swapaxes(0, 1).ravel()
            )

        table = pd.DataFrame({"estimate": column(estimate.values @ from_knots.T)}, index)
        if (half_widths := estimate.half_widths(at)) is not None:
            half = column(half_widths)
            table = table.assign(lower=table["estimate"] - half, upper=table["estimate"] + half)
        return table.reset_index()

    def residual_correlation(self, lag: int = 1) -> float:
        """The correlation between a subject's residuals that lie `lag` observations apart."""
        if lag < 1:
            raise InputError(f"The lag must be at least 1, not {lag}.")
        return lag_correlation(self._fitted.panel.subject_index, self.residuals.to_numpy(), lag)

    def __repr__(self) -> str:
        return (
            f"<Result: K = {self.n_clusters}, {len(self._fitted.estimate.needed)} of "
            f"{len(self._fitted.supplied)} covariates, RMSE {self.rmse:.3g}>"
        )

    @property
    def _clusters(self) -> pd.Index:
        return cluster_index(self.n_clusters)

    def _fitted_panel(self, panel: Panel | None) -> Panel:
        """The panel for a check that repeats the fit: the fit's own, or the one given again."""
        # The simulation study's competitors return a `Result` too, under penalties of their own.
        if self._options.penalty not in (None, *PENALTIES):
            raise InputError("A competitor's fit cannot be repeated this way. Use an FMFLCM fit.")
        visits = self._fitted.uniform_visits
        if panel is not None:
            # A panel that is given again must be checked to be the one that was fitted.
            fingerprint = addition("extensions.fingerprint", "panel=")
            return fingerprint.fitted_panel(self._record, without_visits(panel, visits))  # type: ignore[attr-defined]
        if self._panel is None:
            raise InputError("A saved result holds no covariates. Pass the fitted panel as panel=.")
        return without_visits(self._panel, visits)

    def _times(self, times: Any) -> np.ndarray:
        """The times that the user named, as the panel's numbers, or else the default ones."""
        if times is not None:
            at = encode_times(times, self._fitted.panel)
            warn_if_outside(at, self._fitted)
            return at
        at = np.unique(self._fitted.panel.time)
        return at if len(at) <= _MOST_TIMES else np.linspace(at[0], at[-1], _MOST_TIMES)

    def _names(self, covariates: str | Iterable[str] | None) -> list[str]:
        """The covariates that the user named, as the fit spells them, or else the model's own."""
        if covariates is None:
            return [INTERCEPT] * self._options.intercept + [*self._fitted.estimate.selected]
        known = list(
            dict.fromkeys([INTERCEPT, *self._fitted.covariates, *self._fitted.estimate.selected])
        )
        return [find_name(name, known, "covariates", "covariate") for name in as_list(covariates)]


def cluster_index(n_clusters: int) -> pd.Index:
    """The clusters as users see them, from 1 to K."""
    return pd.RangeIndex(1, n_clusters + 1, name="cluster")


def row_index(panel: Panel) -> pd.MultiIndex:
    """The subject and the time of each of the panel's rows."""
    keys = [panel.subjects[panel.subject_index], decode_times(panel.time, panel.dated)]
    return pd.MultiIndex.from_arrays(keys, names=["subject", "time"])


def warn_if_outside(times: np.ndarray, fitted: Fitted, consequence: str = "") -> None:
    """Warn if `times` go beyond the outer knots, where a curve is an extrapolation."""
    first, last = fitted.estimate.knots[[0, -1]]
    if ((times < first) | (times > last)).any():
        period = " to ".join(time_label(time, fitted.panel.dated) for time in (first, last))
        message = f"Some times lie outside {period}, where the curves go on as straight lines."
        warnings.warn(message + consequence, FMFLCMWarning, stacklevel=4)
