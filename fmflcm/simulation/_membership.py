"""The realistic designs, with membership that a covariate explains or that changes in time."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import log_expit

from fmflcm._messages import InputError, find_name
from fmflcm.simulation._realistic import cluster_means, error_covariance, simulate_realistic
from fmflcm.simulation._sampling import Simulation, bayes_posterior

_DESIGNS = ("one differs", "slow covariates", "trajectories", "dense")


@dataclass(frozen=True, eq=False, repr=False)
class MembershipSimulation(Simulation):
    """A `Simulation` that also knows the true cluster, and the Bayes rule's, in each row."""

    row_labels: pd.Series
    bayes_row_labels: pd.Series


def simulate_membership(
    design: str = "one differs",
    n: int = 400,
    p: int = 30,
    *,
    log_odds: float = 0.0,
    moving: float = 0.0,
    returning: bool = False,
    seed: int | list[int] = 0,
    n_times: int = 8,
) -> MembershipSimulation:
    """Simulate two clusters whose membership depends on a column ``Z``, or changes, or both.

    The covariates, the curves and the errors are those of `simulate_realistic`. A subject's errors
    go on unbroken when it moves.

    Parameters
    ----------
    design : {"one differs", "slow covariates", "trajectories", "dense"}
    n, p, seed, n_times
        As in `simulate_realistic`.
    log_odds : float
        What a unit of the standard normal ``Z`` adds to the log odds of starting in cluster 2. At
        ``Z = 0`` the chance of that is 40%.
    moving : float
        The chance that a subject moves to the other cluster, as likely between any two successive
        times as between any others.
    returning : bool
        Let those who move come back later, which is more than ``switching=True`` allows for.

    Returns
    -------
    Simulation
        It also has ``row_labels`` and ``bayes_row_labels``, by subject and time. A subject's own
        label is the cluster of most of its rows.

    Examples
    --------
    >>> data = simulate_membership(n=50, p=6, moving=1.0)
    >>> data.row_labels.groupby("subject").nunique().unique().tolist()
    [2]
    """
    design = find_name(design, list(_DESIGNS), "design", "design")
    if not 0 <= moving <= 1 or not np.isfinite(log_odds) or n_times < 2 + returning:
        raise InputError(
            "The simulation needs a finite log_odds, a chance of moving from 0 to 1, and at least "
            "2 times, or 3 if subjects return."
        )
    plain = simulate_realistic(design, n, p, seed=seed, n_times=n_times)
    curves, each = plain._truth(np.linspace(0, 1, n_times)), np.arange(n)
    x = plain.frame.iloc[:, 3:].to_numpy().reshape(n, n_times, p)
    means = cluster_means(curves, x)
    errors = plain.frame["y"].to_numpy().reshape(n, n_times) - means[plain.labels - 1, each]

    rng = np.random.default_rng(seed).spawn(1)[0]
    z = rng.standard_normal(n)
    paths, prior = _paths(np.log(0.4 / 0.6) + log_odds * z, moving, returning, n_times)
    drawn = (rng.random(n) > prior.cumsum(axis=0)[:-1]).sum(axis=0)
    along = np.where(paths[:, None], means[1], means[0])
    y = along[drawn, each] + errors

    posterior = bayes_posterior(y - along, np.linalg.cholesky(error_covariance(n_times)), prior)
    rows = pd.MultiIndex.from_frame(plain.frame[["subject", "time"]])

    def as_labels(in_second: np.ndarray) -> tuple[pd.Series, pd.Series]:
        """Labels by subject and by row, from the chances (n, times) of being in cluster 2."""
        by_subject = pd.Series(1 + (in_second.mean(axis=1) > 0.5), plain.labels.index)
        by_row = pd.Series(1 + (in_second.ravel() > 0.5), rows)
        return by_subject.rename("cluster"), by_row.rename("cluster")

    labels, row_labels = as_labels(paths[drawn])
    bayes, bayes_rows = as_labels(posterior.T @ paths)
    frame = plain.frame.assign(y=y.ravel(), Z=np.repeat(z, n_times))
    return MembershipSimulation(frame, labels, bayes, design, plain._truth, row_labels, bayes_rows)


def _paths(
    odds: np.ndarray, moving: float, returning: bool, n_times: int
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each possible path is in cluster 2 at each time (P, times), and its prior (P, n)."""
    times = np.arange(n_times)
    moves = [
        np.searchsorted(at, times, "right") == 1 for at in combinations(times[1:], 1 + returning)
    ]
    away = np.array([times < 0, *moves])
    chances = np.r_[1 - moving, np.full(len(moves), moving / len(moves))]
    away, chances = away[chances > 0], chances[chances > 0, None]
    first, second = np.exp(np.maximum(log_expit([-odds, odds]), -700))
    return np.r_[away, ~away], np.r_[chances * first, chances * second]
