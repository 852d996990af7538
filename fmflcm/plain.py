"""The estimator of Luo et al. (2025), written to be read from top to bottom.

`fmflcm.FMFLCM` fits the same model far faster, and to panels that are not
complete. This file shares no code with it, so each is a check on the other.
The book's chapters on the model, the penalties and REM derive every formula.
"The paper's (7)" is an equation's number in arXiv 2406.10499.

There are n subjects, all seen at the same S times, and p covariates, K clusters
and L = S basis functions. Start at `fit`, at the bottom, to see how the pieces
are used.

Examples
--------
>>> rng = np.random.default_rng(0)
>>> x, slopes = rng.normal(size=(40, 4, 2)), np.repeat([[1], [-1]], 20, axis=0)
>>> y = slopes * x[:, :, 0] + 0.2 * rng.normal(size=(40, 4))
>>> best = fit(Data(x, y, np.arange(4)), max_clusters=2, grid=[Penalty()])
>>> best.proportions.round(1).tolist()
[0.5, 0.5]
>>> best.curves[:, 1:].any(axis=(0, 2)).tolist()
[True, False]
"""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy.integrate import quad_vec
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import logsumexp

# The book prints this file, and its page holds 80 characters to a line.
# fmt: off

GAMMA = 3.7  # SCAD's γ, as in the paper.
# The path of λ. At its top, a standardised covariate is out.
LAMBDAS = np.logspace(0, -3, 13)
# A run is abandoned once a cluster holds a smaller share of the subjects.
MIN_SHARE = 0.05


class Data(NamedTuple):
    """A complete panel."""

    x: np.ndarray  # The covariates (n, S, p).
    y: np.ndarray  # The response (n, S).
    times: np.ndarray  # The times (S,), in rising order.


# 1. The penalties


class Penalty(NamedTuple):
    """FGS-Net if `grouped`, and otherwise FS-Net, which at ρ = 1 is FS.

    Each block of coefficients α pays ρ P(‖α‖; λ) + (1 − ρ) λ ‖α‖². A block
    is a covariate's curves in all clusters if `grouped`, and otherwise its
    curve in one cluster. These are the paper's (3) to (5).
    """

    grouped: bool = True
    rho: float = 0.95
    smoothness: float = 3e-3  # The weight r of roughness in a curve's norm.


def scad_slope(length: float, lam: float) -> float:
    """SCAD's slope P′(a; λ) for a block of length a.

    It is λ up to a = λ, then (γλ − a) / (γ − 1), and 0 from a = γλ.
    """
    return np.clip((GAMMA * lam - length) / (GAMMA - 1), 0, lam)


# 2. From curves to vectors


def spline_basis(
    times: np.ndarray, smoothness: float
) -> tuple[np.ndarray, np.ndarray]:
    """The basis in which a curve's norm ‖β‖_r is the length of its vector α.

    That is α = Db, for the curve β = b′Ψ and the Cholesky factor
    D′D = ∫ΨΨ′ + r ∫Ψ″Ψ″′. Returns Ψ(t)′D⁻¹ at the times (S, L), and the
    matrix R (L, L) for which r ∫β″² = α′Rα.
    """
    knots = (times - times[0]) / (times[-1] - times[0])
    # Each ψ_l is the natural spline that is 1 at one knot and 0 at the others.
    psi = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    size = quad_vec(lambda t: np.outer(psi(t), psi(t)), 0, 1, points=knots)[0]
    roughness = quad_vec(
        lambda t: np.outer(psi(t, 2), psi(t, 2)), 0, 1, points=knots
    )[0]
    inverse = np.linalg.inv(np.linalg.cholesky(size + smoothness * roughness).T)
    return psi(knots) @ inverse, smoothness * inverse.T @ roughness @ inverse


# 3. The M-step for the curves


class Loss(NamedTuple):
    """The weighted loss of M clusters, as ½ (total − 2 α·rhs + α′ gram α).

    M is K under FGS-Net, and otherwise 1. Both α and `rhs` have the shape
    (M, 1 + p, L), with the intercept first, and `gram` has the shape
    (M, 1 + p, L, 1 + p, L).
    """

    gram: np.ndarray
    rhs: np.ndarray
    total: float
    roughness: np.ndarray  # The matrix R of `spline_basis`.


def weighted_loss(
    h: np.ndarray, y: np.ndarray, weights: np.ndarray, roughness: np.ndarray
) -> Loss:
    """Cross-products of `h` (n, S, 1 + p, L) and `y` under `weights` (M, n)."""
    weighted = weights[:, :, None, None, None] * h
    gram = np.tensordot(weighted, h, axes=([1, 2], [0, 1]))
    rhs = np.tensordot(weighted, y, axes=([1, 2], [0, 1]))
    return Loss(gram, rhs, np.sum(weights @ y**2), roughness)


def update_block(
    hessian: np.ndarray, g: np.ndarray, kappa: float, tau: float
) -> np.ndarray:
    """The α that minimises ½ α′(H + κI)α − g′α + τ‖α‖: the paper's (14).

    H is block diagonal, with the M matrices `hessian` (M, L, L). Both g and
    α are (M, L).
    """
    if norm(g) <= tau:  # No step away from zero helps.
        return np.zeros_like(g)
    eigenvalues, vectors = np.linalg.eigh(hessian)
    # The floor guards against a singular H.
    curvature = np.maximum(eigenvalues, 1e-11) + kappa
    q = np.einsum("mab,ma->mb", vectors, g)
    # The answer's length a if τ = 0, and otherwise a bound on it.
    length = norm(q / curvature)
    if tau > 0:  # Solve Σ q² / {(d + κ) a + τ}² = 1 for a.
        length = brentq(
            lambda a: norm(q / (curvature * a + tau)) - 1, 0, 2 * length
        )
    # The ridge regression α = {H + (κ + τ / a) I}⁻¹ g.
    rotated = q * length / (curvature * length + tau)
    return np.einsum("mab,mb->ma", vectors, rotated)


def descend(
    loss: Loss, alpha: np.ndarray, lam: float, rho: float, tol: float
) -> np.ndarray:
    """Update the blocks in turn, from `alpha`, until none moves by `tol`.

    The ridge part gives κ = 2 (1 − ρ) λ, and the tangent to SCAD gives
    τ = ρ P′(‖α‖; λ).
    """
    alpha, kappa = alpha.copy(), 2 * (1 - rho) * lam
    for _ in range(1000):
        before = alpha.copy()
        for j in range(alpha.shape[1]):
            length = float(norm(alpha[:, j]))
            # With the block at zero, the residuals in g are the partial ones.
            alpha[:, j] = 0
            others = np.einsum("majb,mjb->ma", loss.gram[:, j], alpha)
            g, hessian = loss.rhs[:, j] - others, loss.gram[:, j, :, j]
            if j == 0:  # The intercept pays for its roughness alone.
                smoothed = hessian + kappa * loss.roughness
                alpha[:, j] = update_block(smoothed, g, 0, 0)
            else:
                tau = rho * scad_slope(length, lam)
                alpha[:, j] = update_block(hessian, g, kappa, tau)
        if np.abs(alpha - before).max() < tol:
            break
    return alpha


def degrees_of_freedom(
    loss: Loss, alpha: np.ndarray, lam: float, rho: float, n_rows: int
) -> float:
    """The sum over the selected blocks of Σ_l d_l / (d_l + κ + τ / ‖α‖).

    The d_l are the eigenvalues of H. We add 1 + 2 log p / log N for a
    block's having been picked.
    """
    kappa, p = 2 * (1 - rho) * lam, alpha.shape[1] - 1
    intercept = loss.gram[:, 0, :, 0]
    smoothed = intercept + kappa * loss.roughness
    df = np.einsum("maa->", np.linalg.solve(smoothed, intercept))
    for j in range(1, p + 1):
        if (length := float(norm(alpha[:, j]))) > 0:
            eigenvalues = np.linalg.eigvalsh(loss.gram[:, j, :, j])
            shrinkage = kappa + rho * scad_slope(length, lam) / length
            df += np.sum(eigenvalues / (eigenvalues + shrinkage))
            df += 1 + 2 * np.log(p) / np.log(n_rows)
    return df


def choose_lambda(
    loss: Loss, rho: float, count: float, n_rows: int
) -> tuple[float, np.ndarray]:
    """The λ on the path whose regression has the least BIC, and its α.

    BIC is count · log RSS + df · log N. These clusters hold `count` of the
    N = `n_rows` rows.
    """
    alpha, candidates = np.zeros_like(loss.rhs), []
    for lam in LAMBDAS:
        # A rough answer will do, as it is only compared.
        alpha = descend(loss, alpha, lam, rho, tol=lam / 100)
        explained = np.einsum("mja,mjalb,mlb->", alpha, loss.gram, alpha)
        rss = loss.total - 2 * np.sum(alpha * loss.rhs) + explained
        df = degrees_of_freedom(loss, alpha, lam, rho, n_rows)
        bic = count * np.log(rss) + df * np.log(n_rows)
        candidates.append((bic, lam, alpha))
    return min(candidates, key=lambda candidate: candidate[0])[1:]


# 4. The E-step and the likelihoods


def log_densities(residuals: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """log f_isk, the normal log density of each residual (K, n, S)."""
    variances = variances[:, None, None]
    return -0.5 * (np.log(2 * np.pi * variances) + residuals**2 / variances)


def e_step(
    log_f: np.ndarray, proportions: np.ndarray
) -> tuple[np.ndarray, float]:
    """The posterior ω (K, n), and the subject-level log-likelihood ℓ.

    ω_ik = π_k f_ik / Σ_k π_k f_ik, and ℓ = Σ_i log Σ_k π_k f_ik, where
    f_ik = Π_s f_isk. This is the paper's (7), but with a product over the
    times where the paper prints a sum.
    """
    log_joint = np.log(proportions)[:, None] + log_f.sum(axis=2)
    log_mixture = logsumexp(log_joint, axis=0)
    return np.exp(log_joint - log_mixture), log_mixture.sum()


def composite_likelihood(log_f: np.ndarray, proportions: np.ndarray) -> float:
    """ℓ_c = Σ_i Σ_s log Σ_k π_k f_isk: the paper's (2)."""
    return logsumexp(np.log(proportions)[:, None, None] + log_f, axis=0).sum()


# 5. The REM algorithm


class Fit(NamedTuple):
    """The end of one run of REM, in the data's own units."""

    curves: np.ndarray  # β at the times (K, 1 + p, S), the intercept first.
    variances: np.ndarray  # σ² (K,)
    proportions: np.ndarray  # π (K,)
    posterior: np.ndarray  # ω (K, n)
    lam: np.ndarray  # λ (K,), on the standardised scale.
    aic: float
    bic: float


def rem(
    data: Data,
    posterior: np.ndarray,
    penalty: Penalty,
    lam: float | None = None,
    tol: float = 1e-5,
) -> Fit | None:
    """Run REM from `posterior` (K, n), or give None if a cluster gets small.

    With no `lam`, BIC chooses λ in every M-step.
    """
    # Step 1: standardise, and form the regressors h = X_j(t) Ψ(t)′D⁻¹.
    x, y, times = data
    x_mean, x_sd = x.mean(axis=(0, 1)), x.std(axis=(0, 1))
    y_mean, y_sd = y.mean(), y.std()
    x = np.dstack([np.ones_like(y), (x - x_mean) / x_sd])
    y = (y - y_mean) / y_sd
    basis, roughness = spline_basis(times, penalty.smoothness)
    h = x[:, :, :, None] * basis[:, None]
    n_clusters, n_times, rho = len(posterior), len(times), penalty.rho
    alpha = np.zeros((n_clusters, x.shape[2], n_times))
    variances, lams = np.ones(n_clusters), np.zeros(n_clusters)
    likelihood = -np.inf
    n_regressions = 1 if penalty.grouped else n_clusters

    for step in range(300):  # A limit, as the choice of λ can go in a cycle.
        # Step 2: the proportions.
        proportions = posterior.mean(axis=1)
        if proportions.min() < MIN_SHARE:
            return None

        # Step 3: the curves. The constants c_k change only while λ is tuned.
        if step == 0 or lam is None:
            scale = posterior @ np.mean(x**2, axis=2).sum(axis=1) / variances
        df = 2.0 * n_clusters - 1  # The variances and the proportions.
        for k in np.split(np.arange(n_clusters), n_regressions):
            weights = posterior[k] / (variances[k, None] * scale[k].mean())
            loss = weighted_loss(h, y, weights, roughness)
            if lam is None:
                count = posterior[k].sum() * n_times
                chosen, alpha[k] = choose_lambda(loss, rho, count, y.size)
            else:
                chosen = lam
                # SCAD has local optima, so the first step comes to λ as
                # tuning would: from above.
                for high in LAMBDAS[lam < LAMBDAS] if step == 0 else ():
                    alpha[k] = descend(loss, alpha[k], high, rho, high / 100)
            alpha[k] = descend(loss, alpha[k], chosen, rho, tol)
            lams[k] = chosen
            df += degrees_of_freedom(loss, alpha[k], chosen, rho, y.size)

        # Step 4: the variances.
        residuals = y - np.einsum("isjl,kjl->kis", h, alpha)
        squares = np.mean(residuals**2, axis=2)
        variances = np.average(squares, axis=1, weights=posterior)

        # Step 5: the E-step, with the densities in the response's own units.
        log_f = log_densities(residuals * y_sd, variances * y_sd**2)
        previous = likelihood
        posterior, likelihood = e_step(log_f, proportions)

        # Step 6: stop once the log-likelihood has settled.
        if abs(likelihood - previous) <= tol * y.size:
            break

    # The paper's (15), and then back to the data's own units.
    curves = alpha @ basis.T * y_sd
    curves[:, 1:] /= x_sd[:, None]
    curves[:, 0] += y_mean - x_mean @ curves[:, 1:]
    variances = variances * y_sd**2
    deviance = -2 * composite_likelihood(log_f, proportions)
    aic, bic = deviance + 2 * df, deviance + np.log(y.size) * df
    return Fit(curves, variances, proportions, posterior, lams, aic, bic)


# 6. The search

GRID = [
    Penalty(True, rho, r)
    for rho in (0.99, 0.95, 0.8)
    for r in (3e-2, 3e-3, 3e-4)
]


def fit(
    data: Data, max_clusters: int = 4, grid: list[Penalty] = GRID, seed: int = 0
) -> Fit:
    """Choose a start and a penalty of the `grid` by AIC, and K by BIC.

    The two criteria are the paper's (16) and (17).
    """
    values = np.dstack([data.x, data.y])
    if not (np.isfinite(values).all() and np.ptp(values, axis=(0, 1)).all()):
        raise ValueError(
            "A value is missing or a variable is constant. Use fmflcm.FMFLCM."
        )
    rng, finalists = np.random.default_rng(seed), []
    for n_clusters in range(1, max_clusters + 1):
        # Three random starts. Under random labels opposite effects cancel,
        # and BIC would select nothing. So each first runs at a λ that is
        # small enough to keep the covariates in.
        labels = rng.integers(n_clusters, size=(3, len(data.y)))
        starts = [np.eye(n_clusters)[:, row] for row in labels]
        runs = [rem(data, omega, Penalty(), 0.01, tol=1e-3) for omega in starts]
        start = min(filter(None, runs), key=lambda run: run.aic, default=None)
        if start:
            runs = [rem(data, start.posterior, penalty) for penalty in grid]
            finalists += sorted(filter(None, runs), key=lambda run: run.aic)[:1]
    return min(finalists, key=lambda run: run.bic)
