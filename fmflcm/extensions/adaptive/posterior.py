"""The Gaussian posterior of the curves, given the weights and the parts' variances."""

from functools import cache, cached_property, lru_cache

import numpy as np
from scipy.linalg import helmert
from scipy.linalg.blas import dtrmm

from fmflcm.errors import Errors
from fmflcm.extensions.adaptive.components import FIRST_DEPARTURE, N_PARTS, form_of
from fmflcm.extensions.correlated.kernel import inverse_root


@cache
def _helmert(n_clusters: int) -> np.ndarray:
    """K − 1 orthonormal contrasts between the clusters: (K, K − 1)."""
    return helmert(n_clusters).T


@lru_cache(64)
def _layout(shape: tuple[int, int, int]) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
    """Each coordinate's column and part, and each part's coordinates in each column."""
    contrast, function, column_of = np.indices(shape).reshape(3, -1)
    part_of = np.minimum(function, 2) + FIRST_DEPARTURE * (contrast > 0)
    found = {part: np.flatnonzero(part_of == part) for part in range(N_PARTS)}
    return column_of, part_of, {p: at.reshape(-1, shape[2]).T for p, at in found.items() if len(at)}


class NormalEquations:
    """The loss ½ θ′Hθ − b′θ in the parts' coordinates θ (K, L, A), which are held flat.

    θ[0] is what the clusters share, and the rest are contrasts between them. A bend's coordinates
    are scaled by their roughness, so that all in one part have the same prior variance.
    """

    def __init__(
        self,
        errors: Errors,
        weights: np.ndarray,
        columns: np.ndarray,
        coef: np.ndarray,
        score: np.ndarray,
    ) -> None:
        """Expand the loss about `coef` (K, A, L), where the errors have `score` (S, K, n)."""
        n_clusters, n_columns, size = coef.shape
        self.columns, self.shape = columns, (n_clusters, size, n_columns)
        # Column 0 of the contrasts C (K, K) is what the clusters share. The others are Helmert's,
        # centred so that they average to zero when each cluster counts by its information.
        shares, departures = errors.curvature(weights), _helmert(n_clusters)
        departures = departures - shares @ departures / shares.sum()
        self._contrasts = c = np.hstack([np.ones((n_clusters, 1)), departures])
        roughness = errors.design.basis.roughness
        self._unit = np.repeat([1, 1, *np.sqrt(roughness[2:3] / roughness[2:])], n_columns)

        # H is Σ_k (C_k C_k′) ⊗ Gram_k. It is never formed whole: `_mixing` holds the first factors.
        gram, flat = errors.gram(columns, weights, size), coef.mT.reshape(n_clusters, -1, 1)
        if gram.ndim == 3:
            self._mixing, curved = c[:, :, None] * c[:, None], gram @ flat
        else:  # The errors tie each pair of clusters together.
            self._mixing = np.einsum("ka,mb->kmab", c, c).reshape(-1, *c.shape)
            curved = (gram @ flat).sum(axis=1)
        self._gram = gram.reshape(-1, *gram.shape[-2:]) * np.outer(self._unit, self._unit)
        descent = errors.design.project(errors.design.take(columns), score, size)
        #: b, which is minus the gradient at `coef` plus H times `coef`.
        self.rhs = self.to_parts(descent + curved.reshape(self.shape))

        #: `parts` has, for each part that K and L allow, its coordinates in each column: (A, q).
        self.column_of, self.part_of, self.parts = _layout(self.shape)

    def to_parts(self, score: np.ndarray) -> np.ndarray:
        """A derivative in the coefficients (..., K, L, A) as one in θ."""
        flat = score.reshape(*score.shape[:-2], -1) * self._unit
        return (self._contrasts.T @ flat).reshape(*score.shape[:-3], -1)

    def to_coef(self, theta: np.ndarray) -> np.ndarray:
        """θ (..., K·L·A) as the coefficients (..., K, A, L)."""
        lead = theta.shape[:-1]
        flat = self._contrasts @ theta.reshape(*lead, self.shape[0], len(self._unit)) * self._unit
        return flat.reshape(*lead, *self.shape).mT

    def rows(self, index: np.ndarray) -> np.ndarray:
        """Some rows of H."""
        contrast, place = np.divmod(index, len(self._unit))
        rows = self._mixing[:, contrast].transpose(1, 2, 0) @ self._gram[:, place].swapaxes(0, 1)
        return rows.reshape(len(index), len(self.rhs))

    def blocks(self, index: np.ndarray) -> np.ndarray:
        """The square blocks (A, q, q) of H at `index` (A, q), whose rows each lie in one column."""
        within = index // self.shape[2]
        return self._by_column[
            self.column_of[index[:, :1, None]], within[:, :, None], within[:, None]
        ]

    @cached_property
    def _by_column(self) -> np.ndarray:
        """Each column's own block of H: (A, K·L, K·L)."""
        n_clusters, size, n_columns = self.shape
        own = self._gram.reshape(-1, size, n_columns, size, n_columns).diagonal(0, 2, 4)
        mixed = self._mixing.reshape(len(own), -1).T @ own.reshape(len(own), -1)
        mixed = mixed.reshape(n_clusters, n_clusters, size, size, n_columns).transpose(
            4, 0, 2, 1, 3
        )
        return mixed.reshape(n_columns, n_clusters * size, -1)

    @property
    def parts_by_size(self) -> list[list[int]]:
        """The parts in groups with equally many coordinates, which can be weighed in one call."""
        groups: dict[int, list[int]] = {}
        for part, index in self.parts.items():
            groups.setdefault(index.shape[1], []).append(part)
        return list(groups.values())


class Posterior:
    """The posterior of the coordinates that are `inside`, each in units of its prior SD.

    With D the diagonal of prior SDs, the `precision` is P = I + D H D and the `mean` is P⁻¹ D b.
    `log_evidence` = ½ b′D P⁻¹ D b − ½ log |P| is the log marginal likelihood, less that of the
    model with no curves.
    """

    def __init__(self, equations: NormalEquations, variances: np.ndarray) -> None:
        self.equations, self.variances, self.forms = equations, variances, form_of(variances)
        prior = variances[equations.column_of, equations.part_of]
        self.inside = np.flatnonzero(prior)
        self.sd = np.sqrt(prior[self.inside])
        self._rows = equations.rows(self.inside) * self.sd[:, None]
        self.precision = self._rows.take(self.inside, axis=1) * self.sd
        self.precision.flat[:: len(self.sd) + 1] += 1
        #: The covariance is whitener′ whitener.
        self.whitener = inverse_root(self.precision)
        white = self.whitener @ (equations.rhs[self.inside] * self.sd)
        self.mean = white @ self.whitener
        self.half_log_det = -float(np.log(self.whitener.diagonal()).sum())
        self.log_evidence = float(white @ white / 2 - self.half_log_det)

    @property
    def df(self) -> float:
        """The effective degrees of freedom, tr(I − P⁻¹)."""
        return float(len(self.sd) - (self.whitener**2).sum())

    def to_coef(self, values: np.ndarray) -> np.ndarray:
        """Values (..., m) of the coordinates inside as the coefficients (..., K, A, L)."""
        theta = np.zeros((*values.shape[:-1], len(self.equations.rhs)))
        theta[..., self.inside] = values * self.sd
        return self.equations.to_coef(theta)

    def to_inside(self, score: np.ndarray) -> np.ndarray:
        """A derivative in the coefficients (..., K, L, A) as one in the coordinates inside."""
        return self.equations.to_parts(score)[..., self.inside] * self.sd

    def left_out(self, *parts: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What the data say of a part in each column if that part alone is taken out of the model.

        These are the eigenvalues s (A, q) of its information, its scores q (A, q) along their
        eigenvectors, and those vectors (A, q, q). Nothing is refitted. For a part that is out, the
        information is its block of H less what the parts inside explain: a Schur complement. For
        one that is in with the prior variance v, the posterior has the variance 1 / (1 + v s) and
        the mean √v q / (1 + v s), which are solved for s and q. Several `parts` of one size are
        each taken out alone, and their rows follow one another.
        """
        equations, variance = self.equations, self.variances.T.take(parts, axis=0).ravel()
        index = np.concatenate([equations.parts[part] for part in parts])
        is_in = variance > 0
        places, outside = np.searchsorted(self.inside, index[is_in]), index[~is_in]
        factor = np.empty((*index.shape, len(self.sd)))
        factor[is_in], factor[~is_in] = self.whitener.T[places], self._explained[outside]
        blocks, score = factor @ factor.mT, self._score[index]
        blocks[~is_in] = equations.blocks(outside) - blocks[~is_in]
        score[is_in] = self.mean[places]
        if index.shape[1] == 1:
            values, vectors = blocks[:, 0], np.ones(blocks.shape)
        else:
            values, vectors = np.linalg.eigh(blocks)
            score = (score[:, None] @ vectors)[:, 0]

        left, variance = np.maximum(values[is_in], 1e-300), variance[is_in, None]
        values[is_in], score[is_in] = (1 / left - 1) / variance, score[is_in] / left / variance**0.5
        informed = values > 1e-7
        return values * informed, score * informed, vectors

    @cached_property
    def _explained(self) -> np.ndarray:
        return dtrmm(1.0, self.whitener, self._rows.T, side=1, lower=True, trans_a=True)

    @cached_property
    def _score(self) -> np.ndarray:
        return self.equations.rhs - self.mean @ self._rows
