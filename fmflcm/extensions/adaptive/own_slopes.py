"""Own slopes: random effects by which a covariate's slope varies from subject to subject.

For q covariates, let B = (1, x_1, …, x_q). A subject's errors gain Σ_j b_j z_j, where the b_j are
independent with the `variances` g_j, and z_j = x_j + Σ_{l<j} λ_jl B_l. The `loadings` λ let the
slopes correlate with each other and with the random intercept, so that nothing depends on where a
covariate's zero lies. The covariance of the coefficients of B is G = Λ′ diag(g) Λ.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fmflcm.design import Design
from fmflcm.extensions.correlated.covariance import Covariance
from fmflcm.extensions.correlated.kernel import Limits

# On the standardised scale: the least variance, below which the loadings could not be learnt, and
# the longest step of a loading. Neither changes an optimum at which the slopes do vary.
_LEAST_VARIANCE, _LONGEST_STEP = 1e-8, 0.7


@dataclass(frozen=True)
class OwnSlopes:
    """The slopes of the design's `columns`. `parameters` holds g, and then λ row by row."""

    columns: tuple[int, ...]
    parameters: np.ndarray

    @classmethod
    def of(
        cls, columns: tuple[int, ...], variances: np.ndarray, loadings: np.ndarray
    ) -> "OwnSlopes":
        """From g (q,) and the matrix Λ (q, 1 + q), of which only the λ are read."""
        return cls(columns, np.concatenate([variances, loadings[_free(len(columns))]]))

    @property
    def variances(self) -> np.ndarray:
        return self.parameters[: len(self.columns)]

    @cached_property
    def loadings(self) -> np.ndarray:
        """Λ (q, 1 + q), whose row j gives z_j in terms of B."""
        q = len(self.columns)
        loadings = np.eye(q, 1 + q, 1)
        loadings[_free(q)] = self.parameters[q:]
        return loadings

    @property
    def slope_variances(self) -> np.ndarray:
        """The variance of each covariate's slope, which is the diagonal of G: (q,)."""
        return self.variances @ self.loadings[:, 1:] ** 2

    def factors(self, design: Design) -> np.ndarray | None:
        """√g_j z_j in every slot: (S, q, n)."""
        if not self.columns:
            return None
        return (np.sqrt(self.variances)[:, None] * self.loadings) @ self._regressors(design)

    def moved(self, step: np.ndarray) -> "OwnSlopes":
        return replace(self, parameters=self.parameters + step)

    def on(self, columns: tuple[int, ...], variances: np.ndarray) -> "OwnSlopes":
        """A start for other `columns`: those that stay keep their order and their parameters, and
        the new ones follow, with the given `variances` and no correlation."""
        kept = np.flatnonzero(np.isin(self.columns, columns))
        loadings = np.zeros((len(columns), 1 + len(columns)))
        loadings[: len(kept), : 1 + len(kept)] = self.loadings[np.ix_(kept, np.append(0, 1 + kept))]
        return self.of(columns, np.concatenate([self.variances[kept], variances]), loadings)

    def unscaled(self, centres: np.ndarray, spreads: np.ndarray) -> "OwnSlopes":
        """The same covariance in terms of x, if it is now in terms of (x − centre) / spread."""
        change = np.diag(np.concatenate([[1], 1 / spreads]))
        change[1:, 0] = -centres / spreads
        loadings = spreads[:, None] * self.loadings @ change
        return self.of(self.columns, self.variances / spreads**2, loadings)

    def limits(self) -> Limits:
        """The limits of one scoring step. A variance may fall only to a twentieth."""
        g, reach = self.variances, np.full(len(self.parameters) - len(self.columns), _LONGEST_STEP)
        return Limits(
            np.concatenate([np.maximum(0.05 * g, _LEAST_VARIANCE) - g, -reach]),
            np.concatenate([np.full(len(g), np.inf), reach]),
            np.concatenate([np.full(len(g), 1e-9), 1 / reach]),
        )

    def scoring(
        self, covariance: Covariance, residuals: np.ndarray, weights: np.ndarray, mass: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Twice the score and information of `Covariance.deviance` in the `parameters`.

        Let A = B′V⁻¹B and u = B′V⁻¹r for each subject, and let G_a be a derivative of G. Then
        2 score_a = Σ [weight u′G_a u − mass tr(A G_a)], 2 information_ab = Σ mass tr(A G_a A G_b).
        """
        regressors = self._regressors(covariance.design)
        solved = covariance.solve(regressors)
        a = np.einsum("sjn,sln->jln", regressors, solved).reshape(-1, len(mass))
        u = np.einsum("sjn,skn->jkn", solved, residuals * np.sqrt(weights))
        u = u.reshape(len(u), -1)

        rows, (j, column) = self.loadings, _free(len(self.columns))
        halves = (self.variances[j, None] * rows[j])[:, :, None] * np.eye(len(u))[column, None]
        derivatives = np.concatenate([rows[:, :, None] * rows[:, None], halves + halves.mT])
        derivatives = derivatives.reshape(len(derivatives), -1)
        # Σ mass A_jl A_mp, arranged so that it multiplies G_a[j, m] G_b[l, p].
        fourth = (a * mass @ a.T).reshape(4 * [len(u)]).swapaxes(1, 2).reshape(len(a), -1)
        return derivatives @ ((u @ u.T).ravel() - a @ mass), derivatives @ fourth @ derivatives.T

    def _regressors(self, design: Design) -> np.ndarray:
        """B (S, 1 + q, n)."""
        return design.x.take([0, *self.columns], axis=1)


def _free(q: int) -> tuple[np.ndarray, ...]:
    """The places of the λ in Λ."""
    return np.nonzero(np.tri(q))
