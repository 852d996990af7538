"""Minimising a `Quadratic` plus a `Penalty`, at one λ or along a path.

`m_step.py` makes a `Solver` for each loss, lets it walk to a λ, and calls `solve`. This file
changes the variables, and `descent.py` iterates. A curve is written in three ways:

* b, its coefficients in the spline basis, is what the rest of the module uses.
* α = D b has the curve's norm ‖β‖_r as its length. See Luo et al. (2025), equations (14) and (15).
* z is α rotated to the eigenvectors of its block's curvature H. A rotation keeps lengths, so the
  penalty is unchanged, but H becomes diagonal, and the block update needs no matrix.

There are M regressions, A curves and L basis functions. Start reading at `Solver.solve` and
`Solver.tune`, and leave the algebra of `Solver.__init__` until last.
"""

import sys
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numba.core import event

from fmflcm import concurrent, descent
from fmflcm._resources import on_one_thread, quiet
from fmflcm.loss import Quadratic
from fmflcm.penalty import Penalty

# Keeps directions that the data leave open, such as a time with no rows, at zero. It is too
# small to move any other direction.
_JITTER = 1e-11
# A solution that is only compared with others on the path may be this rough, relative to λ. It
# is for speed. It can tip a near tie between two λ, but the one chosen is then solved in full.
_PATH_TOLERANCE = 1e-2
# For walks that end at a given λ or number of covariates, and so compare nothing.
_NO_CRITERION = descent.Criterion(total=1.0, n_observations=0.0, per_df=0.0, per_block=0.0)


@dataclass(frozen=True)
class Solution:
    """Basis coefficients (M, A, L), with the penalty's value and the degrees of freedom.

    `n_groups` counts the blocks that were selected, which leaves out intercepts and kept
    covariates.
    """

    coef: np.ndarray
    lam: float
    penalty: float
    df: float
    n_groups: int
    converged: bool


class Solver:
    """Block descent in the paper's α = D b, with each block rotated to its eigenvectors.

    The curves come in order: `n_intercepts` intercepts, then kept covariates up to
    `n_unpenalised`, then those that may be selected out. `factor` is the diagonal of D.
    """

    def __init__(
        self,
        loss: Quadratic,
        penalty: Penalty,
        factor: np.ndarray,
        n_intercepts: int,
        n_unpenalised: int,
    ) -> None:
        self._loss, self._penalty, self._factor = loss, penalty, factor
        # The book's H for each block, as the loss's curvature in α: (A, M, L, L).
        blocks = loss.diagonal_blocks().swapaxes(0, 1) / np.outer(factor, factor)
        # An intercept pays for roughness alone, which is not a multiple of ‖α‖². So that matrix and
        # the loss's are diagonalised together, as a generalised eigenproblem.
        roughness = np.diag(1 - factor**-2.0 + _JITTER)
        root = np.linalg.cholesky(blocks[:n_intercepts] + roughness)
        inverse = np.linalg.inv(root)
        blocks[:n_intercepts] = inverse @ blocks[:n_intercepts] @ inverse.mT
        # In the eigenvectors' coordinates z the loss is diagonal within each block.
        curvature, vectors = np.linalg.eigh(blocks)
        curvature = np.maximum(curvature, _JITTER)
        # For an intercept, the two diagonalised matrices add up to the identity.
        ridge = np.ones_like(curvature)
        ridge[:n_intercepts] = np.maximum(1 - curvature[:n_intercepts], 0)
        # As row vectors, α = z @ to_alpha and z = α @ from_alpha.
        self._to_alpha, self._from_alpha = vectors.mT.copy(), vectors
        self._to_alpha[:n_intercepts] = vectors[:n_intercepts].mT @ inverse
        self._from_alpha[:n_intercepts] = root @ vectors[:n_intercepts]

        # From z through α and b to the curve's values at the loss's nodes: (A, M, L, U).
        self._maps = np.ascontiguousarray(self._to_alpha @ (loss.nodes / factor).T)
        self._n_unpenalised = n_unpenalised
        self._problem = descent.Problem(
            cross=loss.cross.reshape(*loss.cross.shape[:3], -1),
            rhs=loss.rhs.ravel(),
            maps=self._maps,
            curvature=np.ascontiguousarray(curvature),
            ridge=np.ascontiguousarray(ridge),
            n_unpenalised=n_unpenalised,
            rho=float(penalty.rho),
            gamma=float(penalty.gamma),
        )
        # All the curves start at zero, where the negative gradient is the right side.
        self._state = np.concatenate([np.zeros(curvature.size + loss.rhs.size), loss.rhs.ravel()])

    def warm_start(self, coef: np.ndarray) -> None:
        """Move to the basis coefficients `coef` (M, A, L), and compute the gradient there."""
        loss = self._loss
        z = (coef * self._factor).swapaxes(0, 1)[:, :, None] @ self._from_alpha
        values = coef @ loss.nodes.T
        # `curved` is the cross-products times the values, in either layout of `Quadratic`.
        if loss.concurrent:
            curved = np.einsum("mju,mjul->mul", values, loss.cross[:, :, :, 0])
        else:
            flat = loss.cross.reshape(len(coef), values[0].size, -1)
            curved = values.reshape(len(coef), 1, -1) @ flat
        gradient = loss.rhs.ravel() - curved.ravel()
        self._state = np.concatenate([z.ravel(), values.mT.ravel(), gradient])

    def tune(self, count: float, per_df: float, per_group: float) -> float:
        """Walk the path, stop at the λ of least BIC, and return that λ.

        BIC is count · log RSS + per_df · df + per_group · (groups selected), which is that of a
        regression on `count` observations whose error variance is unknown.
        """
        criterion = descent.Criterion(float(self._loss.total.sum()), count, per_df, per_group)
        return self._walk(self._path(), criterion, 0)

    def walk_until(self, n_groups: int) -> float:
        """Walk the path in long strides until `n_groups` covariates are in the model.

        This serves the short runs, which need only rough curves, so its tolerance is loose too.
        """
        enough = max(1, min(n_groups, len(self._maps) - self._n_unpenalised))
        return self._walk(self._path(stride=2), _NO_CRITERION, enough, 10 * _PATH_TOLERANCE)

    def walk_to(self, lam: float) -> float:
        """Walk the path down to `lam`.

        SCAD is not convex, so the solution at one λ depends on where the descent begins. Coming
        from above reaches the solution that tuning would.
        """
        path = self._path()
        path = np.r_[path[path > lam * (1 + 1e-9)], lam]
        # The model can never hold this many groups, so the walk goes on to the end.
        return self._walk(path, _NO_CRITERION, len(self._maps) + 1)

    def solve(self, lam: float, tol: float) -> Solution:
        """Descend from the current point at `lam`, until no block moves by `tol`.

        The solution is taken back from z to α, and from α to the basis coefficients b = D⁻¹α.
        """
        converged = descent.descend(self._problem, self._state, lam, tol)
        _, penalty, df, n_groups = descent.measure(self._problem, self._state, lam)
        n_curves, n_regressions, size, _ = self._maps.shape
        z = self._state[: n_curves * n_regressions * size].reshape(n_curves, n_regressions, 1, size)
        coef = (z @ self._to_alpha)[:, :, 0].swapaxes(0, 1) / self._factor
        return Solution(coef, lam, penalty, df, n_groups, converged)

    def _path(self, stride: int = 1) -> np.ndarray:
        """The values of λ, from the one at which the steepest selectable block would enter."""
        # At zero the negative gradient is the right side, which `_maps` takes to each block's z.
        gradient = self._maps @ self._loss.rhs.transpose(2, 0, 1)[..., None]
        norms = np.sqrt((gradient[self._n_unpenalised :] ** 2).sum(axis=(1, 2, 3)))
        return self._penalty.path(norms.max() if len(norms) else 1.0, stride)

    def _walk(
        self,
        path: np.ndarray,
        criterion: descent.Criterion,
        enough: int,
        rough: float = _PATH_TOLERANCE,
    ) -> float:
        """Move to the λ that `descent.walk` chooses, and return it.

        `rough` is each descent's tolerance, as a share of the threshold ρλ for entering.
        """
        tolerances = rough * max(self._penalty.rho, 0.01) * path
        return float(
            path[descent.walk(self._problem, self._state, path, tolerances, criterion, enough)]
        )


def solve_ridge(loss: Quadratic, ridge: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Minimise the loss plus Σ ridge · b² directly, over the curves in `support` (M, A).

    `ridge` has shape (A, L), and the coefficients (M, A, L). Each regression solves its normal
    equations, (H + 2 diag(ridge)) b = g, by a Cholesky factor.
    """
    from scipy.linalg import cho_factor, cho_solve  # It is slow to import, and most fits need none.

    coef = np.zeros((len(support), *ridge.shape))
    for m, used in enumerate(support):
        if used.any():
            rhs = (loss.rhs[m].T @ loss.nodes)[used]
            matrix = loss.matrix(m)[used][:, :, used].reshape(rhs.size, rhs.size)
            matrix[np.diag_indices(rhs.size)] += 2 * ridge[used].ravel() + _JITTER
            # SciPy may have been loaded since the fit's threads were limited.
            root = on_one_thread(partial(cho_factor, matrix, check_finite=False))
            solution = on_one_thread(cho_solve, root, rhs.ravel())
            coef[m, used] = solution.reshape(rhs.shape)
    return coef


class _Announcer(event.Listener):
    """Says once that Numba has found no cached code and is compiling."""

    said = False

    def on_start(self, _: event.Event) -> None:
        """Numba calls this for each function that it compiles."""
        if not self.said and not quiet():
            print("Compiling the solver, which takes about ten seconds, once.", file=sys.stderr)
        self.said = True

    def on_end(self, _: event.Event) -> None:
        pass


@cache
def compile_kernels() -> None:
    """Compile or load the kernels now, so that workers find them cached."""
    # The smallest problem that has the types of a real one.
    loss = Quadratic(np.ones((1, 1, 2, 1, 1)), np.ones((1, 2, 1)), np.full(1, 3.0), np.eye(2))
    solver = Solver(loss, Penalty(True, 1.0, 0.0), np.ones(2), 0, 0)
    with event.install_listener("numba:compile", _Announcer()):
        solver.solve(solver.tune(2.0, 1.0, 1.0), 1e-3)
        x, y = concurrent.read_only(np.ones((1, 1, 1))), concurrent.read_only(np.ones((1, 1)))
        concurrent.cross_products(x, np.arange(1), y, np.ones((1, 1)))
        concurrent.subtract_means(x, np.arange(1), y, np.ones((1, 1, 1)))
