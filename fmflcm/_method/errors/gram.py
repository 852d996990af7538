"""Two ways to Σ_i weight_i Z_i′ V₀⁻¹ Z_i, (L·A, L·A), over some `subjects`.

The regressors Z are the products of the first `size` basis functions with `x` (S, A, n), and
`weights` has the shape (n,). This sum is most of the cost of a large fit with correlated errors.
"""

from functools import lru_cache

import numpy as np

from fmflcm._method.basis import SplineBasis
from fmflcm._method.design import Design
from fmflcm._method.errors import kalman

# The most numbers in a temporary array, and the fewest columns that are worth a matrix product of
# their own. Both were found by timing, and do not change the estimate.
_PIECE, _NARROWEST = 2**19, 24


def moments_are_cheaper(n_slots: int, n_complete: int, size: int) -> bool:
    """Whether `by_moments` beats `by_filter` for the complete records."""
    return n_slots <= min(n_complete * size, 12 + size**2 // 2)


def by_moments(
    design: Design,
    precision: np.ndarray,
    x: np.ndarray,
    weights: np.ndarray,
    subjects: np.ndarray,
    size: int,
) -> np.ndarray:
    """For complete records. One `precision` (S, S) serves all, so it can be applied after summing
    the products of x at each pair of times over the subjects."""
    (n_slots, n_columns, _), psi = x.shape, design.psi[:, :size].T
    flat, per_piece = x.reshape(n_slots * n_columns, -1), max(_PIECE // (n_slots * n_columns), 512)
    moments = np.zeros((len(flat), len(flat)))
    for first in range(0, len(subjects), per_piece):
        piece = subjects[first : first + per_piece]
        rows = flat.take(piece, axis=1)
        rows *= np.sqrt(weights[piece])
        moments += rows @ rows.T
    moments = moments.reshape(n_slots, n_columns, -1)
    moments *= precision.repeat(n_columns, axis=1)[:, None]
    half = (psi @ moments.reshape(n_slots, -1)).reshape(size * n_columns, -1)
    return (psi @ half.T.reshape(n_slots, -1)).reshape(size * n_columns, -1)


def by_filter(
    design: Design,
    table: np.ndarray,
    x: np.ndarray,
    weights: np.ndarray,
    subjects: np.ndarray,
    size: int,
) -> np.ndarray:
    """For any records, as the cross-products of the whitened regressors W Z.

    The splines are first rotated, so that they leave zero one after another. The filter looks only
    back in time, so a whitened regressor is zero too until its function has begun. Leaving out
    those zeros halves the work.
    """
    n_slots, n_columns, _ = x.shape
    rotation, width = _staggering(design.basis, size), size * n_columns
    stride, per_piece = -(-_NARROWEST // n_columns), max(1, _PIECE // (width * n_slots))
    gram, rows = (
        np.zeros((width, width)),
        np.empty((min(per_piece, len(subjects)) * n_slots, width)),
    )
    for first in range(0, len(subjects), per_piece):
        piece = subjects[first : first + per_piece]
        if design.on_grid:
            functions = np.tile(design.psi[:, :size] @ rotation, (len(piece), 1, 1))
        else:
            functions = design.psi.transpose(2, 0, 1)[piece, :, :size] @ rotation
        weighted = x.transpose(2, 0, 1)[piece] * np.sqrt(weights[piece, None, None])
        begun = 2 + np.searchsorted(design.basis.knots, design.times.T[piece], side="right")
        # Some zeros are kept, so that no product is too small to be efficient.
        begun = np.minimum(begun + (size - begun) % stride, size)
        laid_out = map(np.ascontiguousarray, (weighted, functions, begun))
        ends = kalman.whiten_regressors(table, design.records, piece, *laid_out, rows)
        for count in range(size, 0, -stride):
            white = rows[ends[count - 1] : ends[count], : count * n_columns]
            gram[: white.shape[1], : white.shape[1]] += white.T @ white
    half = (rotation @ gram.reshape(size, -1)).reshape(width, width)
    return (rotation @ half.T.reshape(size, -1)).reshape(width, width)


@lru_cache(16)
def _staggering(basis: SplineBasis, size: int) -> np.ndarray:
    """A rotation of the first `size` functions, of which only 2 + g have begun in interval g.

    Up to any knot, a natural spline is fixed by its first value, its first slope, and its second
    derivatives at the knots so far. The QR decomposition makes the matrix of those triangular.
    """
    fixing = np.concatenate([basis.cubics[0, :2], basis.cubics[2:-1, 2]])
    return np.linalg.qr(fixing[:, :size].T)[0]
