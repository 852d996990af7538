"""Two ways to Σ_i weight_i Z_i′ V₀⁻¹ Z_i, (L·A, L·A), over some `subjects`.

The regressors Z are the products of the first `size` basis functions with `x` (S, A, n), and
`weights` has the shape (n,). This sum is most of the cost of a large fit with correlated errors.
"""

from functools import lru_cache
from typing import Any

import numba
import numpy as np

from fmflcm.basis import SplineBasis
from fmflcm.design import Design
from fmflcm.extensions.correlated import kalman
from fmflcm.extensions.correlated.visit_patterns import Records
from fmflcm.extensions.extended_design import extended

# Unsigned indices spare Numba its check for negative ones, which lets a loop vectorise.
uintp: Any = numba.uintp
# The most numbers in a temporary array, and the fewest columns that are worth a matrix product of
# their own. Both were found by timing, and do not change the estimate.
_PIECE, _NARROWEST = 2**18, 24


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
    by_slot = moments.reshape(n_slots, n_columns, -1)
    by_slot *= precision.repeat(n_columns, axis=1)[:, None]
    half = (psi @ by_slot.reshape(n_slots, -1)).reshape(size * n_columns, -1)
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
    (rotation, *splines), width = _staggered(design.basis, size), size * n_columns
    stride, per_piece = -(-_NARROWEST // n_columns), max(1, _PIECE // (width * n_slots))
    gram, rows = (
        np.zeros((width, width)),
        np.empty((min(per_piece, len(subjects)) * n_slots, width)),
    )
    data = (table, extended(design).records, np.ascontiguousarray(x), np.sqrt(weights), *splines)
    for first in range(0, len(subjects), per_piece):
        ends = _whiten_regressors(*data, subjects[first : first + per_piece], stride, rows)
        for count in range(size, 0, -stride):
            white = rows[ends[count - 1] : ends[count], : count * n_columns]
            gram[: white.shape[1], : white.shape[1]] += white.T @ white
    half = (rotation @ gram.reshape(size, -1)).reshape(width, width)
    return (rotation @ half.T.reshape(size, -1)).reshape(width, width)


@lru_cache(16)
def _staggered(basis: SplineBasis, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A rotation of the first `size` functions, of which only 2 + g have begun in interval g, with
    their cubics and their knots on the unit period.

    Up to any knot, a natural spline is fixed by its first value, its first slope, and its second
    derivatives at the knots so far. The QR decomposition makes the matrix of those triangular.
    """
    cubics = basis.cubics[:, :, :size]
    rotation = np.linalg.qr(np.concatenate([cubics[0, :2], cubics[2:-1, 2]]).T)[0]
    return rotation, cubics @ rotation, basis.unit(basis.knots)


@kalman.fast
def _whiten_regressors(
    table: np.ndarray,
    records: Records,
    x: np.ndarray,
    roots: np.ndarray,
    cubics: np.ndarray,
    knots: np.ndarray,
    subjects: np.ndarray,
    stride: int,
    out: np.ndarray,
) -> np.ndarray:
    """Write W Z, times the `roots` of the weights, into a line of `out` for each row.

    A line holds only the f functions that have begun, where f is rounded up by less than `stride`.
    The lines with one f go together, and end at place f of the array that is returned.
    """
    size, n_columns = cubics.shape[2], x.shape[1]
    patterns, starts, slots, times = records.pattern, records.starts, records.slots, records.times
    begun = [size - max(size - 2 - g, 0) // stride * stride for g in range(len(cubics))]
    places = np.zeros(size + 2, np.int64)
    for i in subjects:
        g = 0
        for r in range(starts[patterns[i]], starts[patterns[i] + 1]):
            g = _interval(knots, times[r], g)
            places[begun[g] + 1] += 1
    for f in range(size):
        places[f + 1] += places[f]

    state, covariates = np.empty((5, size * n_columns)), np.empty(n_columns)
    for i in subjects:
        state[:], g = 0, 0
        for r in range(starts[patterns[i]], starts[patterns[i] + 1]):
            g = _interval(knots, times[r], g)
            u, row = times[r] - knots[max(g - 1, 0)], out[places[begun[g]], : begun[g] * n_columns]
            places[begun[g]] += 1
            for j in range(n_columns):
                covariates[j] = roots[i] * x[slots[r], j, i]
            for f in range(begun[g]):
                value = cubics[g, 0, f] + u * (
                    cubics[g, 1, f] + u * (cubics[g, 2, f] + u * cubics[g, 3, f])
                )
                for j in range(uintp(n_columns)):
                    row[uintp(f * n_columns) + j] = value * covariates[j]
            kalman.filter_row(table, r, row, state, np.bool_(False))
    return places


@kalman.fast
def _interval(knots: np.ndarray, time: float, earliest: int) -> int:
    """The interval of a `time`, as `SplineBasis.locate` numbers it."""
    while earliest < len(knots) and knots[earliest] <= time:
        earliest += 1
    return earliest
