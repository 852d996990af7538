"""Least squares with cluster-robust intervals that hold in small samples.

The variance is Bell and McCaffrey's bias-reduced sandwich, known as CR2, and the intervals use
their Satterthwaite degrees of freedom. To keep "cluster" for the mixture, the independent groups of
rows are called units here. Weights say how much a row counts, and nothing of its variance, as in
the default of R's clubSandwich.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

#: A direction with less than this share of the variance is rounding error.
NEGLIGIBLE = 1e-9
# If one unit alone determines over this share of an estimate's variance, no residual can show it.
_UNSEEN_SHARE = 0.05
# The most numbers in an array of one batch. It bounds the memory, and does not change the estimate.
_BATCH = 2**21
# The entries of S off its diagonal take most of the time, and lower the degrees of freedom by only
# a few. They are skipped if they need this many operations, and there are this many without them.
_AFFORDABLE, _MANY_DF = 1e9, 100


class Coefficients(NamedTuple):
    """`estimate` and `error` (c, m) for c combinations and m responses, with `df` (c,).

    An estimate that collinearity hides is NaN, as is the error of one that rests on one unit.
    """

    estimate: np.ndarray
    error: np.ndarray
    df: np.ndarray


class _Piece(NamedTuple):
    """F, e, c and a in a batch of units, each (units, rows, ·), and their `own` S_gg (units, c)."""

    factor: np.ndarray
    residuals: np.ndarray
    contrasts: np.ndarray
    adjusted: np.ndarray
    own: np.ndarray


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis (N, r) of `columns` (N, k)."""
    return columns @ _whitener(columns.T @ columns)


def regress(
    y: np.ndarray,
    regressors: Callable[[np.ndarray], np.ndarray],
    combinations: np.ndarray,
    unit: np.ndarray,
    weights: np.ndarray,
) -> Coefficients:
    """Some `combinations` (c, q) of the coefficients of `y` (N, m), by weighted least squares.

    `unit` (N,) numbers each row's unit. X is never held whole: `regressors(rows)` gives its
    (rows, q) values for some whole units. Its columns must be of a like size.

    An estimate is c′y, where c = WX(X′WX)⁻¹ times a combination. With the hat matrix H, errors that
    are independent with variance 1 leave residuals e of covariance Ω = (I − H)(I − H)′. With the
    adjusted a_g = Ω_gg^(−1/2) c_g of unit g, the estimate's variance is Σ_g (a_g′e_g)². The degrees
    of freedom are tr(S)² / tr(S²), where S_gh = a_g′ Ω_gh a_h.
    """
    batches = list(_units_of_equal_size(unit, *combinations.shape))
    is_weighted = np.ptp(weights) > 0
    weights = (weights / weights.mean())[:, None]
    gram, gram_twice = np.zeros((2, combinations.shape[1], combinations.shape[1]))
    moments = np.zeros((len(gram), y.shape[1]))
    for rows in map(np.ravel, batches):
        x = regressors(rows)
        weighted = x * weights[rows]
        gram, moments = gram + weighted.T @ x, moments + weighted.T @ y[rows]
        gram_twice += weighted.T @ weighted if is_weighted else 0

    # With U = X `white`, U′WU is the identity, and H = U U′W.
    white = _whitener(gram)
    coef, wanted = white.T @ moments, combinations @ white
    hidden = combinations - wanted @ white.T @ gram
    identified = (hidden**2).sum(axis=1) < 1e-6 * (combinations**2).sum(axis=1)
    # Ω = I − F J F′. Without weights F = U and J = I, and with them F = (U, WU).
    middle = identity = np.eye(len(coef))
    if is_weighted:
        middle = np.block([[-white.T @ gram_twice @ white, identity], [identity, 0 * identity]])

    def pieces(wanted: np.ndarray) -> Iterator[_Piece]:
        for rows in batches:
            u = regressors(rows.ravel()) @ white
            contrasts = (u @ wanted.T).reshape(*rows.shape, -1) * weights[rows]
            residuals, u = y[rows] - (u @ coef).reshape(y[rows].shape), u.reshape(*rows.shape, -1)
            factor = np.concatenate([u, u * weights[rows]], axis=2) if is_weighted else u
            yield _Piece(factor, residuals, contrasts, *_adjust(factor, middle, contrasts))

    variance = np.zeros((len(wanted), y.shape[1]))
    truth, trace, square_trace = np.zeros((3, len(wanted)))
    for piece in pieces(wanted):
        variance += ((piece.adjusted.mT @ piece.residuals) ** 2).sum(axis=0)
        truth += (piece.contrasts**2).sum(axis=(0, 1))
        trace += piece.own.sum(axis=0)
        square_trace += (piece.own**2).sum(axis=0)
    is_small = (unit.max() + 1) * len(wanted) * len(coef) ** 2 < _AFFORDABLE
    if (exact := identified & (is_small | (trace**2 < _MANY_DF * square_trace))).any():
        square_trace[exact] += _off_diagonal(pieces(wanted[exact]), middle, exact.sum())

    # With independent errors of variance 1, tr(S) is the sandwich's mean, and c′c is the truth.
    seen = identified & (trace > (1 - _UNSEEN_SHARE) * truth)
    return Coefficients(
        np.where(identified[:, None], wanted @ coef, np.nan),
        np.where(seen[:, None], np.sqrt(variance), np.nan),
        trace**2 / np.where(seen, square_trace, np.nan),
    )


def _off_diagonal(pieces: Iterator[_Piece], middle: np.ndarray, n_wanted: int) -> np.ndarray:
    """The sum of S_gh² over g ≠ h. There S is −B J B′, where row g of B is F_g′a_g, so the sum is
    tr((J B′B)²) less the squares of that matrix's diagonal, a_g′a_g − S_gg."""
    cross, diagonal = np.zeros((n_wanted, *middle.shape)), np.zeros(n_wanted)
    for piece in pieces:
        diagonal += (((piece.adjusted**2).sum(axis=1) - piece.own) ** 2).sum(axis=0)
        for total, b in zip(cross, (piece.adjusted.mT @ piece.factor).swapaxes(0, 1), strict=True):
            total += b.T @ b
    return np.array([np.vdot(turned, turned.T) for turned in map(middle.dot, cross)]) - diagonal


def _whitener(gram: np.ndarray) -> np.ndarray:
    """The matrix T (k, r) for which T′ `gram` T is the identity, and r is the rank."""
    variances, directions = np.linalg.eigh(gram)
    real = variances > NEGLIGIBLE * max(variances.max(initial=0), 1)
    return directions[:, real] / np.sqrt(variances[real])


def _adjust(
    factor: np.ndarray, middle: np.ndarray, contrasts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's a = Ω^(−1/2) c (units, rows, c) and a′Ωa (units, c), for Ω = I − F J F′.

    F is `factor` (units, rows, r), and J is `middle`. A direction of leverage 1 has no residual,
    and is left out.
    """
    if factor.shape[1] <= factor.shape[2]:
        leverage, directions = np.linalg.eigh(np.tensordot(factor, middle, 1) @ factor.mT)
    else:  # The same directions, without a matrix of all the pairs of a large unit's rows.
        span, inside = np.linalg.qr(factor)
        leverage, turn = np.linalg.eigh(inside @ middle @ inside.mT)
        directions = span @ turn
    inflation = np.where(leverage < 1 - 1e-7, 1 - leverage, np.inf)[..., None] ** -0.5
    along = directions.mT @ contrasts
    own = (contrasts**2).sum(axis=1) - (along**2 * (inflation == 0)).sum(axis=1)
    return contrasts + directions @ ((inflation - 1) * along), own


def _units_of_equal_size(unit: np.ndarray, n_wanted: int, width: int) -> Iterator[np.ndarray]:
    """Batches (units, rows) of row numbers, so that NumPy can treat many units in one call."""
    order, sizes = np.argsort(unit, kind="stable"), np.bincount(unit)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        per_unit = size * (width + n_wanted) + width * n_wanted
        yield from np.array_split(rows, min(len(rows), 1 + len(rows) * per_unit // _BATCH))
