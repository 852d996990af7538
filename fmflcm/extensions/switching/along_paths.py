"""Errors that go on unbroken while a subject's mean moves from one cluster's to another's."""

from collections.abc import Callable, Iterator
from copy import copy
from itertools import combinations_with_replacement

import numpy as np

from fmflcm.design import Design
from fmflcm.errors import Errors, Predictive
from fmflcm.extensions.adaptive.robust import Robust
from fmflcm.extensions.correlated.gaussian import Correlated
from fmflcm.extensions.switching.moves import Paths

_PIECE = 2**20


class AlongPaths(Errors):
    """One error model for all clusters. Weights and densities have a row for each path."""

    def __init__(
        self,
        model: Callable[..., Errors],
        paths: Paths,
        design: Design,
        n_clusters: int,
        parameters: np.ndarray | None,
    ) -> None:
        self.design, self.n_clusters, self.paths = design, n_clusters, paths
        self.inner = model(design, 1, None if parameters is None else parameters[:1])
        self._last: tuple[np.ndarray, ...] = ()

    @property
    def parameters(self) -> np.ndarray:  # type: ignore[override]
        return self.inner.parameters

    @property
    def variances(self) -> np.ndarray:
        return self.inner.variances

    @property
    def in_time(self) -> Errors:
        return self.inner

    @property
    def efficiency(self) -> float:
        return self.inner.efficiency

    def along(self, values: np.ndarray) -> np.ndarray:
        """From each cluster's `values` (S, K, n) to each path's (S, P, n)."""
        if not self._last or self._last[0] is not values:
            at = self.paths.at
            on_grid = at.shape[2] == 1
            taken = (
                values[np.arange(len(at))[:, None], at[..., 0]]
                if on_grid
                else np.take_along_axis(values, at, 1)
            )
            self._last = (values, taken)
        return self._last[1]

    def given(self, residuals: np.ndarray, weights: np.ndarray) -> "AlongPaths":
        return self._with(self.inner.given(self.along(residuals), weights))

    def update(self, residuals: np.ndarray, weights: np.ndarray) -> "AlongPaths":
        return self._with(self.inner.update(self.along(residuals), weights))

    def log_density(self, residuals: np.ndarray) -> np.ndarray:
        return self.inner.log_density(self.along(residuals))

    def predictive(self, residuals: np.ndarray) -> Predictive:
        return self.inner.predictive(self.along(residuals))

    def score(self, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.paths.by_slot(self.inner.score(self.along(residuals), weights))

    def scores_by_row(self, residuals: np.ndarray, weights: np.ndarray) -> Iterator[np.ndarray]:
        score, clusters = (
            self.inner.score(self.along(residuals), weights),
            np.arange(self.n_clusters),
        )
        for path in range(len(weights)):
            yield score[:, path, None] * (self.paths.at[:, path, None] == clusters[:, None])

    def curvature(self, weights: np.ndarray) -> np.ndarray:
        shares = self.paths.by_cluster(weights).sum(axis=1)
        return (
            self.inner.curvature(weights.sum(axis=0, keepdims=True)).mean() * shares / shares.sum()
        )

    def gram(self, columns: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
        """Each entry of V⁻¹ counts for the pair of clusters that the subject is in at its times."""
        design, paths, inner, k = self.design, self.paths, self.inner, self.n_clusters
        assert isinstance(inner, Robust | Correlated)
        covariance = inner.covariance if isinstance(inner, Robust) else inner.covariances[0]
        weights = weights * inner.precision if isinstance(inner, Robust) else weights
        (n_slots, n), width = design.observed.shape, size * len(columns)
        inside = (paths.clusters == np.arange(k)[:, None, None]).astype(float)
        stretch = np.broadcast_to(paths.stretch, (n_slots, n)).T
        x, gram = design.x.take(columns, axis=1), np.zeros((k, k, width, width))
        # In pieces of whole subjects, so that memory stays small.
        n_pieces = min(1 + n * n_slots * max(width, n_slots) // _PIECE, n)
        for piece in np.array_split(np.arange(n), n_pieces):
            precision = covariance.precisions(piece)
            stretches = stretch[piece]
            pair = (np.arange(len(piece))[:, None, None], stretches[:, :, None], stretches[:, None])
            psi = design.psi[:, :size] if design.on_grid else design.psi[:, :size, piece]
            values = x.take(piece, axis=2)
            for a, b in combinations_with_replacement(range(k), 2):
                both = inside[a, :, :, None] * inside[b, :, None]
                chances = np.tensordot(weights[:, piece], both, (0, 0))[pair]
                gram[a, b] += _cross_products(psi, values, chances * precision)
                gram[b, a] = gram[a, b].T
        return gram

    def _with(self, inner: Errors) -> "AlongPaths":
        new = copy(self)
        new.inner = inner
        return new


def _cross_products(psi: np.ndarray, x: np.ndarray, middle: np.ndarray) -> np.ndarray:
    """Σ_i Z_i′ M_i Z_i, (L·A, L·A), for the regressors Z = ψ_l x_j and the matrices M (n, S, S)."""
    (n_slots, n_columns, n), size = x.shape, psi.shape[1]
    width = size * n_columns
    if psi.ndim == 3 or n_slots > 4 * size:
        rows = np.einsum("sln,sjn->nslj", np.atleast_3d(psi), x, order="C").reshape(n, n_slots, -1)
        return rows.reshape(-1, width).T @ (middle @ rows).reshape(-1, width)
    # On a short grid the basis is better applied after summing over the subjects.
    by_slot = zip(x, np.ascontiguousarray(middle.transpose(1, 2, 0)), strict=True)
    half = [psi.T @ (first @ (x * row[:, None]).mT).swapaxes(0, 1) for first, row in by_slot]
    return np.tensordot(psi, half, (0, 0)).reshape(width, width)
