"""A fit as tables: the part of `Result` that the report reads."""

import os
from collections.abc import Iterable
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from fmflcm._exceptions import InputError
from fmflcm._method.errors import robust
from fmflcm._names import as_list, find_name
from fmflcm._reading.times import decode_times, encode_times
from fmflcm._results import averages, diagnostics, space
from fmflcm._results.effects import effects_table, half_width
from fmflcm._results.estimate import INTERCEPT
from fmflcm._results.follow_up import reported
from fmflcm._results.prediction import (
    by_time,
    cluster_index,
    row_index,
    warn_if_outside,
)
from fmflcm._results.record import Record, lag_correlation
from fmflcm._results.storage import save

_MOST_TIMES = 50


class Tables:
    """The numbers of a fit, read from its record."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._estimate = record.estimate
        self._options = record.typed_options

    @property
    def n_clusters(self) -> int:
        """The number of clusters, K."""
        return len(self._estimate.proportions)

    @property
    def posterior(self) -> pd.DataFrame:
        """Each subject's probability ω of each cluster, averaged over its rows if it can move."""
        subjects = self._record.panel.subjects.rename("subject")
        return pd.DataFrame(self._record.posterior, subjects, self._clusters, copy=True)

    @property
    def labels(self) -> pd.Series:
        """Each subject's likeliest cluster."""
        return self.posterior.idxmax(axis=1).rename("cluster")

    @property
    def proportions(self) -> pd.Series:
        """The mixing proportions π."""
        return pd.Series(self._estimate.proportions, self._clusters, name="proportion", copy=True)

    @property
    def variances(self) -> pd.Series:
        """The error variance σ² of one observation in each cluster.

        That of an adaptive fit leaves out outliers and own slopes. `residuals` and `rmse` include
        both, and so can be much larger.
        """
        parameters = self._estimate.parameters
        is_robust = self._estimate.errors == "robust"
        values = robust.variances(parameters) if is_robust else parameters[:, :3].sum(axis=1)
        return pd.Series(values, self._clusters, name="variance")

    @property
    def covariance(self) -> pd.DataFrame:
        """The parts of the error variance, ``noise`` and, if errors are correlated, ``level`` and
        ``decay``, with the ``range`` of time (days, for dates) over which decay falls to 1/e.

        An adaptive fit has the further columns that the book's chapter on it describes.
        """
        parameters = self._estimate.parameters
        if self._estimate.errors == "robust":
            table = robust.in_own_units(parameters, *self._estimate.knots[[0, -1]])
            return pd.DataFrame(table, self._clusters)
        parts = ["level", "decay", "noise", "range"] if parameters.shape[1] > 1 else ["noise"]
        return pd.DataFrame(parameters, self._clusters, parts, copy=True)

    @property
    def selected(self) -> list[str]:
        """The covariates in any cluster's model, in the panel's order, without the intercept.

        Squares and products are not listed here, but are in `effects` and `coefficients`.
        """
        return self._estimate.covariates

    @property
    def support(self) -> pd.DataFrame:
        """Whether each covariate is in each cluster's model."""
        inside = self._estimate.values[:, 1:].any(axis=2).T
        table = pd.DataFrame(inside, self._estimate.selected, self._clusters)
        return table.reindex(pd.Index(self._record.covariates, name="covariate"), fill_value=False)

    @property
    def importance(self) -> pd.Series:
        """The paper's relative importance of the selected covariates, largest first."""
        names = pd.Index(self.selected, name="covariate")
        table = pd.Series(self._record.importance[: len(names)], names, name="importance")
        return table.sort_values(ascending=False, kind="stable")

    @property
    def fitted(self) -> pd.Series:
        """By subject and time, the mean in the subject's likeliest cluster."""
        return pd.Series(self._record.fitted, row_index(self._record.panel), name="fitted")

    @property
    def residuals(self) -> pd.Series:
        """The response less `fitted`, with the subject's random intercept and own slopes in it."""
        return (self._record.panel.y - self.fitted).rename("residual")

    @property
    def rmse(self) -> float:
        """The root mean square of the residuals."""
        return float(np.sqrt((self.residuals**2).mean()))

    @property
    def tuning(self) -> pd.DataFrame:
        """A row for each K and (ρ, r), with its criteria and whether it converged.

        ``failure`` says why a fit could not win, or that its K was not tried.
        """
        return self._record.tuning.copy()

    @property
    def lam(self) -> np.ndarray:
        """The final λ, of which FS and FS-Net have one per cluster, and an adaptive fit none."""
        return self._record.lam.copy()

    @property
    def rho(self) -> float:
        """The chosen ρ."""
        return float(self._record.chosen["rho"])

    @property
    def smoothness(self) -> float:
        """The chosen r."""
        return float(self._record.chosen["smoothness"])

    @property
    def log_likelihood(self) -> float:
        """The subject-level log-likelihood. `tuning` has the paper's composite one too."""
        return float(self._record.chosen["log_likelihood"])

    @property
    def bic(self) -> float:
        """The BIC that chose K. It is composite under independent errors, else subject-level.

        That of an adaptive fit is −2 times its log marginal likelihood and log prior.
        """
        return float(self._record.chosen["bic"])

    @property
    def objective(self) -> np.ndarray:
        """The penalised log-likelihood after each step of the chosen run."""
        return self._record.objective.copy()

    @property
    def converged(self) -> bool:
        """Whether the chosen run met its stopping rule."""
        return bool(self._record.chosen["converged"])

    @property
    def warnings(self) -> list[str]:
        """The warnings raised in reading the panel and in fitting it."""
        return list(self._record.warnings)

    @property
    def columns(self) -> dict[str, str]:
        """The names of the ``subject``, ``time`` and ``response`` columns that `predict` reads."""
        panel = self._record.panel
        response = str(panel.response_name)
        return {"subject": panel.subject_name, "time": panel.time_name, "response": response}

    @property
    def method(self) -> str:
        """The estimator, which is ``"paper"`` or ``"adaptive"``."""
        return self._record.method

    @property
    def averages(self) -> pd.DataFrame | None:
        """Each ``covariate``'s association over the whole population, whatever the clusters.

        The ``comparison`` is ``"within"`` a subject over time, or ``"between"`` subjects, where it
        is the whole effect. ``estimate`` is by least squares, adjusted for time and the other
        covariates. The 95% interval from ``lower`` to ``upper`` allows for any dependence within
        a subject, or within a block if the panel has blocks, as do ``se``, ``df`` and ``p``. A
        covariate has no row for a comparison in which it does not vary, and values that the data
        cannot give are missing.

        Of more than 30 covariates, only the selected and kept ones have rows. A result that release
        0.1 or 0.2 saved has no averages, and gives None.
        """
        if (table := self._record.tables.get("averages")) is None:
            return None
        if "se" not in table:  # Release 0.3 saved the table.
            table = table.assign(se=np.nan, df=np.nan, p=np.nan)
        return table[averages.COLUMNS].copy()

    @property
    def averages_by_time(self) -> pd.DataFrame | None:
        """The `averages` at each ``time``, for the kept covariates and for those whose effect
        changes in time in the fit. In a trial, this is the difference between the arms at each
        visit. A result that release 0.3 or an earlier one saved gives None."""
        if (table := self._record.tables.get("averages_by_time")) is None:
            return None
        return table.assign(time=decode_times(table["time"].to_numpy(), self._record.panel.dated))

    @property
    def effects(self) -> pd.DataFrame:
        """A row for each selected ``covariate`` and term, the most important first.

        These effects hold the cluster fixed. For the whole population, see `averages`.

        ``varies`` says whether an effect changes in time, and ``differs`` whether it differs
        between clusters. ``evidence``, ``evidence_varies`` and ``evidence_differs`` are the log
        odds that it belongs at all and of those two claims, and are missing where the user or K
        decided. ``effect_1``, ``lower_1`` and ``upper_1`` give the effect in cluster 1, averaged
        over the times when it was seen, with a 95% interval, and ``min_1`` and ``max_1`` give the
        range of its curve; and so on. ``spread`` is the SD of the subjects' own slopes, or 0. With
        ``between=True``, ``meaning`` says what each effect compares. `calibrate` adds
        ``p_differs``.

        A term is named ``x^2``, ``x^3`` or ``x:z``, and is a product of covariates, which are
        centred if the fit has an intercept. All clusters share it. The paper's estimator assumes
        that every effect varies and differs, and so fills in only the effects and their ranges.
        """
        return effects_table(self._record)

    @property
    def structure(self) -> str | None:
        """The best explanation is ``"one population"``, clusters that differ only in their
        ``"level or noise"``, one population on another ``"scale"``, or clusters whose
        ``"associations"`` differ. It is None unless an adaptive fit tried its rivals."""
        return self._record.structure

    @property
    def lead(self) -> float | None:
        """The log Bayes factor of `structure` over the best other one. Under 3, the data cannot
        decide. It is None if no other was fitted, and in results of earlier releases."""
        return self._record.facts.get("rivals", {}).get("lead")

    @property
    def multimodality(self) -> float | None:
        """The log-likelihood that is lost if the subjects must form one heap along the line that
        joins the clusters. Under 3, the data do not show separate groups. It is None unless
        `structure` is of clusters whose means differ and whose subjects do not move."""
        return self._record.facts.get("rivals", {}).get("multimodality")

    @property
    def rivals(self) -> pd.DataFrame | None:
        """A row for each ``explanation`` behind `structure`, with its best fit's ``n_clusters``
        and ``evidence``: the log Bayes factor against one plain population. One is ``chosen``.
        ``detail`` says what each fit holds, or why there is none."""
        return copy(self._record.tables.get("rivals"))

    @property
    def own_slopes(self) -> pd.DataFrame | None:
        """Each subject's unshrunk slope, for the covariates that differ between clusters or have a
        ``spread``. It is missing where the subject's rows say too little of it."""
        if (table := self._record.tables.get("own_slopes")) is None:
            return None
        subjects = self._record.panel.subjects.rename("subject")
        return table.reindex(range(len(subjects))).set_axis(subjects)

    @property
    def p_differs(self) -> float | None:
        """After `calibrate`, the p-value for any association differing between clusters."""
        return self._record.facts.get("calibration", {}).get("p_differs")

    @property
    def membership(self) -> pd.DataFrame | None:
        """With ``membership=``, each ``covariate``'s log odds of a ``cluster`` against cluster 1
        per unit, as ``estimate``, with the 95% interval ``lower`` to ``upper``."""
        return copy(self._record.tables.get("membership"))

    @property
    def labels_by_time(self) -> pd.DataFrame | None:
        """With ``switching=True``, each ``subject``'s likeliest ``cluster`` at each ``time``, and
        the posteriors."""
        by_row = self._record.row_posterior
        return None if by_row is None else by_time(self._record.panel, by_row)

    @property
    def switching(self) -> dict[str, Any] | None:
        """With ``switching=True``, whether moving is ``supported``; its log ``evidence``; the
        ``rate``, a subject's estimated chance of moving during the period; and ``n_moved``, the
        number of subjects whose label changes. If moving is not supported, nobody is moved."""
        if (facts := self._record.facts.get("switching")) is None:
            return None
        labels = pd.Series(self._record.row_labels).groupby(self._record.panel.subject_index)
        return facts | {"n_moved": int((labels.nunique() > 1).sum())}

    @property
    def spatial(self) -> dict[str, float | None] | None:
        """With neighbours, the strength of the autoregression of the ``errors`` and that of the
        Potts prior on the ``membership``, or None for one that was not fitted; ``morans_i`` of the
        subjects' mean residuals; and ``morans_i_filtered``, the same after the autoregression."""
        return space.describe(self._record)

    @property
    def starts(self) -> pd.DataFrame | None:
        """A row for each ``start`` at the chosen K, with its ``bic`` if it was run to the end; the
        ``ari`` of its labels with the winner's; and whether it ``reached`` them, at an ARI of 0.9.
        A result that release 0.1 saved has none."""
        return copy(self._record.tables.get("starts"))

    @property
    def entropy(self) -> float:
        """The relative entropy is 1 if every label is certain, and 0 if all are guesses."""
        most = len(self._record.posterior) * np.log(self.n_clusters)
        return float(1 - diagnostics.entropies(self._record).sum() / most) if most else 1.0

    @property
    def icl(self) -> float:
        """The integrated completed likelihood, the subject-level BIC plus twice the entropy of the
        labels. Under independent errors that BIC is `tuning`'s ``subject_bic``, and not `bic`."""
        record = self._record
        weights = record.panel.weights / record.panel.weights.mean()
        return float(record.chosen["subject_bic"] + 2 * weights @ diagnostics.entropies(record))

    @property
    def mean_posteriors(self) -> pd.DataFrame:
        """A row for the subjects with each label, holding their mean posterior of each cluster."""
        return self.posterior.groupby(self.labels.rename("label")).mean()

    def worst_subjects(self, n: int = 10) -> pd.DataFrame:
        """The `n` subjects whose residuals have the largest root mean square, in ``sds`` of their
        cluster's errors. What a subject's own slopes explain is taken out first."""
        rows = self._rows()
        squares = (rows["sds"] ** 2).groupby(rows["subject"], sort=False)
        columns = {"cluster": self.labels, "rows": squares.size(), "sds": squares.mean() ** 0.5}
        return pd.DataFrame(columns).nlargest(n, "sds").reset_index()

    def worst_rows(self, n: int = 10) -> pd.DataFrame:
        """The `n` rows with the largest residuals, in ``sds`` of their cluster's errors. What a
        subject's own slopes explain is taken out of ``sds``, but is not in ``fitted``."""
        rows = self._rows()
        return rows.loc[rows["sds"].abs().nlargest(n).index].reset_index(drop=True)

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
            [names, self._clusters, decode_times(at, self._record.panel.dated)],
            names=["covariate", "cluster", "time"],
        )
        estimate, known = self._estimate, [INTERCEPT, *self._estimate.selected]
        places, from_knots = pd.Index(known).get_indexer(names), estimate.from_knots(at)

        def column(curves: np.ndarray) -> np.ndarray:
            values = np.where(places[:, None] < 0, 0, curves[:, places])
            return (
                np.where(reported(self._record, names, at), values, np.nan).swapaxes(0, 1).ravel()
            )

        table = pd.DataFrame({"estimate": column(estimate.values @ from_knots.T)}, index)
        if estimate.covariance is not None:
            half = column(half_width(estimate.covariance, from_knots))
            table = table.assign(lower=table["estimate"] - half, upper=table["estimate"] + half)
        return table.reset_index()

    def residual_correlation(self, lag: int = 1) -> float:
        """The correlation between a subject's residuals that lie `lag` observations apart."""
        if lag < 1:
            raise InputError(f"The lag must be at least 1, not {lag}.")
        return lag_correlation(self._record.panel.subject_index, self.residuals.to_numpy(), lag)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to one file, a zip archive of JSON and NumPy arrays with no pickle.

        The file holds the subjects' codes, times and responses. Of their covariates it holds only
        the means that the model uses.
        """
        save(self._record, path)

    def __repr__(self) -> str:
        return (
            f"<Result: K = {self.n_clusters}, {len(self._estimate.needed)} of "
            f"{len(self._record.supplied)} covariates, RMSE {self.rmse:.3g}>"
        )

    @property
    def _clusters(self) -> pd.Index:
        return cluster_index(self.n_clusters)

    def _rows(self) -> pd.DataFrame:
        record = self._record
        sds = np.sqrt(self.variances.to_numpy())[record.row_labels]
        columns = {
            "cluster": record.row_labels + 1,
            "response": record.panel.y,
            "fitted": record.fitted,
            "sds": record.unexplained / sds,
        }
        return pd.DataFrame(columns, row_index(record.panel)).reset_index()

    def _times(self, times: Any) -> np.ndarray:
        if times is not None:
            at = encode_times(
                times, self._record.panel.dated, self._record.panel._reading.get("time")
            )
            warn_if_outside(at, self._record)
            return at
        at = np.unique(self._record.panel.time)
        return at if len(at) <= _MOST_TIMES else np.linspace(at[0], at[-1], _MOST_TIMES)

    def _names(self, covariates: str | Iterable[str] | None) -> list[str]:
        if covariates is None:
            return [INTERCEPT] * self._options.intercept + [*self._estimate.selected]
        known = [INTERCEPT, *self._record.covariates, *self._estimate.terms]
        return [find_name(name, known, "covariates", "covariate") for name in as_list(covariates)]
