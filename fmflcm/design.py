"""A panel laid out for the arithmetic of a fit: standardised, with a slab of covariates per time.

This is step 1 of REM. A curve is β_j(t) = Σ_l b_jl ψ_l(t), so the paper's model (1) is a linear
regression on the products x_j(t) ψ_l(t). Their matrix would have L times as many columns as the
data, so it is never held whole. `Design` keeps x and ψ apart, and supplies what least squares
needs: the `residuals`, X′v (`project`) and X′WX (`gram`). Start reading at `Design`.

A *slot* is a place in a subject's record. If the subjects share most of their times, each slot is
one time, and the design is *on a grid*. Otherwise slot s is each subject's own sth visit.

Shapes throughout the estimator: n subjects, S slots, K clusters, p covariates, L basis functions,
and A columns of the design in use. Column 0 is the intercept. Where a function takes a `size`, it
uses only that many of the smoothest basis functions, and L is that number.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fmflcm.basis import SplineBasis
from fmflcm.panel import Panel

# A common grid is worth its empty cells until it is this many times the longest record.
_GRID_SLACK = 3
# The most numbers in a temporary array of regressors. Neither constant changes the estimate.
PIECE = 2**19
#: Subjects with less weight than this add nothing to a cluster's cross-products but time.
NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Scaling:
    """The centres and spreads that take the data to the scale of the fit.

    A penalty compares the sizes of coefficients, which depend on the covariates' units. So the fit
    sees (x − centre) / spread, and likewise y. `x_centre` and `x_spread` are (p,).
    """

    x_centre: np.ndarray
    x_spread: np.ndarray
    y_centre: float
    y_spread: float
    centred: bool = False

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, *, centre: bool) -> "Scaling":
        """The scaling that gives `y` (N,) and each column of `x` (N, p) a mean square of 1.

        Only a model with an intercept can absorb a shift, so only such a model should `centre`.
        """
        x_centre = x.mean(axis=0) if centre else np.zeros(x.shape[1])
        y_centre = float(y.mean()) if centre else 0.0
        # In pieces, so that no second copy of a large panel is made.
        pieces = np.array_split(x, 1 + x.size // 2**20)
        spread = np.sqrt(sum(((piece - x_centre) ** 2).sum(axis=0) for piece in pieces) / len(x))
        constant = np.ptp(x, axis=0) == 0 if centre else spread == 0
        y_spread = float(np.sqrt(np.mean((y - y_centre) ** 2)))
        # A column with no spread is divided by 1, and not by 0.
        return cls(x_centre, np.where(constant, 1.0, spread), y_centre, y_spread, centre)

    @classmethod
    def none(cls, n_covariates: int) -> "Scaling":
        """The scaling that leaves the data in their own units."""
        return cls(np.zeros(n_covariates), np.ones(n_covariates), 0.0, 1.0)

    def of_columns(self, columns: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The centres and the spreads of some of the design's columns."""
        places = np.array(columns, dtype=int) - 1
        return self.x_centre[places], self.x_spread[places]

    def to_data(self, coef: np.ndarray, columns: np.ndarray, *, change: bool = False) -> np.ndarray:
        """The coefficients (..., A, L) of `columns`, or a `change` in them, in the data's units.

        The first column is the intercept. With the spreads s and the centres c, a fitted b_j
        becomes β_j = b_j s_y / s_j, and the intercept becomes c_y + b_0 s_y − Σ_j c_j β_j.
        """
        out = coef * self.y_spread
        out[..., 1:, :] /= self.x_spread[columns[1:] - 1, None]
        out[..., 0, :] -= self.x_centre[columns[1:] - 1] @ out[..., 1:, :]
        # The first basis function is the constant 1, so its coefficient alone takes the shift.
        out[..., 0, 0] += 0 if change else self.y_centre
        return out

    def from_data(self, coef: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The inverse of `to_data`, for `coef` (K, A, L)."""
        out = coef.copy()
        out[:, 0, 0] -= self.y_centre
        out[:, 0] += self.x_centre[columns[1:] - 1] @ out[:, 1:]
        out[:, 1:] *= self.x_spread[columns[1:] - 1, None]
        return out / self.y_spread


def assign_slots(panel: Panel) -> tuple[np.ndarray, bool]:
    """Each row's slot (N,), and whether a slot is the same time for all subjects."""
    grid, slot = np.unique(panel.time, return_inverse=True)
    counts = np.bincount(panel.subject_index)
    if len(grid) <= _GRID_SLACK * counts.max():
        return slot, True
    # Off a grid, a row's slot is its distance from its subject's first row.
    return np.arange(len(slot)) - (np.cumsum(counts) - counts)[panel.subject_index], False


class Design:
    """The scaled data as `x` (S, 1 + p, n) and `y` (S, n), with zeros in the empty slots.

    Even the intercept's column is zero in an empty slot. The residual there is then zero too, so
    sums over slots need no mask. `observed` (S, n) is 1 where there is a response, and `counts`
    (n,) holds each subject's number of them. `array[rows]` takes an array (S, n) back to the
    panel's rows.
    """

    def __init__(self, panel: Panel, basis: SplineBasis, scaling: Scaling) -> None:
        slot, self.on_grid = assign_slots(panel)
        self.rows = (slot, panel.subject_index)
        self.basis, self.scaling = basis, scaling
        shape = (int(slot.max()) + 1, panel.n_subjects)

        self.x = np.zeros((shape[0], 1 + panel.n_covariates, shape[1]))
        self.x[slot, 0, panel.subject_index] = 1
        for s in range(shape[0]):
            here = slot == s
            scaled = (panel.x[here] - scaling.x_centre) / scaling.x_spread
            self.x[s, 1:, panel.subject_index[here]] = scaled
        self.y, self.observed = np.zeros(shape), np.zeros(shape)
        if panel.y is not None:
            # Only a panel that is being predicted has rows with no response.
            self.observed[self.rows] = ~np.isnan(panel.y)
            self.y[self.rows] = np.nan_to_num(panel.y - scaling.y_centre) / scaling.y_spread
        # An empty slot needs some time at which to evaluate the basis, and any will do.
        self.times = np.full(shape, basis.knots[0])
        self.times[self.rows] = panel.time
        if self.on_grid:
            self.times[:] = np.unique(panel.time)[:, None]

        self.counts = self.observed.sum(axis=0)
        # With a mean of 1, the weights cannot make the sample look larger than it is.
        self.weights = panel.weights / panel.weights.mean()
        self.n_observations = float(self.weights @ self.counts)
        #: What a log-likelihood loses on its way back to the response's own units.
        self.log_jacobian = self.n_observations * np.log(scaling.y_spread)
        #: The basis at the slots: (S, L) on a grid, and otherwise (S, L, n).
        self.psi = basis(self.times[:, 0]) if self.on_grid else basis(self.times).swapaxes(1, 2)
        self.psi = np.ascontiguousarray(self.psi)

    @cached_property
    def intervals(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each interval between knots, the slots and the subjects of its rows, and the powers
        from 0 to 6 of their distances from its knot: (7, rows). `concurrent.py` says why."""
        slot, subject = np.nonzero(self.observed)
        interval, distance = self.basis.locate(self.times[slot, subject])
        rows = (interval == g for g in range(len(self.basis.cubics)))
        return [(slot[r], subject[r], distance[r] ** np.arange(7)[:, None]) for r in rows]

    @property
    def n_columns(self) -> int:
        """1 + p, since the intercept has a column even in a model that does not use it."""
        return self.x.shape[1]

    @cached_property
    def mean_square(self) -> np.ndarray:
        """Each subject's sum over time of x², averaged over the columns: (n,)."""
        return np.einsum("sjn,sjn->n", self.x, self.x) / self.n_columns

    def take(self, columns: np.ndarray) -> np.ndarray:
        """Some `columns` of `x`, in order, to be read only. All of them need no copy."""
        is_all = len(columns) == self.n_columns and (columns[1:] > columns[:-1]).all()
        return self.x if is_all else self.x.take(columns, axis=1)

    def pieces(self) -> list[np.ndarray]:
        """`x` a few columns at a time, so that no large temporary is made from it."""
        return np.array_split(self.x, min(1 + self.x.size // 2**18, self.n_columns), axis=1)

    def with_response(self, y: np.ndarray) -> Self:
        """This design with other responses `y` (S, n). The covariates are not copied."""
        other = copy(self)
        other.y = y
        return other

    def residuals(self, columns: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """The response less each cluster's mean, (S, K, n), for `coef` (K, A, L).

        e_isk = y_is − Σ_j x_isj β_jk(t_is), which is the error in the paper's (1).
        """
        return self.residuals_on(self.take(columns), coef)

    def residuals_on(self, x: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """The same, for columns `x` (S, A, n) that were taken before."""
        n_clusters, _, size = coef.shape
        psi = self.psi[:, :size]
        if self.on_grid:
            # The curves at each time (S, K, A), times that time's slab of covariates.
            means = np.ascontiguousarray((coef @ psi.T).transpose(2, 0, 1)) @ x
            return np.subtract(self.y[:, None], means, out=means)
        # Each row has its own ψ. So sum over the covariates first, and then over the basis.
        by_function = coef.swapaxes(1, 2).reshape(n_clusters * size, -1) @ x
        by_function = by_function.reshape(len(x), n_clusters, size, -1)
        return self.y[:, None] - np.einsum("skln,sln->skn", by_function, psi)

    def project(self, x: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
        """Σ x_j ψ_l · values over all rows, (K, L, A), for `x` (S, A, n) and `values` (S, K, n).

        With the residuals' score as `values`, this is minus the loss's gradient in the
        coefficients.
        """
        psi = self.psi[:, :size]
        if self.on_grid:
            # With so few clusters, a matrix-vector product for each beats one matrix product.
            return psi.T @ (x[:, None] @ values[..., None])[..., 0].swapaxes(0, 1)
        spread = (values[:, :, None] * psi[:, None]).reshape(len(x), -1, x.shape[2])
        return (spread @ x.swapaxes(1, 2)).sum(axis=0).reshape(values.shape[1], size, -1)

    def by_subject(
        self, x: np.ndarray, values: np.ndarray, size: int, subjects: slice = slice(None)
    ) -> np.ndarray:
        """Σ x_j ψ_l · values over each subject's rows, (L, A, n), for `values` (S, n).

        It is `project` before the sum over subjects, as a sandwich standard error needs it.
        """
        products = x[:, :, subjects] * values[:, None, subjects]
        if self.on_grid:
            return np.tensordot(self.psi[:, :size], products, (0, 0))
        return np.einsum("sln,sjn->ljn", self.psi[:, :size, subjects], products)

    def gram(self, x: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
        """Each cluster's Gram matrix (K, L·A, L·A) of the regressors ψ_l x_j.

        It is X′WX, where W repeats the cluster's `weights` (K, n) in each of a subject's rows. The
        regressor ψ_l x_j has the place l · A + j.
        """
        width = size * x.shape[1]
        gram = np.zeros((len(weights), width, width))
        slots, subjects = np.nonzero(self.observed)
        # In pieces of rows, so that memory stays small.
        for piece in np.array_split(np.arange(len(slots)), 1 + len(slots) * width // PIECE):
            slot, subject = slots[piece], subjects[piece]
            psi = self.psi[slot, :size] if self.on_grid else self.psi[slot, :size, subject]
            regressors = np.einsum("rl,rj->rlj", psi, x[slot, :, subject], order="C")
            regressors = regressors.reshape(-1, width)
            for matrix, weight in zip(gram, weights[:, subject], strict=True):
                present = np.flatnonzero(weight > NEGLIGIBLE)
                # X′WX is (√W X)′(√W X), a symmetric product, which takes half the work.
                weighted = regressors[present]
                weighted *= np.sqrt(weight[present, None])
                matrix += weighted.T @ weighted
        return gram
