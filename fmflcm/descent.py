"""Compiled block descent on a quadratic loss with a group SCAD and a ridge penalty.

`state` is one flat vector of the blocks' coordinates z (A, M, L), the curves at the nodes and the
negative gradient there (both (M, U, A)). The three are linear in each other, so they can be
extrapolated together. There are A blocks (covariates), M regressions (clusters), L basis functions
and U nodes, as in `Quadratic`. The book's chapter on REM derives the block update, and
`fmflcm.plain` has the same descent in a few lines of NumPy. It is the group descent of Breheny and
Huang (2015), but without their orthonormalising, which would cancel the roughness weight r.

This is the innermost loop of a fit, and only `solver.py` runs it. Start reading at `_solve_block`,
which updates one block. `_sweep` does that for every block, `descend` repeats sweeps until nothing
moves, and `walk` repeats descents as λ falls. Numba compiles them, which is why they are written as
plain loops over flat arrays.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from fmflcm._jit import compiled

uintp: Any = numba.uintp
# How many past sweeps Anderson acceleration combines. It is our choice, and is only for speed.
_MEMORY = 4
# BIC can rise as covariates enter and fall again once their shrinkage eases. So a path goes on
# until this many steps have been worse, and this many more blocks have entered. Both are our
# choice, and they change λ only if a second dip in BIC lies beyond them.
_PATIENCE, _BLOCKS_BEYOND = 4, 3
# A smaller λ must lower BIC by this much, so that rounding does not choose among equal fits.
_LEAST_GAIN = 0.1
# A guard. A descent that reaches it is reported as not converged.
_MAX_SWEEPS = 3000

# These flags let the compiler reorder sums, and so use the processor's vector instructions.
kernel = compiled(fastmath={"reassoc", "contract", "nsz"}, error_model="numpy")


class Problem(NamedTuple):
    """A `Quadratic` and a penalty, with each covariate's block diagonalised.

    `maps` (A, M, L, U) takes z to the nodes. `curvature` and `ridge` (A, M, L) are the eigenvalues
    of the loss and of the ridge part. The first `n_unpenalised` blocks have no SCAD part.

    `cross` (M, A, U, ·) and `rhs` (M · U · A,) are those of the `Quadratic`, with their last axes
    flattened. `ridge` is 1 everywhere but in an intercept, which pays for its roughness alone.
    """

    cross: np.ndarray
    rhs: np.ndarray
    maps: np.ndarray
    curvature: np.ndarray
    ridge: np.ndarray
    n_unpenalised: int
    rho: float
    gamma: float


class Criterion(NamedTuple):
    """n_observations · log(RSS) + per_df · df + per_block · blocks. RSS is `total` at zero."""

    total: float
    n_observations: float
    per_df: float
    per_block: float


# 1. SCAD


@kernel
def scad(norm: float, lam: float, gamma: float) -> float:
    """The SCAD penalty P(a; λ) of Fan and Li (2001), for a block whose `norm` is a.

    It is λa up to a = λ, then (2γλa − a² − λ²) / {2 (γ − 1)}, and (γ + 1) λ² / 2 from a = γλ. An
    infinite `gamma` makes it the lasso.
    """
    if norm <= lam or gamma == np.inf:
        return lam * norm
    if norm < gamma * lam:
        return (2 * gamma * lam * norm - norm**2 - lam**2) / (2 * (gamma - 1))
    return (gamma + 1) * lam**2 / 2


@kernel
def scad_slope(norm: float, lam: float, gamma: float) -> float:
    """SCAD's derivative: λ up to a norm of λ, and then falling in a line to 0 at γλ."""
    if norm <= lam or gamma == np.inf:
        return lam
    return max(gamma * lam - norm, 0.0) / (gamma - 1)


# 2. Updating the blocks


@kernel
def _norm(vector: np.ndarray, first: int, length: int) -> float:
    """The Euclidean norm of a stretch of `vector`, with no slice made."""
    total = 0.0
    for i in range(first, first + length):
        total += vector[i] * vector[i]
    return np.sqrt(total)


@kernel
def _solve_block(target: np.ndarray, diagonal: np.ndarray, slope: float, norm: float) -> None:
    """Overwrite `target` with the minimiser of ½ Σ diagonal z² − target·z + slope ‖z‖.

    The minimiser is zero if ‖target‖ ≤ slope. Otherwise its norm a solves
    Σ (target / (diagonal · a + slope))² = 1, and `norm` is a first guess at a.

    This is the paper's (14). In the book's symbols `target` is q, `diagonal` is d + κ, and `slope`
    is τ. Both vectors have the length M · L.
    """
    n = len(target)
    # With no SCAD part, or on its flat stretch, this is a ridge regression.
    if slope == 0:
        for i in range(n):
            target[i] /= diagonal[i]
        return
    if _norm(target, uintp(0), uintp(n)) <= slope:
        norm = 0.0
    else:
        # Newton's method on 1 / √Σ = 1, which is nearly linear in a. It converges quadratically,
        # so after a relative step of 1e-4 the error is about 1e-8.
        for _ in range(50):
            value = derivative = 0.0
            for i in range(n):
                inverse = 1 / (diagonal[i] * norm + slope)
                term = (target[i] * inverse) ** 2
                value += term
                derivative += term * diagonal[i] * inverse
            step = value * (np.sqrt(value) - 1) / derivative
            norm = max(norm + step, 0.0)
            if abs(step) <= 1e-4 * norm:
                break
    for i in range(n):
        # z = q / (d + κ + τ / a), written so that a = 0 gives zero.
        target[i] *= norm / (diagonal[i] * norm + slope)


@kernel
def _sweep(
    problem: Problem, state: np.ndarray, work: np.ndarray, lam: float, all_blocks: bool
) -> float:
    """Update each block once, or only those in the model. Returns the largest move.

    For each block, `target` is its cross-product with the partial residuals, and `diagonal` its
    curvature with the ridge part's. After the update the gradient of all blocks is corrected.

    The residuals themselves are never formed. Their cross-products with the covariates are the
    negative gradient, which `state` keeps up to date, so a sweep does not touch the subjects. In
    `state`, block j begins at j · width. Its value at node u of regression m is at values_at + m ·
    span + u · A + j, and its gradient is as far beyond gradient_at. `work` is scratch space, which
    saves allocating arrays in the loop.
    """
    cross, maps, curvature, ridge = problem.cross, problem.maps, problem.curvature, problem.ridge
    rho, gamma = problem.rho, problem.gamma
    # Unsigned indices spare Numba its check for negative ones, which lets the loops vectorise.
    n_blocks, n_regressions = uintp(maps.shape[0]), uintp(maps.shape[1])
    n_basis, n_nodes = uintp(maps.shape[2]), uintp(maps.shape[3])
    # A block has `width` coordinates, and a regression has `span` values at the nodes.
    width, span = n_regressions * n_basis, n_nodes * n_blocks
    values_at = n_blocks * width
    gradient_at = values_at + n_regressions * span
    # A change at one node reaches the gradient at that node alone, or else at all of them.
    n_coupled = uintp(cross.shape[3])
    stride = n_blocks if n_coupled < span else uintp(0)
    target, diagonal, local = work[0, :width], work[1], work[2]
    largest = 0.0
    for j in range(n_blocks):
        block = j * width
        norm = _norm(state, block, width)
        if norm == 0 and not all_blocks:
            continue
        # The book's q and d + κ. Adding back the block's own part makes the residuals partial.
        for m in range(n_regressions):
            for u in range(n_nodes):
                local[u] = state[gradient_at + m * span + u * n_blocks + j]
            for a in range(n_basis):
                total = curvature[j, m, a] * state[block + m * n_basis + a]
                for u in range(n_nodes):
                    total += maps[j, m, a, u] * local[u]
                target[m * n_basis + a] = total
                diagonal[m * n_basis + a] = (
                    curvature[j, m, a] + 2 * (1 - rho) * lam * ridge[j, m, a]
                )
        # SCAD is concave, so its tangent lies above it and the step lowers the true objective.
        slope = rho * scad_slope(norm, lam, gamma) * (j >= problem.n_unpenalised)
        _solve_block(target, diagonal, slope, norm)
        # Store the new block, and keep its change in `target`.
        moved = 0.0
        for i in range(width):
            step = target[i] - state[block + i]
            state[block + i] = target[i]
            target[i] = step
            # A move is weighted by its curvature, and so measures the change in the fit.
            moved += diagonal[i] * step * step
        if moved == 0:
            continue
        largest = max(largest, moved)
        # Carry the change to the nodes, and from there to every block's gradient.
        for m in range(n_regressions):
            for u in range(n_nodes):
                step = 0.0
                for a in range(n_basis):
                    step += maps[j, m, a, u] * target[m * n_basis + a]
                state[values_at + m * span + u * n_blocks + j] += step
                first = gradient_at + m * span + u * stride
                for i in range(n_coupled):
                    state[first + i] -= cross[m, j, u, i] * step
    return np.sqrt(largest)


# 3. Descending at one λ


@kernel
def measure(problem: Problem, state: np.ndarray, lam: float) -> tuple[float, float, float, int]:
    """The loss less its value at zero, the penalty, the degrees of freedom, and how many
    selectable blocks are in the model.

    A block's degrees of freedom are the trace of its hat matrix, Σ d / (d + κ + τ / ‖z‖), for its
    eigenvalues d, the ridge part's curvature κ and SCAD's slope τ.
    """
    rhs, maps, curvature, ridge = problem.rhs, problem.maps, problem.curvature, problem.ridge
    rho, gamma = problem.rho, problem.gamma
    n_blocks, n_regressions, n_basis, _ = maps.shape
    width = n_regressions * n_basis
    values_at = n_blocks * width
    loss = penalty = df = 0.0
    count = 0
    # ½ v′Cv − v·rhs = −½ v·(rhs + negative gradient), which needs no product with C.
    for i in range(len(rhs)):
        loss -= 0.5 * state[values_at + i] * (rhs[i] + state[values_at + len(rhs) + i])
    for j in range(n_blocks):
        norm, shrink = _norm(state, uintp(j * width), uintp(width)), 0.0
        if j >= problem.n_unpenalised:
            if norm == 0:
                continue
            count += 1
            penalty += rho * scad(norm, lam, gamma)
            shrink = rho * scad_slope(norm, lam, gamma) / norm
        for m in range(n_regressions):
            for a in range(n_basis):
                # The ridge part is this weight times z², so its curvature κ is twice the weight.
                weight = (1 - rho) * lam * ridge[j, m, a]
                penalty += weight * state[j * width + m * n_basis + a] ** 2
                df += curvature[j, m, a] / (curvature[j, m, a] + 2 * weight + shrink)
    return loss, penalty, df, count


@kernel
def _extrapolate(history: np.ndarray, length: int) -> None:
    """Anderson's combination of the iterates in `history`, written to its first row.

    The weights add up to 1, and make the same combination of the successive differences U as short
    as possible. They are proportional to (UU′)⁻¹ 1. Only the first `length` entries form U.
    """
    # The matrix UU′, with a slight ridge, beside a column of ones.
    system = np.empty((_MEMORY, _MEMORY + 1))
    for a in range(_MEMORY):
        for b in range(a + 1):
            total = 0.0
            for i in range(length):
                total += (history[a + 1, i] - history[a, i]) * (history[b + 1, i] - history[b, i])
            system[a, b] = system[b, a] = total
        system[a, a] = system[a, a] * (1 + 1e-9) + 1e-100
        system[a, _MEMORY] = 1.0
    # Gauss–Jordan elimination, which leaves a diagonal system.
    for a in range(_MEMORY):
        for b in range(_MEMORY):
            ratio = system[b, a] / system[a, a] * (a != b)
            for c in range(_MEMORY + 1):
                system[b, c] -= ratio * system[a, c]
    total = 0.0
    for a in range(_MEMORY):
        total += system[a, _MEMORY] / system[a, a]
    for a in range(_MEMORY):
        weight = system[a, _MEMORY] / system[a, a] / total
        for i in range(history.shape[1]):
            history[0, i] = history[0, i] * (a > 0) + weight * history[a + 1, i]


@kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """Copy `source` into `target`."""
    # Slice assignment would take Numba seconds to compile.
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def descend(problem: Problem, state: np.ndarray, lam: float, tol: float) -> bool:
    """Descend in place until no block moves by `tol`. Returns whether that was reached.

    Most sweeps visit only the blocks that are in the model, but the last must visit all. Where
    covariates are correlated the sweeps zigzag, so every few of them are extrapolated.
    """
    history = np.empty((_MEMORY + 1, len(state)))
    work = np.empty((3, problem.rhs.size + problem.curvature.size))
    # True, but not as a literal, for which Numba would compile `_sweep` a second time.
    all_blocks, stored = tol >= 0, 0
    for _ in range(_MAX_SWEEPS):
        settled = _sweep(problem, state, work, lam, all_blocks) <= tol
        if settled and all_blocks:
            return True
        # Once the model's own blocks have settled, a full sweep asks whether another should enter.
        all_blocks = settled
        _copy(state, history[stored])
        stored += 1
        if stored > _MEMORY and not settled:
            _extrapolate(history, problem.curvature.size)
            now, trial = measure(problem, state, lam), measure(problem, history[0], lam)
            # The extrapolated point is kept only if its loss plus penalty is lower.
            if trial[0] + trial[1] < now[0] + now[1]:
                _copy(history[0], state)
            all_blocks = True
        stored %= _MEMORY + 1
    return False


# 4. The path of λ


@kernel
def walk(
    problem: Problem,
    state: np.ndarray,
    path: np.ndarray,
    tolerances: np.ndarray,
    criterion: Criterion,
    enough: int,
) -> int:
    """Walk λ down `path` with warm starts, leave the chosen solution in `state`, return its index.

    The choice minimises `criterion`. If `enough` is positive the walk instead ends at the first λ
    with that many blocks in the model, or at the last.

    A *warm start* begins each descent at the solution for the λ before, which is near. The path
    falls from a λ at which every block is out, so blocks enter a few at a time. Each λ is solved to
    its own entry of `tolerances`.
    """
    total, count, per_df, per_block = criterion
    selectable = problem.maps.shape[0] - problem.n_unpenalised
    best = np.empty(len(state))
    chosen, lowest, chosen_blocks, worse = 0, np.inf, 0, 0
    for step in range(len(path)):
        descend(problem, state, path[step], tolerances[step])
        loss, _, df, blocks = measure(problem, state, path[step])
        # Near saturation log(RSS) falls without bound, and BIC means nothing.
        if enough == 0 and step > 0 and df > count / 2:
            break
        # RSS is the total plus twice the loss, which was measured from its value at zero.
        score = count * np.log(max(total + 2 * loss, 1e-12 * total)) + per_df * df
        score += per_block * blocks
        if score < lowest - _LEAST_GAIN or enough > 0:
            chosen, lowest, chosen_blocks, worse = step, score, blocks, 0
            _copy(state, best)
        elif blocks > chosen_blocks or blocks == selectable:
            worse += 1  # A step counts only if it has brought blocks in, or none are left.
        if 0 < enough <= blocks:
            break
        if worse >= _PATIENCE and blocks >= min(chosen_blocks + _BLOCKS_BEYOND, selectable):
            break
    _copy(best, state)
    return chosen
