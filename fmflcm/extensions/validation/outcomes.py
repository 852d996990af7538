"""What `compare` and `stability` return."""

from dataclasses import dataclass

import pandas as pd

from fmflcm.result import Result


@dataclass(frozen=True, eq=False)
class Stability:
    """How a fit holds up under other starts and in subsamples of its subjects.

    Attributes
    ----------
    starts : pandas.DataFrame
        A row per start, each run to convergence at the chosen K, ρ and r: its ``bic`` and
        ``log_likelihood``, its ``ari`` with the fit's labels, and whether it ``reached_best``:
        whether its labels have an ARI of at least 0.9 with those of the start of least BIC.
    subsamples : pandas.DataFrame
        A row per subsample: the ``ari`` of its labels with the fit's, its ``n_selected``, and the
        ``jaccard`` overlap of its selected set with the fit's. They are missing if it failed.
    selection : pandas.Series
        The share of the subsamples in which each covariate was selected.
    """

    starts: pd.DataFrame
    subsamples: pd.DataFrame
    selection: pd.Series

    def summary(self) -> str:
        """How far the starts and the subsamples agree, in words."""
        reached, ari = self.starts["reached_best"], self.subsamples["ari"].dropna()
        text = (
            f"Further starts that reached the best of them: {reached.sum()} of {len(reached)}. "
            f"Subsamples that could be fitted: {len(ari)} of {len(self.subsamples)}."
        )
        if ari.empty:
            return text
        return (
            f"{text} Their labels have a median ARI of {ari.median():z.2f} with this fit's, where "
            "1 is full agreement and 0 is chance."
        )


@dataclass(frozen=True, eq=False)
class Comparison:
    """The one-cluster, null and full models side by side.

    Attributes
    ----------
    table : pandas.DataFrame
        A row per model, with the columns that `cross_validate` gives. A model for which no start
        gave a usable fit has missing values.
    results : dict of str to Result
        The fits, under the keys ``"one cluster"``, ``"null"`` and ``"full"``.
    """

    table: pd.DataFrame
    results: dict[str, Result]

    @property
    def best(self) -> str:
        """The model of least BIC. Only ``"full"`` says that the associations differ."""
        return str(self.table["bic"].idxmin())
