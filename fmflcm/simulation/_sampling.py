"""What all designs share: turning the truth into a data set, and the Bayes rule."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import softmax

from fmflcm.panel import Panel


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A simulated data set, and the truth behind it.

    Attributes
    ----------
    frame : pandas.DataFrame
        The columns ``subject``, ``time``, ``y`` and ``X1`` … ``Xp``. It holds none of the truth.
    labels : pandas.Series
        Each subject's true cluster, from 1.
    bayes_labels : pandas.Series
        The labels of the Bayes rule, which knows the true parameters, correlations included.
    design : str
        Which design it follows.
    """

    frame: pd.DataFrame
    labels: pd.Series
    bayes_labels: pd.Series
    design: str
    # The intercepts and the coefficients at given times: (clusters, 1 + p, times).
    _truth: Callable[[np.ndarray], np.ndarray]

    @cached_property
    def panel(self) -> Panel:
        """The frame, ready to fit. A column ``Z``, for membership, is not among its covariates."""
        frame = self.frame
        covariates = list(frame.columns.drop(["subject", "time", "y", "Z"], errors="ignore"))
        return Panel.from_frame(
            frame, subject="subject", time="time", response="y", covariates=covariates
        )

    def curves(self, times: np.ndarray) -> np.ndarray:
        """The true coefficients of all covariates: (clusters, p, times)."""
        return self._truth(np.asarray(times, dtype=float))[:, 1:]


def bayes_posterior(
    residuals: np.ndarray, root: np.ndarray, prior: np.ndarray, tail_df: float | None = None
) -> np.ndarray:
    """Each subject's posterior (K, n) under the true parameters, from `residuals` (K, n, S).

    The covariance of a record is V = root root′, where the lower triangular `root` broadcasts to
    (K, n, S, S). With d = r′V⁻¹r, the posterior is proportional to `prior` (K, n or 1) times
    |V|^(−1/2) exp(−d/2), or for t errors on ν = `tail_df`, |V|^(−1/2) (1 + d/ν)^(−(ν + S)/2).
    """
    whitened = np.linalg.inv(root) @ residuals[..., None]
    misfit = (whitened**2).sum(axis=(2, 3))
    if tail_df:
        misfit = (tail_df + residuals.shape[2]) * np.log1p(misfit / tail_df)
    log_root = np.log(np.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1)
    return softmax(np.log(prior) - log_root - misfit / 2, axis=0)


@dataclass(frozen=True)
class Truth:
    """A design's parameters, for n subjects with S times and K clusters.

    `curves` gives the intercepts and coefficients (K, 1 + p, times) at any times, and `shares` (K,)
    are the clusters' priors. `root` and `tail_df` are as in `bayes_posterior`.
    """

    design: str
    curves: Callable[[np.ndarray], np.ndarray]
    shares: np.ndarray
    root: np.ndarray
    tail_df: float | None = None

    def observe(
        self,
        t: np.ndarray,
        x: np.ndarray,
        means: np.ndarray,
        labels: np.ndarray,
        errors: np.ndarray,
        seen: np.ndarray | bool = True,
        subjects: pd.Index | None = None,
    ) -> Simulation:
        """The data set in which each response is its cluster's mean plus its error.

        `x` is (n, S, p), `means` is (K, n, S), and `labels` count from 0. The times `t`, the
        `errors`, and the mask of the rows that are `seen` broadcast to (n, S).
        """
        n, _, p = x.shape
        y = means[labels, np.arange(n)] + errors
        t, seen = np.broadcast_to(t, y.shape), np.broadcast_to(seen, y.shape)
        posterior = bayes_posterior(
            (y - means) * seen, self.root, self.shares[:, None], self.tail_df
        )

        subjects = pd.RangeIndex(1, n + 1, name="subject") if subjects is None else subjects
        head = {"subject": subjects.repeat(seen.sum(axis=1)), "time": t[seen], "y": y[seen]}
        body = pd.DataFrame(x[seen], columns=[f"X{j + 1}" for j in range(p)], copy=False)
        return Simulation(
            pd.concat([pd.DataFrame(head), body], axis=1),
            pd.Series(labels + 1, subjects, name="cluster"),
            pd.Series(posterior.argmax(axis=0) + 1, subjects, name="cluster"),
            self.design,
            self.curves,
        )
