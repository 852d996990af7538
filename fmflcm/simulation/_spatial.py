"""The "slow covariates" design on a map: clusters in patches, and errors that neighbours share."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import eye_array
from scipy.sparse.linalg import splu

from fmflcm._messages import InputError, find_name
from fmflcm.extensions.space.graph import Graph
from fmflcm.extensions.space.matching import as_pairs
from fmflcm.simulation._realistic import _Curves, cluster_means, draw_covariates, error_covariance
from fmflcm.simulation._sampling import Simulation, Truth

# For each design: whether its clusters form patches, their shares, and whether errors are shared.
_DESIGNS = {
    "patches": (True, [0.6, 0.4], False),
    "scattered": (False, [0.6, 0.4], False),
    "shared errors": (False, [1.0], True),
    "patches and shared errors": (True, [0.6, 0.4], True),
    "scattered and shared errors": (False, [0.6, 0.4], True),
}
# On the counties, this many rounds of averaging give patches of one to several states.
_ROUNDS = 30


def simulate_spatial(
    design: str = "patches",
    neighbours: Any = None,
    p: int = 30,
    *,
    strength: float = 0.7,
    seed: int | list[int] = 0,
    n_times: int = 8,
) -> Simulation:
    """Simulate the "slow covariates" design of `simulate_realistic` on a graph of neighbours.

    Parameters
    ----------
    design : str
        In "patches" two clusters form regions, which are cut from a smooth random surface, and in
        "scattered" they lie at random. "shared errors" has one cluster, whose errors and covariates
        follow a spatial autoregression. "patches and shared errors" and "scattered and shared
        errors" have both.
    neighbours : table, path, GeoDataFrame, or libpysal graph or weights, optional
        The subjects are the codes that it names. By default it is `counties.neighbours()`.
    p : int
        The number of covariates.
    strength : float
        That of the autoregression, in the designs that have one.
    seed : int or list of int
    n_times : int
        The number of equally spaced times on [0, 1].

    Returns
    -------
    Simulation
        Its `bayes_labels` use the true parameters and each subject's own data, but not the map.

    Examples
    --------
    >>> row = [(i, i + 1) for i in range(29)]
    >>> simulate_spatial("patches", row, p=8).frame.shape
    (240, 11)
    """
    design = find_name(design, list(_DESIGNS), "design", "design")
    if p < 6 or n_times < 2 or not abs(strength) < 1:
        raise InputError(
            "The simulation needs p of at least 6, n_times of at least 2, and a strength between "
            "-1 and 1."
        )
    in_patches, shares, shared = _DESIGNS[design]
    subjects, graph = _graph(neighbours)
    rng, n = np.random.default_rng(seed), len(subjects)
    surface = rng.standard_normal(n)
    for _ in range(_ROUNDS * in_patches):
        surface = (surface + 4 * (graph.weights @ surface)) / 5
    labels = (surface > np.quantile(surface, shares[0])).astype(int)

    x = draw_covariates(rng, n, n_times, p, "slow covariates")
    root = np.linalg.cholesky(error_covariance(n_times))
    errors = rng.standard_normal((n, n_times)) @ root.T
    if shared:
        # Both are scaled back, so that the signal and the noise are as large as without a map.
        spread = splu((eye_array(n) - strength * graph.weights).tocsc()).solve
        x, errors = spread(x.reshape(n, -1)).reshape(x.shape), spread(errors)
        x, errors = x / x.std(), errors / errors.std()

    t = np.linspace(0, 1, n_times)
    curves = _Curves("slow covariates" if len(shares) > 1 else "one cluster: Gaussian", p, rng)
    truth = Truth(design, curves, np.array(shares), root)
    return truth.observe(t, x, cluster_means(curves(t), x), labels, errors, subjects=subjects)


def _graph(neighbours: Any) -> tuple[pd.Index, Graph]:
    if neighbours is None:
        from fmflcm import counties

        neighbours = counties.neighbours()
    codes = pd.Series(as_pairs(neighbours, "subject").to_numpy().ravel()).infer_objects()
    places, subjects = pd.factorize(codes, sort=True)
    pairs = places.reshape(-1, 2)
    pairs = pairs[(pairs >= 0).all(axis=1) & (pairs[:, 0] != pairs[:, 1])]
    if not len(pairs):
        raise InputError("The simulation needs at least one pair of neighbours.")
    graph = Graph(np.unique(np.r_[pairs, pairs[:, ::-1]], axis=0), len(subjects))
    return subjects.rename("subject"), graph
