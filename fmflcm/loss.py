"""The M-step's loss as weighted cross-products: all that the solver sees of the data.

Weighted least squares depends on the rows only through X′WX, X′Wy and y′Wy, which here are `cross`,
`rhs` and `total`. `concurrent.py` forms them from the data. After that, the cost of a sweep of the
descent does not depend on the number of subjects. `Quadratic` is the `Loss` of `plain.py`, in a
layout that skips the products that are known to be zero.
"""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Quadratic:
    """Σ_m ½ (total_m − 2 v_m·rhs_m + v_m′ cross_m v_m), a sum over M regressions.

    Each cluster has its own. `v_m` (U, A) holds each of A curves at U nodes, and
    `nodes` (U, L) takes basis coefficients there. `cross[m, j, u, w, l]` couples curve j at node
    u with curve l at node w. With independent errors on a grid the nodes are the times, no two
    times are coupled, and the axis w has length 1. Otherwise the nodes are the coefficients.
    """

    cross: np.ndarray
    rhs: np.ndarray
    total: np.ndarray
    nodes: np.ndarray

    @property
    def concurrent(self) -> bool:
        """Whether the nodes are times, of which no two are coupled."""
        return self.cross.shape[3] == 1

    def diagonal_blocks(self) -> np.ndarray:
        """Each curve's own curvature in the basis: (M, A, L, L)."""
        blocks = np.einsum("mjuwj->mjuw", self.cross)
        return self.nodes.T @ (blocks * self.nodes) if self.concurrent else blocks

    def matrix(self, m: int) -> np.ndarray:
        """One regression's whole curvature in the basis: (A, L, A, L)."""
        cross = self.cross[m]
        if not self.concurrent:
            return cross.swapaxes(2, 3)
        # Sum over the times: the cross-product at each, times ψ ψ′ there.
        outer = self.nodes[:, :, None] * self.nodes[:, None]
        return np.tensordot(cross[:, :, 0], outer, (1, 0)).swapaxes(1, 2)

    def __getitem__(self, regressions: slice) -> "Quadratic":
        """The loss of some of the regressions."""
        return Quadratic(
            self.cross[regressions], self.rhs[regressions], self.total[regressions], self.nodes
        )

    def pooled(self, intercept: bool) -> "Quadratic":
        """One regression in which the clusters share their curves, but for an intercept each.

        This is the null model. A shared curve appears in every cluster's loss, so its
        cross-products are the sums of theirs.
        """
        n_regressions, n_curves = self.cross.shape[:2]
        extra = n_regressions - 1 if intercept else 0
        width = n_curves + extra
        cross = np.zeros((1, width, *self.cross.shape[2:4], width))
        rhs = np.zeros((1, self.rhs.shape[1], width))
        for m in range(n_regressions):
            # Cluster m adds to its own intercept, and to the shared curves that follow them all.
            place = np.arange(n_curves) + extra
            place[: int(intercept)] = m
            cross[0][place[:, None], :, :, place] += self.cross[m].transpose(0, 3, 1, 2)
            rhs[0][:, place] += self.rhs[m]
        return replace(self, cross=cross, rhs=rhs, total=self.total.sum(keepdims=True))


def from_gram(gram: np.ndarray, rhs: np.ndarray, total: np.ndarray) -> Quadratic:
    """The loss with the Gram matrices (K, L · A, L · A) and the right side (K, L, A).

    Matrices (K, K, L · A, L · A) that tie the clusters together make one regression.
    """
    if gram.ndim == 4:
        # The clusters' bases are joined into one of K · L functions.
        gram, rhs, total = gram.swapaxes(1, 2), np.vstack(list(rhs))[None], total.sum(keepdims=True)
    n_regressions, size, n_curves = rhs.shape
    cross = gram.reshape(n_regressions, size, n_curves, size, n_curves).swapaxes(1, 2)
    return Quadratic(np.ascontiguousarray(cross), np.ascontiguousarray(rhs), total, np.eye(size))
