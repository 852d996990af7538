"""Errors that neighbours share: ε = φ W ε + e at each time, with e as in `Robust`.

A subject's e depends on its neighbours' clusters, so the E-step is a mean-field approximation, and
the log-likelihood is its lower bound. With one cluster and Gaussian e both are exact.

Write r_ik for subject i's residuals in cluster k, and r̄_i for their average under its posterior.
The expected loss has two parts. One is the usual loss of the filtered residuals
e_ik = r_ik − φ Σ_j W_ij r̄_j. The other is the variance that subject i's unknown label adds to its
neighbours' e, which is ½ κ_i Σ_k ω_ik (r_ik − r̄_i)′V⁻¹(r_ik − r̄_i), where κ_i = φ² Σ_j W_ji² u_j.
"""

from copy import copy

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import splu

from fmflcm.design import Design
from fmflcm.errors import Errors
from fmflcm.extensions.adaptive.robust import Robust
from fmflcm.extensions.space.graph import Graph

# φ is chosen on this grid. It stops short of 1, where the errors' variance is infinite.
_STRENGTHS = np.arange(-500, 981) / 1000
STRONGEST = _STRENGTHS[-1]
# A time at which this share of the pairs is observed borrows the whole graph's determinant.
_NEARLY_ALL = 0.97


class Autoregression:
    """W, and Σ log |I − φ W| over the times. A neighbour that is not observed adds nothing."""

    def __init__(self, graph: Graph, observed: np.ndarray) -> None:
        self.weights, self.transposed = graph.weights, csr_array(graph.weights.T)
        self.observed, self.squared = observed, self.transposed**2
        seen = (observed[:, graph.source] * observed[:, graph.target]).mean(axis=1)
        whole = seen >= _NEARLY_ALL
        self.log_det = seen[whole].sum() * _log_dets(self.weights)
        for slot, count in zip(
            *np.unique(observed[~whole] > 0, axis=0, return_counts=True), strict=True
        ):
            self.log_det += count * _log_dets(self.weights[slot][:, slot])

    def log_det_at(self, strength: float) -> float:
        return float(np.interp(strength, _STRENGTHS, self.log_det))

    def lag(self, values: np.ndarray, *, back: bool = False) -> np.ndarray:
        """W, or else W′, times `values` (S, any, n)."""
        flat = (self.transposed if back else self.weights) @ values.reshape(-1, values.shape[2]).T
        return flat.T.reshape(values.shape) * self.observed[:, None]

    def colour(self, innovations: np.ndarray, strength: float) -> np.ndarray:
        """The errors (S, n) whose e are `innovations`."""
        errors = innovations[:, None]
        for _ in range(int(np.log(1e-6) / np.log(max(abs(strength), 0.01))) + 1):
            errors = innovations[:, None] + strength * self.lag(errors)
        return errors[:, 0]

    def inflation(self, strength: float) -> float:
        """The mean variance of ε over that of e, measured on a fixed draw of white noise."""
        noise = np.random.default_rng(0).standard_normal(self.observed.shape) * self.observed
        return float((self.colour(noise, strength) ** 2).sum() / (noise**2).sum())

    def __call__(self, design: Design, n_clusters: int, parameters: np.ndarray | None) -> "Spatial":
        return Spatial(self, design, n_clusters, parameters)


class Spatial(Errors):
    """`parameters` has the columns of `Robust`, and then the strength φ."""

    _weights: np.ndarray
    _innovations: np.ndarray

    def __init__(
        self, space: Autoregression, design: Design, n_clusters: int, parameters: np.ndarray | None
    ) -> None:
        self.space, self.design, self.n_clusters = space, design, n_clusters
        self.temporal = Robust(
            design, n_clusters, None if parameters is None else parameters[:, :-1]
        )
        self.strength = 0.0 if parameters is None else float(parameters[0, -1])

    @property
    def parameters(self) -> np.ndarray:  # type: ignore[override]
        return np.c_[self.temporal.parameters, np.full(self.n_clusters, self.strength)]

    @property
    def variances(self) -> np.ndarray:
        return self.temporal.variances

    @property
    def in_time(self) -> Robust:
        return self.temporal

    @property
    def efficiency(self) -> float:
        return self.temporal.efficiency

    def given(self, residuals: np.ndarray, weights: np.ndarray) -> "Spatial":
        new = copy(self)
        new._weights, new._innovations = weights, self._filter(residuals, weights)
        new.temporal = self.temporal.given(new._innovations)
        return new

    def log_density(self, residuals: np.ndarray) -> np.ndarray:
        """At the last update's residuals: the density of a subject's own e in each cluster, and
        what being in that cluster would do to its neighbours' densities."""
        density = self.temporal.log_density(self._innovations)
        log_det = self.space.log_det_at(self.strength) / density.shape[1]
        if self.n_clusters == 1:
            return density + log_det
        direct = self.temporal.score(self._innovations, self._weights)
        gap, linear, quadratic = self._on_neighbours(residuals, self._weights, direct)
        message = np.einsum("skn,skn->kn", gap, linear - quadratic / 2)
        return density + log_det + message / self.design.weights

    def score(self, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
        direct = self.temporal.score(self._filter(residuals, weights), weights)
        _, linear, quadratic = self._on_neighbours(residuals, weights, direct)
        return direct - (linear - quadratic) * (weights / self.design.weights)

    def gram(self, columns: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
        """That of the filtered mean regressors, plus that of their spread over the labels."""
        x, gram = self.design.x.take(columns, axis=1), self.temporal.covariance.gram
        k, chances = self.n_clusters, weights / self.design.weights
        precise = weights * self.temporal.precision
        mass, shares = precise.sum(axis=0), precise / precise.sum(axis=0)
        filtered = x[:, None] * shares[:, None]
        # One time's slab fits in the processor's cache.
        for regressors, slab, seen in zip(filtered, x, self.design.observed, strict=True):
            spread = (slab * chances[:, None]).reshape(-1, len(mass))
            lagged = (self.space.weights @ spread.T).T.reshape(regressors.shape)
            regressors -= lagged * (self.strength * seen)
        tied = gram(filtered.reshape(len(x), -1, len(mass)), mass[None], size)[0]
        if k == 1:
            return tied[None]
        tied = tied.reshape(size, k, -1, size, k, len(columns)).transpose(1, 4, 0, 2, 3, 5)
        tied = tied.reshape(k, k, size * len(columns), -1)
        # A variance over the labels is a sum over their pairs.
        first, second = np.triu_indices(k, 1)
        label_variance = mass * shares[first] * shares[second]
        label_variance += self._spillover(weights) * chances[first] * chances[second]
        for a, b, block in zip(first, second, gram(x, label_variance, size), strict=True):
            tied[[a, b], [a, b]] += block
            tied[[a, b], [b, a]] -= block
        return tied

    def curvature(self, weights: np.ndarray) -> np.ndarray:
        return self.temporal.curvature(weights)

    def update(self, residuals: np.ndarray, weights: np.ndarray) -> "Spatial":
        """The Q function is quadratic in φ, but for the determinant."""
        temporal, mean = self.temporal, self._mean(residuals, weights)
        lag, gap = self.space.lag(mean), residuals - mean
        solved, precise = temporal.covariance.solve(lag), weights * temporal.precision
        linear = np.einsum(
            "skn,sn,kn->", residuals - temporal.outliers.shift, solved[:, 0], precise
        )
        quadratic = np.einsum("sn,sn,n->", lag[:, 0], solved[:, 0], precise.sum(axis=0))
        spillover = weights / self.design.weights * (self.space.squared @ precise.sum(axis=0))
        quadratic += np.einsum("skn,skn,kn->", gap, temporal.covariance.solve(gap), spillover)
        new = copy(self)
        gain = _STRENGTHS * (linear - _STRENGTHS * quadratic / 2) + self.space.log_det
        new.strength = float(_STRENGTHS[gain.argmax()])
        new._weights, new._innovations = weights, residuals - new.strength * lag
        new.temporal = temporal.update(new._innovations, weights)
        return new

    def _mean(self, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The residuals averaged over the posterior: (S, 1, n)."""
        return np.einsum("skn,kn->sn", residuals, weights / self.design.weights)[:, None]

    def _filter(self, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return residuals - self.strength * self.space.lag(self._mean(residuals, weights))

    def _spillover(self, weights: np.ndarray) -> np.ndarray:
        """κ (n,): how much a subject's error weighs in its neighbours' densities."""
        mass = (weights * self.temporal.precision).sum(axis=0)
        return self.strength**2 * (self.space.squared @ mass)

    def _on_neighbours(
        self, residuals: np.ndarray, weights: np.ndarray, direct: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How a subject's being in cluster k would change its neighbours' log densities.

        With the gap d = r_ik − r̄_i, the change is d·(linear − quadratic / 2). `linear` is φ W′
        times `direct`, the scores of the neighbours' e, and `quadratic` is κ V⁻¹d. Returns all
        three.
        """
        gap = residuals - self._mean(residuals, weights)
        linear = self.strength * self.space.lag(direct.sum(axis=1, keepdims=True), back=True)
        return gap, linear, self.temporal.covariance.solve(gap) * self._spillover(weights)


def _log_dets(weights: csr_array) -> np.ndarray:
    """log |I − φ W| at `_STRENGTHS`. It is smooth in artanh φ, so a few sparse factors give it."""
    eye = eye_array(weights.shape[0])

    def exact(z: float) -> float:
        # The diagonal dominates and the pattern is symmetric, so no pivoting is needed.
        factor = splu(
            (eye - np.tanh(z) * weights).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        return np.log(factor.U.diagonal()).sum()

    z = np.arctanh(_STRENGTHS)
    return Chebyshev.interpolate(lambda nodes: np.array([*map(exact, nodes)]), 13, z[[0, -1]])(z)
