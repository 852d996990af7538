"""The M-step's passes over the data, compiled for the paper's own case.

When subjects share their times and the errors are independent, the loss is a separate weighted
regression at each time. Its cross-products are most of the cost of a large fit. The loops here read
the columns in use where they lie, which spares NumPy's copies, and they change no result beyond
rounding. With times of their own, the same loops run over each interval between the knots. Errors
that are correlated are left to their own model.

`m_step.py` calls `quadratic` before it solves for the curves, and `residuals` and `project` after.
Start reading at `quadratic`. The rest is for speed, and `weighted_loss` in `plain.py` does the same
job in four lines. The shapes are those of `design.py`.
"""

import numpy as np

from fmflcm.descent import kernel
from fmflcm.design import Design
from fmflcm.errors import Errors, Independent
from fmflcm.loss import Quadratic, from_gram

# 1. What the M-step calls


def quadratic(errors: Errors, columns: np.ndarray, weights: np.ndarray, size: int) -> Quadratic:
    """The loss on `columns` and the first `size` basis functions, for `weights` (K, n).

    It is ½ Σ_k Σ_i (w_ik / σ_k²) RSS_ik: minus the paper's Q function (8), but for a constant.

    `weights` are w, the posterior times the subject's own weight, and RSS_ik is the sum of subject
    i's squared residuals in cluster k. So every subject takes part in every cluster's regression.
    """
    design = errors.design
    if not isinstance(errors, Independent):
        return errors.quadratic(columns, weights, size)
    precision = np.ascontiguousarray(weights / errors.parameters)
    total = precision @ np.einsum("sn,sn->n", design.y, design.y)
    if not design.on_grid:
        return from_gram(*_by_interval(design, columns, precision, size), total)
    # On a grid, X′WX and X′Wy at each time are all that the solver needs.
    cross, rhs = cross_products(read_only(design.x), columns, read_only(design.y), precision)
    return Quadratic(cross[:, :, :, None], rhs, total, design.psi[:, :size])


def _by_interval(
    design: Design, columns: np.ndarray, weights: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Σ w ψ_l x_a ψ_m x_b as (K, L·A, L·A), and Σ w ψ_l x_a y as (K, L, A), over all rows.

    Between two knots each ψ_l is a cubic in the distance u from the knot, so ψ_l ψ_m is a
    polynomial of degree six. The seven moments Σ w u^d x_a x_b of an interval's rows therefore give
    its sums for all L² pairs of functions. This is exact: no time is rounded.
    """
    n_clusters, n_columns, cubics = len(weights), len(columns), design.basis.cubics[:, :, :size]
    moments = np.zeros((n_clusters, len(cubics), 7, n_columns, n_columns))
    with_response = np.zeros((n_clusters, len(cubics), 7, n_columns))
    for g, (slot, subject, powers) in enumerate(design.intervals):
        if len(slot):
            first = slot * design.x[0].size + subject  # Each row's place in the flattened design.
            # The interval stands for one time, and each cluster's power of u for one cluster.
            x = design.x.take(first + columns[:, None] * design.x.shape[2])
            y = read_only(design.y[None, slot, subject])
            weighted = (weights.take(subject, axis=1)[:, None] * powers).reshape(-1, len(slot))
            sums = cross_products(read_only(x[None]), np.arange(n_columns), y, weighted)
            moments[:, g] = sums[0].reshape(n_clusters, 7, n_columns, n_columns)
            with_response[:, g] = sums[1].reshape(n_clusters, 7, n_columns)

    # The polynomial ψ_l ψ_m on each interval: the powers of u add when two terms are multiplied.
    products = np.zeros((len(cubics), 7, size, size))
    for d in range(4):
        products[:, d : d + 4] += cubics[:, d, None, :, None] * cubics[:, :, None]
    # Each moment times its coefficient in ψ_l ψ_m, added over the intervals and the powers.
    gram = np.tensordot(moments, products, ((1, 2), (0, 1))).transpose(0, 3, 1, 4, 2)
    rhs = np.tensordot(with_response[:, :, :4], cubics, ((1, 2), (0, 1))).mT
    return gram.reshape(n_clusters, size * n_columns, -1), rhs


def residuals(design: Design, columns: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """The response less each cluster's mean, (S, K, n), for `coef` (K, A, L).

    This is `Design.residuals`, compiled for a grid.
    """
    if not design.on_grid:
        return design.residuals(columns, coef)
    curves = coef @ design.psi[:, : coef.shape[2]].T
    return subtract_means(read_only(design.x), columns, read_only(design.y), curves)


def project(design: Design, score: np.ndarray, size: int) -> np.ndarray:
    """Σ x_j ψ_l · score over all rows, for every column: (K, L, 1 + p), for `score` (S, K, n)."""
    if not design.on_grid:
        return design.project(design.x, score, size)
    # One product for all clusters reads the covariates once, and they are too many for the cache.
    return design.psi[:, :size].T @ (score @ design.x.mT).swapaxes(0, 1)


# 2. The compiled loops


def read_only(array: np.ndarray) -> np.ndarray:
    """Workers get large arrays read-only. Marking all so lets one compiled version serve both."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


@kernel
def cross_products(
    x: np.ndarray, columns: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Σ_i w_ki x_sai x_sbi as (K, A, S, A), and Σ_i w_ki x_sai y_si as (K, S, A).

    `x` is the whole design (S, 1 + p, n), of which a and b run over the A `columns`. The matrix is
    symmetric, so only its lower triangle is computed, in tiles of four rows by four.
    """
    n_clusters, n_times, n_columns = len(weights), len(x), len(columns)
    cross = np.empty((n_clusters, n_columns, n_times, n_columns))
    rhs = np.empty((n_clusters, n_times, n_columns))
    for s in range(n_times):
        # The response goes last, and also fills the rows up to a multiple of four.
        rows = [x[s, j] for j in columns]
        for _ in range(4 - n_columns % 4):
            rows.append(y[s])
        for k in range(n_clusters):
            for first in range(0, len(rows), 4):
                for second in range(0, first + 1, 4):
                    sums = _tile(rows, first, second, weights[k])
                    # Keep the covariates' products, and those with the first copy of the response.
                    for place in range(16):
                        a, b = first + place // 4, second + place % 4
                        if b <= a < n_columns:
                            cross[k, a, s, b] = cross[k, b, s, a] = sums[place]
                        elif b < a == n_columns:
                            rhs[k, s, b] = sums[place]
    return cross, rhs


@kernel
def _tile(rows: list[np.ndarray], first: int, second: int, w: np.ndarray) -> tuple[float, ...]:
    """The weighted inner products of four rows from `first` with four from `second`.

    Sixteen named sums stay in the processor's registers, and each number read serves four of them.
    """
    a0, a1, a2, a3 = rows[first], rows[first + 1], rows[first + 2], rows[first + 3]
    b0, b1, b2, b3 = rows[second], rows[second + 1], rows[second + 2], rows[second + 3]
    s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = 0.0
    s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = 0.0
    for i in range(len(w)):
        c0, c1, c2, c3 = w[i] * b0[i], w[i] * b1[i], w[i] * b2[i], w[i] * b3[i]
        s00, s01, s02, s03 = s00 + a0[i] * c0, s01 + a0[i] * c1, s02 + a0[i] * c2, s03 + a0[i] * c3
        s10, s11, s12, s13 = s10 + a1[i] * c0, s11 + a1[i] * c1, s12 + a1[i] * c2, s13 + a1[i] * c3
        s20, s21, s22, s23 = s20 + a2[i] * c0, s21 + a2[i] * c1, s22 + a2[i] * c2, s23 + a2[i] * c3
        s30, s31, s32, s33 = s30 + a3[i] * c0, s31 + a3[i] * c1, s32 + a3[i] * c2, s33 + a3[i] * c3
    return s00, s01, s02, s03, s10, s11, s12, s13, s20, s21, s22, s23, s30, s31, s32, s33


@kernel
def subtract_means(
    x: np.ndarray, columns: np.ndarray, y: np.ndarray, curves: np.ndarray
) -> np.ndarray:
    """y_si − Σ_a x_sai β_kas as (S, K, n), for the `curves` β (K, A, S)."""
    n_times, n_subjects = y.shape
    out = np.empty((n_times, len(curves), n_subjects))
    for s in range(n_times):
        for k in range(len(curves)):
            residual = out[s, k]
            for i in range(n_subjects):
                residual[i] = y[s, i]
            for a, j in enumerate(columns):
                covariate, slope = x[s, j], curves[k, a, s]
                for i in range(n_subjects):
                    residual[i] -= slope * covariate[i]
    return out
